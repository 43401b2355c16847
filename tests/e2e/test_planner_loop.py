"""The closed loop: only traffic and failures tell the controller where VIPs belong."""

import json
import os
import subprocess
from pathlib import Path

from harness import BIN, ROOT, TOOLS, wait_for

RACK = "tor-0-0"
HEAVY = {"connections": 20, "interval_ms": 50, "size": 1000, "rate": 20}  # About 4 Mbps.


def unpause(tb, **settings):
    tb.site(planner={"paused": False, "interval_s": 0.5, "min_mbps": 1, **settings})


def placement(tb):
    return tb.api("GET", "/v1/placement")


def placed(tb, service):
    return next(each for each in placement(tb)["services"] if each["name"] == service.name)


def settle(tb):
    """Returns once two more plans have been made and carried out."""
    goal = placement(tb)["plans"] + 2
    wait_for(lambda: (now := placement(tb))["plans"] >= goal and not now["pending"], "plans")


def wait_for_local(tb, service, racks):
    def installed():
        status = service.status()
        return status["local"] == racks and status["ready"] and not placement(tb)["pending"]

    wait_for(installed, f"local mappings in {racks}", interval=0.1)


def bytes_sent(node, prefix):
    with node.inside():
        rows = [row.split() for row in Path("/proc/thread-self/net/dev").read_text().splitlines()]
    return sum(int(row[9]) for row in rows if row[0].startswith(prefix))


def share_on_uplinks(tb, sender):
    """What the rack's uplinks send, as a part of what the sender does meanwhile."""
    uplinks, own = bytes_sent(tb[RACK], "agg-"), bytes_sent(sender, "eth0")
    wait_for(lambda: bytes_sent(sender, "eth0") > own + 300_000, "traffic")
    return (bytes_sent(tb[RACK], "agg-") - uplinks) / (bytes_sent(sender, "eth0") - own)


def assert_unbroken(*loads):
    for load in loads:
        report = load.stop()
        assert report["broken"] == report["failed"] == 0, report


def test_traffic_alone_lifts_a_vip_and_keeps_local_traffic_in_its_rack(tb):
    near, far, sender = tb.echo("host-0-0-0"), tb.echo("host-2-0-0"), tb["host-0-0-1"]
    heavy, light = tb.service([near, far]), tb.service([tb.echo("host-1-0-0")])
    old_flows = tb.traffic(heavy, node=sender, connections=20)
    new_flows = tb.traffic(heavy, node=sender, connections=0, rate=150, size=1400)
    assert share_on_uplinks(tb, sender) > 0.8
    outside, trickle = tb.traffic(heavy, **HEAVY), tb.traffic(light, connections=5)

    # A preview shows the plan, and while the planner is paused nothing follows from it.
    tb.site(planner={"interval_s": 0.5, "min_mbps": 1})
    wait_for(lambda: min(placed(tb, heavy)["demand"].get(source, 0)
                         for source in (RACK, "internet")) > 0.002, "metering", interval=0.1)
    preview = {each["name"]: each for each in json.loads(tb.cli("plan", "-o", "json").stdout)[
        "services"]}[f"default/{heavy.name}"]
    assert preview["residual"] != "smux" and preview["local"] == {RACK: 1}
    assert (heavy.status()["mux"], heavy.status()["local"]) == ("smux", [])

    unpause(tb)
    wait_for_local(tb, heavy, [RACK])
    assert heavy.status()["mux"] != "smux" and light.status()["mux"] == "smux"
    assert placement(tb)["summary"]["local_share"] > 0.2 and placement(tb)["links"]
    assert_unbroken(outside)  # Replies to these flows would leave the rack too.
    wait_for(lambda: far.node.metric("tutti_host_connections", service=heavy.name)
             == old_flows.first["held_by"].get(far.name, 0), "the last short flows to leave it")
    assert share_on_uplinks(tb, sender) < 0.1
    assert set(heavy.spread(20, sender)) == {near.name}
    # The ToR does not announce the VIP: even its neighbour in the pod gets the residual mapping.
    assert set(heavy.spread(20, tb["host-0-1-0"])) == {far.name}

    heavy.migrate("smux")
    wait_for_local(tb, heavy, [])
    settle(tb)
    assert heavy.status()["mux"] == "smux"
    assert_unbroken(trickle, old_flows, new_flows)


