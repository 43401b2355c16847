"""Switches as muxes, in the whole fabric."""

import filecmp
import random
import socket
import time
from ipaddress import ip_address

import pytest
from testbed.layout import TRANSIT

import wire
from harness import wait_for

SO_RCVBUFFORCE, ETH_P_ALL = 33, 3
BIG = 100_000_000


def packets(node, service):
    role = "smux" if node.role == "smux" else "switch"
    return node.metric(f"tutti_{role}_packets_total", service=service.name)


def announces(node, service):
    return service.vip in node.run("ip", f"-{service.family}", "route", "show", "table", "7470",
                                   check=False).stdout.split()


def assert_unharmed(traffic):
    report = traffic.stop()
    assert report["broken"] == report["failed"] == 0, report


def choices(tb, servers, flows):
    """Sends one packet for each flow, and returns the backend that the mux wrote on each."""
    taps = {server.node: server.node.socket(socket.AF_PACKET, socket.SOCK_DGRAM,
                                            socket.htons(ETH_P_ALL)) for server in servers}
    for tap in taps.values():
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
        tap.setblocking(False)
    senders = {family: tb.client.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)
               for family in (4, 6)}
    chosen = {}

    def collect():
        for tap in taps.values():
            try:
                while True:
                    packet, (_, ethertype, *_) = tap.recvfrom(2048)
                    seen = ethertype in (0x0800, 0x86dd) and wire.open_tunnel(packet)
                    if seen and seen.kind == wire.DELIVER:
                        chosen[seen.inner] = seen.backend
            except BlockingIOError:
                pass
        return len(chosen)

    for sent, (service, packet) in enumerate(flows, 1):
        senders[service.family].sendto(packet, (service.vip, 0))
        if sent % 200 == 0:
            wait_for(lambda: collect() == sent, "the packets to reach hosts", interval=0.002)
    return chosen


def test_ovs_and_xdp_pick_the_same_backend_for_10000_flows(tb):
    rng = random.Random(1)
    servers = tb.echoes(5)
    services = [tb.service([server.backend(family, weight=n)
                            for n, server in enumerate(servers, 1)],
                           family=family, protocol=protocol, port=7)
                for family in (4, 6) for protocol in ("tcp", "udp")]
    flows = []
    for service in services * 2500:
        # Any source would do, but every router on the way must have a route back to it.
        source = (ip_address("2001:db8:c::") + rng.getrandbits(64) if service.family == 6 else
                  ip_address("203.0.113.3") + rng.randrange(250))
        make = wire.udp if service.protocol == "udp" else wire.tcp
        flows.append((service, make(str(source), rng.randrange(1, 65536), service.vip, 7,
                                    data=len(flows).to_bytes(2, "big"))))

    by_xdp = choices(tb, servers, flows)
    assert sum(packets(smux, service) for smux in tb.smuxes for service in services) == len(flows)
    for service in services:
        service.migrate("agg-2-0")
        tb.await_muxes(service.vip, "agg-2-0")
    by_ovs = choices(tb, servers, flows)
    assert sum(packets(smux, service) for smux in tb.smuxes for service in services) == len(flows)
    assert by_ovs == by_xdp and len(set(by_ovs.values())) == 20


def received_bytes(node, interface):
    return int(node.run("cat", f"/sys/class/net/{interface}/statistics/rx_bytes").stdout)


@pytest.mark.parametrize("via", ["smux", "tor-2-0", "agg-2-1", "core-0"])
def test_big_transfers_arrive_intact_and_replies_cross_no_mux(tb, via):
    service = tb.service([tb.nginx("host-0-0-0")], via=via)
    original, copy = tb.random_file("big", BIG), tb.files / "copy"

    def through_muxes():
        return sum(received_bytes(smux, "eth0") for smux in tb.smuxes) + (
            0 if via == "smux" else received_bytes(tb[via], "tutti1"))

    for client in (tb.client, tb["host-3-0-0"]):
        start = through_muxes()
        headers = client.run("curl", "-fsS", "-D-", "-o", copy, f"{service.url}/big").stdout
        assert filecmp.cmp(original, copy, shallow=False)
        assert f"X-Client: {client.ip()}" in headers.splitlines()
        assert through_muxes() - start < BIG / 10  # The acknowledgements.

        client.run("curl", "-fsS", "-T", original, f"{service.url}/{client}")
        assert filecmp.cmp(original, tb.files / client.name, shallow=False)
        assert through_muxes() - start > BIG
    assert (sum(packets(smux, service) for smux in tb.smuxes) > 0) == (via == "smux")


