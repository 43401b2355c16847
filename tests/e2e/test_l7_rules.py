"""Rules at work, and changes of policy and of scale under traffic (Yoda, 4.6.3 and 4.6.4)."""

from harness import wait_for, web

MEGABYTE = 1 << 20


def assert_shares(service, weights, requests):
    """Within five standard deviations."""
    counts = web.spread(service, requests)
    assert set(counts) == {server.name for server in weights}
    for server, weight in weights.items():
        share = weight / sum(weights.values())
        allowance = 5 * (requests * share * (1 - share)) ** 0.5
        assert abs(counts[server.name] - requests * share) <= allowance, counts


def serving(service):
    return {member["host"] for member in service.status()["instances"] if member["buckets"]}


def test_each_request_of_a_connection_is_routed_on_its_own(tb):
    matches = {
        "path": {"path": "*.jpg"},
        "host": {"host": "*.shop.example"},
        "method": {"method": "HEAD"},
        "header": {"header": {"Accept-Language": "de*"}},
        "cookie": {"cookie": "beta=on"},
        "source": {"source": ["10.3.0.0/24"]},
        "rest": {},
    }
    rules = [{"priority": -n, "match": match, "split": {group: 1}}
             for n, (group, match) in enumerate(matches.items())]
    service = web.http_service(tb, [tb.nginx(name=group).backend(group=group) for group in matches],
                               rules=rules[::-1])

    connection = web.connect(service)
    for expected, request in [
        ("rest", {}),
        ("path", {"path": "/a.jpg?size=2", "Host": "www.shop.example"}),
        ("host", {"path": "/?a.jpg", "Host": "WWW.shop.example:80"}),
        ("method", {"method": "HEAD", "Cookie": "beta=on"}),
        ("header", {"accept-language": "de-CH"}),
        ("cookie", {"Cookie": "a=b; beta=on"}),
        ("rest", {"Cookie": "beta=off"}),
    ]:
        assert web.ask(connection, **request).backend == expected
    assert web.ask_once(service, node=tb["host-3-0-1"]).backend == "source"


def test_backups_and_lower_rules_stand_in_for_dead_servers(tb):
    servers = [tb.nginx(name=group) for group in ("primary", "backup", "last")]
    service = web.http_service(
        tb, [server.backend(group=server.name) for server in servers], health={"interval_ms": 100},
        rules=[{"priority": 1, "split": {"primary": 1}, "backup": "backup"},
               {"split": {"last": 1}}])

    # No waiting for the health check: a refused connect tries the next.
    for server in servers:
        assert set(web.spread(service, 10)) == {server.name}
        server.stop()
    assert web.ask_once(service).status == 503

    web.wait_for_backends(service, down=3)
    servers[0].start()
    wait_for(lambda: set(web.spread(service, 10)) == {"primary"}, "the primary to take over")


def test_a_session_reaches_one_server_through_every_instance(tb):
    servers = [tb.nginx() for _ in range(3)]
    service = web.http_service(tb, servers, instances=3,
                               rules=[{"match": {"cookie": "sid"}, "sticky": "default"}])
    before = [node.metric("tutti_l7_requests_total") for node in tb.l7s]

    def homes():
        found = [web.spread(service, 3, Cookie=f"sid={session}") for session in range(50)]
        assert all(len(backends) == 1 for backends in found)
        return [next(iter(backends)) for backends in found]

    first = homes()
    assert set(first) == {server.name for server in servers}
    assert all(node.metric("tutti_l7_requests_total") > n for node, n in zip(tb.l7s, before))

    service.update(backends=servers[1:])
    assert all((old == new) == (old != servers[0].name) for old, new in zip(first, homes()))


def test_the_least_loaded_server_gets_the_next_connection(tb):
    busy, idle = tb.nginx(), tb.nginx()
    tb.site(planner={"paused": False})
    service = web.http_service(tb, [busy], instances=1, rules=[{"least_loaded": "default"}])
    wait_for(lambda: len(serving(service)) == 1, "one instance to see all the load")
    web.wait_for_backends(service)
    assert {web.ask(web.connect(service)).backend for _ in range(10)} == {busy.name}

    service.update(backends=[busy, idle])
    web.wait_for_backends(service)
    chosen = [web.ask(web.connect(service)).backend for _ in range(20)]
    assert chosen[:10] == [idle.name] * 10
    assert chosen[10:].count(idle.name) == 5


def test_a_rule_change_leaves_requests_in_progress_alone(tb):
    old, new = tb.nginx(name="old"), tb.nginx(name="new")
    service = web.http_service(tb, [old.backend(group="old"), new.backend(group="new")],
                               rules=[{"split": {"old": 1}}])
    download = web.Download(service, tb.random_file("large", 16 * MEGABYTE))
    upload = web.connect(service)
    upload.putrequest("PUT", "/upload")
    upload.putheader("Content-Length", 6)
    upload.endheaders(b"abc")
    wait_for(lambda: old.node.run("ss", "-Htn", "dst", service.vip).stdout.count("ESTAB") == 2,
             "the upload to reach its server")

    service.update(rules=[{"split": {"new": 1}}])
    upload.send(b"def")
    response = upload.getresponse()
    assert (response.status, response.getheader("X-Backend")) == (201, "old")
    assert (tb.files / "upload").read_bytes() == b"abcdef"
    download.finish()
    assert web.ask(download.connection).backend == "new"


def test_a_server_is_replaced_under_traffic(tb):
    """Three equal servers; a fourth joins; the first leaves; the weights become 1:1:2."""
    one, two, three, four = (tb.nginx() for _ in range(4))
    service = web.http_service(tb, [one])
    download = web.Download(service, tb.random_file("large", 16 * MEGABYTE))
    visitors = web.Visitors(service, tb.random_file("small", 2000), pause=0.05)

    for weights in ({one: 1, two: 1, three: 1}, {one: 1, two: 1, three: 1, four: 1},
                    {two: 1, three: 1, four: 1}, {two: 1, three: 1, four: 2}):
        service.update(backends=[server.backend(weight=n) for server, n in weights.items()])
        web.wait_for_backends(service)
        assert_shares(service, weights, 1000 if 2 in weights.values() else 200)
        assert visitors.go_round() <= {server.name for server in weights}
    download.finish()


def test_instances_are_added_as_traffic_grows(tb):
    tb.site(l7={"instance_mbps": 20, "min_instances": 2},
            planner={"paused": False, "interval_s": 1})
    service = web.http_service(tb, [tb.nginx(), tb.nginx()])
    visitors = web.Visitors(service, tb.random_file("small", 200), connections=40, pause=0.1)
    download = web.Download(service, tb.random_file("large", 16 * MEGABYTE))
    wait_for(lambda: len(serving(service)) == 2, "the third instance to be spare")
    spare, = (node for node in tb.l7s if node.name not in serving(service))
    before = spare.metric("tutti_l7_requests_total")

    crowd = web.Visitors(service, tb.random_file("medium", 100_000), connections=10, pause=0.2)
    wait_for(lambda: len(serving(service)) == 3, "the spare instance to be brought in", timeout=30)
    web.spread(service, 50)
    assert spare.metric("tutti_l7_requests_total") > before
    crowd.go_round()
    visitors.go_round()
    download.finish()
