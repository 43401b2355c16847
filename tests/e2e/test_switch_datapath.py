"""What one switch does with each kind of packet, and with each mishap."""

import re
import signal
import struct
from socket import IPPROTO_ICMP, IPPROTO_ICMPV6, IPPROTO_UDP

import pytest

import wire
from harness import wait_for
from lone_switch import NAME, OWN, TRANSIT, LoneSwitch, host, mapping
from wire import ACK, DELIVER, FIN, HANDOFF, SYN, tcp, udp

VIPS = {4: "198.18.0.1", 6: "2001:db8:f::1"}
CLIENTS = {4: "203.0.113.2", 6: "2001:db8:c::2"}
VIP, OTHER_VIP, CLIENT = VIPS[4], "198.18.0.2", CLIENTS[4]
TO_SMUX = (HANDOFF, TRANSIT[4] + "1")
DONT_FRAGMENT = 0x4000

either_tunnel = pytest.mark.parametrize("outer", [4, 6], ids=["in-ipv4", "in-ipv6"])


@pytest.fixture(scope="module")
def booted():
    switch = LoneSwitch()
    try:
        switch.boot()
        yield switch
    finally:
        switch.close()


@pytest.fixture
def switch(booted):
    yield booted
    booted.clear()
    assert not booted.announced()
    assert "747" not in booted.run("ip", "rule") + booted.run("ip", "-6", "rule")


def fate(switch, packet):
    """The kind of tunnel message and where it goes, or "routed"."""
    result = switch.through(packet)
    return (result.kind, result.outer.destination) if hasattr(result, "kind") else "routed"


def to_backend(backend, outer=4):
    return DELIVER, host(backend, outer)


def backends_of(switch, ports, flags=ACK, vip=VIP):
    client = CLIENTS[6 if ":" in vip else 4]
    return [switch.through(tcp(client, port, vip, 80, flags)).backend for port in ports]


@either_tunnel
def test_either_family_travels_in_either_tunnel_with_its_marks(switch, family, outer):
    switch.site(outer)
    switch.hold(1, VIPS[family], [3])
    packet = tcp(CLIENTS[family], 1000 + outer, VIPS[family], 80, data=b"hello", tos=0xba)
    sent = switch.through(packet)
    assert (sent.kind, sent.backend, sent.inner) == (DELIVER, 3, wire.parse(packet))
    assert sent.outer[:4] == (OWN[outer], host(3, outer), IPPROTO_UDP, 0xba)
    assert switch.announced() == {VIPS[family]: True}


def test_a_backend_without_an_agent_gets_the_address_of_a_stock_device(switch):
    switch.hold(1, VIP, [1], backends=[{"id": 1, "address": host(9), "agentless": True}])
    sent = switch.through(tcp(CLIENT, 1, VIP, 80))
    assert (sent.outer.destination, sent.backend) == (host(9), 0xffffffff)


def test_what_a_switch_cannot_balance_goes_to_an_smux(switch):
    switch.hold(1, VIP, [0])
    unserved = 'tutti_switch_handoffs_total{reason="no_service"}'
    before = switch.metric(unserved)
    assert fate(switch, tcp(CLIENT, 1, VIP, 80)) == TO_SMUX
    assert fate(switch, tcp(CLIENT, 1, VIP, 81)) == TO_SMUX
    assert fate(switch, udp(CLIENT, 1, VIP, 80)) == TO_SMUX
    assert fate(switch, wire.ip(CLIENT, VIP, IPPROTO_ICMP, b"\x08" + bytes(7))) == TO_SMUX
    wait_for(lambda: switch.metric(unserved) == before + 3)


def test_too_big_is_answered_with_the_tunnels_size(switch, family):
    switch.hold(1, VIPS[family], [1], protocol="udp")
    room = 1450 - (28 if family == 4 else 48)

    def send(size):
        return switch.through(udp(CLIENTS[family], 1, VIPS[family], 80, bytes(size),
                                  fragment=DONT_FRAGMENT))

    assert send(room).backend == 1
    answer = send(room + 1)
    assert answer.protocol == (IPPROTO_ICMP if family == 4 else IPPROTO_ICMPV6)
    assert struct.unpack_from("!BB4xH", answer.payload) == ((3, 4, 1450) if family == 4
                                                            else (2, 0, 1450))


def test_the_fragments_of_a_datagram_take_one_path_to_the_smuxes(switch):
    switch.hold(1, VIP, [1], protocol="udp")
    switch.send(udp(CLIENT, 1, VIP, 80, bytes(1472)))
    first, second = (wire.open_tunnel(switch.receive()) for _ in range(2))
    assert (first.kind, first.outer.destination) == TO_SMUX
    assert (first.outer[:3], first.source_port) == (second.outer[:3], second.source_port)
    assert len(first.inner.payload + second.inner.payload) == 1480


