"""Ping, refusals, ECN, odd headers and mixed families, through both kinds of mux."""

import socket
import struct

import pytest
from testbed.layout import POOLS

import wire
from harness import wait_for
from harness.common import run
from harness.service import read_greeting

IPV6_MTU = 24


def total(tb, name, **labels):
    return sum(smux.metric(name, **labels) for smux in tb.smuxes)


def test_ping_is_answered(tb, mux, family):
    service = tb.service([tb.echo()], via=mux, family=family)
    # A switch answers full-size IPv6 fragments with "too big".
    for size in (56, 3000 if mux == "smux" or family == 4 else 1400):
        assert " 0% packet loss" in tb.client.run("ping", "-c1", "-W5", f"-s{size}",
                                                  service.vip).stdout


def test_what_nobody_serves_is_refused_at_once_and_counted(tb, mux, family):
    server = tb.echo()
    service = tb.service([server], via=mux, family=family, health={"interval_ms": 40})
    server.stop()

    # The counters are the SMuxes' own, and earlier tests' sockets may still be retransmitting.
    unused, ip = tb.vip(family), "ip6" if family == 6 else "ip"
    for smux in tb.smuxes:
        tb[smux.rack].nft("inet", f"""chain others {{
            type filter hook forward priority 0
            {ip} daddr {{ {unused}, {service.vip} }} accept
            ip daddr {POOLS[0]} drop
            ip6 daddr {POOLS[1]} drop; }}""")

    def refused(vip, port, udp=False):
        try:
            with tb.client.connect(vip, port, udp) as flow:
                flow.send(b"hello")
                flow.recv(1)
        except ConnectionRefusedError:
            return True

    for reason, vip, port in (("unused_vip", unused, 80), ("unused_port", service.vip, 81)):
        before = total(tb, "tutti_drops_total", reason=reason)
        assert refused(vip, port) and refused(vip, port, udp=True)
        assert total(tb, "tutti_drops_total", reason=reason) == before + 2

    # Until its health check fails, the backend's own kernel refuses.
    before = total(tb, "tutti_drops_total", reason="no_backend")

    def refused_by_the_mux():
        assert refused(service.vip, service.port)
        return total(tb, "tutti_drops_total", reason="no_backend") > before

    wait_for(refused_by_the_mux, "a reset for the empty pool")


def test_ecn_and_dscp_cross_the_tunnel(tb, mux, family):
    host, port = tb["host-0-0-0"], tb.port()
    level, option, report = ((socket.IPPROTO_IPV6, socket.IPV6_TCLASS, socket.IPV6_RECVTCLASS)
                             if family == 6 else
                             (socket.IPPROTO_IP, socket.IP_TOS, socket.IP_RECVTOS))
    backend = host.socket(family, socket.SOCK_DGRAM)
    backend.bind((host.ip(family), port))
    backend.setsockopt(level, report, 1)
    flow = tb.service([{"address": host.ip(family), "port": port}], via=mux, family=family,
                      protocol="udp").connect()

    def carried(tos):
        flow.setsockopt(level, option, tos)
        flow.send(b"marked")
        return backend.recvmsg(100, 100)[1][0][2][0]

    for tos in (0x00, 0xb8, 0x29, 0x2a, 0x03):
        assert carried(tos) == tos

    # A congested switch that knows only the outer header, where it finds the client's marks.
    tb["tor-0-0"].nft("ip", "chain c { type filter hook forward priority 0\n"
                            "udp dport 4789 ip dscp af11 ip ecn ect0 ip ecn set ce\n}")
    assert carried(0x2a) == 0x2b


def test_options_and_extension_headers_are_balanced(tb, mux, family):
    service = tb.service(tb.echoes(3), via=mux, family=family)
    option = ((socket.IPPROTO_IPV6, socket.IPV6_DSTOPTS, bytes([0, 0, 1, 4, 0, 0, 0, 0]))
              if family == 6 else (socket.IPPROTO_IP, socket.IP_OPTIONS, bytes([1] * 8)))
    for _ in range(6):
        flow = tb.client.socket(family)
        flow.setsockopt(*option)
        flow.connect((service.vip, service.port))
        assert read_greeting(flow).client == tb.client.ip(family)
        flow.setsockopt(*option[:2], b"")
        flow.send(b"plain")
        assert flow.recv(10) == b"plain"


def test_a_tagged_frame_is_balanced(tb, mux):
    """The tag is a priority tag, which a router with no VLAN devices takes too."""
    service = tb.service([tb.echo()], via=mux, protocol="udp")
    receiver, port = (tb["smux-0"], "eth0") if mux == "smux" else (tb[mux], "tor-2-0")
    sender = tb[receiver.rack if mux == "smux" else port]
    flow = service.connect()
    inlet, outlet = (node.socket(socket.AF_PACKET, socket.SOCK_RAW) for node in (receiver, sender))
    inlet.bind((port, 0))
    outlet.bind((receiver.name, 0))
    outlet.send(inlet.getsockname()[4] + outlet.getsockname()[4]
                + struct.pack("!HHH", 0x8100, 0x6000, 0x0800)
                + wire.udp(*flow.getsockname(), service.vip, service.port, b"tagged"))
    assert flow.recv(100).endswith(b"\ntagged")


def dissect(pcap, condition):
    checks = [f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "udp", "tcp")]
    # Left to itself, tshark takes a datagram for whatever protocol has the client's random port.
    return run("tshark", "-n", "-r", pcap, *checks, "-d", "udp.port==80,echo",
               "-Y", condition).stdout.splitlines()


@pytest.mark.parametrize("tunnel", ["ipv4", "ipv6"])
def test_both_families_cross_either_tunnel_and_tshark_approves(tb, tunnel):
    tb.set(tunnel=tunnel)
    servers = [tb.echo("host-0-0-0"), tb.echo("host-0-0-1")]
    services = [tb.service(servers, via=via, family=family, protocol=protocol, **options)
                for via in ("smux", "agg-2-0") for family in (4, 6)
                for protocol, options in (("tcp", {"dispatch": "hunt"}), ("udp", {}))]
    with tb["tor-0-0"].capture("any") as pcap:
        for service in services:
            for _ in range(4):
                assert service.greet().client == tb.client.ip(service.family)
            if service.protocol == "udp":
                flow = service.connect()
                if service.family == 6:
                    flow.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU, 1280)
                flow.send(bytes(4000))
                assert flow.recv(5000).endswith(bytes(4000))

    outer = "ip:udp:vxlan" if tunnel == "ipv4" else "ipv6:udp:vxlan"
    assert len(dissect(pcap, f'frame.protocols contains "{outer}" && tcp')) > 32
    # Linux writes a TCP checksum of 0 as 0xffff, which is as right, and which tshark calls bad.
    assert not dissect(pcap, "vxlan && (_ws.malformed || ip.checksum.status == 0 || "
                             "udp.checksum.status == 0 || "
                             "(tcp.checksum.status == 0 && !tcp.checksum.ffff))")
    if tunnel == "ipv6":
        hosts = " && ".join(f"ipv6.routing.srh.addr == {s.node.address6}" for s in servers)
        assert dissect(pcap, f"{hosts} && ipv6.routing.segleft == 1 && tcp.flags.syn == 1")
