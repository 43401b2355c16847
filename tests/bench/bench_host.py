"""How soon a dead backend is out of use, and what dispatch by load gains."""

import random
import time
from statistics import mean

from harness import wait_for
from sleepers import Loop, Sleeper, play, poisson_requests

UNCHECKED = {"type": "none"}


def bench_dead_backend(tb, figure):
    """Ten backends die in turn, each once, since one that fell again would be held down."""
    for name, health, target in (("40 ms checks", {"interval_ms": 40}, 120),
                                 ("default checks", {}, 1000)):
        steady, *doomed = tb.echoes(11)
        service = tb.service([steady], health=health)
        deaths = {}
        for server in doomed:
            service.update(backends=[steady, server.backend(weight=100)])
            probe = tb.probe(service)
            time.sleep(random.uniform(0, health.get("interval_ms", 250) / 1000))
            deaths[probe] = time.monotonic()
            server.stop()
            served = probe.report()["backends"].get(steady.name, 0)
            wait_for(lambda: probe.report()["backends"].get(steady.name, 0) > served + 20,
                     "the steady backend to take over")
            probe.process.terminate()
        samples = [(max(probe.wait()["lost_at"]) - at) * 1000 for probe, at in deaths.items()]
        figure(f"Last connection sent to a dead backend, {name}", samples, "ms", at_most=target)


def half_means(times):
    """The mean of each half of a run, in milliseconds: their median is the mean of the whole.
    Queues near saturation change too slowly for shorter parts to say anything."""
    half = len(times) // 2
    return [1000 * mean(part) for part in (times[:half], times[half:])]


def hunt_model(load, threshold):
    """6LB's equation 6: the mean response time in service times, with its equation 5 bisected."""
    low, high = 0.0, load ** threshold
    for _ in range(60):
        s = (low + high) / 2
        offered = load * (1 + s)  # The equation has a false root where this is 1.
        if (s * (1 - load * s) - (1 - load) * offered ** threshold) / (1 - offered) < 0:
            low = s
        else:
            high = s
    return ((1 - threshold * s * (1 - load * s) - load * s * (1 + s))
            / ((1 - load * s) * (1 - load * (1 + s))))


def bench_hunt(tb, figure):
    load, service_s, threshold, seconds = 0.87, 0.02, 3, 45
    loop, draw = Loop(), random.Random(1)
    services = [
        tb.service([Sleeper(loop, host, port, 1).backend for host in tb.hosts], health=UNCHECKED,
                   **dispatch)
        for port, dispatch in ((tb.port(), {}),
                               (tb.port(), {"dispatch": "hunt", "hunt": {"threshold": threshold}}),
                               (tb.port(), {"dispatch": "hunt", "hunt": {"threshold": "dynamic"}}))]
    requests = poisson_requests(draw, load * len(tb.hosts) / service_s, seconds,
                                lambda: draw.expovariate(1 / service_s))
    hashed, static, dynamic = map(half_means, play(loop, tb.client, services, requests, 5))
    model = 1000 * service_s * hunt_model(load, threshold)
    figure(f"Mean response time at 87% load, hunt with threshold {threshold}", static, "ms",
           peer="hashing", peer_samples=hashed, at_most=round(1 / 2.3, 3),
           note=f"{len(tb.hosts)} backends, Poisson arrivals, exponential service of 20 ms. For "
                f"very many backends, 6LB's equation 6 gives {model:.0f} ms for this hunt, and "
                f"{1000 * service_s / (1 - load):.0f} ms for hashing.")
    figure("Mean response time at 87% load, hunt with the dynamic threshold", dynamic, "ms",
           peer="hashing", peer_samples=hashed)


def bench_adaptive(tb, figure):
    load, mean_s, seconds = 0.65, 0.2, 20
    capacities = [8, 16] * 4
    loop, draw = Loop(), random.Random(1)

    def service(**dispatch):
        port = tb.port()
        backends = [Sleeper(loop, host, port, workers).backend
                    | ({"capacity": workers} if dispatch else {})
                    for host, workers in zip(tb.hosts, capacities)]
        return tb.service(backends, health=UNCHECKED, **dispatch)

    def size():
        """Pareto with shape 1.5, cut off at 15 times the mean."""
        return min(draw.paretovariate(1.5) / 2.68, 15) * mean_s

    services = [service()] + [
        service(dispatch="adaptive", adaptive={"classes": m, "interval_ms": 100}) for m in (4, 1)]
    requests = poisson_requests(draw, load * sum(capacities) / mean_s, seconds, size)
    hashed, four, one = map(half_means, play(loop, tb.client, services, requests, 3))
    figure("Mean completion time, adaptive with 4 classes", four, "ms", peer="equal hashing",
           peer_samples=hashed, at_most=0.8,
           note="Four backends of capacity 8 and four of 16, at 65% of their total capacity, with "
                "Pareto sizes of mean 200 ms and reports every 100 ms.")
    figure("Mean completion time, adaptive with 1 class", one, "ms", peer="equal hashing",
           peer_samples=hashed)
