"""Dispatch by load: the hunt, and the capacity that hosts report."""

from collections import Counter

from harness import wait_for
from harness.service import read_greeting


def open_connections(service, count):
    """Leaves them open, and says how many each backend got."""
    return Counter(read_greeting(service.connect()).backend for _ in range(count))


def publish(server, load):
    server.node.run("tee", f"/run/tutti/host/load/{server.endpoint()}", input=f"{load}\n")
    wait_for(lambda: server.node.metric("tutti_host_published_load",
                                        backend=server.endpoint()) == load, "the load to be read")


def test_a_busy_backend_passes_new_connections_on(tb, mux):
    busy, idle = tb.echoes(2)
    service = tb.service([busy], via=mux, dispatch="hunt", hunt={"threshold": 5})
    assert open_connections(service, 5) == {busy.name: 5}
    service.update(backends=[busy, idle])
    for _ in range(20):
        assert service.greet().backend == idle.name
        wait_for(lambda: not idle.node.metric("tutti_host_connections", service=service.name),
                 "the connection to end", interval=0.001)

    # When both are busy, the second choice must accept.
    assert open_connections(service, 60).keys() == {busy.name, idle.name}


def test_a_dead_application_is_passed_over_before_any_check_notices(tb, mux):
    dead, live = tb.echoes(2)
    service = tb.service([dead, live], via=mux, dispatch="hunt", hunt={"threshold": 100},
                         health={"type": "none"})
    dead.stop()
    assert service.spread(40) == {live.name: 40}


def test_on_an_ipv6_fabric_the_hunt_uses_up_its_segments(tb):
    tb.set(tunnel="ipv6")
    dead, live = tb.echoes(2)
    service = tb.service([dead, live], dispatch="hunt", hunt={"threshold": 100},
                         health={"type": "none"})
    dead.stop()
    with live.node.capture("eth0", "ip6") as pcap:
        assert {service.greet().backend for _ in range(30)} == {live.name}
    assert live.node.run("tshark", "-r", pcap, "-Y",
                         f"ipv6.src == {dead.node.address6} && ipv6.routing.type == 4 && "
                         "ipv6.routing.segleft == 0 && tcp.flags.syn == 1 && !_ws.malformed").stdout


def test_the_hunt_follows_a_published_load(tb, mux):
    first, second = tb.echoes(2)
    service = tb.service([first, second], via=mux, dispatch="hunt", hunt={"threshold": 10},
                         load="published")
    for busy, idle in ((first, second), (second, first)):
        publish(busy, 10)
        publish(idle, 9)
        assert service.spread(30) == {idle.name: 30}


def test_adaptive_dispatch_follows_spare_capacity(tb, mux):
    full, free = tb.echoes(2)
    service = tb.service([full.backend(capacity=20)], via=mux, dispatch="adaptive",
                         adaptive={"interval_ms": 100})
    open_connections(service, 20)
    service.update(backends=[full.backend(capacity=20), free.backend(capacity=20)])
    wait_for(lambda: service.spread(20) == {free.name: 20}, "the full backend to be spared")
