"""The SMux's daemon and its options. Clients in its own rack always reach smux-0."""

import json
import os
import signal
import socket
import struct
import time

import pytest

from harness import BIN, wait_for
from harness.service import read_greeting


@pytest.fixture
def smux(tb):
    return tb["smux-0"]


@pytest.fixture
def neighbour(tb):
    return tb["host-1-1-0"]


def announced(smux):
    """Without host routes, which linger for a while after a migration."""
    return [route for route in smux.run("ip", "route", "show", "table", "7470").stdout.splitlines()
            if "/" in route]


def problem(tb, node):
    return tb.get("nodes", node.name).get("problem") or ""


def start_afresh(tb, smux, *flags):
    """With new maps, which other sizes need; and the same again when the test ends."""
    def restart(*own):
        smux.stop()
        smux.run("rm", "-r", "/sys/fs/bpf/tutti/smux/v1")
        smux.start(flags=own)

    tb.defer(restart)
    restart(*flags)
    smux.flagged.clear()
    wait_for(lambda: smux.metric("tutti_agent_generation"), "its tables")


def assert_alive(flows):
    for flow in flows:
        flow.send(b"?")
    for flow in flows:
        assert flow.recv(1) == b"?"


def test_restarts_and_an_upgrade_lose_no_packet_and_no_route(tb, smux, neighbour):
    service = tb.service(tb.echoes(2), protocol="udp")
    routes = announced(smux)
    probe = tb.probe(service, node=neighbour)

    def forwarded(at_least):
        return smux.metric("tutti_smux_packets_total", service=service.name) >= at_least

    for kill in (False, True):
        smux.restart(kill=kill)
        wait_for(lambda: forwarded(50), "packets")
        assert announced(smux) == routes

    # What a release with another layout finds: no maps of its own version.
    smux.stop()
    smux.run("mv", "/sys/fs/bpf/tutti/smux/v1", "/sys/fs/bpf/tutti/smux/v0")
    smux.start()
    wait_for(lambda: forwarded(50), "packets through the new maps")
    assert probe.stop()["lost"] == 0
    assert announced(smux) == routes
    assert smux.run("ls", "/sys/fs/bpf/tutti/smux").stdout.split() == ["link-eth0", "v1"]
    assert "Down" not in smux.log("bird")


def test_the_routes_go_and_return_with_the_program(tb, smux, neighbour):
    service = tb.service([tb.echo()])
    routes = announced(smux)
    pins = "/sys/fs/bpf/tutti/smux"
    program = json.loads(smux.run("bpftool", "-j", "link", "show", "pinned",
                                  f"{pins}/link-eth0").stdout)["prog_id"]

    # The hook is taken from it while it sleeps, or it would simply attach its program again.
    os.kill(smux.pid(), signal.SIGSTOP)
    tb.defer(os.kill, smux.pid(), signal.SIGCONT)
    smux.run("bpftool", "link", "detach", "pinned", f"{pins}/link-eth0")
    smux.run("bpftool", "net", "attach", "xdpdrv", "id", program, "dev", "eth0")
    try:
        os.kill(smux.pid(), signal.SIGCONT)
        wait_for(lambda: not announced(smux), "the withdrawal")
        wait_for(lambda: "eth0" in problem(tb, smux), "the problem")
        tb.await_muxes(service.vip, "smux-1")
        assert service.greet(neighbour)
        assert smux.metric("tutti_smux_packets_total", service=service.name) == 0
    finally:
        smux.run("bpftool", "net", "detach", "xdpdrv", "dev", "eth0")
    wait_for(lambda: announced(smux) == routes, "the routes")


def test_a_drained_smux_announces_nothing(tb, smux):
    tb.cli("drain", smux.name)
    wait_for(lambda: not announced(smux), "the withdrawal")


def test_generic_mode_forwards_with_gro_on_and_offloads_at_the_client(tb, smux, neighbour):
    service = tb.service([tb.nginx()])
    original = tb.random_file("original", 2_000_000)
    assert "tcp-segmentation-offload: on" in neighbour.run("ethtool", "-k", "eth0").stdout
    smux.run("ethtool", "-K", "eth0", "gro", "on")
    tb.defer(smux.run, "ethtool", "-K", "eth0", "gro", "off")
    for mode in ("generic", "native"):
        smux.restart(flags=[f"--xdp={mode}"])
        assert smux.metric("tutti_smux_xdp_info", mode=mode)
        before = smux.metric("tutti_smux_bytes_total", service=service.name)
        neighbour.run("curl", "-fsS", "-m", "10", "-T", original, f"{service.url}/{mode}")
        assert (tb.files / mode).read_bytes() == original.read_bytes()
        assert smux.metric("tutti_smux_bytes_total", service=service.name) > before + 2_000_000


