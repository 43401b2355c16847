"""Each node's BIRD: its configuration, and questions to its control socket."""

import socket
from pathlib import Path

from .layout import Layout, Node, Port

TUTTI_CONF = Path(__file__).resolve().parent.parent / "bird" / "tutti.conf"
HEIGHT = {"client": 0, "smux": 0, "tor": 1, "agg": 2, "core": 3}

COMMON = """\
router id {node.address};
log stderr {{ trace, info, remote, warning, error, auth, fatal, bug }};
timeformat log iso long ms;
include "{include}";

protocol device {{}}

protocol bfd {{
    debug {{ events }};
    interface "*" {{ interval {bfd_ms} ms; idle tx interval 300 ms; multiplier 3; }};
}}

template bgp fabric {{
    local as {node.asn};
    debug {{ states }};
    bfd;
    connect delay time 1;
    connect retry time 1;
    error wait time 1, 2;
}}
"""

ROUTER = """
protocol static {{
    ipv{family};
    {routes}
}}

protocol kernel {{
    ipv{family} {{
        export filter {{
            if source != RTS_BGP || !tutti_may_install() then reject;
            krt_prefsrc = {address};
            accept;
        }};
    }};
    merge paths;
}}
"""

SESSION = """
protocol bgp {name} from fabric {{
    neighbor {port.remote[0]} as {port.peer.asn};
    ipv4 {{ import where tutti_rank(); export where {export}; }};
    ipv6 {{ import where tutti_rank(); export where {export}; next hop address {port.local[1]}; }};
}}
"""


def session_name(peer: Node) -> str:
    return peer.name.replace("-", "_")


def peers(node: Node) -> list[Port]:
    return [port for port in node.ports if port.peer.speaks_bgp]


def _export_condition(node: Node, peer: Node) -> str:
    if node.role == "client":
        return "source = RTS_STATIC"
    if node.role == "smux":
        return "tutti_smux_may_send()"
    return "tutti_may_rise()" if HEIGHT[peer.role] > HEIGHT[node.role] else "tutti_may_fall()"


def configuration(layout: Layout, node: Node) -> str:
    text = COMMON.format(node=node, include=TUTTI_CONF, bfd_ms=layout.options.bfd_ms)
    if node.is_router:
        for family, address, length in zip((4, 6), node.addresses, (32, 128)):
            own = [prefix for prefix in node.prefixes if (":" in prefix) == (family == 6)]
            if node.is_switch:
                own.append(f"{address}/{length}")
            routes = " ".join(f"route {prefix} unreachable;" for prefix in own)
            text += ROUTER.format(family=family, address=address, routes=routes)
    for port in peers(node):
        text += SESSION.format(name=session_name(port.peer), port=port,
                               export=_export_condition(node, port.peer))
    return text


def ask(control: Path, command: str) -> str:
    with socket.socket(socket.AF_UNIX) as bird:
        bird.settimeout(10)
        bird.connect(str(control))
        with bird.makefile() as replies:
            replies.readline()
            bird.sendall(f"{command}\n".encode())
            text = ""
            for line in replies:
                text += line
                if line[:4].isdigit() and line[4] == " ":  # The code of the last line.
                    break
            return text


def missing_sessions(control: Path, expected: list[Port]) -> list[str]:
    """The peers with which BGP or BFD is not up."""
    def lines_with(word: str, command: str) -> set[str]:
        return {line.removeprefix("1002-").split()[0]
                for line in ask(control, command).splitlines() if word in line.split()}

    bgp, bfd = lines_with("Established", "show protocols"), lines_with("Up", "show bfd sessions")
    return [port.peer.name for port in expected
            if session_name(port.peer) not in bgp or port.remote[0] not in bfd]
