"""Who may do what: every route against every kind of token, and against the OpenAPI document."""

import json
import re
import socket
import ssl
from pathlib import Path

import jsonschema
import pytest

from harness import BIN, wait_for
from harness.common import run
from harness.controller import service

ANYBODY = {"nobody", "revoked", "node", "stranger", "owner", "viewer", "operator"}
TENANT_READERS = {"stranger", "owner", "viewer", "operator"}
OWN_READERS, OWN_WRITERS = {"owner", "viewer", "operator"}, {"owner", "operator"}
READERS, OPERATOR = {"viewer", "operator"}, {"operator"}

TENANT = "/v1/tenants/{tenant}"
SERVICE = TENANT + "/services/{name}"
BACKEND = SERVICE + "/backends/{backend}"
SHOP = {"name": "shop", "pools": ["198.18.1.0/24"], "backend_prefixes": ["10.0.0.0/16"]}
# Its name starts like the other's, to catch a comparison of prefixes.
RIVAL = {"name": "sho", "pools": ["198.18.2.0/24"], "backend_prefixes": ["10.2.0.0/16"]}
WEB = service("web", tenant="shop", vip="198.18.1.1")

# Written out, and not derived from the product: method, path, who may, and a body. Every request
# is aimed at the things of the tenant "shop".
ROUTES = [
    ("GET", "/", ANYBODY, None),
    ("GET", "/page/{file}", ANYBODY, None),
    ("GET", "/healthz", ANYBODY, None),
    ("GET", "/openapi.json", ANYBODY, None),
    ("GET", "/metrics", READERS, None),
    ("GET", "/v1/whoami", TENANT_READERS | {"node"}, None),
    ("GET", "/v1/agent", {"node", "operator"}, None),
    ("POST", "/v1/apply", OWN_WRITERS, {"services": [WEB | {"port": 81}]}),
    ("POST", "/v1/wait", OWN_READERS, {"services": [{"tenant": "shop", "name": "web"}]}),
    ("GET", "/v1/services", TENANT_READERS, None),
    ("GET", TENANT + "/services", OWN_READERS, None),
    ("POST", TENANT + "/services", OWN_WRITERS, service("second")),
    ("GET", SERVICE, OWN_READERS, None),
    ("PUT", SERVICE, OWN_WRITERS, {"port": 82}),
    ("PATCH", SERVICE, OWN_WRITERS, {"remember": True}),
    ("DELETE", SERVICE, OWN_WRITERS, None),
    ("GET", SERVICE + "/backends", OWN_READERS, None),
    ("GET", BACKEND, OWN_READERS, None),
    ("PUT", BACKEND, OWN_WRITERS, {"weight": 3}),
    ("PATCH", BACKEND, OWN_WRITERS, {"weight": 0}),
    ("DELETE", BACKEND, OWN_WRITERS, None),
    ("GET", "/v1/tenants", TENANT_READERS, None),
    ("POST", "/v1/tenants", OPERATOR, {"name": "third"}),
    ("GET", TENANT, OWN_READERS, None),
    ("PUT", TENANT, OPERATOR, SHOP | {"quota": {"vips": 9}}),
    ("PATCH", TENANT, OPERATOR, {"quota": {"vips": 8}}),
    ("DELETE", TENANT, OPERATOR, None),
    ("GET", "/v1/tokens", OPERATOR, None),
    ("POST", "/v1/tokens", OPERATOR, {"name": "more", "role": "operator"}),
    ("DELETE", "/v1/tokens/{name}", OPERATOR, None),
    ("GET", "/v1/site", READERS, None),
    ("PUT", "/v1/site", OPERATOR, {"mtu": 9000}),
    ("PATCH", "/v1/site", OPERATOR, {"relay": False}),
    ("GET", "/v1/topology", READERS, None),
    ("PUT", "/v1/topology", OPERATOR, {"switches": [{"name": "t", "tier": "tor", "pod": 0}]}),
    ("GET", "/v1/nodes", READERS, None),
    ("GET", "/v1/nodes/{name}", READERS, None),
    ("PATCH", "/v1/nodes/{name}", OPERATOR, {"drained": True}),
    ("DELETE", "/v1/nodes/{name}", OPERATOR, None),
    ("GET", "/v1/migrations", READERS, None),
    ("POST", "/v1/migrations", OPERATOR, {"tenant": "shop", "service": "web", "to": "smux"}),
    ("GET", "/v1/placement", READERS, None),
    ("POST", "/v1/placement/preview", OPERATOR, {"mode": "duet"}),
    ("GET", "/v1/trace", OWN_READERS, None),
    ("GET", "/v1/events", TENANT_READERS, None),
    ("GET", "/v1/backup", OPERATOR, None),
    ("POST", "/v1/restore", OPERATOR, None),
]
QUERIES = {"/v1/trace": "?source=192.0.2.1:1000&destination=198.18.1.1:80&protocol=tcp",
           "/v1/restore": "?replace=true"}
