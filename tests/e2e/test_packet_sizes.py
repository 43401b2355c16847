"""Packets that do not fit the tunnel, and fragments, through both kinds of mux."""

import errno
import http.client
import json
import os
import socket
import struct
from ipaddress import ip_address

import pytest

import wire
from harness.service import read_greeting

IP_MTU_DISCOVER, IP_MTU, IPV6_MTU = 10, 14, 24
ROOM = 1450  # In an IPv4 tunnel over the testbed's 1,500-byte fabric.


def echoed(flow):
    """The greeting and the rest of an echo server's next datagram."""
    line, _, data = flow.recv(65536).partition(b"\n")
    return line.split()[0].decode(), data


def fragments(source, destination, datagram, size, identity):
    """Cuts a UDP datagram, whose checksum it fills in, into IP packets."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    check = wire.checksum(addresses + struct.pack("!HH", socket.IPPROTO_UDP, len(datagram))
                          + datagram)
    datagram = datagram[:6] + struct.pack("!H", check or 0xffff) + datagram[8:]
    for offset in range(0, len(datagram), size):
        more, data = offset + size < len(datagram), datagram[offset:offset + size]
        if ":" in source:
            header = struct.pack("!BxHI", socket.IPPROTO_UDP, offset | more, identity)
            yield wire.ip(source, destination, socket.IPPROTO_FRAGMENT, header + data)
        else:  # The kernel redoes the header's checksum.
            packet = wire.ip(source, destination, socket.IPPROTO_UDP, data,
                             fragment=more << 13 | offset // 8)
            yield packet[:4] + struct.pack("!H", identity) + packet[6:]


def test_a_full_size_upload_learns_the_path_mtu_and_completes(tb, mux, family):
    service = tb.service([tb.nginx()], via=mux, family=family)
    content = os.urandom(2_000_000)
    upload = http.client.HTTPConnection(service.endpoint)
    upload.sock = service.connect()
    upload.request("PUT", "/copy", content)
    assert upload.getresponse().status == 201
    assert (tb.files / "copy").read_bytes() == content
    option = (socket.IPPROTO_IPV6, IPV6_MTU) if family == 6 else (socket.IPPROTO_IP, IP_MTU)
    assert upload.sock.getsockopt(*option) == ROOM


def test_too_big_has_every_field_set(tb, mux):
    service = tb.service([tb.echo()], via=mux, protocol="udp")
    listener = tb.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    flow = service.connect()
    flow.send(b"\xff" * 1472)
    packet = listener.recv(2000)
    reply = wire.parse(packet)
    quoted = wire.parse(reply.payload[8:])
    if mux == "smux":  # A switch's own kernel answers for it.
        assert (reply.source, reply.tos, packet[4:8]) == (service.vip, 0, b"\0\0\x40\0")
    assert struct.unpack_from("!BBxxHH", reply.payload) == (3, 4, 0, ROOM)
    assert wire.checksum(reply.payload) == 0
    assert struct.unpack_from("!HH", quoted.payload) == (flow.getsockname()[1], service.port)
    with pytest.raises(OSError) as refusal:
        flow.recv(1)
    assert refusal.value.errno == errno.EMSGSIZE


def test_fragments_reach_the_backend_of_their_flow_in_any_order(tb, mux, family):
    service = tb.service(tb.echoes(3), via=mux, family=family, protocol="udp")
    raw = tb.client.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)
    # An SMux splits even IPv6 fragments again. A switch answers them with "too big".
    largest = 1480 if family == 4 else 1448 if mux == "smux" else 1400
    for identity in range(1, 25):
        flow, data = service.connect(), os.urandom(4000)
        header = struct.pack("!HHHH", flow.getsockname()[1], service.port, 8 + len(data), 0)
        size = 1200 if identity % 2 else largest
        packets = list(fragments(tb.client.ip(family), service.vip, header + data, size, identity))
        for packet in packets if identity % 3 == 0 else reversed(packets):
            raw.sendto(packet, (service.vip, 0))
        backend, returned = echoed(flow)
        assert returned == data
        flow.send(b"small")
        assert read_greeting(flow).backend == backend
    assert sum(smux.metric("tutti_smux_events_total", event="early_fragment")
               for smux in tb.smuxes)


def test_a_full_size_datagram_without_df_is_delivered(tb, mux):
    service = tb.service(tb.echoes(2), via=mux, protocol="udp")
    for _ in range(8):
        flow, data = service.connect(), os.urandom(1472)
        flow.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, 0)
        flow.send(data)
        assert echoed(flow)[1] == data


def test_a_dns_server_gives_answers_larger_than_a_packet(tb, mux, family):
    host, port = tb["host-0-0-0"], tb.port()
    texts = [str(n) * 200 for n in range(10)]
    host.serve(port, "dnsmasq", "--keep-in-foreground", "--conf-file=/dev/null", "--pid-file=",
               "--no-resolv", "--no-hosts", f"--port={port}", "--edns-packet-max=4096",
               f"--txt-record=large.test,{','.join(texts)}", udp=True)
    service = tb.service([{"address": host.ip(family), "port": port}], via=mux, family=family,
                         protocol="udp", port=53)
    answer = tb.client.run("dig", f"@{service.vip}", "large.test", "TXT", "+short", "+notcp",
                           "+ignore", "+bufsize=4096", "+tries=1").stdout
    assert answer.replace('"', "").split() == texts


def test_iperf3_runs_both_ways(tb, mux):
    host, port = tb["host-0-0-0"], tb.port()
    service = tb.service([{"address": host.address, "port": port}], via=mux,
                         health={"type": "none"})
    server = host.serve(port, "iperf3", "--server", "--one-off", f"--port={port}",
                        "--logfile", tb.files / "iperf3.log")
    report = json.loads(tb.client.run("iperf3", "--client", service.vip, "--port=80", "--bidir",
                                      "--bytes=20M", "--json").stdout)["end"]
    assert report["sum_received"]["bytes"] and report["sum_received_bidir_reverse"]["bytes"]
    assert server.wait(10) == 0


def test_a_fabric_with_room_for_the_tunnel_needs_no_too_big(tb):
    tb.set(mtu=1600)
    server = tb.echo()
    for via in ("smux", "agg-2-0"):
        service = tb.service([server], via=via, protocol="udp")
        flow, data = service.connect(), os.urandom(1472)
        flow.send(data)
        assert echoed(flow)[1] == data
