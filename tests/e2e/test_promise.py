"""A connection whose two ends are alive never breaks."""

import json
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import endpoint, wait_for

SOAK_SECONDS = int(os.environ.get("TUTTI_SOAK_SECONDS", 0))
ROUND_SECONDS = 60 if SOAK_SECONDS else 12
CHANGES_A_ROUND = 50

KINDS = [
    {},
    {"family": 6},
    {"protocol": "udp"},
    {"protocol": "udp", "family": 6},
    {"remember": True},
    {"dispatch": "adaptive", "adaptive": {"interval_ms": 100}},
    {"dispatch": "hunt"},
    {"snat": True},
]


class Storm:
    """Services of every kind, whose pools change all the time while muxes and daemons fail."""

    def __init__(self, tb):
        self.tb, self.random = tb, random.Random(1)
        self.servers = tb.echoes(6)
        self.services = [tb.service(self.servers[:3], **kind) for kind in KINDS]
        self.weights = {server: 1 for server in self.servers[:3]}
        self.controller_runs = threading.Lock()
        # As the deployment guide advises. Packets loop for a moment after a mux dies, and a SYN
        # that is answered with an ICMP error is not repeated.
        for switch in tb.switches:
            switch.nft("inet", """chain quiet {
                type filter hook output priority 0
                icmp type time-exceeded drop
                icmpv6 type time-exceeded drop; }""")

    def change_pool(self):
        """Adds, removes, drains or reweighs a backend. The first one, which makes SNAT
        connections, always stays. Nothing is waited for, so changes overlap."""
        server = self.random.choice(self.servers[1:])
        if server in self.weights and self.random.random() < 0.4:
            del self.weights[server]
        else:
            self.weights[server] = self.random.choice([0, 1, 2, 3, 5])
        for service in self.services:
            service.spec["backends"] = [server.backend(service.family, weight=weight)
                                        for server, weight in self.weights.items()]
        with self.controller_runs:
            self.tb.api("POST", "/v1/apply", {"services": [s.document() for s in self.services]})

    def migrate(self, to):
        with ThreadPoolExecutor(len(self.services)) as pool:
            list(pool.map(lambda service: service.migrate(to), self.services))

    def restart_controller(self):
        with self.controller_runs:
            self.tb.controllers[0].restart(kill=True)
            wait_for(lambda: self.tb.cli("get", "nodes", check=False).returncode == 0)

    def disasters(self):
        tb = self.tb
        # These stand in for chips. Short of processor time, they would drop nearly everything.
        tb["agg-2-0"].favour("ovs-vswitchd")
        tb["core-1"].favour("ovs-vswitchd")
        yield self.migrate("agg-2-0")
        yield tb["agg-2-0"].restart(kill=True)
        yield self.migrate("core-1")
        yield tb["core-1"].fail()
        yield tb["smux-0"].fail()
        yield tb["smux-1"].restart(kill=True)
        for server in self.servers:
            yield server.node.restart(kill=True)
        yield self.restart_controller()
        yield tb["smux-0"].restore()
        tb["core-1"].restore()
        yield tb["core-1"].favour("ovs-vswitchd")
        yield tb.converge()
        yield self.migrate("smux")

    def round(self, over=lambda: False):
        """Pool changes go on until the last disaster is over, and there are 50 at least."""
        calm = threading.Event()

        def churn():
            changes = 0
            while not calm.is_set() or (changes < CHANGES_A_ROUND and not over()):
                self.change_pool()
                changes += 1
                time.sleep(ROUND_SECONDS / CHANGES_A_ROUND)

        with ThreadPoolExecutor(1) as pool:
            churning = pool.submit(churn)
            try:
                for _ in self.disasters():
                    if over():
                        break
                    time.sleep(ROUND_SECONDS / 30)
            finally:
                calm.set()
            churning.result()


def assert_unbroken(report):
    assert (report["broken"], report["failed"]) == (0, 0), json.dumps(report, indent=1)


