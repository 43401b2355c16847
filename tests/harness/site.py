"""Machines for following the deployment guide: plain namespaces, each booted with systemd."""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

from .common import run, wait_for

ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/root", "LANG": "C.UTF-8"}


def own_cgroup():
    mount = re.search(r"^\S+ (\S+) cgroup2 ", Path("/proc/mounts").read_text(), re.M)[1]
    return Path(mount + re.search(r"^0::(.*)", Path("/proc/self/cgroup").read_text(), re.M)[1])


class Machine:
    def __init__(self, name, shared):
        self.name = name
        self.cgroup = own_cgroup() / f"tutti-test-{os.getpid()}-{name}"
        self.cgroup.mkdir()
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", "unshare", "--net", "--mount", "--uts", "--ipc",
             "--pid", "--kill-child", Path(__file__).with_name("boot.sh"), name, shared,
             self.cgroup], stdin=subprocess.DEVNULL, env=ENVIRONMENT, start_new_session=True)
        self.pid = None

    def wait_for_boot(self):
        def booted():
            assert self.process.poll() is None, f"{self.name} did not boot"
            for pid in run("pgrep", "-P", self.process.pid, check=False).stdout.split():
                if Path(f"/proc/{pid}/root/run/systemd/journal/stdout").exists():
                    return Path(f"/proc/{pid}/comm").read_text() == "systemd\n" and int(pid)

        self.pid = wait_for(booted, f"{self.name} to boot", timeout=60)

    def command(self, *argv):
        return ["nsenter", f"--target={self.pid}", "--all", *map(str, argv)]

    def shell(self, script, **options):
        __tracebackhide__ = True
        return run(*self.command("bash", "-euo", "pipefail", "-c", f"cd\n{script}"),
                   env=ENVIRONMENT, **options).stdout

    def in_network(self, *argv):
        """An argument vector for the machine's network, with this machine's files."""
        return ["nsenter", f"--target={self.pid}", "--net", *map(str, argv)]

    def destroy(self):
        self.process.kill()  # It takes systemd with it, and systemd its whole process namespace.
        self.process.wait()
        wait_for(lambda: "populated 0" in (self.cgroup / "cgroup.events").read_text(), "the end")
        for directory, _, _ in os.walk(self.cgroup, topdown=False):
            os.rmdir(directory)


class Site(ExitStack):
    """Servers on one LAN behind a router, and a client on the router's other side."""

    def build(self, shared, router, servers, client):
        (shared / ".scratch").mkdir()
        self.machines = {}
        for name in (router, *servers, client):
            self.machines[name] = Machine(name, shared)
            self.callback(self.machines[name].destroy)
        for machine in self.machines.values():
            machine.wait_for_boot()

        self.router = self.machines[router]
        self.router.shell("""ip link add lan up type bridge
                             ip address add 10.0.0.1/24 dev lan
                             sysctl -qw net.ipv4.ip_forward=1""")
        for name, address in servers.items():
            self._plug(name, address, "10.0.0.1")
            self.router.shell(f"ip link set {name} master lan")
        self._plug(client, "203.0.113.2", "203.0.113.1")
        self.router.shell(f"ip address add 203.0.113.1/24 dev {client}")

    def _plug(self, name, address, gateway):
        machine = self.machines[name]
        run(*self.router.in_network("ip", "link", "add", name, "up", "type", "veth",
                                    "peer", "eth0", "netns", machine.pid))
        machine.shell(f"""ip link set eth0 up
                          ip address add {address}/24 dev eth0
                          ip route add default via {gateway}""")
        if name.startswith("smux"):  # Makes the veth behave as a network card does under XDP.
            self.router.shell(f"ethtool -K {name} tx off gro on")
            machine.shell("ethtool -K eth0 tx off")