def test_a_local_mapping_comes_and_goes_and_breaks_no_other_connection(tb, family):
    near, sender = tb.echo("host-0-0-0"), tb["host-0-0-1"]
    service = tb.service([near, tb.echo("host-2-0-0"), tb.echo("host-3-0-0")], family=family)
    inside, outside = tb.traffic(service, node=sender, **HEAVY), tb.traffic(service, **HEAVY)
    unpause(tb)
    wait_for_local(tb, service, [RACK])
    born_local = tb.traffic(service, node=sender, connections=20)
    tb.site(planner={"mode": "duet"})
    wait_for_local(tb, service, [])
    born_residual = tb.traffic(service, node=sender, connections=30)
    tb.site(planner={"mode": "rubik-lo"})
    wait_for_local(tb, service, [RACK])
    assert_unbroken(born_local, outside)

    # Now its only backend dies. Flows from the rack that other backends hold go on.
    assert_unbroken(inside)
    on_near = born_residual.report()["held_by"].get(near.name, 0)
    near.stop()
    wait_for_local(tb, service, [])
    assert near.name not in service.spread(20, sender)
    assert born_residual.stop()["broken"] == on_near < 30


def test_a_ragged_fabric_is_planned_and_replanned_when_a_switch_dies(tb):
    topology = tb.api("GET", "/v1/topology")
    tb.defer(tb.api, "PUT", "/v1/topology", topology)
    tb.api("PUT", "/v1/topology", {
        "switches": [each | {"tunnel_entries": 0} if each["tier"] == "tor" and each["pod"] else each
                     for each in topology["switches"]] + [{"name": "core-9", "tier": "core"}],
        "links": [each for each in topology["links"] if {each["a"], each["b"]} not in (
            {"core-0", "agg-2-0"}, {"tor-0-1", "agg-0-1"})] + [
                {"a": "core-9", "b": f"agg-{pod}-0", "gbps": 10} for pod in range(4)]})
    tb[RACK].stop()
    wait_for(lambda: tb.cli("delete", "node", RACK, check=False).returncode == 0, "it to go")
    service = tb.service([tb.echo("host-0-0-0"), tb.echo("host-2-0-0")])
    loads = [tb.traffic(service, node=node, **HEAVY) for node in (tb.client, tb["host-0-0-1"])]
    unpause(tb)
    wait_for(lambda: service.status()["mux"] != "smux", "a switch", interval=0.1)
    settle(tb)
    first = service.status()["mux"]
    assert first not in (RACK, "core-9") and service.status()["local"] == []

    tb.site(planner={"interval_s": 3600})
    tb[first].fail()
    wait_for(lambda: service.status()["mux"] not in ("smux", first), "another switch", interval=0.1)
    assert_unbroken(*loads)


def test_the_example_scheduler_moves_a_backend_to_its_clients(tb):
    sender = tb["host-0-0-1"]
    service = tb.service([tb.echo("host-1-0-0"), tb.echo("host-2-0-0")])
    load = tb.traffic(service, node=sender, **HEAVY)
    unpause(tb, mode="rubik", max_moves=0.5)
    advice, = wait_for(lambda: placement(tb)["recommendations"], "a recommendation", interval=0.1)
    assert (advice["service"], advice["to"], advice["count"]) == (service.name, RACK, 1)
    assert service.status()["local"] == []

    scheduler = subprocess.Popen(
        [ROOT / "deploy/examples/scheduler.py", "--tutti", BIN / "tutti", "--poll", "0.1",
         "--first-port", str(tb.port()), "--", TOOLS / "echo", "--name=moved",
         "--address={address}", "--port={port}"],
        env=os.environ | {"TUTTI_SERVER": tb.url, "TUTTI_TOKEN": tb.token})
    tb.defer(scheduler.wait)
    tb.defer(scheduler.terminate)
    wait_for(lambda: service.status()["local"] == [RACK] and len(
        tb.get("services", service.name)["backends"]) == 2, "the move", interval=0.1)
    settle(tb)
    assert set(service.spread(10, sender)) == {"moved"}
    assert_unbroken(load)