# Where one who may call is refused all the same.
OTHER_STATUSES = {("GET", "/v1/agent"): 426, ("DELETE", TENANT): 409}


@pytest.fixture
def tokens(api):
    api.apply(WEB, service("own", 0, tenant="sho"), tenants=[{"name": "default"}, SHOP, RIVAL],
              topology={"switches": [{"name": "t", "tier": "tor", "prefixes": ["10.0.0.0/24"]}]})
    api.token("web", "viewer")
    made = {"nobody": "", "revoked": api.token("revoked", "operator"),
            "node": api.token("node", "node", node="mux"), "viewer": api.token("viewer", "viewer"),
            "stranger": api.token("stranger", "tenant", tenant="sho"),
            "owner": api.token("owner", "tenant", tenant="shop"),
            "operator": api.token("operator", "operator")}
    api.ok("DELETE", "/v1/tokens/revoked")
    return made


def test_every_route_against_every_kind_of_token(api, tokens):
    session = api.session("web", "10.9.0.1", role="host")
    session.install()
    session.connection.shutdown(socket.SHUT_RDWR)
    openapi, backup = api.ok("GET", "/openapi.json"), api.ok("GET", "/v1/backup")
    page_file = re.search(r"page/([\w.]+)", api.ok("GET", "/").decode())[1]
    before = api.intent()

    for method, pattern, allowed, body in ROUTES:
        path = pattern.format(tenant="shop", name="web", backend="10.0.0.1:80", file=page_file)
        path += QUERIES.get(pattern, "")
        body = backup if pattern == "/v1/restore" else body

        for who in sorted(ANYBODY - allowed):
            reply = api.call(method, path, body, tokens[who])
            expected = 401 if who in ("nobody", "revoked") else 403
            hidden = pattern == "/v1/trace" and who == "stranger"
            assert reply.status == (404 if hidden else expected), (who, method, path)
        assert api.intent() == before, (method, path)

        for who in sorted(allowed):
            reply = api.call(method, path, body, tokens[who])
            assert reply.status in (200, 201, OTHER_STATUSES.get((method, pattern))), (path, reply)
            check_against_openapi(openapi, method, pattern, reply)
            if who == "stranger" and allowed != ANYBODY:
                assert not re.search(r"shop|198\.18\.1\.", str(reply.body))
            if method != "GET":
                api.ok("POST", "/v1/restore?replace=true", backup)


def check_against_openapi(openapi, method, pattern, reply):
    responses = openapi["paths"][pattern][method.lower()]["responses"]
    content = responses["default" if reply.status >= 400 else str(reply.status)]["content"]
    media = content.get("*/*", content.get(reply.headers.get_content_type()))
    assert media is not None, (method, pattern)
    schema = media.get("schema", {}) | {"components": openapi["components"]}
    jsonschema.Draft202012Validator(schema).validate(reply.body)