def test_shares_follow_the_weights(tb, mux):
    servers = tb.echoes(3)
    service = tb.service([server.backend(weight=weight)
                          for server, weight in zip(servers, (1, 1, 2))], via=mux, protocol="udp")
    counts = dict.fromkeys((server.name for server in servers), 0)
    for port in range(20000, 23000):
        counts[service.greet(source_port=port).backend] += 1
    assert [count / 30 for count in counts.values()] == pytest.approx([25, 25, 50], abs=3)


def test_two_full_switches_swap_their_vips(tb):
    places = ["agg-0-0", "tor-2-0"]
    for place in places:
        tb[place].restart(flags=["--tunnel-entries=2"])
    tb.converge()
    servers = tb.echoes(2)
    services = [tb.service(servers, via=place) for place in places]
    traffic = tb.traffic(*services, connections=50, rate=50)

    for service, place in zip(services, reversed(places)):
        tb.api("POST", "/v1/migrations", {"service": service.name, "to": place})
    wait_for(lambda: not tb.api("GET", "/v1/migrations")["items"]
             and [service.status()["mux"] for service in services] == places[::-1], "the swap")
    assert_unharmed(traffic)
    for place in places:
        assert tb[place].metric("tutti_switch_entries", table="tunnel") == 2
        assert tb[place].metric("tutti_switch_handoffs_total", reason="no_room") == 0


def test_a_pool_larger_than_any_switch_is_split_and_outlives_a_part(tb):
    head = tb["core-0"]
    tb.set(tunnel_entries=4)
    servers = tb.echoes(8)
    service = tb.service(servers, via=head.name, family=6)

    def routes_to_parts():
        routes = head.run("ip", "-o", "route", "show", "root", TRANSIT[0]).stdout.splitlines()
        return sum("/" not in route.split()[0] for route in routes)

    wait_for(lambda: routes_to_parts() == len(service.status()["parts"]), "the parts' routes")
    assert len(service.spread(200)) == 8
    holders = [switch for switch in tb.switches if switch is not head and packets(switch, service)]
    assert holders and not any(packets(smux, service) for smux in tb.smuxes)

    traffic = tb.traffic(service, connections=50, rate=0)
    holders[0].kill("ovs-vswitchd")
    wait_for(lambda: not holders[0].metric("tutti_switch_announced_routes"), "the withdrawal")
    assert len(service.spread(200)) == 8
    assert_unharmed(traffic)


def test_ovs_dies_and_is_refilled_before_its_route_returns(tb):
    switch = tb["agg-2-0"]
    service = tb.service(tb.echoes(2), via=switch.name, protocol="udp")
    tb.controllers[0].stop()
    switch.kill("ovs-vswitchd")
    tb.await_muxes(service.vip, *tb.smuxes)

    probe = tb.probe(service, flows=8)
    switch.start("ovs-vswitchd")
    wait_for(lambda: packets(switch, service) > 50, "the traffic's return")
    assert probe.stop()["lost"] == 0


@pytest.mark.parametrize("kill", [False, True], ids=["stopped", "killed"])
def test_the_agent_restarts_without_losing_a_packet_or_a_route(tb, kill):
    switch = tb["agg-2-0"]
    service = tb.service(tb.echoes(2), via=switch.name, protocol="udp", remember=True,
                         rate_limit={"mbps": 100})
    probe = tb.probe(service, flows=8)
    switch.restart(kill=kill)
    wait_for(lambda: switch.metric("tutti_agent_generation"), "the new agent's first install")
    assert probe.stop()["lost"] == 0
    assert not any(packets(smux, service) for smux in tb.smuxes)


