"""An acknowledged write lasts: on SQLite and etcd, through crashes, partitions and full disks."""

import base64
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from harness import BIN, wait_for
from harness.common import run
from harness.controller import DEFAULT_TENANT, Relay, Writer, leader_of, service

SERVICES = "/v1/tenants/default/services"


def names(controller):
    return {item["name"] for item in controller.items("/v1/services")}


def test_kill_loses_no_acknowledged_write(api):
    with Writer(api.socket) as writer:
        for _ in range(8):
            writer.advance()
            api.kill()
            api.start()
    writer.check(names(api))


def test_a_write_is_synced_before_it_is_acknowledged(lab, api):
    """kill -9 leaves the page cache, so only the order of system calls shows this."""
    trace = lab.home / "trace"
    tracer = lab.spawn(["strace", "-p", api.process.pid, "-o", trace, "-e",
                        "trace=fsync,fdatasync,sendto,sendmsg"], lab.home / "strace.log")
    wait_for(lambda: api.health() and trace.exists() and "200 OK" in trace.read_text(), "strace")
    api.token("t", "viewer")
    wait_for(lambda: "201 Created" in trace.read_text(), "the answer's trace")
    tracer.terminate()
    tracer.wait()
    assert "sync(" in trace.read_text().partition("201 Created")[0].rpartition("200 OK")[2]


def test_a_full_disk_refuses_writes_until_there_is_room(lab):
    disk = lab.home / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=2m", "tutti-test", disk)
    lab.undo.callback(run, "umount", "--lazy", disk)
    api = lab.controller(store=disk / "tutti.db")
    api.apply(service("before"), tenants=[DEFAULT_TENANT])
    api.ok("GET", f"{SERVICES}/before?wait=10")
    before = api.intent()
    with pytest.raises(OSError):
        (disk / "ballast").write_bytes(bytes(3 << 20))

    for request in [("PUT", f"{SERVICES}/during", service("during")),
                    ("DELETE", f"{SERVICES}/before"),
                    ("POST", "/v1/tokens", {"name": "t", "role": "viewer"})]:
        refused = api.call(*request)
        assert refused.status == 507 and "disk is full" in refused.body["detail"]
    assert api.cli("delete", "service", "before", check=False).returncode == 1
    assert api.intent() == before and api.cli("backup").stdout

    (disk / "ballast").unlink()
    api.apply(service("after"))
    api.kill()
    assert names(api.start()) == {"before", "after"}


def test_a_store_that_is_not_ours_to_open_is_left_alone(lab, api):
    def refusal(store):
        done = run(BIN / "tutti-controller", "--store", store, "--listen", "none", "--socket",
                   lab.home / "other.sock", check=False)
        assert done.returncode
        return done.stderr

    assert "another controller" in refusal(api.store)
    api.stop()
    with closing(sqlite3.connect(api.store)) as database, database:
        database.execute("UPDATE entries SET value = '2' WHERE key = 'meta/version'")
    assert "version 2" in refusal(api.store)

    with closing(sqlite3.connect(lab.home / "foreign.db")) as database:
        database.execute("CREATE TABLE theirs (x)")
    (lab.home / "text").write_text("not a database\n" * 100)
    for name, words in [("foreign.db", "another program's"), ("text", "not a database")]:
        content = (lab.home / name).read_bytes()
        assert words in refusal(lab.home / name)
        assert (lab.home / name).read_bytes() == content


def test_a_site_moves_to_etcd_and_back(lab, api):
    # The last is one value of more than etcd's 1.5 MiB, and the whole far more than 128 operations.
    rules = [{"match": {"path": f"/{n}/{'x' * 900}"}, "sticky": "default"} for n in range(1800)]
    api.apply(*(service(f"s{n}", 3) for n in range(300)),
              service("big", protocol="http", rules=rules), site={"mtu": 9000})
    api.cli("migrate", "s1", "--to", "smux")
    token = api.token("kept", "operator")
    intent, site = api.intent(), api.session("mux", "10.9.0.1").until("welcome")["site"]

    source, file = api, lab.home / "backup.json"
    for target in (leader_of(lab.controller(store=lab.etcd().location)), lab.controller()):
        source.cli("backup", "-f", file)
        assert file.stat().st_mode & 0o777 == 0o600
        target.cli("restore", "-f", file)
        target.stop()
        source = leader_of(target.start())
        assert source.intent() == intent
        assert source.ok("GET", f"{SERVICES}/s1", token=token)["status"]["pinned"]
        assert source.session("mux", "10.9.0.1").until("welcome")["site"] == site