def test_the_openapi_document_has_exactly_these_routes(api):
    openapi = api.ok("GET", "/openapi.json")
    assert json.loads(run(BIN / "tutti-controller", "--openapi").stdout) == openapi
    assert sorted((method.upper(), path) for path, methods in openapi["paths"].items()
                  for method in methods) == sorted(route[:2] for route in ROUTES)
    for schema in openapi["components"]["schemas"].values():
        jsonschema.Draft202012Validator.check_schema(schema)

    for method, pattern, allowed, _ in ROUTES:
        documented = openapi["paths"][pattern]
        roles = {"owner" if need["token"] == ["tenant"] else need["token"][0]
                 for need in documented[method.lower()]["security"]}
        assert roles == (set() if allowed == ANYBODY else allowed - {"stranger"}), pattern
        refusal = api.call("TRACE", re.sub(r"\{\w+\}", "x", pattern))
        assert refusal.status == 405
        assert set(refusal.headers["Allow"].lower().split(", ")) == set(documented)
    assert api.call("GET", "/v1/nothing").status == 404


def test_a_tenant_cannot_reach_past_its_own(api, tokens):
    before, stranger = api.intent(), tokens["stranger"]
    for query, document, status, pointer in [
        ("", {"services": [service("x", 0, vip="198.18.1.1")]}, 422, "/services/0/vip"),
        ("", {"services": [service("x", 1)]}, 422, "/services/0/backends/0/address"),
        ("", {"services": [service("x", 0, tenant="nobody")]}, 403, "/services/0/tenant"),
        ("?tenant=shop", {"services": [service("x", 0)]}, 403, "/services/0/tenant"),
        ("", {"tenants": [RIVAL | {"backend_prefixes": ["0.0.0.0/0"]}]}, 403, "/tenants"),
        ("", {"site": {}}, 403, "/site"),
        ("", {"topology": {}}, 403, "/topology"),
    ]:
        reply = api.call("POST", f"/v1/apply{query}", document, stranger)
        assert (reply.status, reply.body["pointer"]) == (status, pointer)
        assert "shop" not in reply.body["detail"]

    assert api.call("PUT", "/v1/tenants/sho/services/web", WEB, stranger).status == 422
    assert api.call("GET", "/v1/tenants/sho/../shop/services", token=stranger).status == 404
    for cursor in ("a", "sho/zzz", "shop", "shop/"):
        page = api.ok("GET", f"/v1/services?after={cursor}", token=stranger)
        assert {item["tenant"] for item in page["items"]} <= {"sho"}
    assert api.intent() == before


def test_a_deleted_tenant_leaves_nothing_to_its_namesake(api, tokens):
    api.ok("DELETE", "/v1/tenants/shop/services/web")
    api.ok("DELETE", "/v1/tenants/shop")
    api.ok("POST", "/v1/tenants", SHOP)
    assert api.call("GET", "/v1/whoami", token=tokens["owner"]).status == 401
    events = api.items("/v1/events", api.token("heir", "tenant", tenant="shop"))
    assert [event["kind"] for event in events] == ["tenant-created"]


def test_secrets_are_not_kept(api, tokens):
    seen = json.dumps([api.ok("GET", "/v1/backup"), api.items("/v1/tokens"), api.log()]).encode()
    files = list(api.store.parent.glob(f"{api.store.name}*"))
    seen += b"".join(path.read_bytes() for path in files)
    assert not any(secret.encode() in seen for secret in tokens.values() if secret)
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
    assert api.socket.stat().st_mode & 0o777 == 0o660


def test_a_node_speaks_only_for_itself_and_until_revoked(api, tokens):
    impostor = api.session("other", "10.9.0.2", tokens["node"])
    assert impostor.until("refuse", "welcome")["type"] == "refuse"
    session = api.session("mux", "10.9.0.1", tokens["node"])
    session.install()
    api.ok("DELETE", "/v1/tokens/viewer")
    assert session.answers()
    api.ok("DELETE", "/v1/tokens/node")
    assert not session.answers()
    assert [node["name"] for node in api.items("/v1/nodes")] == ["mux"]


