"""The testbed on paper: its nodes, links and addresses, worked out from the options alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from ipaddress import IPv6Address
from itertools import product
from typing import Any

FABRIC = ("10.0.0.0/8", "fd00:10::/32")
POOLS = ("198.18.0.0/16", "2001:db8:f::/64")
TRANSIT = ("198.19.0.0/24", "2001:db8:e::/64")
OUTSIDE = ("203.0.113.0/24", "2001:db8:c::/64")  # The client announces these.
EDGE_MTU = 1500  # What the outside carries, and what applications send.
API_PORT = 9480
STORE_PORT = 11211
SWITCH_ROLES = ("core", "agg", "tor")


@dataclass(frozen=True)
class Options:
    k: int = 4
    controllers: int = 1
    mtu: int = 1500
    tunnel: str = "ipv4"
    bfd_ms: int = 100
    tunnel_entries: int = 512
    ecmp_entries: int = 4096
    link_mbps: int = 0  # Between switches; 0 leaves the links unshaped.
    port: int = 0  # Of the loopback URL; 0 takes a free one.


@dataclass(frozen=True)
class Port:
    """One end of a link. Addresses come as (IPv4, IPv6)."""
    name: str
    mac: str
    local: tuple[str, str]
    peer: Node
    peer_name: str
    peer_mac: str
    remote: tuple[str, str]


@dataclass(eq=False)
class Node:
    name: str
    number: int
    address: str
    address6: str | None = None
    rack: str | None = None  # The name of a ToR.
    pod: int | None = None
    prefixes: tuple[str, ...] = ()  # Routed to this node: a ToR's rack, or a host's guests.
    ports: list[Port] = field(default_factory=list, repr=False)

    @property
    def role(self) -> str:
        return self.name.partition("-")[0]

    @property
    def is_switch(self) -> bool:
        return self.role in SWITCH_ROLES

    @property
    def is_router(self) -> bool:
        return self.is_switch or self.role == "client"

    @property
    def is_server(self) -> bool:
        return self.rack is not None and not self.is_switch

    @property
    def speaks_bgp(self) -> bool:
        return self.is_router or self.role == "smux"

    @property
    def asn(self) -> int:
        return 64512 + self.number

    @property
    def addresses(self) -> tuple[str, str]:
        assert self.address6, f"{self.name} is not in the fabric"
        return self.address, self.address6

    @property
    def management(self) -> str:
        return management_address(self.number)

    def __str__(self) -> str:
        return self.name


def management_address(number: int) -> str:
    return f"172.31.{number // 250}.{number % 250 + 2}"


def address_pair(b: int, c: int, d: int) -> tuple[str, str]:
    """10.B.C.D, and the IPv6 address that reads the same."""
    return f"10.{b}.{c}.{d}", str(IPv6Address(f"fd00:10:{b}:{c}::{d}"))


class Layout:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.nodes: dict[str, Node] = {}
        self.links: list[tuple[Node, Port]] = []
        self._add_switches()
        self._add_servers()
        self._add_client()
        for n in range(options.controllers):
            self._add(f"controller-{n}", management_address(len(self.nodes)), None)

    def of_role(self, *roles: str) -> list[Node]:
        return [node for node in self.nodes.values() if node.role in roles]

    def link_mtu(self, node: Node, port: Port) -> int:
        return EDGE_MTU if "client" in (node.role, port.peer.role) else self.options.mtu

    def _add(self, name: str, address: str, address6: str | None, **details: Any) -> Node:
        self.nodes[name] = Node(name, len(self.nodes), address, address6, **details)
        return self.nodes[name]

    def _link(self, a: Node, b: Node, at_a: tuple[str, str], at_b: tuple[str, str]) -> None:
        """A router names a port after its peer. A server has only eth0."""
        name_a, name_b = b.name, a.name if b.is_router else "eth0"
        high, low = divmod(len(self.links), 256)
        mac_a, mac_b = (f"06:00:00:{high:02x}:{low:02x}:0{end}" for end in (1, 2))
        a.ports.append(Port(name_a, mac_a, at_a, b, name_b, mac_b, at_b))
        b.ports.append(Port(name_b, mac_b, at_b, a, name_a, mac_a, at_a))
        self.links.append((a, a.ports[-1]))

    def _link_switches(self, a: Node, b: Node) -> None:
        high, low = divmod(len(self.links), 100)
        self._link(a, b, address_pair(240 + high, low, 1), address_pair(240 + high, low, 2))

    def _add_switches(self) -> None:
        k, half = self.options.k, self.options.k // 2
        cores = [self._add(f"core-{n}", *address_pair(255, 0, n + 1)) for n in range(half * half)]
        for pod in range(k):
            aggs = [self._add(f"agg-{pod}-{n}", *address_pair(254, pod, n + 1), pod=pod)
                    for n in range(half)]
            tors = [self._add(f"tor-{pod}-{n}", *address_pair(253, pod, n + 1), pod=pod,
                              rack=f"tor-{pod}-{n}",
                              prefixes=(f"10.{pod}.{n}.0/24", f"{address_pair(pod, n, 0)[1]}/64"))
                    for n in range(half)]
            for n, core in enumerate(cores):
                self._link_switches(core, aggs[n % half])
            for agg, tor in product(aggs, tors):
                self._link_switches(agg, tor)

    def _add_server(self, name: str, pod: int, rack: int, place: int) -> Node:
        tor = self.nodes[f"tor-{pod}-{rack}"]
        server = self._add(name, *address_pair(pod, rack, place), rack=tor.name, pod=pod)
        self._link(tor, server, address_pair(pod, rack, 1), server.addresses)
        return server

    def _add_servers(self) -> None:
        k, half = self.options.k, self.options.k // 2
        for pod, rack, n in product(range(k), range(half), range(half)):
            host = self._add_server(f"host-{pod}-{rack}-{n}", pod, rack, n + 2)
            host.prefixes = (f"10.{pod}.{rack}.{128 + 16 * n}/28",
                             f"{IPv6Address(f'fd00:10:{pod}:{rack}:{n + 1}::')}/80")
        # These share the last rack of each pod, so that any other ToR takes only hosts with it.
        for n, pod in enumerate((k // 2 - 1, k - 1)):
            self._add_server(f"smux-{n}", pod, half - 1, 100 + n)
        for n in range(3):
            self._add_server(f"l7-{n}", n % k, half - 1, 110 + n)
        for n in range(3):
            self._add_server(f"store-{n}", (n + 1) % k, half - 1, 120 + n)

    def _add_client(self) -> None:
        client = self._add("client-0", "203.0.113.2", "2001:db8:c::2", prefixes=OUTSIDE)
        for n, core in enumerate(self.of_role("core")):
            self._link(core, client, (f"192.0.2.{4 * n + 1}", f"2001:db8:b:{n + 1}::1"),
                       (f"192.0.2.{4 * n + 2}", f"2001:db8:b:{n + 1}::2"))

    def site(self) -> dict[str, Any]:
        return {
            "fabric": FABRIC, "tunnel": self.options.tunnel, "mtu": self.options.mtu,
            "transit": TRANSIT[0], "transit6": TRANSIT[1],
            "stores": [f"{node.address}:{STORE_PORT}" for node in self.of_role("store")],
        }

    def topology(self) -> dict[str, Any]:
        switches = []
        for node in self.of_role(*SWITCH_ROLES):
            switch: dict[str, Any] = {"name": node.name, "tier": node.role}
            if node.pod is not None:
                switch["pod"] = node.pod
            if node.role == "tor":
                switch.update(prefixes=node.prefixes, servers=self.options.k // 2)
            switches.append(switch)
        gbps = self.options.link_mbps / 1000 or 10
        return {"switches": switches,
                "links": [{"a": node.name, "b": port.peer.name, "gbps": gbps}
                          for node, port in self.links if port.peer.is_switch]}
