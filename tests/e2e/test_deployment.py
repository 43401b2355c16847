"""The package, `make install` and the deployment guide, on machines that boot systemd."""

import http.client
import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from testbed import system

from harness import BIN, ROOT, wait_for
from harness.common import run
from harness.site import Site

SERVERS = {"ctl": "10.0.0.5", "smux1": "10.0.0.11", "smux2": "10.0.0.12", "web1": "10.0.0.21",
           "web2": "10.0.0.22", "edge1": "10.0.0.31", "edge2": "10.0.0.32"}
PROGRAMS = ["tutti", "tutti-controller", "tutti-smux", "tutti-host-agent", "tutti-switch-agent",
            "tutti-l7"]
WEB, SITE = "198.18.0.10", "198.18.0.11"


def make(*words):
    run("make", "-C", ROOT, f"-j{os.cpu_count()}", *words, timeout=600)


@pytest.fixture(scope="module")
def package():
    make("deb")
    return max((ROOT / "build").glob("tutti_*.deb"), key=os.path.getmtime)


def guide():
    """{heading: [(machines, script)]}"""
    sections = re.split(r"^## (.*)\n", (ROOT / "docs/deployment.md").read_text(), flags=re.M)[1:]
    return {heading: [(re.match(r"# On (.*):\n", block)[1].split(", "), block)
                      for block in re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S)]
            for heading, text in zip(sections[::2], sections[1::2])}


class Follower:
    def __init__(self, site):
        self.site, self.machines, self.left = site, site.machines, guide()

    def follow(self, heading):
        """Runs the next section of the guide, and returns what its last block printed."""
        assert heading == next(iter(self.left))
        for names, script in self.left.pop(heading):
            with ThreadPoolExecutor(2) as pool:
                outputs = list(pool.map(lambda name: self.machines[name].shell(script), names))
        return outputs[-1]

    def get(self, *words):
        return json.loads(self.machines["ctl"].shell(f"tutti get {' '.join(words)} -o json"))

    def nodes_up(self):
        return {node["name"] for node in self.get("nodes") if node["state"] == "up"}

    def is_settled(self):
        """Every agent has a session, and the tables that follow from that."""
        return (all(node["state"] == "up" and node["generation"] for node in self.get("nodes"))
                and all(service["status"]["ready"] for service in self.get("services")))

    def answers(self, vip):
        """Who answers 40 new connections."""
        return set(self.machines["client"].shell(
            f"curl -sSf -m 10 -H 'Connection: close' '{vip}/?[1-40]'").split())

    def daemons(self):
        return {name: machine.shell("pgrep ^tutti- || true").strip()
                for name, machine in self.machines.items() if name != "client"}

    def journal(self, priority):
        return "".join(machine.shell(f"journalctl -q -p {priority} -u 'tutti-*'", check=False)
                       for machine in self.machines.values())


@pytest.fixture
def site(package, keeper, tmp_path):
    keeper.release()
    shutil.copy(package, tmp_path)
    with Site() as site:
        site.build(tmp_path, "tor1", SERVERS, "client")
        follower = Follower(site)
        yield follower
        print(follower.journal("warning"))  # Shown if the test has failed.
        print(site.machines["ctl"].shell("tutti get nodes; tutti get events", check=False))


