"""L4 end to end: the same client, nginx servers and links, with each balancer in turn."""

import re
import subprocess
from collections import defaultdict

import pytest

from harness import endpoint

ROUNDS = 5

# Name: path, wrk's options for each of two processes, and the unit.
WORKLOADS = {
    "Requests on kept-alive connections": ("/", ["-c32"], "requests/s"),
    "New connections": ("/", ["-c16", "-H", "Connection: close"], "connections/s"),
    "1 MB replies": ("/megabyte", ["-c4"], "MB/s"),
}

# The least that Tutti's SMux should do, as a multiple of each peer.
TARGETS = {
    "Requests on kept-alive connections": {"nftables DNAT": 1, "HAProxy": 1.5},
    "New connections": {"nftables DNAT": 1, "HAProxy": 1.5},
    "1 MB replies": {"HAProxy": 2},
}

HAPROXY = """\
global
    maxconn 4000
defaults
    mode tcp
    option splice-auto
    timeout connect 5s
    timeout client 30s
    timeout server 30s
listen web
    bind {listen}
    balance roundrobin
"""


def start_haproxy(tb, node, servers):
    port, path = tb.port(), tb.files / "haproxy.cfg"
    path.write_text(HAPROXY.format(listen=endpoint(node.address, port)) + "".join(
        f"    server s{n} {server.endpoint()}\n" for n, server in enumerate(servers)))
    node.serve(port, "haproxy", "-db", "-f", path)
    return endpoint(node.address, port)


def start_dnat(tb, node, servers):
    """It must masquerade, since the fabric would not route replies back through it."""
    port = tb.port()
    choices = ", ".join(f"{n} : {s.node.address} . {s.port}" for n, s in enumerate(servers))
    node.sysctl("net.ipv4.ip_forward", 1)
    node.nft("ip", f"""
        chain prerouting {{
            type nat hook prerouting priority dstnat;
            tcp dport {port} dnat ip to numgen inc mod {len(servers)} map {{ {choices} }}
        }}
        chain postrouting {{
            type nat hook postrouting priority srcnat;
            ct status dnat masquerade
        }}""")
    return endpoint(node.address, port)


def rate(tb, endpoints, path, options):
    """Requests a second, over one wrk for each endpoint."""
    runs = [tb.client.spawn("wrk", "-t1", "-d1s", *options, f"http://{place}{path}",
                            stdout=subprocess.PIPE) for place in endpoints]
    outputs = [run.communicate()[0] for run in runs]
    for output in outputs:
        assert "Non-2xx" not in output and "Socket errors" not in output, output
    return sum(float(re.search(r"Requests/sec:\s*(\S+)", output)[1]) for output in outputs)


@pytest.mark.time_limit(300)
def bench_l4_end_to_end(tb, figure):
    tb.random_file("megabyte", 1_000_000)
    servers = [tb.nginx("host-0-0-0"), tb.nginx("host-2-0-0")]
    # The peers run beside smux-0, on a node with no BPF program and with every offload on.
    beside = next(store for store in tb.stores if store.rack == tb["smux-0"].rack)
    tb.cli("drain", "smux-1")
    paths = {
        "No balancer": [server.endpoint() for server in servers],
        "SMux": [tb.service(servers).endpoint] * 2,
        "Open vSwitch": [tb.service(servers, via=beside.rack).endpoint] * 2,
        "nftables DNAT": [start_dnat(tb, beside, servers)] * 2,
        "HAProxy": [start_haproxy(tb, beside, servers)] * 2,
    }

    # The balancers take turns, so that a slow moment of the machine is not one balancer's alone.
    samples = defaultdict(list)
    for workload, (path, options, _) in WORKLOADS.items():
        for _ in range(ROUNDS):
            for name, endpoints in paths.items():
                samples[workload, name].append(rate(tb, endpoints, path, options))

    for workload, (_, _, unit) in WORKLOADS.items():
        for own, peer in (("SMux", "nftables DNAT"), ("SMux", "HAProxy"), ("SMux", "No balancer"),
                          ("Open vSwitch", "No balancer")):
            figure(f"{workload}, {own}", samples[workload, own], unit, peer=peer,
                   peer_samples=samples[workload, peer], at_least=TARGETS[workload].get(peer),
                   note="The client, the servers, the balancer and every switch share the cores, "
                        "so a figure is the cost of the whole path. Every packet to a backend "
                        "passes its host agent, whatever the balancer.")
