"""What the REST API does with good and bad requests, on a controller of its own."""

import json
import resource
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT, wait_for
from harness.common import run
from harness.controller import DEFAULT_TENANT, service

SERVICES = "/v1/tenants/default/services"
HOSTILE = '</script>"\\\n\x1b[2J\u009b{x="1"} %s%n'


def test_an_apply_is_all_or_none(api):
    api.apply(service("a"), service("b"))
    before, events = api.intent(), api.items("/v1/events")
    document = {"site": {"mtu": 9000}, "tenants": [{"name": "new"}],
                "services": [service("a", 5), service("c"), service("d", vip="198.18.0.2")]}
    reply = api.call("POST", "/v1/apply", document)
    assert (reply.status, reply.body["pointer"]) == (409, "/services/2/port")
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert (api.intent(), api.items("/v1/events")) == (before, events)

    document["services"].pop()
    foretold = api.ok("POST", "/v1/apply?dry_run=true", document)["results"]
    assert (api.intent(), api.items("/v1/events")) == (before, events)
    assert api.ok("POST", "/v1/apply", document)["results"] == foretold
    assert [result["result"] for result in foretold] == ["updated", "created"] * 2


def test_what_is_read_can_be_written_back(api):
    api.apply(service("a", 2, dispatch="hunt"), service("b", protocol="http", rules=[
        {"match": {"source": "192.0.2.0/24"}, "split": {"default": 1}}]))
    results = api.apply(*api.items("/v1/services"), tenants=api.items("/v1/tenants"),
                        site=api.ok("GET", "/v1/site"), topology=api.ok("GET", "/v1/topology"))
    assert [result["result"] for result in results] == ["unchanged"] * 5


def test_two_services_swap_ports_in_one_apply(api):
    api.apply(service("a", vip="198.18.0.1"), service("b", vip="198.18.0.1", port=81))
    api.apply(service("a", port=81), service("b", port=80))
    api.ok("GET", f"{SERVICES}/b?wait=10")
    assert api.ok("GET", "/v1/trace?source=192.0.2.1:9&destination=198.18.0.1:80")["service"] == "b"


def test_vips_are_allocated_and_kept(api):
    api.ok("PATCH", "/v1/tenants/default", {"pools": ["198.18.0.0/30", "2001:db8:f::/64"]})
    six = service("six") | {"backends": [{"address": "fd00::1"}]}
    vips = {result["name"]: result["vip"] for result in api.apply(
        service("free"), service("fixed", vip="198.18.0.1"), six)}
    assert (vips["free"], vips["fixed"]) == ("198.18.0.2", "198.18.0.1")
    assert vips["six"].startswith("2001:db8:f::")
    assert api.apply(service("free", 3))[0]["vip"] == "198.18.0.2"

    full = api.call("POST", SERVICES, service("more"))
    assert full.status == 409 and "no free IPv4 address" in full.body["detail"]
    api.ok("DELETE", f"{SERVICES}/fixed")
    created = api.call("POST", SERVICES, service("more"))
    assert (created.status, created.body["vip"]) == (201, "198.18.0.1")
    assert api.ok("GET", created.headers["Location"])["name"] == "more"


@pytest.mark.parametrize("counted", ["services", "backends", "vips"])
def test_quotas(api, counted):
    api.ok("PATCH", "/v1/tenants/default", {"quota": {counted: 2}})
    api.apply(service("a"), service("b"))
    api.apply(service("a", port=81))
    refused = api.call("POST", SERVICES, service("c"))
    assert refused.status == 409 and f"quota of 2 {counted}" in refused.body["detail"]
    assert api.ok("GET", "/v1/tenants/default")["usage"][counted] == 2


