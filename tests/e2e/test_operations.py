"""Traffic goes on whatever befalls the controllers and their store. Every daemon has metrics."""

import json
import os
import re
import signal
from contextlib import contextmanager

import pytest

from harness import ROOT, wait_for
from harness.common import run
from harness.controller import Writer, service
from testbed.api import ApiError, leads


def socket_of(controller):
    return controller.home / "api.sock"


def leader(controllers):
    return wait_for(lambda: next((c for c in controllers if leads(socket_of(c))), None), "a leader")


@contextmanager
def frozen(node):
    os.kill(node.pid(), signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(node.pid(), signal.SIGCONT)


def check_unbroken(tb, web, traffic):
    """The pool can be changed again, and no connection has suffered from any of it."""
    web.update(backends=[*web.spec["backends"][1:], tb.echo()])
    report = traffic.stop()
    assert report["broken"] == report["failed"] == 0, report


def test_every_daemon_passes_promtool_and_has_what_the_alerts_use(tb):
    a, b = tb.echoes(2)
    tb.service([a, b], via="agg-2-0").greet()
    tb.service([a], protocol="udp").greet()
    tb.service([tb.nginx()], protocol="http")
    nodes = [leader(tb.controllers), tb["agg-2-0"], tb.smuxes[0], a.node, tb.l7s[0]]
    scrapes = [node.metrics_text() for node in nodes]
    for scrape in scrapes:
        run("promtool", "check", "metrics", input=scrape)
    exported = set(re.findall(r"^tutti_\w+", "".join(scrapes), re.M))
    assert set(re.findall(r"tutti_\w+", (ROOT / "deploy/prometheus/alerts.yml").read_text())
               ) <= exported


def test_agents_refuse_an_empty_or_older_controller(tb):
    controller = tb.controllers[0]
    database = tb.files / "older.db"
    controller.stop()
    run("cp", controller.home / "disk/tutti.db", database)
    controller.start()
    tb.converge()
    web, other = tb.service(tb.echoes(2)), tb.service(tb.echoes(2), via="agg-2-0")
    tb.cli("backup", "-f", tb.files / "backup")
    # The testbed's own database will then be the older one.
    tb.defer(tb.cli, "restore", "--replace", "-f", tb.files / "backup")
    traffic = tb.traffic(web, other, connections=50, rate=50)
    witnesses = [tb.smuxes[0], tb["agg-2-0"], web.spec["backends"][0].node]

    def said(words):
        wait_for(lambda: all(re.search(words, node.log()) for node in witnesses), words)
        assert tb.get("services") == []

    controller.restart(flags=["--store", str(database)])
    said("refused.*(older|revision)")

    # An empty controller knows no tokens, until a backup gives it the whole site.
    controller.restart(flags=["--store", str(tb.files / "empty.db")])
    said("401 Unauthorized; forwarding goes on")
    tb.cli("restore", "-f", tb.files / "backup")
    tb.converge()
    check_unbroken(tb, web, traffic)


@pytest.mark.testbed(controllers=3)
@pytest.mark.parametrize("fate", ["fail", "partition"])
def test_losing_the_leader_in_the_middle_of_writes_and_a_migration(tb, fate):
    web = tb.service(tb.echoes(3), via="tor-0-0")
    traffic = tb.traffic(web, connections=200, rate=100)
    old = leader(tb.controllers)
    others = [controller for controller in tb.controllers if controller is not old]

    with Writer(*map(socket_of, [old, *others])) as writer:
        writer.advance()
        # A mux that is held still keeps the move from finishing before the leader is lost.
        with frozen(tb.smuxes[0]):
            tb.api("POST", "/v1/migrations", {"service": web.name, "to": "agg-2-0"})
            assert tb.api("GET", "/v1/migrations")["items"]
            getattr(old, fate)()
        leader(others)
        writer.advance()

    assert not leads(socket_of(old))
    writer.check({item["name"] for item in tb.get("services")} - {web.name})
    wait_for(lambda: (status := web.status())["mux"] == "agg-2-0" and status["ready"], "the move")
    check_unbroken(tb, web, traffic)


@pytest.mark.testbed(controllers=3)
def test_without_etcd_writes_fail_clearly_and_forwarding_goes_on(tb):
    web = tb.service(tb.echoes(2))
    traffic = tb.traffic(web, connections=50, rate=50)
    for controller in tb.controllers:
        controller.kill("etcd")
    done = tb.cli("apply", "-f", "-", "--timeout", "4", check=False,
                  input=json.dumps({"services": [service("during", 0)]}))
    assert done.returncode == 1 and "etcd at" in done.stderr
    assert web.greet()

    for controller in tb.controllers:
        controller.start("etcd")
    leader(tb.controllers)
    assert [item["name"] for item in tb.get("services")] == [web.name]
    tb.converge()
    check_unbroken(tb, web, traffic)


def test_with_the_disk_full_forwarding_goes_on(tb):
    controller = tb.controllers[0]
    web = tb.service(tb.echoes(2))
    traffic = tb.traffic(web, connections=50, rate=50)
    tb.expect_error("cannot write to")

    # With no file allowed to grow past its first byte, every write fails as on a full disk.
    run("prlimit", "--pid", controller.pid(), "--fsize=1:unlimited")
    tb.defer(run, "prlimit", "--pid", controller.pid(), "--fsize=unlimited")
    with pytest.raises(ApiError, match="507"):
        tb.api("DELETE", f"/v1/tenants/default/services/{web.name}")
    assert web.greet() and controller.metric("tutti_store_failures_total")
    run("prlimit", "--pid", controller.pid(), "--fsize=unlimited")
    check_unbroken(tb, web, traffic)
