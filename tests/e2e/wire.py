"""IP packets as bytes, and Tutti's tunnel around them, for tests that look at the wire."""

import struct
from collections import namedtuple
from ipaddress import ip_address
from socket import IPPROTO_TCP, IPPROTO_UDP

SYN, ACK, FIN = 0x02, 0x10, 0x01
DELIVER, HANDOFF = 0, 1
VXLAN = bytes.fromhex("08000000 74757400")

Ip = namedtuple("Ip", "source destination protocol tos payload")
Tunnelled = namedtuple("Tunnelled", "outer source_port kind backend inner")


def checksum(data):
    data += b"\0" * (len(data) % 2)
    return -int.from_bytes(data, "big") % 0xffff


def ip(source, destination, protocol, payload, tos=0, fragment=0):
    """`fragment` is IPv4's word of flags and offset."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, len(payload), protocol,
                           64) + addresses + payload
    start = struct.pack("!BBHHHBB", 0x45, tos, 20 + len(payload), 1, fragment, 64, protocol)
    return start + struct.pack("!H", checksum(start + addresses)) + addresses + payload


def tcp(source, source_port, destination, port, flags=SYN, data=b"", **options):
    """Its checksum is off by one, so no host would answer it."""
    def segment(check):
        header = struct.pack("!HHIIBBHHH", source_port, port, 1, 1, 0x50, flags, 1000, check, 0)
        return header + data

    pseudo = (ip_address(source).packed + ip_address(destination).packed
              + struct.pack("!HH", IPPROTO_TCP, len(segment(0))))
    wrong = (checksum(pseudo + segment(0)) + 1) % 0xffff
    return ip(source, destination, IPPROTO_TCP, segment(wrong), **options)


def udp(source, source_port, destination, port, data=b"", **options):
    header = struct.pack("!HHHH", source_port, port, 8 + len(data), 0)
    return ip(source, destination, IPPROTO_UDP, header + data, **options)


def tunnel(source, destination, kind, inner):
    ethertype = 0x86dd if inner[0] >> 4 == 6 else 0x0800
    frame = struct.pack("!BBIBBIH", 2, kind, 0, 2, 0, 0, ethertype) + inner
    return udp(source, 50000, destination, 4789, VXLAN + frame)


def parse(packet):
    if packet[0] >> 4 == 6:
        return Ip(str(ip_address(packet[8:24])), str(ip_address(packet[24:40])), packet[6],
                  int.from_bytes(packet[:2], "big") >> 4 & 0xff, packet[40:])
    return Ip(str(ip_address(packet[12:16])), str(ip_address(packet[16:20])), packet[9], packet[1],
              packet[(packet[0] & 15) * 4:])


def open_tunnel(packet):
    """A Tunnelled for a DELIVER or a HANDOFF, else None."""
    outer = parse(packet)
    if outer.protocol != IPPROTO_UDP or outer.payload[8:16] != VXLAN or outer.payload[17] > HANDOFF:
        return None
    source_port, mark, kind, backend, rest = struct.unpack_from("!H14xBBI6s", outer.payload)
    assert mark == 2 and rest[0] == 2
    return Tunnelled(outer, source_port, kind, backend, parse(outer.payload[30:]))