def test_a_tenants_terms_cannot_strand_or_take_anything(api):
    api.apply(service("a"))
    before = api.intent()
    for method, path, body, pointer in [
        ("PATCH", "/v1/tenants/default", {"pools": ["198.18.1.0/24"]}, "/pools"),
        ("PATCH", "/v1/tenants/default", {"backend_prefixes": "10.1.0.0/16"}, "/backend_prefixes"),
        ("PATCH", "/v1/tenants/default", {"quota": {"services": 0}}, "/quota"),
        ("PUT", "/v1/tenants/other", {"pools": ["198.18.7.0/24"]}, "/pools/0"),
        ("PUT", "/v1/tenants/other", {"pools": ["198.19.0.0/16"]}, "/pools/0"),
        ("PATCH", "/v1/site", {"transit": "198.18.9.0/24"}, "/transit"),
    ]:
        reply = api.call(method, path, body)
        assert (reply.status, reply.body["pointer"]) == (409, pointer)
    assert api.intent() == before


def test_etags_stop_lost_updates(api):
    path = f"{SERVICES}/a"
    assert api.call("PUT", path, service("a"), headers={"If-Match": "*"}).status == 412
    first = api.call("PUT", path, service("a"), headers={"If-None-Match": "*"})
    assert api.call("PUT", path, service("a"), headers={"If-None-Match": "*"}).status == 412
    stale = {"If-Match": first.headers["ETag"]}
    second = api.call("PUT", f"{path}/backends/10.0.0.9:81", {"weight": 4}, headers=stale)
    assert (first.status, second.status) == (201, 201)
    for method, target in [("PUT", path), ("PATCH", path), ("DELETE", path),
                           ("DELETE", f"{path}/backends/10.0.0.9:81")]:
        assert api.call(method, target, headers=stale).status == 412

    api.kill()
    api.start()
    assert api.call("GET", path).headers["ETag"] == second.headers["ETag"]
    api.ok("DELETE", path, headers={"If-Match": second.headers["ETag"]})


def test_patches_and_backends(api):
    path = f"{SERVICES}/a"
    api.ok("PUT", path, "port: 80\nhealth: {rise: 5}\nrate_limit: {mbps: 5}\nvip: 2001:db8:f::1\n")
    patched = api.ok("PATCH", path, {"health": {"fall": 7}, "rate_limit": None})
    assert (patched["health"]["rise"], patched["health"]["fall"]) == (5, 7)
    assert "rate_limit" not in patched

    backend = f"{path}/backends/%5Bfd00:0::1%5D:8080"
    api.ok("PUT", backend, {"capacity": 9})
    api.ok("PATCH", backend, {"weight": 0})
    assert api.ok("GET", backend) | {"status": None} == {
        "address": "fd00::1", "port": 8080, "weight": 0, "capacity": 9, "status": None}
    assert api.call("PUT", backend, {"group": "g"}).body["pointer"] == "/group"
    assert api.call("PUT", backend, {"port": 1}).body["pointer"] == "/port"
    assert api.ok("DELETE", backend)["backends"] == []
    assert api.call("GET", backend).status == 404


def test_pages_miss_nothing_while_the_list_changes(api):
    api.apply(*(service(f"s{n:02}") for n in range(25)))
    names, after = [], ""
    while after is not None:
        page = api.ok("GET", f"{SERVICES}?limit=10{after}")
        names += [item["name"] for item in page["items"]]
        api.ok("DELETE", f"{SERVICES}/{names[-1]}")
        after = page["next"] and f"&after={page['next']}"
    assert names == [f"s{n:02}" for n in range(25)]


def test_every_change_is_logged_with_its_author_and_the_log_is_bounded(api):
    token = api.token("deploy", "tenant", tenant="default")
    api.ok("PUT", f"{SERVICES}/a", service("a"), token)
    api.ok("PATCH", f"{SERVICES}/a", {"remember": True}, token)
    api.ok("DELETE", f"{SERVICES}/a")
    api.kill()
    api.start()
    newest = api.ok("GET", "/v1/events?limit=3")
    assert [(event["kind"], event["author"]) for event in newest["items"]] == [
        ("service-deleted", "unix:root"), ("service-updated", "deploy"),
        ("service-created", "deploy")]
    assert newest["items"][1]["message"] == "changed remember"
    assert api.ok("GET", f"/v1/events?after={newest['next']}")["items"][0]["subject"] == "deploy"
    since = newest["items"][1]["id"]
    assert api.ok("GET", f"/v1/events?since={since}")["items"] == newest["items"][:1]

    api.apply(*(service(f"s{n}", 0) for n in range(10_010)))
    assert len(api.items("/v1/events")) == 10_000
    assert sum(key.startswith("event/") for key in api.ok("GET", "/v1/backup")["entries"]) == 10_000