@pytest.mark.time_limit(SOAK_SECONDS + 240)
def test_no_connection_breaks(tb):
    storm = Storm(tb)
    bound = SOAK_SECONDS + 240
    inbound = tb.traffic(*storm.services, connections=1000, rate=100, interval_ms=500,
                         seconds=bound)
    outside = tb.echo(tb.client)
    outbound = tb.traffic(f"tcp:{endpoint(tb.client.ip(), outside.port)}",
                          node=storm.servers[0].node, connections=50, rate=5, seconds=bound)
    end = time.monotonic() + SOAK_SECONDS
    storm.round()
    while time.monotonic() < end:
        storm.round()

    assert_unbroken(report := inbound.stop())
    assert_unbroken(outbound.stop())
    assert sum(report["held_by"].values()) == 1000
    assert set(report["opened_by"]) == {server.name for server in storm.servers}
    assert sum(server.node.metric("tutti_host_events_total", event="asked_cached")
               for server in storm.servers) > 0
    assert storm.servers[0].node.metric("tutti_host_events_total", event="snat") >= 50


def test_without_relay_the_same_storm_breaks_connections(tb):
    tb.site(relay=False)
    storm = Storm(tb)
    traffic = tb.traffic(*storm.services, connections=1000, rate=100, interval_ms=500)
    storm.round(over=lambda: traffic.report()["broken"] > 0)
    assert traffic.report()["broken"] > 0


def test_a_syn_flood_during_a_pool_change_breaks_none(tb, mux):
    servers = tb.echoes(4)
    service = tb.service(servers[:2], via=mux)
    # User-space OVS sheds part of a flood, and TCP cannot mend a lost ACK of a SYN cookie when the
    # server speaks first. So new connections are opened during the flood only through an SMux.
    traffic = tb.traffic(service, connections=300, rate=20 if mux == "smux" else 0)
    flood = tb.flood(service, count=100_000, rate=25_000)
    with ThreadPoolExecutor(1) as pool:
        changes = [pool.submit(service.update, backends=servers[first:]) for first in (1, 2)]
        while flood.wait() == 0 and not changes[-1].done():
            flood = tb.flood(service, count=25_000, rate=25_000)
    assert flood.returncode == 0 and not any(change.exception() for change in changes)
    assert set(service.spread(30)) == {server.name for server in servers[2:]}
    assert_unbroken(traffic.stop())


def test_connections_outlast_the_reboot_of_their_racks_switch(tb):
    behind, other = tb.echo("host-0-0-0"), tb.echo("host-2-0-0")
    service = tb.service([behind, other])
    traffic = tb.traffic(service, connections=100, timeout_ms=60_000)

    def state():
        return service.status()["backends"][0]["state"]

    tb["tor-0-0"].fail()
    wait_for(lambda: state() == "down" and service.status()["ready"])
    assert set(service.spread(30)) == {other.name}
    tb["tor-0-0"].restore()
    wait_for(lambda: state() == "up")
    assert_unbroken(traffic.stop())


def test_killing_the_controller_loses_no_packet(tb, mux):
    service = tb.service(tb.echoes(2), via=mux, protocol="udp")
    probe = tb.probe(service, flows=8)
    tb.controllers[0].kill()
    wait_for(lambda: tb["smux-0"].metric("tutti_agent_connected") == 0)
    tb.controllers[0].start()
    tb.converge()
    wait_for(lambda: service.status()["ready"])
    assert probe.stop()["lost"] == 0
    assert service.status()["mux"] == mux


def test_a_controller_killed_in_a_migration_finishes_it(tb):
    service = tb.service(tb.echoes(2), via="agg-2-0")
    traffic = tb.traffic(service, connections=100, rate=50)

    # The old switch cannot confirm the first step while its agent is stopped.
    agent = tb["agg-2-0"].pid()
    os.kill(agent, signal.SIGSTOP)
    try:
        tb.api("POST", "/v1/migrations", {"service": service.name, "to": "core-1"})
        wait_for(lambda: [move["step"] for move in tb.get("migrations")] == ["cover"])
        tb.controllers[0].restart(kill=True)
    finally:
        os.kill(agent, signal.SIGCONT)
    tb.converge()
    wait_for(lambda: service.status()["ready"] and service.status()["mux"] == "core-1")
    assert tb.get("migrations") == []
    assert_unbroken(traffic.stop())


def test_trace_names_the_backend_that_a_flow_gets(tb, mux, family):
    servers = tb.echoes(3)
    service = tb.service(servers, via=mux, family=family)
    names = {endpoint(server.node.ip(family), server.port): server.name for server in servers}
    for _ in range(10):
        greeting = service.greet()
        trace = json.loads(tb.cli("trace", endpoint(greeting.client, greeting.port),
                                  service.endpoint, "-o", "json").stdout)
        assert (trace["mux"], names[trace["backend"]]) == (mux, greeting.backend)
