"""Unmodified clients through the L7 tier, against nginx, Python's server, nghttpd and gRPC."""

import hashlib
import json
import re
import sys
from pathlib import Path

import pytest

from harness import common, web
from harness.browser import Browser
from harness.servers import Server

MEGABYTE = 1 << 20

PYTHON_SERVER = """
import functools, http.server, sys

class Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    log_message = lambda *_: None

    def end_headers(self):
        # Unannounced, the close would race with the client's next request.
        if self.close_connection:
            self.send_header("Connection", "close")
        super().end_headers()

http.server.ThreadingHTTPServer.request_queue_size = 128
handler = functools.partial(Handler, directory=sys.argv[2])
http.server.ThreadingHTTPServer(("", int(sys.argv[1])), handler).serve_forever()
"""


def python_server(tb, node):
    port = tb.port()
    return Server(tb[node], "python", port, [sys.executable, "-c", PYTHON_SERVER, port, tb.files])


@pytest.fixture(params=["nginx", "python"])
def site(tb, request):
    """Two groups of servers, so that a connection changes its backend for *.bin."""
    start = tb.nginx if request.param == "nginx" else lambda node: python_server(tb, node)
    return web.http_service(
        tb, [start("host-0-0-0").backend(group="files"), start("host-3-0-0").backend(group="rest")],
        rules=[{"priority": 1, "match": {"path": "*.bin"}, "split": {"files": 1}},
               {"split": {"rest": 1}}])


@pytest.fixture
def certificate(tb):
    paths = tb.files / "certificate.pem", tb.files / "key.pem"
    common.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
               "-nodes", "-subj", "/CN=test", "-out", paths[0], "-keyout", paths[1], "-addext",
               "subjectAltName=DNS:shop.example,DNS:blog.example,DNS:rpc.example")
    return paths


def tls_nginx(tb, certificate, listen="", server=""):
    return tb.nginx(listen=f"ssl http2 {listen}", server=(
        f"ssl_certificate {certificate[0]}; ssl_certificate_key {certificate[1]}; "
        f"ssl_protocols TLSv1.2 TLSv1.3; {server}"))


def curl(tb, *arguments):
    return tb.client.run("curl", "-gfsS", "--max-time", 20, *arguments).stdout


def curl_tls(tb, service, certificate, name, path, *arguments):
    return curl(tb, "--cacert", certificate[0], "--connect-to", f"::{service.endpoint}",
                f"https://{name}{path}", *arguments)


def test_curl_and_http_client(tb, site):
    files = [tb.random_file(name, size) for name, size in [
        ("a.bin", 3 * MEGABYTE), ("b.txt", 100), ("c.bin", 0), ("d.txt", MEGABYTE)]]
    fetches = [word for file in files for word in (f"{site.url}/{file.name}", "-o", f"{file}.got")]

    for version in "--http1.1", "--http1.0":
        connects = curl(tb, version, "-w", "%{num_connects}", *fetches)
        assert connects == ("1000" if version == "--http1.1" else "1111")
        for file in files:
            assert Path(f"{file}.got").read_bytes() == file.read_bytes()

    connection = web.connect(site)
    for file in files * 2:
        head = web.ask(connection, f"/{file.name}", "HEAD")
        assert int(head.getheader("Content-Length")) == file.stat().st_size
        assert web.ask(connection, f"/{file.name}").body == file.read_bytes()
    assert web.ask(connection, "/absent.bin").status == 404


def test_wrk_and_ab(tb, site):
    tb.random_file("a.bin", 5000)
    url = f"{site.url}/a.bin"

    report = tb.client.run("wrk", "-t1", "-c16", "-d1s", "--timeout=10s", url).stdout
    assert int(re.search(r"(\d+) requests in", report)[1]) > 0
    assert "errors" not in report and "Non-2xx" not in report, report

    report = tb.client.run("ab", "-n300", "-c8", url).stdout
    assert re.search(r"Complete requests: +300\nFailed requests: +0\n", report), report
    assert re.search(r"HTML transferred: +1500000 bytes", report), report


def test_uploads_and_http_1_0_keep_alive(tb, mux, family):
    service = web.http_service(tb, [tb.nginx()], via=mux, family=family)
    file = tb.random_file("upload", 2 * MEGABYTE)

    for n, header in enumerate(["Expect:", "Expect: 100-continue", "Transfer-Encoding: chunked"]):
        curl(tb, "-T", file, "-H", header, "--expect100-timeout", 30, f"{service.url}/copy{n}")
        assert (tb.files / f"copy{n}").read_bytes() == file.read_bytes()

    connection = web.connect(service)
    assert web.ask(connection, "/pieces", "PUT", iter([b"ab", b"0\r\n\r\n"] * 50)).status == 201
    assert web.ask(connection, "/pieces").body == b"ab0\r\n\r\n" * 50

    report = tb.client.run("ab", "-k", "-n300", "-c8", f"{service.url}/pieces").stdout
    assert re.search(r"Failed requests: +0\nKeep-Alive requests: +300\n", report), report


