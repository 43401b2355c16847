"""The congestion experiment of the Rubik paper, on links of 10 Mbps.

Four VIPs on four switches, and a background flow, share the fabric. Then a fifth VIP starts, with a
source and a backend in each of two racks. Under Duet its traffic crosses the fabric and crowds out
the rest; under Rubik it stays in its racks.
"""

import time

from harness import wait_for

GREEDY = {"connections": 6, "interval_ms": 1, "size": 8192}
MODEST = {"connections": 2, "interval_ms": 100, "size": 1000}
CROWD = {"connections": 60, "interval_ms": 150, "size": 8192}


def mbps(loads, seconds=3):
    before = [load.report()["exchanges"] for load in loads]
    time.sleep(seconds)
    return [(load.report()["exchanges"] - count) * GREEDY["size"] * 8 / seconds / 1e6
            for load, count in zip(loads, before)]


def plan_with(tb, mode):
    tb.site(planner={"paused": False, "interval_s": 1, "min_mbps": 1, "mode": mode})
    goal = tb.api("GET", "/v1/placement")["plans"] + 3
    wait_for(lambda: (now := tb.api("GET", "/v1/placement"))["plans"] >= goal
             and not now["pending"], f"a plan by {mode}", interval=0.2)


def bench_congestion(tb, figure):
    tb.set(link_mbps=10)
    vips = [tb.service([tb.echo(f"host-{pod}-0-0")], via=switch)
            for pod, switch in ((1, "tor-1-0"), (3, "core-0"), (1, "core-3"), (3, "agg-3-1"))]
    plain = tb.echo("host-3-0-1")
    watched = [tb.traffic(vips[0], node=tb["host-0-0-0"], **GREEDY),
               tb.traffic(f"tcp:{plain.endpoint()}", node=tb["host-2-0-0"], **GREEDY)]
    others = [tb.traffic(vip, node=tb[f"host-{n}-1-0"], **MODEST) for n, vip in enumerate(vips[1:])]
    fifth = tb.service([tb.echo("host-0-0-0"), tb.echo("host-2-0-0")])
    sources = [tb["host-0-0-1"], tb["host-2-0-1"]]
    alone, shared = mbps(watched), {}

    for mode in ("duet", "rubik-lo"):
        crowd = [tb.traffic(fifth, node=node, **CROWD) for node in sources]
        plan_with(tb, mode)
        # Open connections keep their backends, so only new ones can all be local.
        reports = [load.stop() for load in crowd]
        crowd = [tb.traffic(fifth, node=node, **CROWD) for node in sources]
        shared[mode] = mbps(watched)
        reports += [load.stop() for load in crowd]
        assert not any(report["broken"] for report in reports), reports
    assert not any(load.stop()["broken"] for load in watched + others)

    for n, name in enumerate(("the first VIP", "a background flow")):
        figure(f"Throughput of {name} beside a fifth VIP placed by Rubik", [shared["rubik-lo"][n]],
               "Mbps", peer="placed by Duet", peer_samples=[shared["duet"][n]],
               note=f"Without the fifth VIP, {name} gets {alone[n]:.1f} Mbps. The thesis: 5 to 6 "
                    "times Duet's.")
