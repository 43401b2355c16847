"""Builds the layout with Mininet, and gives each node its addresses, routes and settings."""

import os
import re
from pathlib import Path
from typing import Callable

from .layout import EDGE_MTU, FABRIC, POOLS, Layout, Node, Port
from .system import TestbedError, pin_network, run, sysctl

MANAGEMENT = "mgmt"  # The namespace of the management bridge, and each node's interface on it.
GATEWAY_ADDRESS = "172.31.0.1"

EVERY_NODE: dict[str, object] = {
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv4.conf.default.send_redirects": 0,
    "net.ipv4.conf.all.send_redirects": 0,
    "net.ipv4.tcp_no_metrics_save": 1,
    "net.ipv6.conf.all.accept_dad": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.default.accept_ra": 0,
    "net.ipv6.conf.all.disable_ipv6": 0,
}

# Hash the five-tuple as a switch does. Policy 1 would reuse the sending socket's own hash, which
# crosses a veth with the packet and changes at each retransmission timeout.
ROUTER: dict[str, object] = {
    f"net.{family}.{name}": value for family in ("ipv4", "ipv6") for name, value in
    (("fib_multipath_hash_fields", 0x37), ("fib_multipath_hash_policy", 3),
     ("conf.all.ignore_routes_with_linkdown", 1))
}


def build(layout: Layout, network_path: Callable[[str], Path]) -> None:
    """Creates every namespace and link. The namespaces are pinned, so they outlive Mininet."""
    try:
        from mininet.net import Mininet
        from mininet.topo import Topo
    except ImportError as error:
        raise TestbedError("Mininet is missing: apt-get install mininet") from error

    topo = Topo()
    for name in (MANAGEMENT, *layout.nodes):
        topo.addHost(name, ip=None)
    unconfigured = {"params1": {"up": None}, "params2": {"up": None}}
    for node, port in layout.links:
        topo.addLink(node.name, port.peer.name, intfName1=port.name, intfName2=port.peer_name,
                     addr1=port.mac, addr2=port.peer_mac, **unconfigured)
    for node in layout.nodes.values():
        topo.addLink(MANAGEMENT, node.name, intfName1=node.name, intfName2=MANAGEMENT,
                     addr2=management_mac(node), **unconfigured)

    Mininet.inited = True  # Its initialisation would retune the machine's own network.
    net = Mininet(controller=None, build=False)
    try:
        net.buildFromTopo(topo)
        for host in net.hosts:
            pin_network(f"/proc/{host.pid}/ns/net", network_path(host.name))
    finally:
        for host in net.hosts:
            host.terminate()


def management_mac(node: Node) -> str:
    return "06:00:01:00:{:02x}:{:02x}".format(*divmod(node.number, 256))


# The functions below act on the namespace that the calling thread is in.

def ip(commands: list[str]) -> None:
    run("ip", "-batch", "-", stdin="".join(f"{command}\n" for command in commands))


def configure_management(layout: Layout) -> None:
    sysctl({"net.ipv6.conf.all.disable_ipv6": 1})
    ip(["link add bridge up type bridge", f"address add {GATEWAY_ADDRESS}/16 dev bridge",
        *(f"link set {name} master bridge up" for name in layout.nodes)])


def configure(layout: Layout, node: Node) -> None:
    sysctl(EVERY_NODE | {f"net.ipv6.conf.{MANAGEMENT}.disable_ipv6": 1})
    sysctl({f"net.ipv6.conf.{port.name}.{name}": 0 for port in node.ports
            for name in ("accept_dad", "accept_ra")})
    if node.is_router:
        sysctl(ROUTER)
        # From Linux 6.11. Without it every tier makes the same choice, and half the cores idle.
        if os.path.exists("/proc/sys/net/ipv4/fib_multipath_hash_seed"):
            sysctl({"net.ipv4.fib_multipath_hash_seed": node.asn})
    if node.is_switch:
        sysctl({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1})

    commands = ["link set lo up", f"link set {MANAGEMENT} up",
                f"address add {node.management}/16 dev {MANAGEMENT}"]
    if node.is_router:
        commands += [f"address add {address} dev lo" for address in node.addresses]
    if node.is_switch:
        # When an SMux dies, the switches near it have no route to the pools for a moment. TCP
        # repeats a SYN that is lost, but gives up on one that is answered with "unreachable".
        commands += [f"route add blackhole {pool} metric 1000" for pool in POOLS]
    for port in node.ports:
        commands += _port_commands(node, port)
        if "smux" in (node.role, port.peer.role):
            # XDP on a veth needs finished checksums, and a peer that polls for what it sends back.
            run("ethtool", "-K", port.name, "tx", "off", "gro", "on" if node.is_switch else "off")
    ip(commands + mtu_commands(layout, node))
    if layout.options.link_mbps:
        shape_links(layout, node)


