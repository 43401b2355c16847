"""The L7 tier: its rates beside HAProxy's, and what the store, rules and idle connections cost."""

import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest

from harness import wait_for, web
from harness.servers import Server

ROUNDS = 3

HAPROXY = """\
global
    nbthread 1
    maxconn 2000
defaults
    mode http
    timeout connect 5s
    timeout client 30s
    timeout server 30s
listen site
    bind :{port}
{servers}
"""


def haproxy(tb, node, backends):
    port, configuration = tb.port(), tb.files / f"haproxy-{node}.cfg"
    configuration.write_text(HAPROXY.format(port=port, servers="\n".join(
        f"    server s{n} {server.endpoint()}" for n, server in enumerate(backends))))
    return Server(tb[node], "haproxy", port, ["haproxy", "-db", "-f", configuration])


def wrk(tb, url, *options):
    report = tb.client.run("wrk", "-t1", "-d1s", "--timeout=5s", *options, url).stdout
    assert "errors" not in report and "Non-2xx" not in report, report
    return float(re.search(r"Requests/sec: +(\S+)", report)[1])


def in_turns(rounds, *measures):
    """A list of samples for each measure."""
    return map(list, zip(*([measure() for measure in measures] for _ in range(rounds))))


@pytest.mark.parametrize("shortcut", [True, False])
def bench_rates(tb, figure, shortcut):
    if not shortcut:
        web.switch_shortcut_off(tb)
    backends = [tb.nginx("host-0-0-0"), tb.nginx("host-3-0-0")]
    tb.random_file("small", 1000)
    tb.random_file("large", 1_000_000)
    ours = web.http_service(tb, backends, instances=3)
    # In the racks of the L7 instances, and behind the same SMuxes.
    theirs = tb.service([haproxy(tb, f"host-{pod}-1-0", backends) for pod in range(3)])

    for name, path, options, target in [
        ("1 kB responses on kept-alive connections", "small", ["-c64"], 1.0),
        ("1 MB responses", "large", ["-c8"], 1.0),
        ("one request a connection", "small", ["-c64", "-HConnection: close"], 0.8),
    ]:
        rates, peer_rates = in_turns(ROUNDS, lambda: wrk(tb, f"{ours.url}/{path}", *options),
                                     lambda: wrk(tb, f"{theirs.url}/{path}", *options))
        figure(f"L7{'' if shortcut else ' without the shortcut'}: {name}", rates, "requests/s",
               peer="HAProxy", peer_samples=peer_rates, at_least=target)


def bench_store_delay(tb, figure):
    service = web.http_service(tb, [tb.nginx()])
    stores = tb.api("GET", "/v1/site")["stores"]

    def one_connection():
        start = time.perf_counter()
        with service.connect() as connection:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")
            return (time.perf_counter() - start) * 1000

    def median_with(addresses):
        tb.site(stores=addresses)
        wait_for(lambda: all(node.metric("tutti_tcpstore_server_up") == len(addresses)
                             for node in tb.l7s), "the instances to follow")
        return statistics.median(one_connection() for _ in range(500))

    stored, unstored = in_turns(ROUNDS, lambda: median_with(stores), lambda: median_with([]))
    figure("L7: what the store adds to a new connection",
           [a - b for a, b in zip(stored, unstored)], "ms", at_most=0.3,
           note="From connect() to the first response, one connection at a time.")


def bench_rules(tb, figure):
    def service_with(count):
        shapes = [lambda n: {"host": f"shop{n:05}.example"}, lambda n: {"path": f"/app{n:05}/*"},
                  lambda n: {"path": f"*.x{n:05}"}, lambda n: {"cookie": f"session{n:05}"}]
        matches = [shapes[n % len(shapes)](n) for n in range(count - 1)] + [{"path": "/"}]
        return web.http_service(tb, backends,
                                rules=[{"match": m, "split": {"default": 1}} for m in matches])

    backends = [tb.nginx()]
    many, few = service_with(10_000), service_with(10)
    times, peer_times = in_turns(5, lambda: 1e6 / wrk(tb, f"{many.url}/", "-c64"),
                                 lambda: 1e6 / wrk(tb, f"{few.url}/", "-c64"))
    figure("L7: a request that matches the last of 10,000 rules", times, "µs", peer="10 rules",
           peer_samples=peer_times, at_most=1.1)


def anonymous_memory(node):
    status = Path(f"/proc/{node.pid()}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+) kB", status)[1]) * 1024


@pytest.mark.time_limit(200)
def bench_idle_connections(tb, figure):
    holders, each = 16, 6260
    services = [web.http_service(tb, [tb.nginx(host, http="keepalive_timeout 300s;")], instances=3)
                for host in tb.hosts[:holders]]
    for node in tb.l7s:
        node.restart()
    tb.converge()
    before = sum(map(anonymous_memory, tb.l7s))

    for pair in zip(services[::2], services[1::2]):
        opening = [tb.client.spawn(sys.executable, Path(__file__).with_name("hold_idle.py"),
                                   service.vip, service.port, each, stdout=subprocess.PIPE)
                   for service in pair]
        assert all(holder.stdout.readline() for holder in opening)
    wait_for(lambda: not any(node.metric("tutti_l7_busy_connections") for node in tb.l7s), "quiet")

    held = sum(node.metric("tutti_l7_connections") for node in tb.l7s)
    assert held >= holders * each
    grown = sum(map(anonymous_memory, tb.l7s)) - before
    figure("L7: memory for each of 100,000 idle connections",
           grown / held + tb.l7s[0].metric("tutti_l7_flow_bytes"), "bytes", at_most=512,
           note="The growth of the daemons, and an entry of the kernel's flow table.")