@pytest.mark.time_limit(600)
def test_the_deployment_guide_works_as_written(site):
    site.follow("Install")
    assert not any(site.daemons().values())
    site.follow("The controller")
    site.follow("Peering with your router")

    assert site.follow("SMuxes, hosts and a first service") in ("web1\n", "web2\n")
    assert site.nodes_up() == {"smux1", "smux2", "web1", "web2"}
    assert site.answers(WEB) == {"web1", "web2"}
    assert "203.0.113.2" in site.machines["web1"].shell("cat /var/log/nginx/access.log")

    site.follow("Adding a switch")
    assert site.get("services", "web")["status"]["mux"] == "tor1"
    assert "dev tutti" in site.machines["tor1"].shell(f"ip route get {WEB}")
    assert site.answers(WEB) == {"web1", "web2"}

    assert site.follow("Adding the L7 tier") == "web1\n"
    assert site.answers(SITE) == {"web2"}
    assert len(site.nodes_up()) == 7

    with system.inside(f"/proc/{site.machines['client'].pid}/ns/net"):
        held = [keep_alive(vip) for vip in (WEB, SITE) for _ in range(20)]
    answered = [ask(connection) for connection in held]
    before = site.daemons()
    site.follow("Upgrading")
    assert all(pid and pid != before[name] for name, pid in site.daemons().items())
    wait_for(site.is_settled, "the new daemons", timeout=30)
    assert [ask(connection) for connection in held] == answered
    assert len(site.nodes_up()) == 7
    assert not site.left
    assert not site.journal("err") and "Failed with result" not in site.journal("warning")


def keep_alive(vip):
    connection = http.client.HTTPConnection(vip, timeout=15)
    connection.auto_open = False
    connection.connect()
    return connection


def ask(connection):
    connection.request("GET", "/")
    return connection.getresponse().read()


def run_demo(program, directory):
    environment = os.environ | {"TUTTI_TESTBED": f"demo-{os.getpid()}"}
    try:
        return run(program, "testbed", "demo", cwd=directory, env=environment, timeout=200).stdout
    finally:
        run(BIN / "tutti", "testbed", "down", env=environment)


def files_below(root):
    """With the differences between a package and a plain installation taken out."""
    return {str(path.relative_to(root)).removeprefix("usr/").removeprefix("local/")
            .removesuffix(".gz") for path in root.rglob("*") if path.is_file()}


@pytest.mark.time_limit(600)
@pytest.mark.parametrize("how", ["package", "make install"])
def test_an_installed_tutti_runs_the_testbed_and_the_example(how, package, keeper, tmp_path):
    keeper.release()
    if how == "package":
        run("dpkg-deb", "--extract", package, tmp_path)
    else:
        make("install", f"DESTDIR={tmp_path}")
    output = run_demo(next(tmp_path.glob("usr/**/bin/tutti")), tmp_path)
    assert re.findall(r"through (\S+):", output) == ["smux", "agg-2-0", "agg-2-0"]
    assert re.findall(r"Broken: (\d+) of", output) == ["0"] * 3
    assert "with every byte right" in output and str(ROOT) not in output


@pytest.mark.time_limit(600)
def test_what_is_installed(package, tmp_path):
    plain, packaged = tmp_path / "plain", tmp_path / "packaged"
    make("install", f"DESTDIR={plain}")
    run("dpkg-deb", "--extract", package, packaged)
    assert files_below(plain) == files_below(packaged) - {"share/doc/tutti/changelog"}

    share = plain / "usr/local/share"
    assert "paths" in json.loads((share / "tutti/openapi.json").read_text())
    for program in PROGRAMS:
        page = run("man", "--warnings", "-l", share / f"man/man1/{program}.1")
        assert "--version" in page.stdout and "EXIT STATUS" in page.stdout and not page.stderr
        links_glpk = "libglpk" in run("ldd", plain / "usr/local/bin" / program).stdout
        assert links_glpk == (program in ("tutti", "tutti-controller")), "see debian/copyright"
    for unit in (plain / "usr/local/lib/systemd/system").iterdir():
        assert f"ExecStart=/usr/local/bin/{unit.stem} " in unit.read_text()
        run("systemd-analyze", "security", "--offline=yes", "--threshold=40", unit)

    (plain / "etc/tutti/smux.env").write_text("OPTIONS=mine")
    make("install", f"DESTDIR={plain}")
    make("uninstall", f"DESTDIR={plain}")
    assert all(name.startswith("etc/tutti/") for name in files_below(plain))
    assert (plain / "etc/tutti/smux.env").read_text() == "OPTIONS=mine"
