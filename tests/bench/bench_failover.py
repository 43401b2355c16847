"""How long a site of three controllers has no leader."""

import json
import time

import pytest

from harness import wait_for
from testbed.api import leads


def leader(controllers):
    return wait_for(lambda: next((c for c in controllers if leads(c.home / "api.sock")), None),
                    "a leader")


def lead_etcd_too(tb, controller):
    """The worst case: etcd has to elect a leader before the controllers can."""
    members = ",".join(f"{member.address}:2379" for member in tb.controllers)
    status = wait_for(lambda: (done := controller.run(
        "etcdctl", "--endpoints", members, "endpoint", "status", "-w", "json", check=False)
    ).returncode == 0 and json.loads(done.stdout), "etcd")
    own = next(member["Status"] for member in status
               if member["Endpoint"].startswith(f"{controller.address}:"))
    wait_for(lambda: controller.run("etcdctl", "--endpoints", members, "move-leader",
                                    f"{own['header']['member_id']:x}", check=False).returncode == 0,
             "etcd's leader to move")


@pytest.mark.testbed(controllers=3)
def bench_a_new_leader(tb, figure):
    for fate, name in [("fail", "dies"), ("partition", "is cut off")]:
        samples = []
        for _ in range(3):
            lead_etcd_too(tb, leader(tb.controllers))
            old = leader(tb.controllers)
            tb.api("PATCH", "/v1/site?wait=30", {})
            began = time.monotonic()
            getattr(old, fate)()
            leader([controller for controller in tb.controllers if controller is not old])
            samples.append(time.monotonic() - began)
            if fate == "fail":
                old.restore()
            else:
                old.partition(False)
        figure(f"A new leader after the old one {name}, with etcd's own", samples, "s",
               statistic="max", at_most=5)