def test_port_blocks_lead_to_their_backend_or_bucket(switch):
    switch.hold(1, VIP, [1, 2, 3, 4], blocks=[{"first": 1024, "count": 128, "backend": 6},
                                              {"first": 2048, "count": 256, "backend": 65535}])
    assert fate(switch, tcp(CLIENT, 443, VIP, 1024)) == to_backend(7)
    assert fate(switch, udp(CLIENT, 53, VIP, 1151)) == to_backend(7)
    assert fate(switch, tcp(CLIENT, 443, VIP, 1152)) == TO_SMUX
    for port in range(2300, 2304):
        assert fate(switch, tcp(CLIENT, 443, VIP, port)) == to_backend(1 + port % 4)


def test_a_local_mapping_serves_only_its_rack_and_is_never_announced(switch):
    local = [mapping([2], NAME, ["10.1.0.0/16"], True),
             mapping([3], "other", ["10.1.2.0/24"], True)]
    switch.service(1, VIP, [1], local=local)
    assert not switch.announced()
    assert fate(switch, tcp("10.1.1.1", 1, VIP, 80)) == to_backend(2)
    for source, port in (("10.1.1.1", 81), ("10.1.2.1", 80), (CLIENT, 80)):
        assert fate(switch, tcp(source, 2, VIP, port)) == "routed"

    switch.route(VIP)
    assert fate(switch, tcp("10.1.2.1", 3, VIP, 80)) == TO_SMUX
    assert fate(switch, tcp("10.1.1.1", 3, VIP, 80)) == to_backend(2)
    assert fate(switch, tcp(CLIENT, 3, VIP, 80)) == to_backend(1)


@either_tunnel
def test_a_head_and_a_parts_holder_agree(switch, outer):
    here, there = TRANSIT[outer] + "2", TRANSIT[outer] + "3"
    packets = [tcp(CLIENT, 100 * outer + port, VIP, 80) for port in range(40)]
    switch.site(outer)
    switch.service(1, VIP, [1, 2, 3, 4])
    switch.route(VIP, parts=[{"address": here, "holder": "a"}, {"address": there, "holder": "b"}])
    from_head = [fate(switch, packet) for packet in packets]
    assert set(from_head) == {(HANDOFF, here), (HANDOFF, there)}

    switch.route(VIP, "head", parts=[{"address": here, "holder": NAME},
                                     {"address": there, "holder": "b"}])
    assert switch.announced() == {here: True}
    for packet, (_, part) in zip(packets, from_head):
        own = [to_backend(2, outer), to_backend(4, outer)]
        result = fate(switch, wire.tunnel(host(9, outer), here, HANDOFF, packet))
        assert result in (own if part == here else [(HANDOFF, TRANSIT[outer] + "1")])

    foreign = 'tutti_drops_total{reason="foreign_tunnel"}'
    before = switch.metric(foreign)
    switch.send(wire.tunnel(CLIENTS[outer], here, HANDOFF, packets[0]))
    wait_for(lambda: switch.metric(foreign) == before + 1, "the outsider's packet to be dropped")


def test_a_service_that_outgrows_the_budget_is_refused_and_handed_off(switch):
    switch.restart_agent("--tunnel-entries=4")
    switch.hold(1, VIP, [1, 2])
    switch.hold(2, OTHER_VIP, [3, 4])
    assert switch.hear("usage")["tunnel_entries"] == 4
    switch.service(1, VIP, [1, 2, 5, 6])
    refusal = switch.hear("refused")
    assert refusal["vip"] == VIP and "needs 4 tunnel" in refusal["reason"]
    assert fate(switch, tcp(CLIENT, 1, VIP, 80)) == TO_SMUX
    assert set(backends_of(switch, range(1, 30), vip=OTHER_VIP)) == {3, 4}

    switch.route(OTHER_VIP, None)
    assert set(backends_of(switch, range(100, 160))) == {1, 2, 5, 6}


def ages(flows):
    return {re.search(r"cookie=(\w+)", flow)[1]: float(re.search(r"duration=([\d.]+)", flow)[1])
            for flow in flows}


def test_only_what_changed_is_written_and_foreign_flows_stay(switch):
    switch.run("ovs-ofctl", "add-flow", "tutti0", "cookie=0x99,table=40,arp,actions=")
    switch.hold(1, VIP, [1, 2, 3, 4] * 3 + [1, 2, 3, 1], rate_mbps=100)
    before = ages(switch.flows())
    switch.service(1, VIP, [1, 2, 3, 4] * 3 + [1, 2, 3, 2], rate_mbps=100)
    switch.restart_agent()
    after = ages(switch.flows())
    assert len(before.keys() - after.keys()) == len(after.keys() - before.keys()) == 1
    assert all(after[cookie] > before[cookie] for cookie in after.keys() & before.keys())
    switch.clear()
    assert len(switch.flows("cookie=0x99/-1")) == 1
    assert "meter=" not in switch.run("ovs-ofctl", "-OOpenFlow13", "dump-meters", "tutti0")