def test_chromium(tb, site, certificate):
    files = [tb.random_file(f"{n}.{'bin' if n % 2 else 'txt'}", n * 9001) for n in range(30)]
    (tb.files / "page.html").write_text("<title>Hello</title>")
    secure = web.http_service(tb, [tls_nginx(tb, certificate)], protocol="tls", port=443,
                              rules=[{"match": {"sni": "shop.example"}, "split": {"default": 1}}])
    browser = Browser(tb.client, "--ignore-certificate-errors",
                      f"--host-resolver-rules=MAP shop.example {secure.vip}",
                      f"--unsafely-treat-insecure-origin-as-secure={site.url}")

    for url, protocol in (site.url, "http/1.1"), ("https://shop.example", "h2"):
        browser.open(f"{url}/page.html")
        assert browser.evaluate("performance.getEntries()[0].nextHopProtocol") == protocol
        digests = browser.evaluate(f"""Promise.all({json.dumps([f.name for f in files])}.map(
            async name => [...new Uint8Array(await crypto.subtle.digest(
                "SHA-256", await (await fetch(name)).arrayBuffer()))]))""")
        assert list(map(bytes, digests)) == [hashlib.sha256(f.read_bytes()).digest() for f in files]


def test_tls_is_routed_by_server_name(tb, certificate, family):
    shop, rest = tls_nginx(tb, certificate), tls_nginx(tb, certificate)
    service = web.http_service(
        tb, [shop.backend(family, group="shop"), rest.backend(family, group="rest")],
        protocol="tls", port=443, family=family,
        rules=[{"priority": 1, "match": {"sni": "shop.*"}, "split": {"shop": 1}},
               {"split": {"rest": 1}}])
    # These make a ClientHello of several records and segments.
    large = ["-max_send_frag", 512, "-alpn", ",".join(["x" * 200] * 20 + ["http/1.1"])]

    for server, arguments in [(shop, ["-servername", "SHOP.example"]),
                              (shop, ["-servername", "shop.example", "-tls1_2", *large]),
                              (rest, ["-servername", "blog.example", *large]),
                              (rest, ["-noservername"])]:
        reply = tb.client.run("openssl", "s_client", "-quiet", "-connect", service.endpoint,
                              "-CAfile", certificate[0], "-verify_return_error", *arguments,
                              input="GET / HTTP/1.0\r\n\r\n").stdout
        assert f"X-Backend: {server.name}" in reply


def test_http2_and_grpc_pass_through(tb, certificate):
    file = tb.random_file("a.bin", MEGABYTE)
    rpc, port = [sys.executable, Path(__file__).with_name("grpc_peer.py")], tb.port()
    servers = {
        "shop": tls_nginx(tb, certificate),
        "blog": Server(tb.hosts[1], "nghttpd", port,
                       ["nghttpd", "-d", tb.files, port, *reversed(certificate)]),
        "rpc": Server(tb.hosts[2], "grpc", port, [*rpc, "serve", f"[::]:{port}", *certificate]),
    }
    service = web.http_service(
        tb, [server.backend(group=name) for name, server in servers.items()], protocol="tls",
        port=443, rules=[{"match": {"sni": f"{n}.example"}, "split": {n: 1}} for n in servers])

    for name in "shop.example", "blog.example":
        assert curl_tls(tb, service, certificate, name, "/a.bin", "-o", tb.files / name,
                        "-w", "%{http_version}") == "2"
        assert (tb.files / name).read_bytes() == file.read_bytes()
    assert tb.client.run(*rpc, "call", service.endpoint, *certificate).stdout == "100\n"


def test_the_proxy_protocol_tells_who_the_client_is(tb, certificate, family):
    report = ("location = /who { return 200 '$proxy_protocol_addr $proxy_protocol_port "
              "$proxy_protocol_server_addr $proxy_protocol_server_port'; }")
    servers = [tb.nginx(listen="proxy_protocol", server=report) for _ in range(2)]
    plain = web.http_service(
        tb, [server.backend(family, group=group) for server, group in zip(servers, "ab")],
        family=family, proxy_protocol=True,
        rules=[{"match": {"host": group}, "split": {group: 1}} for group in "ab"])
    secure = web.http_service(tb, [tls_nginx(tb, certificate, "proxy_protocol", report)],
                              protocol="tls", port=443, family=family, proxy_protocol=True)
    client = tb.client.ip(family)

    connection = web.connect(plain)
    port = connection.sock.getsockname()[1]
    for n in 0, 0, 1, 0:
        response = web.ask(connection, "/who", Host="ab"[n])
        assert response.backend == servers[n].name
        assert response.body.decode() == f"{client} {port} {plain.vip} 80"

    seen = curl_tls(tb, secure, certificate, "shop.example", "/who", "-w", " %{local_port}").split()
    assert seen[:4] == [client, seen[4], secure.vip, "443"]
