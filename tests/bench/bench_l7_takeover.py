"""What the loss of an L7 instance costs its connections, beside the loss of an HAProxy."""

from harness import wait_for
from harness.conversations import Crowd, Site

KINDS = ("keep_alive", "websocket", "tls", "upload")


def longest_waits_ms(tb, crowd, event, recovery):
    """For each connection and each instance in turn, the longest wait around the event."""
    waits = []
    for node in tb.l7s:
        wait_for(lambda: node.metric("tutti_l7_connections"), f"{node} to have connections")
        crowd.await_progress()
        crowd.take_waits()
        event(node)
        crowd.await_progress()
        waits += [seconds * 1000 for seconds in crowd.take_waits()]
        recovery(node)
        tb.converge()
    return waits


def bench_stall(tb, figure):
    crowd = Crowd(Site(tb).behind_tutti(), each=12, kinds=KINDS)
    quiet = longest_waits_ms(tb, crowd, lambda node: None, lambda node: None)
    drained = longest_waits_ms(tb, crowd, lambda node: tb.cli("drain", node.name),
                               lambda node: tb.cli("undrain", node.name))
    killed = longest_waits_ms(tb, crowd, lambda node: node.kill(), lambda node: node.start())
    failed = longest_waits_ms(tb, crowd, lambda node: node.fail(), lambda node: node.restore())
    assert crowd.stop() == []

    note = "The longest wait of each connection, a third of which were on that instance."
    figure("L7: stall when an instance loses power", failed, "ms", statistic="p99", at_most=700,
           note=note)
    figure("L7: stall when the daemon is killed", killed, "ms", statistic="p99", at_most=700)
    figure("L7: stall when an instance is drained", drained, "ms", statistic="p99",
           peer="no event", peer_samples=quiet)


def bench_broken(tb, figure):
    def percent_broken(site, kill):
        crowd = Crowd(site, each=6)
        kill(site)
        crowd.await_progress()
        return 100 * len(crowd.stop()) / len(crowd.conversations)

    site = Site(tb)
    theirs = percent_broken(site.behind_haproxy(), lambda site: site.proxies[0].stop())
    ours = percent_broken(site.behind_tutti(), lambda site: tb.l7s[0].fail())
    figure("L7: connections broken when one instance of three dies", ours, "%", at_most=0)
    figure("L7: the same with HAProxy behind the same muxes", theirs, "%")