def test_a_token_revoked_during_an_upload_changes_nothing(api, tokens):
    body = json.dumps({"port": 99}).encode()
    with api.connect(tcp=True) as connection:
        connection.sendall(f"PUT /v1/tenants/shop/services/late HTTP/1.1\r\nHost: x\r\n"
                           f"Authorization: Bearer {tokens['owner']}\r\nExpect: 100-continue\r\n"
                           f"Content-Length: {len(body)}\r\n\r\n".encode())
        assert b" 100 " in connection.recv(1000)
        api.ok("DELETE", "/v1/tokens/owner")
        connection.sendall(body)
        assert b" 401 " in connection.recv(1000)


def test_tls_is_verified_and_carries_agents(lab):
    certificate, key = lab.certificate("site")
    api = lab.controller("--tls-cert", certificate, "--tls-key", key)
    url = api.url.replace("http:", "https:")
    env = {"TUTTI_SERVER": url, "TUTTI_TOKEN": api.token("me", "operator")}

    assert "default" in api.cli("get", "tenants", "--ca-file", certificate, env=env).stdout
    for flags in ([], ["--ca-file", lab.certificate("other")[0]],
                  ["--ca-file", certificate, "--server", url.replace("127.0.0.1", "localhost")]):
        refused = api.cli("get", "tenants", *flags, env=env, check=False)
        assert refused.returncode == 1 and "certificate" in refused.stderr
    assert api.cli("get", "tenants", "--server", api.url, env=env, check=False).returncode == 1

    context = ssl.create_default_context(cafile=certificate)
    secured = context.wrap_socket(api.connect(tcp=True), server_hostname="127.0.0.1")
    session = api.session("mux", "10.9.0.1", env["TUTTI_TOKEN"], secured)
    session.install()
    api.apply(*(service(f"s{n}", 20, tenant="shop") for n in range(200)), tenants=[
        {"name": "default"}, SHOP])
    assert all(session.until("service") for _ in range(200)) and session.answers()

    # Megabytes each way, so that both directions have to wait for room.
    rules = [{"match": {"path": f"/{n}/{'x' * 900}"}, "sticky": "default"} for n in range(5000)]
    env["TUTTI_CA_FILE"] = str(certificate)
    api.cli("apply", "--no-wait", "-t", "shop", "-f", "-", env=env,
            input=json.dumps({"services": [service("big", protocol="http", rules=rules)]}))
    shown = json.loads(api.cli("get", "service", "shop/big", "-o", "json", env=env).stdout)
    assert [rule["match"] for rule in shown["rules"]] == [rule["match"] for rule in rules]
    session = api.session("mux-2", "10.9.0.2", env["TUTTI_TOKEN"], context.wrap_socket(
        api.connect(tcp=True), server_hostname="127.0.0.1"))
    assert session.until("commit") and session.answers()
    api.ok("DELETE", "/v1/tokens/me")
    assert not session.answers()


def test_a_stalled_tls_handshake_lets_the_controller_sleep(lab):
    certificate, key = lab.certificate("site")
    api = lab.controller("--tls-cert", certificate, "--tls-key", key)

    def naps():
        status = Path(f"/proc/{api.process.pid}/status").read_text()
        return int(re.search(r"\nvoluntary_ctxt_switches:\s+(\d+)", status)[1])

    with api.connect(tcp=True) as stalled:
        stalled.send(b"\x16")
        before = naps()
        wait_for(lambda: naps() > before + 10, "the controller to sleep", timeout=5)


def test_tokens_do_not_cross_a_network_in_the_clear_by_default(tmp_path):
    done = run(BIN / "tutti-controller", "--listen", "192.0.2.1:9480", "--socket", "none",
               "--store", tmp_path / "db", check=False)
    assert done.returncode == 2 and "--tls-cert" in done.stderr
    assert not (tmp_path / "db").exists()
