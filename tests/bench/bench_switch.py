"""How quickly the fabric follows a switch's death, a planned move and a weight change."""

import time

from harness import wait_for

RUNS = 10


def settle(probe, answers=25):
    """Returns once that many more probes have been answered."""
    goal = probe.report()["answered"] + answers
    wait_for(lambda: probe.report()["answered"] >= goal, "answers to probes")


def timed_ms(function, *args):
    start = time.monotonic()
    function(*args)
    return (time.monotonic() - start) * 1000


def bench_silent_death(tb, figure):
    server, gaps = tb.echo("host-0-0-0"), []
    tb.set(bfd_ms=10)
    for run in range(RUNS):
        switch = tb[("agg-2-0", "tor-2-0", "core-0")[run % 3]]
        service = tb.service([server], via=switch.name, protocol="udp")
        probe = tb.probe(service, node=tb["host-1-0-0"])
        settle(probe)
        switch.fail()
        settle(probe, 100)
        gaps.append(probe.stop()["longest_gap_ms"])
        service.delete()
        switch.restore()
        tb.converge()
    figure("Gap after a switch dies silently", gaps, "ms", at_most=38,
           note="BFD at 10 ms × 3; a probe every 2 ms; an agg, a ToR and a core in turn")


def bench_planned_move(tb, figure):
    places = ["agg-2-0", "tor-3-0", "core-1", "agg-1-1", "core-2"]
    service = tb.service(tb.echoes(4), via=places[-1], protocol="udp")
    durations, losses = [], []
    for run in range(RUNS):
        probes = [tb.probe(service, node=node, flows=8) for node in (tb.client, tb["host-0-0-0"])]
        durations.append(timed_ms(tb.api, "POST", "/v1/migrations?wait=30",
                                  {"service": service.name, "to": places[run % len(places)]}))
        settle(probes[0])
        losses.append(sum(probe.stop()["lost"] for probe in probes))
    figure("A planned move from switch to switch", durations, "ms", at_most=400)
    figure("Probes lost in such a move", losses, "probes", statistic="max", at_most=0,
           note="A probe every 2 ms from outside, and another from a host")


def bench_weight_change(tb, figure):
    servers = tb.echoes(4)
    service = tb.service(servers, via="agg-2-0", protocol="udp")
    probe, durations = tb.probe(service, flows=8), []
    for run in range(RUNS):
        service.spec["backends"] = [servers[0].backend(weight=2 + run % 2), *servers[1:]]
        durations.append(timed_ms(tb.api, "PUT",
                                  f"/v1/tenants/default/services/{service.name}?wait=30",
                                  service.document()))
        settle(probe)
    figure("A weight change, until every node has installed it", durations, "ms", at_most=50,
           note="From the API request to its reply; four hosts, a switch and two SMuxes")
