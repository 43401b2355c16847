"""Long HTTP, WebSocket and TLS connections that check every byte, and their servers."""

import base64
import hashlib
import http.server
import itertools
import os
import random
import socket
import ssl
import threading
import time
from collections import Counter
from contextlib import suppress

from .common import run, wait_for
from .servers import Server

PATIENCE_S = 40
PAUSE_S = 0.02
PIECE = 16384
WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"

HAPROXY = """\
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
frontend site
    bind :{port}
    use_backend files if {{ path_beg /files/ }}
    default_backend app
backend files
    server files {files}
backend app
    server app {app}
"""


def websocket_accept(key):
    return base64.b64encode(hashlib.sha1(key.encode() + WEBSOCKET_GUID).digest()).decode()


def read_exactly(stream, length):
    data = stream.read(length)
    if len(data) < length:
        raise ConnectionError("the connection ended")
    return data


def read_chunks(stream):
    body = b""
    while size := int(stream.readline(), 16):
        body += read_exactly(stream, size + 2)[:-2]
    stream.readline()
    return body


class Application(http.server.BaseHTTPRequestHandler):
    """GET gives its path back in chunks, PUT the digest of its body, and a WebSocket an echo."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def answer(self, body):
        self.server.served.append(self.path)
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        self.wfile.write(b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body))

    def do_PUT(self):
        length = self.headers["Content-Length"]
        body = read_exactly(self.rfile, int(length)) if length else read_chunks(self.rfile)
        self.answer(hashlib.sha256(body).digest())

    def do_GET(self):
        if not self.headers["Upgrade"]:
            return self.answer(self.path.encode())
        accept = websocket_accept(self.headers["Sec-WebSocket-Key"])
        self.wfile.write(("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\n"
                          f"Upgrade: websocket\r\nSec-WebSocket-Accept: {accept}\r\n\r\n").encode())
        self.close_connection = True
        while head := self.rfile.read(6):
            masked = read_exactly(self.rfile, head[1] & 127)
            self.wfile.write(bytes([head[0], len(masked)]) + mask(masked, head[2:]))


def mask(data, key):
    return bytes(byte ^ k for byte, k in zip(data, itertools.cycle(key)))


class ApplicationServer(http.server.ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, tb, node, family):
        self.address_family = socket.AF_INET6 if family == 6 else socket.AF_INET
        self.node, self.served = node, []
        with node.inside():
            super().__init__((node.ip(family), tb.port()), Application)
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        tb.defer(self.server_close)
        tb.defer(self.shutdown)

    def server_bind(self):
        """Without the name lookup of the base class."""
        self.socket.bind(self.server_address)

    def handle_error(self, *_):
        """The client notices, and says more."""


class Site:
    """An http service with nginx for /files/ and the application for the rest; and a tls one."""

    def __init__(self, tb, family=4):
        self.tb, self.family = tb, family
        (tb.files / "files").mkdir()
        self.small = tb.random_file("files/small", 3000).read_bytes()
        self.large = tb.random_file("files/large", 1_000_000).read_bytes()
        key, self.certificate = tb.files / "key.pem", tb.files / "certificate.pem"
        run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", "/CN=site.example", "-addext", "subjectAltName=DNS:site.example",
            "-keyout", key, "-out", self.certificate)
        log = {"http": "log_format uri $request_uri;"}
        logging = f"access_log {tb.files}/served uri;"
        self.files = tb.nginx("host-0-0-0", server=logging, **log)
        self.secure = tb.nginx("host-2-0-0", listen="ssl", **log, server=(
            f"{logging} ssl_certificate {self.certificate}; ssl_certificate_key {key};"))
        self.app = ApplicationServer(tb, tb["host-3-0-0"], family)
        self.nodes = [self.files.node, self.secure.node, self.app.node]
        self.http = self.tls = None

    def behind_tutti(self, via="smux"):
        address, port = self.app.server_address[:2]
        common = {"via": via, "family": self.family, "instances": 3, "health": {"type": "none"}}
        self.http = self.tb.service(
            [self.files.backend(self.family, group="files"), {"address": address, "port": port}],
            protocol="http", **common,
            rules=[{"priority": 1, "match": {"path": "/files/*"}, "split": {"files": 1}},
                   {"split": {"default": 1}}])
        self.tls = self.tb.service([self.secure], protocol="tls", port=443, **common)
        return self

    def behind_haproxy(self):
        """Three HAProxy servers, in the racks of the L7 instances and behind the same muxes."""
        port, path = self.tb.port(), self.tb.files / "haproxy.cfg"
        path.write_text(HAPROXY.format(port=port, files=self.files.endpoint(),
                                       app="{}:{}".format(*self.app.server_address)))
        self.proxies = [Server(self.tb[f"host-{pod}-1-0"], "haproxy", port,
                               ["haproxy", "-db", "-f", path]) for pod in range(3)]
        self.http = self.tb.service(self.proxies)
        return self

    def served_twice(self):
        served = Counter(self.app.served + (self.tb.files / "served").read_text().split())
        return [path for path, times in served.items() if times > 1]


class Conversation(threading.Thread):
    """One connection, on which the method named `kind` runs again and again."""

    numbers = itertools.count()

    def __init__(self, site, kind):
        super().__init__(daemon=True)
        self.site, self.kind = site, kind
        self.error, self.rounds, self.stopping = None, 0, False
        self.longest_wait = 0
        self.connect()
        self.start()

    def connect(self):
        service = self.site.tls if self.kind == "tls" else self.site.http
        with self.site.tb.client.inside():
            self.socket = socket.socket(socket.AF_INET6 if service.family == 6 else socket.AF_INET)
        self.socket.settimeout(PATIENCE_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Small, so that a slow download keeps its server waiting on a closed window.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * PIECE)
        self.timed(self.socket.connect, (service.vip, service.port))
        if self.kind == "tls":
            context = ssl.create_default_context(cafile=self.site.certificate)
            self.socket = context.wrap_socket(self.socket, server_hostname="site.example")
        self.stream = self.socket.makefile("rb")

    def close(self):
        self.stream.close()
        self.socket.close()

    def run(self):
        try:
            if self.kind == "websocket":
                self.upgrade()
            while not self.stopping:
                getattr(self, self.kind)()
                self.rounds += 1
                self.pause()
        except Exception as error:
            self.error = f"{self.kind}: {error!r}"
        self.close()

    def pause(self):
        time.sleep(random.uniform(0, 2 * PAUSE_S))

    def timed(self, function, *args):
        began = time.monotonic()
        result = function(*args)
        self.longest_wait = max(self.longest_wait, time.monotonic() - began)
        return result

    def head(self, path, method="GET", fields=""):
        """A request with a path of its own, and that path."""
        path = f"{path}?{next(self.numbers)}"
        return f"{method} {path} HTTP/1.1\r\nHost: site\r\n{fields}\r\n".encode(), path.encode()

    def read_head(self, status=b"200"):
        line = self.timed(self.stream.readline)
        if not line:
            raise ConnectionError("the connection ended")
        assert line.startswith(b"HTTP/1.1 " + status), line
        lines = iter(lambda: self.timed(self.stream.readline).strip(), b"")
        return {name.lower(): value for name, _, value in (f.partition(b": ") for f in lines)}

    def expect(self, body):
        length = self.read_head().get(b"content-length")
        got = (self.timed(read_exactly, self.stream, int(length)) if length
               else self.timed(read_chunks, self.stream))
        assert got == body, "wrong bytes"

    def ask(self, *paths):
        """Sends all the requests at once, then reads the answers."""
        requests = [self.head(path) for path in paths]
        self.socket.sendall(b"".join(request for request, _ in requests))
        for _, path in requests:
            self.expect(self.site.small if path.startswith(b"/files/") else path)

    def keep_alive(self):
        self.ask("/files/small" if self.rounds % 6 < 3 else "/app")

    def pipeline(self):
        self.ask("/files/small", "/files/small", "/app", "/files/small", "/app", "/app")

    def tls(self):
        self.ask("/files/small")

    def one_request(self):
        self.keep_alive()
        self.close()
        self.connect()

    def download(self):
        self.socket.sendall(self.head("/files/large")[0])
        self.read_head()
        for at in range(0, len(self.site.large), PIECE):
            piece = self.site.large[at:at + PIECE]
            assert self.timed(read_exactly, self.stream, len(piece)) == piece, "wrong bytes"
            if not self.stopping:
                self.pause()

    def upload(self, chunked=False):
        # Each piece looks like a request, to mislead a successor that would guess.
        pieces = [self.head("/files/decoy")[0] + os.urandom(4000) for _ in range(10)]
        framing = ("Transfer-Encoding: chunked" if chunked
                   else f"Content-Length: {sum(map(len, pieces))}")
        self.socket.sendall(self.head("/app", "PUT", framing + "\r\n")[0])
        for piece in pieces:
            self.timed(self.socket.sendall,
                       b"%x\r\n%s\r\n" % (len(piece), piece) if chunked else piece)
            self.pause()
        if chunked:
            self.socket.sendall(b"0\r\n\r\n")
        self.expect(hashlib.sha256(b"".join(pieces)).digest())

    def chunked_upload(self):
        self.upload(chunked=True)

    def upgrade(self):
        key = base64.b64encode(os.urandom(16)).decode()
        self.socket.sendall(self.head("/app", fields=(
            "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
            f"Sec-WebSocket-Key: {key}\r\n"))[0])
        assert self.read_head(b"101")[b"sec-websocket-accept"].decode() == websocket_accept(key)

    def websocket(self):
        message, key = os.urandom(100), os.urandom(4)
        self.socket.sendall(bytes([0x82, 0x80 | len(message)]) + key + mask(message, key))
        assert self.timed(read_exactly, self.stream, 102)[2:] == message, "wrong bytes"


class Crowd:
    KINDS = ("download", "upload", "chunked_upload", "keep_alive", "pipeline", "websocket", "tls",
             "one_request")

    def __init__(self, site, each=4, kinds=KINDS):
        self.site = site
        self.conversations = [Conversation(site, kind) for kind in kinds for _ in range(each)
                              if site.tls or kind != "tls"]
        site.tb.defer(self._abandon)
        self.await_progress()

    def await_progress(self):
        """Returns when every connection that is not broken has begun and finished a round."""
        goals = [(c, c.rounds + 1 + (c.kind != "download")) for c in self.conversations]
        wait_for(lambda: all(c.error or c.rounds >= goal for c, goal in goals),
                 "a round on every connection", timeout=PATIENCE_S + 10)

    def take_waits(self):
        """For each connection, the longest wait in seconds since the last call."""
        waits = [conversation.longest_wait for conversation in self.conversations]
        for conversation in self.conversations:
            conversation.longest_wait = 0
        return waits

    def stop(self):
        """Lets every round finish, and returns what broke."""
        for conversation in self.conversations:
            conversation.stopping = True
        for conversation in self.conversations:
            conversation.join()
        return [conversation.error for conversation in self.conversations if conversation.error]

    def _abandon(self):
        for conversation in self.conversations:
            conversation.stopping = True
            with suppress(OSError):
                conversation.socket.shutdown(socket.SHUT_RDWR)