def test_a_reply_waits_for_the_nodes(lab, api):
    mux = api.session("mux", "10.9.0.1")
    mux.install()
    lab.undo.enter_context(mux.pinging())
    late = api.call("POST", "/v1/apply?wait=0.1", {"services": [service("a", 0)]})
    assert (late.status, late.body["ready"]) == (202, False) and "mux" in late.body["waiting"]

    repeated = api.ok("POST", "/v1/wait", {"services": [{"tenant": "default", "name": "a"}] * 3})
    assert repeated["waiting"] == late.body["waiting"]

    with ThreadPoolExecutor() as pool:
        held = pool.submit(api.call, "GET", f"{SERVICES}/a?wait=20")
        wait_for(lambda: b"tutti_api_waiting_requests 1" in api.ok("GET", "/metrics"))
        mux.install()
        assert (held.result().status, held.result().body["status"]["ready"]) == (200, True)

        held = pool.submit(api.call, "DELETE", f"{SERVICES}/a?wait=20")
        mux.until("remove")
        api.stop()
        assert (held.result().status, held.result().body["ready"]) == (202, False)


def test_malformed_requests_name_the_place_and_change_nothing(api):
    api.apply(service("a"))
    before = api.intent()
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25))
    for method, path, body, status, words in [
        ("POST", "/v1/apply", '{"services": [\n{"name": ]', 400, "body:2:"),
        ("POST", "/v1/apply", '{"services": [],\n"services": []}', 400, "body:2: the key"),
        ("POST", "/v1/apply", b"services: \xff", 400, "not UTF-8"),
        ("POST", "/v1/apply", "[" * 100_000, 400, "deeper than the limit of 32"),
        ("POST", "/v1/apply", bomb, 400, "aliases expand"),
        ("POST", "/v1/apply", None, 422, "nothing to apply"),
        ("POST", "/v1/apply", [1], 422, "found a list"),
        ("POST", "/v1/apply?dryrun=1", {"services": [service("b")]}, 400, '"dry_run"?'),
        ("POST", "/v1/apply?wait=1&wait=2", {}, 400, "repeats"),
        ("PATCH", f"{SERVICES}/a", {"port": 65536}, 422, "port: 65536 is out of range"),
        ("PATCH", f"{SERVICES}/a", {"helth": None}, 422, 'did you mean "health"?'),
        ("PATCH", f"{SERVICES}/a", {"name": "b"}, 422, "name: differs"),
        ("PUT", f"{SERVICES}/a%20b", {"port": 1}, 422, "is not a name"),
        ("PUT", f"{SERVICES}/%ff", {"port": 1}, 404, "no route"),
        ("PUT", "/v1/tenants/none/services/a", {"port": 1}, 404, "no tenant none"),
        ("PUT", f"{SERVICES}/a/backends/10.0.0.1", {}, 404, "is not like"),
        ("DELETE", f"{SERVICES}/a", "x", 413, "no body"),
        ("GET", "/v1/services?limit=0", None, 400, "limit: 0 is out of range"),
        ("GET", "/v1/trace?source=x", None, 400, "source"),
        ("POST", "/v1/migrations", {"service": "a", "to": "tor-9"}, 404, "tor-9"),
        ("POST", "/v1/tokens", {"name": "t", "role": "node"}, 422, "node: is required"),
        ("POST", "/v1/restore", '{"format": "tutti-backup", "entr', 400, "not a whole backup"),
    ]:
        reply = api.call(method, path, body)
        assert reply.status == reply.body["status"] == status, (path, reply.body)
        assert words in reply.body["detail"]
    assert api.intent() == before


