"""What runs in each node: the command lines, and how to tell that a daemon is ready."""

from dataclasses import dataclass
from pathlib import Path

from .layout import API_PORT, STORE_PORT, Layout, Node

METRICS_PORTS = {"switch": 9481, "smux": 9482, "host": 9483, "l7": 9484}
ETCD_CLIENT_PORT, ETCD_PEER_PORT = 2379, 2380


@dataclass(frozen=True)
class Daemon:
    name: str
    argv: list[str]
    ready: Path | tuple[str, int]  # A Unix socket or a TCP address that it listens on when it is.
    realtime: bool = False


def of_node(layout: Layout, node: Node, home: Path, programs: Path) -> list[Daemon]:
    """In starting order. Tutti's own daemon is named "agent", or "controller"."""
    daemons = []
    if node.speaks_bgp:
        # BFD must keep its pace however busy the machine is, as it does on a switch's own CPU.
        daemons.append(Daemon("bird", ["bird", "-f", "-c", str(home / "bird.conf")],
                              home / "run/bird/bird.ctl", realtime=True))
    if node.is_switch:
        daemons += _open_vswitch(home)
    if node.role == "store":
        daemons.append(Daemon("memcached", [
            "memcached", "-u", "nobody", "-M", "-m", "128", "-t", "1", "-p", str(STORE_PORT),
            "-l", ",".join(node.addresses)], (node.address, STORE_PORT)))
    elif node.role == "controller":
        daemons += _controller(layout, node, home, programs)
    elif node.role != "client":
        daemons.append(_agent(layout, node, home, programs))
    return daemons


def _open_vswitch(home: Path) -> list[Daemon]:
    quiet = ["-vsyslog:off", "-vconsole:warn"]
    sockets = home / "run/openvswitch"
    return [
        Daemon("ovsdb-server", ["ovsdb-server", "/run/openvswitch/conf.db", *quiet, "--pidfile",
                                "--remote=punix:/run/openvswitch/db.sock"], sockets / "db.sock"),
        Daemon("ovs-vswitchd", ["ovs-vswitchd", *quiet, "--pidfile"],
               sockets / "ovs-vswitchd.{pid}.ctl"),
    ]


def _agent(layout: Layout, node: Node, home: Path, programs: Path) -> Daemon:
    role = "switch" if node.is_switch else node.role
    program = f"tutti-{role}-agent" if role in ("switch", "host") else f"tutti-{role}"
    servers = ",".join(f"http://{c.address}:{API_PORT}" for c in layout.of_role("controller"))
    argv = [str(programs / program), "--server", servers, "--token-file", str(home / "token"),
            "--name", node.name, *(f"--address={address}" for address in node.addresses)]
    if role == "switch":
        argv += [f"--tunnel-entries={layout.options.tunnel_entries}",
                 f"--ecmp-entries={layout.options.ecmp_entries}"]
    else:
        argv += ["--interface", "eth0"]
    if role == "host":
        argv += [f"--guest={prefix}" for prefix in node.prefixes]
        argv += ["--connections=131072", "--transients=32768", "--table-memory=4"]
    return Daemon("agent", argv, ("127.0.0.1", METRICS_PORTS[role]))


def _controller(layout: Layout, node: Node, home: Path, programs: Path) -> list[Daemon]:
    members = layout.of_role("controller")
    daemons, store = [], str(home / "disk/tutti.db")
    if len(members) > 1:
        daemons.append(_etcd(node, members, home))
        store = "etcd://" + ",".join(f"{m.address}:{ETCD_CLIENT_PORT}" for m in members)
    return [*daemons, Daemon("controller", [
        str(programs / "tutti-controller"), "--name", node.name, "--store", store,
        "--socket", str(home / "api.sock"), "--listen", f"{node.address}:{API_PORT}",
        "--listen", f"127.0.0.1:{API_PORT}", "--plaintext"], home / "api.sock")]


def _etcd(node: Node, members: list[Node], home: Path) -> Daemon:
    def url(member: Node, port: int) -> str:
        return f"http://{member.address}:{port}"

    clients, peers = url(node, ETCD_CLIENT_PORT), url(node, ETCD_PEER_PORT)
    return Daemon("etcd", [
        "etcd", "--name", node.name, "--data-dir", str(home / "disk/etcd"),
        "--logger", "zap", "--log-level", "error", "--pre-vote",
        "--listen-client-urls", clients, "--advertise-client-urls", clients,
        "--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
        "--initial-cluster", ",".join(f"{m.name}={url(m, ETCD_PEER_PORT)}" for m in members),
    ], (node.address, ETCD_PEER_PORT))
