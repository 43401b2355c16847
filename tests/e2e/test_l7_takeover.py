"""Connections outlive their L7 instance: no break, no wrong byte and no request served twice."""

import random

import pytest

from harness import wait_for, web
from harness.conversations import Crowd, Site


def takeovers(nodes):
    return sum(node.metric("tutti_l7_takeovers_total") for node in nodes)


def strike(tb, crowd, instances, stores=(), power_cut=True):
    """Kills them at one moment, sees the others take over, and brings them back."""
    survivors = [node for node in tb.l7s if node not in instances]
    wait_for(lambda: all(node.metric("tutti_l7_connections") for node in instances),
             "the victims to have connections")
    before = takeovers(survivors)
    for node in (*instances, *stores):
        node.fail() if power_cut else node.kill()
    crowd.await_progress()
    wait_for(lambda: takeovers(survivors) > before, "a takeover")
    for node in (*instances, *stores):
        node.restore() if power_cut else node.start()
    tb.converge()


def assert_unharmed(crowd):
    crowd.await_progress()
    assert crowd.stop() == []
    assert crowd.site.served_twice() == []


@pytest.mark.parametrize("shortcut", [True, False], ids=["shortcut", "muxes"])
def test_one_instance_dies_and_then_two(tb, shortcut):
    if not shortcut:
        web.switch_shortcut_off(tb)
    crowd = Crowd(Site(tb).behind_tutti())
    strike(tb, crowd, random.sample(tb.l7s, 1))
    strike(tb, crowd, random.sample(tb.l7s, 2))
    assert_unharmed(crowd)


def test_daemons_are_killed_behind_a_switch_over_ipv6(tb):
    crowd = Crowd(Site(tb, family=6).behind_tutti(via="agg-2-0"), each=3)
    strike(tb, crowd, random.sample(tb.l7s, 2), power_cut=False)
    assert_unharmed(crowd)


def test_a_store_dies_at_the_same_moment(tb):
    crowd = Crowd(Site(tb).behind_tutti())
    strike(tb, crowd, random.sample(tb.l7s, 2), random.sample(tb.stores, 1))
    assert_unharmed(crowd)


def test_instances_die_while_packets_are_lost(tb):
    site = Site(tb).behind_tutti()
    for node in (tb.client, *site.nodes):
        node.lose(0.02)
    crowd = Crowd(site, each=3)
    strike(tb, crowd, random.sample(tb.l7s, 2))
    assert_unharmed(crowd)


def test_instances_are_drained_and_restarted_in_turn(tb):
    crowd = Crowd(Site(tb).behind_tutti(), each=3)
    tb.cli("drain", "l7-0")
    wait_for(lambda: not tb["l7-0"].metric("tutti_l7_connections"), "l7-0 to let go")
    tb.cli("undrain", "l7-0")
    for node in tb.l7s:
        node.restart()
        tb.converge()
    assert_unharmed(crowd)


def test_the_control_without_a_store_breaks_connections(tb):
    tb.site(stores=[])
    site = Site(tb).behind_tutti()
    connections = [site.http.connect() for _ in range(30)]

    def answers(connection):
        try:
            connection.sendall(b"HEAD /files/small HTTP/1.1\r\nHost: site\r\n\r\n")
            return connection.recv(4096).startswith(b"HTTP/1.1 200")
        except OSError:
            return False

    assert all(map(answers, connections))
    held = tb["l7-0"].metric("tutti_l7_connections")
    tb["l7-0"].kill()
    for connection in connections:
        connection.settimeout(1)
    assert held and not all(map(answers, connections))


def test_the_control_with_haproxy_breaks_connections(tb):
    site = Site(tb).behind_haproxy()
    crowd = Crowd(site, each=6)
    random.choice(site.proxies).stop()
    crowd.await_progress()
    broken = crowd.stop()
    print(f"one HAProxy of three took {len(broken)} of {len(crowd.conversations)} connections")
    assert 0 < len(broken) < len(crowd.conversations)