def test_a_wrong_offload_is_named_at_start_and_by_the_doctor(tb, smux):
    doctor = (BIN / "tutti", "doctor", "smux", "--interface=eth0", "-o", "json")
    remedy = "ethtool -K smux-0 tx off"
    assert {finding["result"] for finding in json.loads(smux.run(*doctor).stdout)} == {"ok"}

    tb.defer(tb["tor-1-1"].run, *remedy.split())
    tb["tor-1-1"].run("ethtool", "-K", "smux-0", "tx", "on")
    examined = smux.run(*doctor, check=False)
    assert examined.returncode == 1
    assert [f["remedy"] for f in json.loads(examined.stdout) if f["remedy"]] == [remedy]
    smux.restart()
    wait_for(lambda: remedy in problem(tb, smux), "the problem")
    assert remedy in smux.log()

    tb["tor-1-1"].run(*remedy.split())
    wait_for(lambda: not problem(tb, smux), "the problem to go")


def test_the_doctor_examines_every_role(tb):
    for name, role in (("tor-0-0", "switch"), ("host-0-0-0", "host"), ("l7-0", "l7"),
                       ("controller-0", "controller")):
        assert "failure" not in tb[name].run(BIN / "tutti", "doctor", role).stdout
    tb["tor-0-0"].sysctl("net.ipv4.conf.all.rp_filter", 1)
    for name, words, remedy in (("tor-0-0", ["switch"], "net.ipv4.conf.all.rp_filter=2"),
                                ("host-0-0-0", ["smux"], "systemctl restart bird"),
                                ("host-0-0-0", ["host", "--mtu=9000"], "set eth0 mtu 9000")):
        examined = tb[name].run(BIN / "tutti", "doctor", *words, check=False)
        assert examined.returncode == 1 and remedy in examined.stdout


def test_a_backend_on_the_smux_machine_gets_its_share(tb, smux, neighbour):
    words = [word for word in neighbour.machine.daemon("agent").argv
             if not word.startswith(("--address", "--guest"))]
    words[words.index(neighbour.name)] = "beside-smux"
    token = tb.api("POST", "/v1/tokens", {"name": "beside-smux", "role": "node",
                                          "node": "beside-smux"})
    words[words.index("--token-file") + 1] = tb.files / "token"
    (tb.files / "token").write_text(token["token"])
    tb.defer(tb.api, "DELETE", "/v1/tokens/beside-smux")
    tb.defer(wait_for, lambda: not tb.cli("delete", "node", "beside-smux", check=False).returncode)
    tb.defer(smux.run, "tc", "qdisc", "del", "dev", "eth0", "clsact")
    tb.defer(smux.run, "rm", "-r", "/sys/fs/bpf/tutti/host", "/run/tutti/host")
    smux.spawn(*words, f"--address={smux.address}", f"--address={smux.address6}")
    wait_for(lambda: any(node["name"] == "beside-smux" for node in tb.get("nodes")), "the agent")

    here, there = tb.echo(smux), tb.echo()
    for via in ("smux", "agg-2-0"):
        assert 60 < tb.service([here, there], via=via).spread(200, neighbour)[here.name] < 140
    flow = tb.service([here], protocol="udp").connect(neighbour)
    flow.send(bytes(4000))
    assert flow.recv(5000).endswith(bytes(4000))


def test_a_stalled_smux_calls_no_host_dead_and_a_cut_host_is_found(tb, smux):
    server = tb.echo("host-0-0-0")
    tb.service([server])
    tb.defer(os.kill, smux.pid(), signal.SIGCONT)
    os.kill(smux.pid(), signal.SIGSTOP)
    time.sleep(0.9)  # The stall: longer than three rounds of probes.
    os.kill(smux.pid(), signal.SIGCONT)
    assert smux.metric("tutti_smux_unreachable_hosts") == 0
    assert "does not answer" not in smux.log()

    mend = tb["tor-0-0"].nft("ip", "chain c { type filter hook forward priority 0\n"
                                   f"ip daddr {server.node.address} udp dport 4789 drop\n}}")
    wait_for(lambda: smux.metric("tutti_smux_unreachable_hosts") == 1, "the verdict")
    mend()
    wait_for(lambda: smux.metric("tutti_smux_unreachable_hosts") == 0, "the recovery")


@pytest.mark.parametrize("flag, event", [("--digest-bits=1", "collision"),
                                         ("--digest-bits=18", "overflow")])
