"""Backends that die, drain, flap and return, through each kind of mux."""

import time

import pytest

from harness import wait_for
from harness.service import read_greeting

MUXES = ("smux", "agg-2-0")
QUICK = {"interval_ms": 40}


def entry(service, server):
    return next((backend for backend in service.status()["backends"]
                 if (backend["address"], backend["port"]) == (server.node.address, server.port)),
                None)


def await_state(service, server, state):
    """Until the controller shows the state, and every node has the tables that follow from it."""
    wait_for(lambda: entry(service, server)["state"] == state, f"{server} to be {state}")
    wait_for(lambda: service.status()["ready"], "the tables")


def held_connection(service):
    connection = service.connect()
    read_greeting(connection)
    return connection


def tcp_counter(node, name):
    return int(node.run("nstat", "-asz", name).stdout.split(name)[1].split()[0])


def test_a_backend_whose_host_takes_no_tunnelled_packets_is_down(tb):
    deaf, sound = tb.echo("host-0-0-0"), tb.echo("host-1-0-0")
    services = [tb.service([deaf, sound], via=mux) for mux in MUXES]
    mend = tb["tor-0-0"].nft("inet", f"""chain block {{
        type filter hook forward priority 0
        ip daddr {deaf.node.address} udp dport 4789 drop; }}""")
    for service in services:
        await_state(service, deaf, "down")
        assert "tunnel" in entry(service, deaf)["problem"]
        assert service.spread(30).keys() == {sound.name}
    assert read_greeting(tb.client.connect(deaf.node.address, deaf.port)).backend == deaf.name
    mend()
    await_state(services[0], deaf, "up")


def test_syn_cookie_handshakes_span_a_pool_change(tb, mux):
    old, new = tb.echoes(2)
    old.node.sysctl("net.ipv4.tcp_syncookies", 2)
    service = tb.service([old], via=mux, health={"type": "none"})
    cookies = tcp_counter(old.node, "TcpExtSyncookiesRecv")
    release = tb.client.nft("inet", f"""chain hold {{
        type filter hook output priority 0; ip daddr {service.vip} tcp flags & syn == 0 drop; }}""")
    connections = [service.connect() for _ in range(20)]
    service.update(backends=[new])
    assert tcp_counter(old.node, "TcpExtSyncookiesRecv") == cookies
    release()
    for connection in connections:
        connection.send(b"hello")
        assert read_greeting(connection).backend == old.name
    assert tcp_counter(old.node, "TcpExtSyncookiesRecv") == cookies + 20


def test_a_udp_stream_leaves_a_dead_backend(tb, mux):
    servers = {server.name: server for server in tb.echoes(2)}
    service = tb.service(list(servers.values()), via=mux, protocol="udp",
                         health={"type": "udp", **QUICK})
    stream = service.connect()
    stream.settimeout(0.05)

    def answerer():
        try:
            stream.send(b"tick")
            return read_greeting(stream).backend
        except (ConnectionRefusedError, TimeoutError):
            return None

    servers.pop(wait_for(answerer, "the first answer")).stop()
    wait_for(lambda: answerer() in servers, "the stream to move")


def test_a_reused_port_goes_to_an_active_backend(tb, mux):
    old, new = tb.nginx(), tb.nginx()
    service = tb.service([old], via=mux)
    ports = [tb.port() for _ in range(10)]

    def fetch(port):
        # The server closes first, so its host keeps the connection for TIME_WAIT.
        with service.connect(source_port=port) as connection:
            connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
            return connection.makefile().read().split()[-3]

    assert {fetch(port) for port in ports} == {old.name}
    service.update(backends=[old.backend(weight=0), new])
    repeated = tcp_counter(tb.client, "TcpExtTCPSynRetrans")
    assert {fetch(port) for port in ports} == {new.name}
    assert tcp_counter(tb.client, "TcpExtTCPSynRetrans") == repeated


def test_new_connections_avoid_several_dead_and_draining_backends(tb, mux):
    servers = tb.echoes(6)
    service = tb.service(servers, via=mux, health=QUICK)
    for _ in range(30):
        held_connection(service)
    for server in servers[:2]:
        server.stop()
    service.update(backends=[*servers[:2], servers[2].backend(weight=0), *servers[4:]])
    for server in servers[:2]:
        await_state(service, server, "down")
    assert service.spread(100).keys() == {server.name for server in servers[4:]}


def test_the_last_backend_drains(tb, mux):
    server = tb.echo()
    service = tb.service([server], via=mux)
    connection = held_connection(service)
    service.update(backends=[server.backend(weight=0)])
    wait_for(lambda: entry(service, server)["connections"] == 1, "the census")
    with pytest.raises(ConnectionRefusedError):
        service.connect()
    connection.send(b"x")
    assert connection.recv(1) == b"x"


def test_a_drain_that_times_out_resets_both_ends(tb, family):
    host, other = tb["host-0-0-0"], tb.echo("host-1-0-0")
    listener = host.socket(family)
    listener.bind((host.ip(family), tb.port()))
    listener.listen()
    service = tb.service([{"address": host.ip(family), "port": listener.getsockname()[1]}],
                         family=family, health={"type": "none"}, drain_timeout_s=1)
    with service.connect() as client, listener.accept()[0] as server:
        server.settimeout(10)
        service.update(backends=[other])
        for end in (client, server):
            with pytest.raises(ConnectionResetError):
                end.recv(1)


def test_the_connections_of_a_dead_host_are_reset(tb):
    doomed, survivor = tb.echo("host-0-0-0"), tb.echo("host-1-0-0")
    services = [tb.service([doomed], via=mux) for mux in MUXES]
    connections = [held_connection(service) for service in services]
    for service in services:
        service.update(backends=[doomed, survivor])
    doomed.node.fail()
    wait_for(lambda: tb.get("nodes", doomed.node.name)["state"] == "dead", "the host's death")
    for service, connection in zip(services, connections):
        await_state(service, doomed, "down")
        connection.send(b"anyone there?")
        with pytest.raises(ConnectionResetError):
            connection.recv(1)


def test_a_backend_stays_down_through_an_apply_and_restarts(tb):
    dead, live = tb.echoes(2)
    services = [tb.service([dead, live], via=mux, health=QUICK) for mux in MUXES]
    dead.stop()
    for service in services:
        await_state(service, dead, "down")

    probes = [tb.probe(service, interval_us=10000) for service in services]
    for service in services:
        service.update()
    dead.node.restart(kill=True)
    tb.controllers[0].restart(kill=True)
    tb.converge()
    for probe in probes:
        report = probe.stop()
        assert report["lost"] == 0 and report["backends"].keys() == {live.name}, report

    dead.start()
    for service in services:
        await_state(service, dead, "up")
        assert dead.name in service.spread(40)


def test_a_flapping_backend_is_held_down_for_longer_each_time(tb):
    server, steady = tb.nginx(), tb.nginx(server="location = /healthz { return 200; }")
    page = tb.files / "healthz"
    page.touch()
    interval = 0.04
    service = tb.service([server, steady], health={"type": "http", "path": "/healthz", **QUICK})

    def await_verdict(up):
        wait_for(lambda: server.node.metric("tutti_host_backend_up", service=service.name) == up,
                 "the verdict", interval=0.005)

    for least_intervals in (1, 4, 8, 16):
        start = time.monotonic()
        page.unlink()
        await_verdict(False)
        page.touch()
        await_verdict(True)
        assert time.monotonic() - start > (least_intervals + 1) * interval * 0.9
    assert "HTTP status 404" in server.node.log()