def _port_commands(node: Node, port: Port) -> list[str]:
    commands = [f"link set {port.name} up"]
    for local, remote in zip(port.local, port.remote):
        if node.is_router and port.peer.is_router:
            commands.append(f"address add {local}/{64 if ':' in local else 30} dev {port.name}")
            # The kernel's limit on learnt neighbours is one for all namespaces together.
            commands.append(f"neigh replace {remote} lladdr {port.peer_mac} dev {port.name}")
        else:
            commands.append(f"address add {local} peer {remote} dev {port.name}")
            commands.append(f"route replace {remote} dev {port.name}")
    if port.peer.role == "host":
        commands += [f"route add {guests} via {host} dev {port.name}"
                     for guests, host in zip(port.peer.prefixes, port.remote)]
    return commands


def mtu_commands(layout: Layout, node: Node) -> list[str]:
    commands = [f"link set {port.name} mtu {layout.link_mtu(node, port)}" for port in node.ports]
    if node.is_server:
        # A roomy fabric keeps its room for the tunnel: what goes to a VIP stays at 1,500 bytes.
        for gateway, fabric in zip(node.ports[0].remote, FABRIC):
            commands += [f"route replace default via {gateway} dev eth0 mtu {EDGE_MTU}",
                         f"route replace {fabric} via {gateway} dev eth0"]
    return commands


def forget_path_mtus() -> None:
    sysctl({"net.ipv4.route.flush": 1})
    if re.search(r"Icmp6InPktTooBigs\s+[1-9]", Path("/proc/thread-self/net/snmp6").read_text()):
        run("ip", "-6", "route", "flush", "cache")


def shape_links(layout: Layout, node: Node) -> None:
    for port in node.ports:
        if node.is_switch and port.peer.is_switch:
            shape(port.name, layout.options.link_mbps)


def shape(interface: str, mbps: float) -> None:
    """Limits what an interface sends. BFD has a class of its own, as on a real switch."""
    if "htb" in run("tc", "qdisc", "show", "dev", interface):
        run("tc", "qdisc", "del", "dev", interface, "root")
    if not mbps:
        return
    device = f"add dev {interface}"
    run("tc", "-batch", "-", stdin=f"""
        qdisc {device} root handle 1: htb default 1
        class {device} parent 1: classid 1:1 htb rate {mbps}mbit burst 128k cburst 128k quantum 9000
        class {device} parent 1: classid 1:2 htb rate 100mbit quantum 9000
        filter {device} parent 1: protocol ip u32 match ip dsfield 0xc0 0xfc flowid 1:2
        """)


def set_loss(table: str, interfaces: list[str], fraction: float) -> None:
    """Drops this share of what the interfaces send and receive. Their carrier stays up."""
    rules = f"table netdev {table}\ndelete table netdev {table}\n"
    chance = "" if fraction >= 1 else f"numgen random mod 10000 < {round(fraction * 10000)}"
    if fraction and interfaces:
        devices = ", ".join(f'"{name}"' for name in interfaces)
        rules += f"table netdev {table} {{\n"
        for hook in ("ingress", "egress"):
            rules += (f"chain {hook} {{ type filter hook {hook} devices = {{ {devices} }} "
                      f"priority 0; {chance} drop; }}\n")
        rules += "}\n"
    run("nft", "-f", "-", stdin=rules)
