"""The L7 tier against the kernel's TCP, where that is not at its most ordinary."""

import socket

import pytest

from harness import wait_for, web

REQUEST = b"GET /file HTTP/1.1\r\nHost: site\r\n\r\n"


def read_to_end(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


def total(tb, name, **labels):
    return sum(node.metric(name, **labels) for node in tb.l7s)


@pytest.mark.parametrize("side", ["client", "server"])
def test_one_side_has_no_tcp_options(tb, side):
    server, content = tb.nginx(), tb.random_file("file", 500_000).read_bytes()
    for option in ("timestamps", "sack", "window_scaling"):
        (tb.client if side == "client" else server.node).sysctl(f"net.ipv4.tcp_{option}", 0)
    connection = web.connect(web.http_service(tb, [server]))
    assert web.ask(connection, "/copy", "PUT", content).status == 201
    assert web.ask(connection, "/copy").body == content


def test_a_head_comes_byte_by_byte_and_the_client_closes_its_side(tb):
    content = tb.random_file("file", 5000).read_bytes()
    connection = web.http_service(tb, [tb.nginx()]).connect()
    for byte in REQUEST:
        connection.send(bytes([byte]))
    connection.shutdown(socket.SHUT_WR)
    assert read_to_end(connection).endswith(content)
    wait_for(lambda: not total(tb, "tutti_l7_busy_connections"), "the instance to be idle")


def test_the_server_learns_a_narrow_path_to_the_client(tb, family):
    content = tb.random_file("file", 200_000).read_bytes()
    service = web.http_service(tb, [tb.nginx()], family=family)
    for core in tb.of_role("core"):
        link = ["ip", "link", "set", tb.client.name, "mtu"]
        tb.defer(core.run, *link, 1500)
        core.run(*link, 1280)
    assert web.ask_once(service, "/file").body == content


def test_the_tunnel_may_be_of_the_other_family(tb):
    tb.set(tunnel="ipv6")
    content = tb.random_file("file", 200_000).read_bytes()
    for family in (4, 6):
        assert web.ask_once(web.http_service(tb, [tb.nginx()], family=family),
                            "/file").body == content


def test_a_syn_flood_takes_no_memory_and_no_record(tb):
    service = web.http_service(tb, [tb.nginx()])
    connection = web.connect(service)
    web.ask(connection)
    before = [total(tb, f"tutti_l7_{name}_total") for name in ("connections", "record_writes")]
    assert tb.flood(service, count=20_000, rate=20_000).wait() == 0
    assert web.ask(connection).status == 200
    assert before == [total(tb, f"tutti_l7_{name}_total")
                      for name in ("connections", "record_writes")]
    wait_for(lambda: not total(tb, "tutti_l7_buffered_bytes"), "the last request to be let go")


def test_ambiguous_framing_never_reaches_a_server(tb):
    connection = web.http_service(tb, [tb.nginx()]).connect()
    connection.sendall(b"PUT /smuggled HTTP/1.1\r\nHost: site\r\nContent-Length: 5\r\n"
                       b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n")
    response = read_to_end(connection)
    assert response.startswith(b"HTTP/1.1 400") and b"nginx" not in response


def test_a_refused_connect_tries_another_server_and_then_gets_503(tb):
    alive, dead = tb.nginx(), tb.nginx()
    service = web.http_service(tb, [alive, dead], health={"type": "none"})
    dead.stop()
    assert web.spread(service, 20) == {alive.name: 20}
    assert total(tb, "tutti_l7_connect_failures_total")
    alive.stop()
    assert web.ask_once(service).status == 503