def raw_status(connection, request):
    connection.sendall(request)
    return int(connection.recv(4096).split()[1])


def test_limits_on_size(api):
    token = api.token("t", "tenant", tenant="default")
    head = f"POST /v1/apply HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n".encode()
    chunk = b"100000\r\n" + b" " * (1 << 20) + b"\r\n"
    for request, status in [
        (head + b"Content-Length: 16777217\r\n\r\n", 413),
        (head + b"Transfer-Encoding: chunked\r\n\r\n" + chunk * 16 + b"1\r\n \r\n0\r\n\r\n", 413),
        (head + b"X: " + b"x" * 32768, 431),
    ]:
        with api.connect(tcp=True) as connection:
            assert raw_status(connection, request) == status


def test_limits_on_rate_and_connections(lab):
    api = lab.controller("--rate-limit", "1", "--max-connections", "3")
    noisy, quiet = api.token("noisy", "viewer"), api.token("quiet", "viewer")
    replies = [api.call("GET", "/v1/whoami", token=noisy) for _ in range(20)]
    assert replies[0].status == replies[1].status == 200
    assert next(reply for reply in replies if reply.status == 429).headers["Retry-After"] == "1"
    api.ok("GET", "/v1/whoami", token=quiet)

    request = b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"
    *served, extra = [lab.undo.enter_context(api.connect(tcp=True)) for _ in range(4)]
    extra.sendall(request)
    assert [raw_status(connection, request) for connection in served] == [200] * 3
    assert api.health() == 200 and not select.select([extra], [], [], 0)[0]
    served[0].shutdown(socket.SHUT_RDWR)
    assert raw_status(extra, b"") == 200


def test_two_thousand_agents(api):
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    token = api.token("agents", "operator")
    for n in range(2100):
        last = api.session(f"host-{n}", f"10.9.{n // 250}.{n % 250 + 1}", token, role="host")
    assert last.until("commit")
    assert len(json.loads(api.cli("get", "nodes", "-o", "json").stdout)) == 2100


def test_hostile_text_stays_text(lab):
    api = lab.controller("--verbose")
    api.apply(tenants=[DEFAULT_TENANT])
    for fields in ({"name": HOSTILE}, {"health": {"path": "/ HTTP/1.1\r\nX: y"}},
                   {"protocol": "http", "rules": [{"match": {"header": {HOSTILE: "*"}},
                                                   "sticky": "g"}]}, {HOSTILE: 1}):
        refused = api.cli("apply", "-f", "-", check=False,
                          input=json.dumps({"services": [service("a") | fields]}))
        assert refused.returncode == 2
        assert refused.stderr.count("\n") == 1 and refused.stderr[:-1].isprintable()

    mux = api.session("mux", "10.9.0.1")
    mux.install()
    mux.send("status", problem=HOSTILE)
    api.session(HOSTILE, "10.9.0.2").until("refuse", "welcome")
    api.call("GET", "/%0a%1b[2Jforged")
    wait_for(lambda: api.ok("GET", "/v1/nodes/mux")["problem"] == HOSTILE)

    shown = [api.cli("get", *words).stdout
             for words in (["nodes"], ["events"], ["nodes", "-o", "json"])]
    assert "</script>" in shown[0] and "%s%n" in shown[0]
    assert all(line.isprintable() for text in (*shown, api.log()) for line in text.split("\n"))
    assert all(line[:2] == "20" for line in api.log().splitlines())
    run("promtool", "check", "metrics", input=api.ok("GET", "/metrics").decode())


def test_the_example_alerts_fire():
    run("promtool", "check", "config", "--syntax-only", ROOT / "deploy/prometheus/prometheus.yml")
    run("promtool", "test", "rules", ROOT / "tests/e2e/alerts.yml")
