"""Real controllers and real etcd on loopback, for tests that need no fabric."""

import http.client
import json
import os
import select
import socket
import subprocess
import tempfile
import threading
from collections import namedtuple
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from testbed.api import exchange

from .common import BIN, run, wait_for

Reply = namedtuple("Reply", "status body headers")

DEFAULT_TENANT = {"name": "default", "pools": ["198.18.0.0/16", "2001:db8:f::/64"],
                  "backend_prefixes": ["10.0.0.0/8", "fd00::/16"]}


def service(name, backends=1, **fields):
    pool = [{"address": f"10.0.{n // 250}.{n % 250 + 1}"} for n in range(backends)]
    return {"name": name, "port": 80, "backends": pool, **fields}


class Controller:
    def __init__(self, lab, name, store, flags):
        self.lab, self.name, self.port = lab, name, lab.port()
        self.socket, self.log_path = lab.home / f"{name}.sock", lab.home / f"{name}.log"
        self.server, self.url = f"unix:{self.socket}", f"http://127.0.0.1:{self.port}"
        self.store = store or lab.home / f"{name}.db"
        self.argv = [BIN / "tutti-controller", "--name", name, "--store", self.store,
                     "--socket", self.socket, "--listen", f"127.0.0.1:{self.port}", *flags]
        self.process = None

    def start(self):
        self.process = self.lab.spawn(self.argv, self.log_path)
        wait_for(lambda: self.process.poll() is not None or self.health(), "the controller",
                 interval=0.005)
        assert self.process.poll() is None, self.log()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(20) == 0, self.log()[-3000:]

    def log(self):
        return self.log_path.read_text()

    def health(self):
        with suppress(OSError, http.client.HTTPException):
            return self.call("GET", "/healthz").status

    def connect(self, tcp=False):
        made = socket.socket(socket.AF_INET if tcp else socket.AF_UNIX)
        made.settimeout(30)
        try:
            made.connect(("127.0.0.1", self.port) if tcp else str(self.socket))
        except OSError:
            made.close()
            raise
        return made

    def call(self, method, path, body=None, token=None, headers=None):
        """Over the Unix socket; or over TCP with a token, where "" sends none."""
        connection = http.client.HTTPConnection("localhost")
        headers = (headers or {}) | ({"Authorization": f"Bearer {token}"} if token else {})
        with self.connect(tcp=token is not None) as connection.sock:
            connection.request(method, path, json.dumps(body).encode()
                               if isinstance(body, (dict, list)) else body, headers)
            reply = connection.getresponse()
            content = reply.read()
        is_json = content and "json" in reply.headers.get_content_type()
        return Reply(reply.status, json.loads(content) if is_json else content, reply.headers)

    def ok(self, *args, **options):
        __tracebackhide__ = True
        reply = self.call(*args, **options)
        assert reply.status in (200, 201), reply.body
        return reply.body

    def apply(self, *services, **others):
        return self.ok("POST", "/v1/apply", {"services": services, **others})["results"]

    def items(self, path, token=None):
        found, after = [], ""
        while after is not None:
            page = self.ok("GET", f"{path}?limit=10000{after}", token=token)
            found += page["items"]
            after = page["next"] and f"&after={page['next']}"
        return found

    def intent(self):
        """All that users have written, as the API shows it."""
        services = [item | {"status": None} for item in self.items("/v1/services")]
        return (services, self.items("/v1/tenants"), self.items("/v1/tokens"),
                self.ok("GET", "/v1/site"), self.ok("GET", "/v1/topology"))

    def token(self, name, role, **subject):
        return self.ok("POST", "/v1/tokens", {"name": name, "role": role, **subject})["token"]

    def cli(self, *words, env=None, **options):
        __tracebackhide__ = True
        env = os.environ | {"TUTTI_SERVER": self.server} | (env or {})
        return run(BIN / "tutti", *words, env=env, **options)

    def session(self, name, address, token=None, connection=None, role="smux"):
        connection = connection or self.connect(tcp=token is not None)
        session = Session(self.lab.undo.enter_context(connection), token)
        self.lab.undo.enter_context(session.lines)
        session.send("hello", name=name, role=role, address=address)
        return session


class Session:
    """The agent's end of the agent protocol, with no datapath behind it."""

    def __init__(self, connection, token):
        self.connection, self.lines = connection, connection.makefile("rb")
        bearer = f"Authorization: Bearer {token}\r\n" if token else ""
        connection.sendall("GET /v1/agent HTTP/1.1\r\nHost: tutti\r\nConnection: Upgrade\r\n"
                           f"Upgrade: tutti-agent/1\r\n{bearer}\r\n".encode())
        assert self.lines.readline().split()[1] == b"101"
        while self.lines.readline().strip():
            pass

    def send(self, kind, **members):
        self.connection.sendall(json.dumps({"type": kind, **members}).encode() + b"\n")

    def until(self, *kinds):
        """The next message of one of these types, or None if the session ends first."""
        with suppress(ConnectionResetError):
            return next((m for m in map(json.loads, self.lines) if m["type"] in kinds), None)

    def answers(self):
        with suppress(OSError):
            self.send("ping", time=1)
            return self.until("pong")

    def install(self):
        self.send("applied", generation=self.until("commit")["generation"])

    @contextmanager
    def pinging(self):
        """Keeps the node from falling silent, however long the block takes."""
        def ping():
            with suppress(OSError):
                while not ended.wait(0.5):
                    self.send("ping", time=0)

        ended, thread = threading.Event(), threading.Thread(target=ping)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


