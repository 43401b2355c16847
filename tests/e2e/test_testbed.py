"""The testbed's own promises."""

import errno
import json
import os
import re
import signal
import socket
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from testbed import system
from testbed.network import directory

from harness import BIN, ROOT, wait_for
from harness.common import run


def machine_network():
    """Everything about the machine's own namespace that a testbed might disturb."""
    commands = ("ip -brief link", "ip route show table all", "ip rule", "nft list tables",
                "sysctl net.core.rmem_max net.core.netdev_max_backlog net.ipv4.tcp_rmem "
                "net.ipv4.ip_forward net.ipv4.neigh.default.gc_thresh3")
    return [re.sub(r"expires \d+", "", run(*command.split()).stdout) for command in commands]


@pytest.fixture
def small():
    """Runs `tutti testbed` on a second testbed, beside the session's."""
    name = f"small-{os.getpid()}"

    def command(*words, **options):
        return run(BIN / "tutti", "testbed", *words, start_new_session=True,
                   env=os.environ | {"TUTTI_TESTBED": name}, **options)

    command.name, command.home = name, directory(name)
    yield command
    command("down")


def test_nodes_have_the_documented_names_and_addresses(tb):
    nodes = {node["name"]: node for node in json.loads(tb.cli("testbed", "nodes").stdout)}
    assert Counter(node["role"] for node in nodes.values()) == {
        "core": 4, "agg": 8, "tor": 8, "host": 16, "smux": 2, "l7": 3, "store": 3, "client": 1,
        "controller": 1}
    assert [nodes["host-1-0-0"][key] for key in ("address", "address6", "rack")] == [
        "10.1.0.2", "fd00:10:1::2", "tor-1-0"]
    assert nodes["smux-0"]["rack"].split("-")[1] != nodes["smux-1"]["rack"].split("-")[1]


def test_exec_has_the_callers_files_streams_and_status(tb):
    (tb.files / "here").write_text("file ")
    done = tb["host-0-0-0"].run("sh", "-c", "cat here -; ls /sys/class/net >&2; exit 7",
                                input="input", cwd=tb.files, check=False)
    assert (done.returncode, done.stdout) == (7, "file input")
    assert done.stderr.split() == ["eth0", "lo", "mgmt"]
    assert tb.client.run("no-such-program", check=False).returncode == 127


@pytest.mark.parametrize("words, complaint", [
    (["exec", "host-9-9-9", "--", "true"], "no node is named host-9-9-9"),
    (["exec", "../x", "--", "true"], "no node is named"),
    (["fail", "nobody"], "no node is named nobody"),
    (["restart", "host-0-0-0", "bird"], "has no daemon bird"),
    (["up", "--k", "3"], "invalid choice"),
    (["set", "--mtu", "900"], "from 1500 to 3000"),
])
def test_wrong_usage_is_explained(tb, words, complaint):
    done = tb.cli("testbed", *words, check=False)
    assert done.returncode == 2 and complaint in done.stderr


def test_the_loopback_url_needs_the_token(tb):
    def get(headers):
        with urlopen(Request(f"{tb.url}/v1/nodes", None, headers)) as reply:
            return json.load(reply)

    assert tb.url.startswith("http://127.0.0.1:")
    assert len(get({"Authorization": f"Bearer {tb.token}"})["items"]) == 41
    with pytest.raises(HTTPError, match="401"):
        get({})


def test_flows_from_outside_use_every_core(tb, family):
    server = tb.echo("host-3-0-1")

    def forwarded(core):
        return json.loads(core.run("ip", "-s", "-j", "link", "show", "client-0").stdout)[0][
            "stats64"]["rx"]["bytes"]

    before = {core: forwarded(core) for core in tb.of_role("core")}
    report = tb.traffic(f"tcp:{server.endpoint(family)}", connections=200, size=8000).stop()
    assert report["broken"] == report["failed"] == 0
    assert all(forwarded(core) - start > 200 * 8000 / 10 for core, start in before.items())


def test_the_traffic_tool_sees_connections_break(tb):
    server = tb.echo()
    traffic = tb.traffic(f"tcp:{server.endpoint()}", f"udp:{server.endpoint()}", connections=10)
    server.stop()
    assert traffic.stop()["broken"] == 10


def test_bfd_holds_while_the_machine_is_saturated(tb):
    server = tb.nginx("host-3-0-1")
    tb.random_file("large", 1 << 20)
    for _ in range(4 * os.cpu_count()):
        tb.client.spawn("timeout", "5", "sha256sum", "/dev/zero")
    loads = [tb.client.spawn("wrk", "-t2", "-c100", "-d3s", f"http://{server.endpoint()}/{path}",
                             stdout=subprocess.DEVNULL) for path in ("", "large")]
    assert [load.wait() for load in loads] == [0, 0]
    assert not [node for node in tb.switches if "to Down" in node.log("bird")]


def test_failure_is_silent_and_the_start_after_it_cold(tb):
    host, tor = tb["host-2-0-1"], tb["tor-2-0"]
    server = tb.echo(host)
    connection = tb.client.connect(host.address, server.port)
    assert connection.recv(100)
    host.run("ip", "route", "add", "blackhole", "198.51.100.0/24")
    agent = host.pid()

    tb.cli("testbed", "fail", host)
    assert server.process.wait(5) == -signal.SIGKILL and not system.start_time(agent)
    assert tor.run("cat", f"/sys/class/net/{host}/carrier").stdout == "1\n"
    connection.settimeout(0.2)
    with pytest.raises(TimeoutError):  # Neither a FIN nor a reset got out.
        connection.recv(1)
    assert "has failed" in host.run("true", check=False).stderr

    tb.cli("testbed", "restore", host)
    assert "198.51.100.0" not in host.run("ip", "route").stdout
    connection.settimeout(10)
    connection.send(b"anyone?")
    with pytest.raises(ConnectionResetError):
        connection.recv(1)