def test_a_bad_or_unwanted_restore_changes_nothing(api):
    api.apply(service("a"))
    backup, before = api.ok("GET", "/v1/backup"), api.intent()
    assert api.call("POST", "/v1/restore", backup).status == 409
    for key in backup["entries"].keys() - {"meta/site", "meta/revision"}:
        damaged = backup | {"entries": backup["entries"] | {key: "{broken"}}
        assert api.call("POST", "/v1/restore?replace", damaged).status == 422, key
    assert api.intent() == before


def pair_on_etcd(lab):
    """A leader that reaches etcd through a relay, and a follower that does so directly."""
    etcd = lab.etcd()
    relay = Relay(lab, etcd)
    first = leader_of(lab.controller(store=relay.location))
    first.ok("POST", "/v1/apply?wait=10", {"tenants": [DEFAULT_TENANT]})
    return etcd, relay, first, lab.controller(store=etcd.location)


def mentions(key):
    """For a relay: whether a request has a key under etcd's /tutti/ that starts so."""
    whole = f"/tutti/{key}".encode()
    return lambda data: base64.b64encode(whole[:len(whole) // 3 * 3]) in data


def test_a_deposed_leaders_late_write_is_fenced_out(lab):
    _, relay, first, second = pair_on_etcd(lab)
    wait_for(lambda: "c0 is" in second.call("GET", "/v1/services").body["detail"])
    assert b"tutti_controller_leader 0" in second.ok("GET", "/metrics", token="")

    session = first.session("mux", "10.9.0.1")
    session.install()
    relay.trip = mentions("data/intent/service/")
    refused = first.call("PUT", f"{SERVICES}/stale", service("stale"))
    assert refused.status == 503 and "may or may not" in refused.body["detail"]
    assert first.health() == 503 and not session.answers()

    second.cli("apply", "-f", "-", "--no-wait", "--server", f"{first.server},{second.server}",
               input=json.dumps({"services": [service("fresh")]}))
    relay.release()
    wait_for(lambda: relay.late_answers, "etcd to get the late write")
    second.stop()
    assert names(leader_of(first)) == {"fresh"}


def test_a_write_whose_answer_is_lost_is_made_once(lab):
    _, relay, first, _ = pair_on_etcd(lab)
    relay.swallow = lambda data: not relay.late_answers and mentions("data/intent/service/")(data)
    first.apply(service("a"))
    assert relay.late_answers and names(first) == {"a"} and "no longer" not in first.log()


@pytest.mark.parametrize("cut_at, lasts", [("journal/000", False), ("data/intent/service/", True)])
def test_a_large_apply_cut_short_is_all_or_none(lab, cut_at, lasts):
    etcd, relay, first, second = pair_on_etcd(lab)
    services = [service(f"s{n}", 20) for n in range(600)]
    seen = []

    def on_second_transaction(data):
        """Of the journal's, or of those that follow it. The first has then been made."""
        if b"/v3/kv/txn" in data:
            seen.append(False)
        if seen and mentions(cut_at)(data):
            seen[-1] = True
        return sum(seen) == 2

    relay.trip = on_second_transaction
    with ThreadPoolExecutor() as pool:
        pool.submit(first.call, "POST", "/v1/apply", {"services": services})
        assert relay.tripped.wait(20)
        first.kill()
    assert etcd.keys("/tutti/journal/")
    assert len(names(leader_of(second))) == (len(services) if lasts else 0)
    assert not etcd.keys("/tutti/sealed")


def test_a_full_etcd_over_tls_refuses_writes_and_keeps_its_word(lab):
    certificate, key = lab.certificate("etcd")
    etcd = lab.etcd("--quota-backend-bytes", 400_000, "--cert-file", certificate, "--key-file", key,
                    "--client-cert-auth", "--trusted-ca-file", certificate, scheme="https")
    api = leader_of(lab.controller("--etcd-ca", certificate, "--etcd-cert", certificate,
                                   "--etcd-key", key, store=etcd.location))
    api.apply(tenants=[DEFAULT_TENANT])
    replies = (api.call("PUT", f"{SERVICES}/s{n}", service(f"s{n}", 200)) for n in range(2000))
    made, refused = next((n, reply) for n, reply in enumerate(replies) if reply.status != 201)
    assert refused.status == 507 and "space exceeded" in refused.body["detail"]
    stored = [key for key in api.ok("GET", "/v1/backup")["entries"] if "intent/service/" in key]
    assert len(stored) == len(names(api)) == made