class Writer:
    """Applies pairs of services to whoever leads, and notes those that were acknowledged."""

    def __init__(self, *sockets):
        self.sockets, self.acknowledged, self.stopping = list(sockets), [], threading.Event()
        self.thread = threading.Thread(target=self._write)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.thread.join()

    def _write(self):
        for n in range(20_000):
            pair = {"services": [service(f"a{n}", 0), service(f"b{n}", 0)]}
            status = None
            with suppress(OSError, http.client.HTTPException):
                status = exchange(self.sockets[0], "POST", "/v1/apply", pair)[0]
            if status == 200:
                self.acknowledged.append(n)
            else:
                self.sockets.append(self.sockets.pop(0))
            if self.stopping.wait(0 if status == 200 else 0.01):
                return

    def advance(self, count=10):
        goal = len(self.acknowledged) + count
        wait_for(lambda: len(self.acknowledged) >= goal, "writes", interval=0.001)

    def check(self, names):
        """Every acknowledged pair is among these services, and no pair is there by half."""
        firsts, seconds = ({name[1:] for name in names if name[0] == side} for side in "ab")
        assert firsts == seconds and firsts >= set(map(str, self.acknowledged))


class Etcd:
    def __init__(self, lab, flags, scheme):
        self.lab, self.port, peers = lab, lab.port(), f"http://127.0.0.1:{lab.port()}"
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.location = f"etcd{'s' * (scheme == 'https')}://127.0.0.1:{self.port}"
        self.argv = ["etcd", "--data-dir", lab.home / f"etcd-{self.port}", "--logger", "zap",
                     "--heartbeat-interval", 10, "--election-timeout", 100,
                     "--listen-client-urls", self.url, "--advertise-client-urls", self.url,
                     "--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
                     "--initial-cluster", f"default={peers}", *flags]
        self.start()

    def start(self):
        self.process = self.lab.spawn(self.argv, self.lab.home / "etcd.log")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def keys(self, prefix):
        return run("etcdctl", "--endpoints", self.url, "get", "--prefix", "--keys-only",
                   prefix).stdout.split()


class Relay:
    """Stands between a controller and etcd. Once `trip` is true of what the controller sends, it
    holds back that and all else, as a partition would, until release()."""

    def __init__(self, lab, etcd):
        self.target, self.listener = etcd.port, socket.create_server(("127.0.0.1", 0))
        self.location = f"etcd://127.0.0.1:{self.listener.getsockname()[1]}"
        self.trip, self.tripped = lambda data: False, threading.Event()
        self.swallow = lambda data: False  # Deliver this request, and lose its answer.
        self.released, self.late_answers = threading.Event(), []
        lab.undo.callback(self.close)
        threading.Thread(target=self._accept, daemon=True).start()

    def release(self):
        self.released.set()

    def close(self):
        self.release()
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                threading.Thread(target=self._carry, args=[near], daemon=True).start()

    def _carry(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 20):
                if source is far:
                    near.sendall(data)
                    continue
                held = not self.released.is_set() and (self.tripped.is_set() or self.trip(data))
                if held:
                    self.tripped.set()
                    self.released.wait()
                far.sendall(data)
                if held and b"/v3/kv/txn" in data or self.swallow(data):
                    self.late_answers.append(far.recv(1 << 20))
                    return


class Lab:
    """Owns what a test starts, and ends it all."""

    def __init__(self, home):
        self.home, self.undo, self.controllers = home, ExitStack(), []

    def port(self):
        """Stays bound, so that nobody else is given it; servers share it by SO_REUSEADDR."""
        holder = self.undo.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def spawn(self, argv, log_path):
        with open(log_path, "ab") as log:
            process = subprocess.Popen(list(map(str, argv)), stdin=subprocess.DEVNULL, stdout=log,
                                       stderr=log)
        self.undo.callback(process.wait)
        self.undo.callback(process.kill)
        return process

    def controller(self, *flags, store=None):
        self.controllers.append(Controller(self, f"c{len(self.controllers)}", store, flags))
        return self.controllers[-1].start()

    def etcd(self, *flags, scheme="http"):
        return Etcd(self, flags, scheme)

    def certificate(self, name):
        """Returns the files of a self-signed certificate for 127.0.0.1, and of its key."""
        certificate, key = self.home / f"{name}.crt", self.home / f"{name}.key"
        run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/O={name}", "-addext", "subjectAltName=IP:127.0.0.1",
            "-out", certificate, "-keyout", key)
        return certificate, key

    def close(self):
        with self.undo:
            for controller in self.controllers:
                if controller.process.returncode is None:
                    controller.stop()


def leader_of(*controllers):
    return wait_for(lambda: next((c for c in controllers if c.health() == 200), None), "a leader")


@pytest.fixture
def lab():
    with tempfile.TemporaryDirectory(prefix="tutti-lab-", dir="/dev/shm") as home:
        lab = Lab(Path(home))
        yield lab
        lab.close()


@pytest.fixture
def api(lab):
    """A controller on SQLite, whose default tenant has pools."""
    controller = lab.controller()
    controller.apply(tenants=[DEFAULT_TENANT])
    return controller
