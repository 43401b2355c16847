"""The `tutti` command: files as people write them, its output, and its exit statuses."""

import json
import os
import re
import signal

from harness import BIN
from harness.common import run
from harness.controller import service

CLEAN = """\
services:
  - name: web
    vip: 198.18.0.10
    protocol: tcp
    port: 80
    remember: true
    backends:
      - {address: 10.0.0.2, port: 8080, weight: 2}
      - {address: 10.1.0.2, port: 8080, weight: 0}
  - name: dns
    protocol: udp
    port: 53
"""
ANCHORED = """\
x-backend: &backend {port: 8080, weight: 2}   # Shared by both.
services:
- {name: web, vip: 198.18.0.10, port: 80, remember: yes,
   backends: [{<<: *backend, address: 10.0.0.2}, {<<: *backend, address: 10.1.0.2, weight: 0}]}
---
# A second document, and an empty third.
services: [{name: dns, protocol: udp, port: 53}]
---
"""


def test_files_as_people_save_them_all_mean_the_same(api, tmp_path):
    api.cli("apply", "-f", "-", input=CLEAN)
    variants = [CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")]
    variants += [text.encode() for text in (
        CLEAN.replace("\n", "\r\n"), CLEAN.replace("\n", "  \n").rstrip(), ANCHORED,
        re.sub(r"port: (\d+)", r'port: " \1"', CLEAN), CLEAN.replace("tcp", "TCP"),
        CLEAN.replace("web", "'web\u00a0'"),
        json.dumps({"services": api.items("/v1/services")}, indent="\t"))]
    for variant in variants:
        (tmp_path / "file").write_bytes(variant)
        results = json.loads(api.cli("apply", "-f", tmp_path / "file", "-o", "json").stdout)
        assert [result["result"] for result in results] == ["unchanged"] * 2, variant


def test_a_bad_file_gets_its_line_and_changes_nothing(api, tmp_path):
    before = api.intent()
    for text, old, new, line, words in [
        (CLEAN, "weight: 0", "wieght: 0", 9, 'did you mean "weight"?'),
        (CLEAN, "port: 53", "port: 53\n    port: 54", 13, '"port" is repeated'),
        (CLEAN, "port: 53", "port: 053", 12, "leading zero"),
        (CLEAN, "    port: 53\n", "", 10, "services[1].port: is required"),
        (CLEAN, "    port: 53", "\tport: 53", 12, "tabs"),
        (CLEAN, "udp", "upd", 11, 'did you mean "udp"?'),
        (CLEAN, "10.1.0.2", "10.0.0.2", 9, "listed twice"),
        (CLEAN, "10.1.0.2", "192.0.2.1", 9, "outside the backend_prefixes"),
        (CLEAN, "198.18.0.10", "198.51.100.1", 3, "outside the pools"),
        (ANCHORED, "8080", "80800", 1, "backends[0].port: 80800 is out of range"),
        (ANCHORED, "name: dns", "name: web", 7, "listed twice"),
        ('{"services": [\n {"name": "a",\n  "port": "x"}]}', "x", "http", 3, "is not a number"),
    ]:
        (tmp_path / "bad.yaml").write_text(text.replace(old, new))
        done = api.cli("apply", "-f", "bad.yaml", cwd=tmp_path, check=False)
        assert (done.returncode, done.stdout) == (2, "")
        assert done.stderr.startswith(f"tutti: bad.yaml:{line}: ") and words in done.stderr
    assert api.intent() == before


def test_a_tenants_day(api):
    api.cli("create", "tenant", "shop", "--pool", "198.51.100.0/24", "--backend-prefix",
            "10.0.0.0/15", "--max-services", "5")
    token = api.cli("create", "token", "deploy", "--tenant", "shop").stdout.strip()
    api.apply(service("web"))

    def as_shop(*words, **options):
        return api.cli(*words, env={"TUTTI_SERVER": api.url, "TUTTI_TOKEN": token}, **options)

    document = CLEAN.replace("198.18.0.10", "198.51.100.7")
    assert "created (dry run)" in as_shop("apply", "--dry-run", "-f", "-", input=document).stdout
    assert json.loads(as_shop("get", "services", "-o", "json").stdout) == []
    assert "warning: web: no SMux is up" in as_shop("apply", "-f", "-", input=document).stderr
    assert [line.split()[:5] for line in as_shop("get", "services").stdout.splitlines()] == [
        ["TENANT", "NAME", "PROTOCOL", "VIP", "MUX"],
        ["shop", "dns", "udp", "198.51.100.1:53", "smux"],
        ["shop", "web", "tcp", "198.51.100.7:80", "smux"]]
    assert json.loads(as_shop("get", "service", "web", "-o", "json").stdout)["status"]["mux"]
    assert "10.1.0.2:8080" in api.cli("get", "service", "shop/web").stdout
    trace = as_shop("trace", "192.0.2.1:9", "198.51.100.1:53", "--udp").stdout
    assert re.search(r"service +dns", trace)
    assert as_shop("migrate", "web", "--to", "smux", check=False).returncode == 1
    assert "2/5" in api.cli("get", "tenants").stdout

    as_shop("delete", "service", "web")
    events = json.loads(as_shop("get", "events", "web", "-o", "json").stdout)
    assert [event["kind"] for event in events] == ["service-created", "service-deleted"]
    assert len(api.items("/v1/tenants/default/services")) == 1
    api.cli("delete", "token", "deploy")
    assert "revoked" in as_shop("get", "services", check=False).stderr


def test_every_kind_has_a_table_and_json(api):
    for kind in ("services", "nodes", "events", "migrations", "tenants", "tokens", "site",
                 "topology", "placement"):
        assert api.cli("get", kind).stdout.split("\n")[0].isupper()
        shown = json.loads(api.cli("-o", "json", "get", kind).stdout)
        assert isinstance(shown, list) == kind.endswith("s")


def test_exit_statuses(api):
    for words, status, message in [
        ([], 2, "Commands:"), (["aply"], 2, 'did you mean "apply"?'), (["apply"], 2, "-f FILE"),
        (["apply", "-f", "/nonexistent"], 2, "No such file"), (["get"], 2, "usage: tutti get"),
        (["get", "things"], 2, "services, nodes"), (["get", "nodes", "--bad"], 2, "--bad"),
        (["get", "nodes", "-o", "xml"], 2, "table or json"), (["migrate", "a"], 2, "--to"),
        (["trace", "1", "2"], 2, "is not like"), (["create", "token", "t"], 2, "--role"),
        (["get", "nodes", "--server", "host"], 2, "must start with"),
        (["get", "service", "none"], 1, "no service none"), (["drain", "none"], 1, "none"),
        (["delete", "tenant", "default"], 1, "cannot be deleted"),
        (["get", "nodes", "--server", api.url], 1, "TUTTI_TOKEN"),
        (["get", "nodes", "--server", "unix:/nonexistent"], 1, "unix:/nonexistent"),
    ]:
        done = api.cli(*words, check=False)
        assert (done.returncode, done.stdout) == (status, ""), words
        assert message in done.stderr


def test_every_command_has_help():
    commands = re.findall(r"^  ([a-z]+)  +[A-Z]", run(BIN / "tutti", "--help").stdout, re.M)
    assert {"apply", "get", "delete", "migrate", "drain", "undrain", "trace", "plan", "testbed",
            "backup", "restore"} <= set(commands)
    for command in commands:
        assert f"tutti {command}" in run(BIN / "tutti", command, "--help").stdout
    for program in ("tutti", "tutti-controller"):
        assert re.fullmatch(rf"{program} [\d.]+\n", run(BIN / program, "--version").stdout)


def test_a_slow_rollout_shows_progress_and_times_out(api):
    mux = api.session("slow-mux", "10.9.0.1")
    mux.install()
    with mux.pinging():
        done = api.cli("apply", "-f", "-", "--timeout", "1.5", input=CLEAN, check=False)
    assert done.returncode == 1 and "created" in done.stdout
    assert re.match(r"waiting for slow-mux .*\n(.*\n)*tutti: the change is stored", done.stderr)


def test_dead_and_hung_addresses_are_passed_over(lab, api):
    hung = lab.controller()
    os.kill(hung.process.pid, signal.SIGSTOP)
    api.cli("apply", "-f", "-", "--server", f"unix:/nonexistent,{hung.server},{api.server}",
            input=CLEAN)
    hung.kill()
    assert len(api.items("/v1/services")) == 2