def test_a_leaver_yields_and_hands_off_stragglers_before_it_withdraws(switch):
    packet = tcp(CLIENT, 1, VIP, 80)
    switch.hold(1, VIP, [1])
    switch.route(VIP, None, leaver=NAME, covered=True)
    assert switch.announced() == {VIP: False}
    assert fate(switch, packet) == to_backend(1)

    switch.route(VIP, None)
    while (result := fate(switch, packet)) != "routed":
        assert result == TO_SMUX
    assert not switch.announced()


def test_remembered_connections_keep_their_backend(switch, family):
    vip, old, new = VIPS[family], range(2000, 2020), range(3000, 3020)
    switch.hold(1, vip, [1, 2], remember=True)
    first = backends_of(switch, old, SYN, vip)
    assert set(first) == {1, 2} and backends_of(switch, old[:10], vip=vip) == first[:10]

    # Half of the old connections are still in their handshake.
    switch.service(1, vip, [3, 4, 5, 6], remember=True)
    second = backends_of(switch, new, vip=vip)
    assert set(second) <= {3, 4, 5, 6} and backends_of(switch, old, vip=vip) == first
    switch.restart_agent()
    switch.service(1, vip, [7], remember=True)
    assert backends_of(switch, [*old, *new], vip=vip) == first + second

    switch.service(1, vip, [7], remember=True, dead=[1])
    assert backends_of(switch, old, vip=vip) == [7 if n == 1 else n for n in first]
    switch.service(1, vip, [7])
    assert not switch.flows("table=31")


def test_a_version_is_freed_when_its_connections_have_closed(switch):
    switch.hold(1, VIP, [1], remember=True)
    assert backends_of(switch, [4000]) == [1]
    switch.service(1, VIP, [2], remember=True)
    assert switch.metric("tutti_switch_old_versions") == 1
    assert backends_of(switch, [4000], FIN | ACK) == [1]
    wait_for(lambda: len(switch.flows("table=40,reg2=1")) == 1, "the version to go", interval=0.2)


def test_a_syn_flood_fills_the_connection_table_and_breaks_nothing(switch):
    switch.restart_agent("--connection-entries=32")
    switch.hold(1, VIP, [1], remember=True)
    assert set(backends_of(switch, range(5000, 5016))) == {1}
    switch.service(1, VIP, [2], remember=True)
    assert set(backends_of(switch, range(6000, 6300), SYN)) == {2}
    assert len(switch.flows("table=31")) <= 32
    switch.run("ovs-appctl", "revalidator/purge")
    assert set(backends_of(switch, range(5000, 5016))) == {1}


def test_the_tunnels_neighbour_returns_without_the_agent(switch):
    switch.hold(1, VIP, [1])
    switch.kill("agent")
    switch.run("ovs-appctl", "tnl/neigh/flush")
    switch.run("ovs-appctl", "revalidator/purge")
    wait_for(lambda: switch.send(tcp(CLIENT, 1, VIP, 80)) or switch.receive(0), "a packet")
    switch.start("agent")


@pytest.mark.parametrize("command, problem", [
    ("ovs-ofctl del-flows tutti0 table=51", "of Tutti's flows"),
    ("ovs-vsctl del-br tutti1", "closed the bridge's connection"),
    ("ip link set tutti0 down", "tutti0 is down"),
], ids=["flows", "bridge", "port"])
def test_what_another_program_removes_is_reported_and_put_back(switch, command, problem):
    switch.hold(1, VIP, [1])
    switch.run(*command.split())
    assert problem in switch.hear("status", lambda status: status["problem"])["problem"]
    switch.hear("applied")
    assert fate(switch, tcp(CLIENT, 1, VIP, 80)) == to_backend(1)


def test_routes_go_while_ovs_hangs(switch):
    switch.hold(1, VIP, [1])
    switch.processes["ovs-vswitchd"].send_signal(signal.SIGSTOP)
    wait_for(lambda: not switch.announced(), "the withdrawal", interval=0.1)
    switch.processes["ovs-vswitchd"].send_signal(signal.SIGCONT)
    wait_for(switch.announced, "the route's return")


def test_an_agent_without_a_controller_keeps_routes_only_if_their_flows_are_there(switch):
    switch.hold(1, VIP, [1])
    for emptied in (False, True):
        switch.kill("agent")
        if emptied:
            switch.kill("ovs-vswitchd")
            switch.start("ovs-vswitchd")
        switch.start("agent", connect=False)
        switch.listener.accept()[0].close()
        assert bool(switch.announced()) != emptied
        switch.accept()
    assert fate(switch, tcp(CLIENT, 1, VIP, 80)) == to_backend(1)


def test_the_switch_is_unready_while_bird_restarts(switch):
    switch.hold(1, VIP, [1])
    switch.kill("bird")
    assert "BIRD" in switch.hear("status", lambda status: status["problem"])["problem"]
    switch.start("bird")
    switch.hear("status", lambda status: not status["problem"])
    assert switch.announced() == {VIP: True}