def test_a_failed_server_answers_nothing_from_bpf(tb):
    service = tb.service([tb.echo("host-2-0-1")])
    tb["host-2-0-1"].fail()
    wait_for(lambda: all(smux.metric("tutti_smux_unreachable_hosts") for smux in tb.smuxes))
    wait_for(lambda: service.status()["backends"][0]["state"] == "down")


def test_bfd_finds_a_dead_switch_and_no_other_agent_is_cut_off(tb):
    def next_hops():
        return tb["tor-0-0"].run("ip", "route", "show", "10.3.0.0/24").stdout

    assert "agg-0-0" in next_hops()
    tb["agg-0-0"].fail()
    wait_for(lambda: "agg-0-0" not in next_hops(), "the route to go")
    assert "to Down" in tb["tor-0-0"].log("bird")
    tb["tor-1-0"].fail()
    tb.service([tb.echo("host-0-0-0")])
    assert tb.get("nodes", "host-1-0-0")["state"] == "up"
    tb.cli("testbed", "restore", "agg-0-0")  # It does not wait for what is still down.
    wait_for(lambda: "agg-0-0" in next_hops(), "the route to return")


def test_options_change_in_place(tb):
    def fits(size):
        return not tb["host-0-0-0"].run("ping", "-c1", "-W1", "-Mdo", f"-s{size - 28}", "10.3.1.2",
                                        check=False).returncode

    assert fits(1500) and not fits(1501)
    tb.cli("testbed", "set", "--mtu=1600", "--tunnel=ipv6", "--bfd-ms=80", "--link-mbps=500")
    tb.network = tb.network.attach(tb.network.name)
    assert fits(1600)
    assert [tb.api("GET", "/v1/site")[key] for key in ("mtu", "tunnel")] == [1600, "ipv6"]
    assert "rate 500Mbit" in tb["core-0"].run("tc", "class", "show", "dev", "agg-0-0").stdout
    wait_for(lambda: "0.080" in tb["core-0"].run("birdc", "show", "bfd", "sessions").stdout)
    assert tb.service([tb.echo()]).greet().client == tb.client.address


def test_convergence_waits_for_an_agent_that_the_controller_still_takes_for_up(tb):
    host = tb["host-0-0-0"]
    host.partition()
    host.restart()
    assert str(host) in tb.network.unsettled()
    host.partition(False)
    tb.converge()
    assert host.metric("tutti_agent_generation")


def test_a_guest_is_routed_through_its_host(tb, family):
    guest = tb["host-1-0-1"].guest()
    server = tb.echo(guest)
    assert guest.name in tb.client.connect(guest.ip(family), server.port).recv(100).decode()


def test_it_is_sealed_off_and_down_cleans_up_after_a_crash(small):
    before = machine_network()
    small("up", "--k", "2")
    assert machine_network() == before
    assert "exists already" in small("up", check=False).stderr

    # Every link of every namespace ends in another namespace of this testbed.
    networks = list(small.home.glob("*/netns"))
    ends = Counter()
    for network in networks:
        with system.inside(network):
            links = json.loads(run("ip", "-j", "link", "show", "type", "veth").stdout)
        ends.update(tuple(sorted((link["ifindex"], link["link_index"]))) for link in links)
    assert ends and all(count % 2 == 0 for count in ends.values())
    with system.inside(small.home / "client-0/netns"), socket.socket() as outward:
        assert outward.connect_ex(("198.51.100.1", 80)) == errno.ENETUNREACH

    small("exec", "host-0-0-0", "--", "setsid", "--fork", "sleep", "100",
          stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    pids = system.processes_in(networks)
    system.end_processes(pids[:len(pids) // 2])
    for lost in (small.home / "testbed.json", *small.home.glob("*/*.pid")):
        lost.unlink()
    small("down")
    assert not any(map(system.start_time, pids))
    assert not small.home.exists() and small.name not in Path("/proc/mounts").read_text()
    assert machine_network() == before


def test_down_cleans_up_after_up_was_killed(small):
    up = subprocess.Popen([BIN / "tutti", "testbed", "up", "--k", "2"], stderr=subprocess.DEVNULL,
                          env=os.environ | {"TUTTI_TESTBED": small.name})
    wait_for(lambda: list(small.home.glob("*/bird.pid")), "BIRD to start")
    up.kill()
    up.wait()
    small("down")

    def survivors():
        for path in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if f"TUTTI_TESTBED={small.name}\0".encode() in path.read_bytes():
                    yield path

    wait_for(lambda: not list(survivors()), "its processes to end", timeout=3)
    assert not small.home.exists()


def test_shell_completion(tb):
    def complete(line):
        script = """source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                    _tutti "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}" """
        return run("bash", "-c", script, "bash", ROOT / "deploy/completion/tutti.bash",
                   BIN / "tutti", *line.split(" ")).stdout.split()

    service = tb.service([tb.echo()])
    assert complete("d") == ["delete", "doctor", "drain"]
    assert complete("doctor c") == ["controller"]
    assert complete("apply --dry") == ["--dry-run"]
    assert complete("migrate ") == complete("delete service ") == [service.name]
    assert complete("migrate x --to co") == [f"core-{n}" for n in range(4)]
    assert complete("drain smux") == complete("testbed fail smux") == ["smux-0", "smux-1"]
    assert complete("testbed re") == ["restart", "restore"]
    assert complete("testbed up --con") == ["--controllers"]