def test_remember_spares_old_connections_the_relay(tb):
    switch, (old, new) = tb["agg-2-0"], tb.echoes(2)
    service = tb.service([old], via=switch.name, remember=True)
    traffic = tb.traffic(service, connections=50, rate=0)
    tb.site(relay=False)
    service.update(backends=[old.backend(weight=0), new])
    assert service.spread(20) == {new.name: 20}
    assert switch.metric("tutti_switch_old_versions") == 1
    assert_unharmed(traffic)


def test_a_flooded_service_is_held_to_its_limit_and_its_neighbour_loses_nothing(tb):
    mbps, size = 5, 1200
    server = tb.echo()
    neighbour = tb.service([server], via="agg-2-0", protocol="udp")
    sink, port = server.node.socket(kind=socket.SOCK_DGRAM), tb.port()
    sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
    sink.bind((server.node.ip(), port))
    limited = tb.service([{"address": server.node.ip(), "port": port}], via="agg-2-0",
                         protocol="udp", rate_limit={"mbps": mbps})
    probe, flow = tb.probe(neighbour), limited.connect()

    start, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < 3:
        while sent * size * 8 < 4 * mbps * 1e6 * elapsed:
            sent += bool(flow.send(bytes(size - 28)))
        time.sleep(0.001)
    assert probe.stop()["lost"] == 0

    sink.settimeout(0.1)
    arrived = 0
    with pytest.raises(TimeoutError):
        while sink.recv(size):
            arrived += 1
    assert arrived * size * 8 / elapsed == pytest.approx(mbps * 1e6, rel=0.05)
    wait_for(lambda: tb["agg-2-0"].metric("tutti_switch_limited_packets_total",
                                          service=limited.name) == sent - arrived, "the count")


def test_a_drained_switch_and_a_drained_smux_carry_nothing(tb):
    switch, (drained, other) = tb["agg-2-0"], tb.smuxes
    service = tb.service(tb.echoes(2), via=switch.name)
    traffic = tb.traffic(service, connections=50, rate=50)
    tb.cli("drain", switch.name)
    assert service.status()["mux"] != switch.name
    wait_for(lambda: not announces(switch, service), "the withdrawal")
    assert switch.metric("tutti_switch_entries") == 0

    service.migrate("smux")
    tb.cli("drain", drained.name)
    tb.await_muxes(service.vip, other)
    assert_unharmed(traffic)
    before = packets(drained, service), packets(other, service)
    service.spread(50)
    assert packets(drained, service) == before[0] and packets(other, service) > before[1]


def test_moves_lose_no_packet_and_leave_no_route_behind(tb):
    service = tb.service(tb.echoes(2), protocol="udp")
    probes = [tb.probe(service, node=node, flows=8, interval_us=1000)
              for node in (tb.client, tb["host-0-0-0"])]
    for place in ("tor-2-0", "core-1", "smux", "agg-1-0", "tor-1-1", "agg-2-1", "smux"):
        service.migrate(place)
    wait_for(lambda: not any(announces(smux, service) for smux in tb.smuxes), "the routes to go")
    assert [probe.stop()["lost"] for probe in probes] == [0, 0]
    assert not tb["core-0"].run("ip", "route", "show", "exact", service.vip).stdout


def test_vip_routes_keep_to_shortest_paths_while_others_detour(tb):
    server = tb.echo("host-0-0-0")
    service = tb.service([server], via="tor-0-0")
    agg = tb["agg-0-0"]

    def next_hops(prefix):
        return agg.run("ip", "route", "show", "exact", prefix).stdout

    assert "tor-0-0" in next_hops(service.vip)
    agg.run("birdc", "disable", "tor_0_0")
    tb.defer(agg.run, "birdc", "enable", "tor_0_0")
    wait_for(lambda: "tor-0-1" in next_hops(tb["tor-0-0"].prefixes[0]), "the rack's detour")
    assert not next_hops(service.vip)
    assert service.spread(20) == {server.name: 20}