def test_collisions_and_a_full_table_misdeliver_nothing(tb, smux, neighbour, flag, event):
    """Relay is off while there is room, so that only the table keeps those connections."""
    start_afresh(tb, smux, "--connections=1", flag)
    tb.site(relay=False)
    a, b, c = tb.echoes(3)
    service = tb.service([a, b], remember=True)

    def open_flows(count):
        flows = [service.connect(neighbour) for _ in range(count)]
        backends = {read_greeting(flow).backend for flow in flows}
        assert_alive(flows)
        return flows, backends

    kept, backends = open_flows(250)
    assert backends == {a.name, b.name}
    service.update(backends=[a.backend(weight=0), b.backend(weight=0), c])
    assert_alive(kept)
    tb.site(relay=True)
    open_flows(100)
    assert_alive(kept)
    assert smux.metric("tutti_smux_events_total", event=event) > 200
    assert smux.metric("tutti_smux_events_total", event="not_remembered")


def test_a_new_mux_learns_connections_from_the_hosts(tb, smux, neighbour):
    a, b = tb.echoes(2)
    service = tb.service([a], remember=True)
    flows = [service.connect(neighbour) for _ in range(20)]
    assert {read_greeting(flow).backend for flow in flows} == {a.name}
    service.update(backends=[a.backend(weight=0), b])
    start_afresh(tb, smux)

    def crosses_no_relay():
        with b.node.capture("eth0", f"udp port 4789 and src {smux.address} and udp[17] == 0") as f:
            assert_alive(flows)
        return f.stat().st_size <= 24  # Only the file's header.

    assert not crosses_no_relay()
    wait_for(crosses_no_relay, "the mux to learn")
    assert smux.metric("tutti_smux_events_total", event="learn") >= len(flows)


def test_agentless_backends_are_served_checked_and_remembered(tb, neighbour):
    vip, port = tb.vip(), tb.port()
    servers = []
    for node in (tb["store-1"], tb["store-2"]):
        tb.defer(node.run, "ip", "link", "delete", "vip0")
        node.run("ip", "link", "add", "vip0", "address", "02:00:ff:ff:ff:ff", "up", "type", "vxlan",
                 "id", 7632244, "dstport", 4789, "nolearning")
        node.run("ip", "address", "add", f"{vip}/32", "dev", "vip0")
        servers.append(tb.nginx(node, port))
    a, b = servers
    service = tb.service([s.backend(agent=False) for s in servers], vip=vip, port=port,
                         remember=True, health={"interval_ms": 40})

    def served_by(flow):
        flow.sendall(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")
        name, client, _ = flow.recv(1000).splitlines()[-1].decode().split()
        assert client == neighbour.address
        return name

    def new_flows():
        return {flow: served_by(flow) for flow in (service.connect(neighbour) for _ in range(30))}

    old = new_flows()
    assert set(old.values()) == {a.name, b.name}
    for leaving in ([a.backend(agent=False, weight=0)], []):
        service.update(backends=[*leaving, b.backend(agent=False)])
        assert set(new_flows().values()) == {b.name}
        assert {flow: served_by(flow) for flow in old} == old

    service.update(backends=[s.backend(agent=False) for s in servers])
    b.stop()

    def all_go_to_a():
        try:
            return set(new_flows().values()) == {a.name}
        except ConnectionRefusedError:
            return False

    wait_for(all_go_to_a, "the health check")


def test_a_flooded_service_is_held_to_its_limit_and_its_neighbour_loses_nothing(tb, mux):
    host, port, mbps, size = tb["host-0-0-0"], tb.port(), 8, 1400
    sink = host.socket(4, socket.SOCK_DGRAM)
    sink.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE: room for all that passes.
    sink.setsockopt(socket.SOL_SOCKET, 29, 1)  # SO_TIMESTAMP
    sink.bind((host.address, port))
    limited = tb.service([{"address": host.address, "port": port}], via=mux, protocol="udp",
                         rate_limit={"mbps": mbps})
    probe = tb.probe(tb.service([tb.echo(host)], via=mux, protocol="udp"))
    flow = limited.connect()
    start, per_second = time.monotonic(), 4 * mbps * 125_000 // size
    for n in range(2 * per_second):
        time.sleep(max(0, start + n / per_second - time.monotonic()))
        flow.send(bytes(size - 28))
    assert probe.stop()["lost"] == 0

    times = []
    sink.setblocking(False)
    with pytest.raises(BlockingIOError):
        while True:
            seconds, micros = struct.unpack("qq", sink.recvmsg(size, 100)[1][0][2])
            times.append(seconds + micros / 1e6)
    steady = [t for t in times if t > times[0] + 0.5]
    assert len(steady) * size * 8 / 1e6 / (steady[-1] - steady[0]) == pytest.approx(mbps, rel=0.05)
