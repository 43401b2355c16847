"""What a host does with ordinary and awkward traffic, through each kind of mux."""

import http.client
import socket
import struct

import pytest

from harness import wait_for
from harness.service import read_greeting

# The packet tests have every pair of families, so here each mux takes one.
each_mux_and_family = pytest.mark.parametrize("mux, family", [("smux", 6), ("agg-2-0", 4)])


def echoes(connection, data=b"still here"):
    connection.sendall(data)
    with connection.makefile("rb") as reader:
        return reader.read(len(data)) == data


def test_too_big_reaches_a_connection_older_than_the_pool(tb, mux, family):
    old, new = tb.nginx(), tb.nginx()
    content = tb.random_file("large", 300_000).read_bytes()
    service = tb.service([old], via=mux, family=family)
    web = http.client.HTTPConnection("test")
    web.sock = service.connect()
    service.update(backends=[old.backend(family, weight=0), new])
    for core in tb.of_role("core"):
        tb.defer(core.run, "ip", "link", "set", "client-0", "mtu", tb.network.options.mtu)
        core.run("ip", "link", "set", "client-0", "mtu", 1300)

    web.request("GET", "/large")
    reply = web.getresponse()
    assert reply.headers["X-Backend"] == old.name
    assert reply.read() == content
    assert "mtu 1300" in old.node.run("ip", "route", "get", tb.client.ip(family)).stdout


def test_strict_reverse_path_filter(tb, mux):
    server = tb.echo()
    for interface in ("all", "eth0"):
        server.node.sysctl(f"net.ipv4.conf.{interface}.rp_filter", 1)
    service = tb.service([server], via=mux)
    for client in (tb.client, tb["host-3-1-1"]):
        assert service.greet(client).client == client.address
    assert service.greet(server.node).backend == server.name


@each_mux_and_family
def test_a_backend_calls_its_own_vip(tb, mux, family):
    server = tb.echo()
    for protocol in ("tcp", "udp"):
        service = tb.service([server], via=mux, family=family, protocol=protocol)
        assert service.greet(server.node)[:2] == (server.name, service.vip)


@each_mux_and_family
def test_one_client_port_reaches_a_backend_directly_and_through_two_vips(tb, mux, family):
    server = tb.echo()
    targets = [(service.vip, service.port)
               for service in (tb.service([server], via=mux, family=family) for _ in range(2))]
    targets.append((server.node.ip(family), server.port))
    for order in (targets, targets[::-1]):
        port = tb.port()
        connections = [tb.client.connect(*target, source_port=port) for target in order]
        greetings = [read_greeting(connection) for connection in connections]
        assert {greeting.client for greeting in greetings} == {tb.client.ip(family)}
        assert greetings[0].port == port
        for number, connection in enumerate(connections):
            assert echoes(connection, bytes([number]) * 5000)


def tunnelled_datagram(source, destination, payload):
    """What follows the outer UDP header of a DELIVER, for IPv4."""
    udp = struct.pack("!HHHH", source[1], destination[1], 8 + len(payload), 0) + payload
    ip = bytearray(struct.pack("!BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0,
                               socket.inet_aton(source[0]), socket.inet_aton(destination[0])))
    struct.pack_into("!H", ip, 10, -sum(struct.unpack("!10H", ip)) % 0xFFFF)
    return bytes.fromhex("08000000 74757400 020000000000 020000000000 0800") + ip + udp


def test_the_tunnel_serves_only_the_fabric_and_only_services(tb):
    host, neighbour = tb["host-0-0-0"], tb["host-1-0-0"]
    served, private = (host.socket(kind=socket.SOCK_DGRAM) for _ in range(2))
    for listener in (served, private):
        listener.bind((host.address, tb.port()))
    service = tb.service([{"address": host.address, "port": served.getsockname()[1]}],
                         protocol="udp")

    def send(sender, destination, payload):
        sender.connect(host.address, 4789, udp=True).send(
            tunnelled_datagram((tb.client.address, 5000), destination, payload))

    for sender, destination, reason in [(tb.client, (service.vip, service.port), "foreign_source"),
                                        (neighbour, private.getsockname(), "no_service")]:
        before = host.metric("tutti_drops_total", reason=reason)
        send(sender, destination, b"refused")
        wait_for(lambda: host.metric("tutti_drops_total", reason=reason) == before + 1, reason)
    send(neighbour, (service.vip, service.port), b"allowed")
    assert served.recv(100) == b"allowed"
    private.setblocking(False)
    with pytest.raises(BlockingIOError):
        private.recv(100)


@each_mux_and_family
def test_guests_are_weighted_and_relayed(tb, mux, family):
    host = tb["host-0-0-0"]
    light, heavy, other = tb.echo(host.guest()), tb.echo(host.guest()), tb.echo("host-1-0-0")
    service = tb.service([light, heavy.backend(family, weight=3)], via=mux, family=family)
    assert 0.65 < service.spread(600)[heavy.name] / 600 < 0.85
    assert service.greet().client == tb.client.ip(family)
    assert service.spread(60, node=heavy.node).keys() == {light.name, heavy.name}

    traffic = tb.traffic(service, connections=40, size=4000)
    service.update(backends=[other])
    assert service.spread(10).keys() == {other.name}
    report = traffic.stop()
    assert report["broken"] == report["failed"] == 0, report


def test_outbound_connections_leave_as_the_vip_across_migrations(tb, family):
    outside, backend = tb.echo(tb.client), tb.echo()
    service = tb.service([backend], family=family, snat=True)
    target = outside.endpoint(family)

    def seen_as(node, server, udp=False):
        with node.connect(server.node.ip(family), server.port, udp) as connection:
            connection.send(b"hello")
            return read_greeting(connection).client

    # More of each than one block of ports has room for.
    traffic = tb.traffic(f"tcp:{target}", node=backend.node, connections=200)
    flows = tb.traffic(f"udp:{target}", node=backend.node, connections=20)
    for mux in ("agg-2-0", "smux"):
        service.migrate(mux)
        assert seen_as(backend.node, outside) == seen_as(backend.node, outside, True) == service.vip
    assert seen_as(backend.node, tb.echo()) == backend.node.ip(family)
    assert seen_as(tb.client, backend, udp=True) == tb.client.ip(family)
    for report in (traffic.stop(), flows.stop()):
        assert report["broken"] == report["failed"] == 0, report


def test_the_agent_restarts_without_losing_a_packet(tb):
    server = tb.echo()
    streams, datagrams = tb.service([server]), tb.service([server], protocol="udp")
    traffic, probe = tb.traffic(streams, connections=20, rate=100), tb.probe(datagrams)
    for kill in (False, True):
        server.node.restart(kill=kill)
        wait_for(lambda: server.node.metric("tutti_agent_connected"), "the agent's session")
    assert probe.stop()["lost"] == 0
    report = traffic.stop()
    assert report["broken"] == report["failed"] == 0, report


def test_a_filter_that_is_removed_is_put_back(tb):
    server = tb.echo()
    connection = tb.service([server]).connect()
    read_greeting(connection)
    server.node.run("tc", "filter", "delete", "dev", "eth0", "ingress")
    assert echoes(connection)
