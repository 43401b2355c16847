"""One running node. Everything known about it is in its directory, so any process may manage it."""

import http.client
import os
import shutil
import signal
import socket
import subprocess
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import Sequence

from . import daemons, routing, system, wiring
from .daemons import Daemon
from .layout import Layout, Node
from .system import TestbedError

_children: list["subprocess.Popen[bytes]"] = []


class Machine:
    def __init__(self, layout: Layout, node: Node, testbed: Path, programs: Path) -> None:
        self.layout, self.node, self.programs = layout, node, programs
        self.home = testbed / node.name
        self.netns = self.home / "netns"
        self.pins = testbed / "bpf" / node.name
        self.bird = self.home / "run/bird/bird.ctl"
        self.daemons = {d.name: d for d in daemons.of_node(layout, node, self.home, programs)}

    @property
    def failed(self) -> bool:
        return (self.home / "failed").exists()

    def inside(self) -> AbstractContextManager[None]:
        return system.inside(self.netns)

    def command(self, *argv: object) -> list[str]:
        """The argument vector that runs `argv` here, given TUTTI_TESTBED."""
        return [str(self.programs / "tutti"), "testbed", "exec", self.node.name, "--",
                *map(str, argv)]

    def log_path(self, name: str) -> Path:
        return self.home / f"{name}.log"

    def daemon(self, name: str | None) -> Daemon:
        """With no name, the node's main daemon: the one that starts last."""
        if name is None:
            return list(self.daemons.values())[-1]
        if name not in self.daemons:
            raise TestbedError(f"{self.node} has no daemon {name}, only {', '.join(self.daemons)}")
        return self.daemons[name]

    def pid(self, name: str | None = None) -> int | None:
        with suppress(FileNotFoundError):
            pid, started = self._pid_path(name).read_text().split()
            if system.start_time(int(pid)) == started:
                return int(pid)
        return None

    def crashed(self) -> list[str]:
        """The daemons that have ended without being told to."""
        return [name for name in self.daemons if self._pid_path(name).exists()
                and not self.pid(name)]

    def start(self, name: str | None = None, flags: Sequence[str] = ()) -> None:
        daemon = self.daemon(name)
        if self.pid(daemon.name):
            raise TestbedError(f"{daemon.name} already runs on {self.node}")
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "OVS_RUNDIR": "/run/openvswitch",
                       "TUTTI_TESTBED": self.home.parent.name}
        with open(self.log_path(daemon.name), "ab") as log:
            child = subprocess.Popen(self.command(*daemon.argv, *flags), stdin=subprocess.DEVNULL,
                                     stdout=log, stderr=log, cwd="/", env=environment,
                                     start_new_session=True)
        _children.append(child)
        self._pid_path(daemon.name).write_text(f"{child.pid} {system.start_time(child.pid)}")
        if daemon.name == "agent":
            (self.home / "joining").touch()
        if daemon.realtime:
            _make_realtime(child.pid)

        def is_ready() -> bool:
            if child.poll() is not None:
                raise TestbedError(f"{daemon.name} on {self.node} ended with status "
                                   f"{child.returncode}:\n{self._last_lines(daemon.name)}")
            return self._listens(daemon, child.pid)

        system.wait_for(f"{daemon.name} to start on {self.node}", is_ready)

    def stop(self, name: str | None = None, how: int = signal.SIGTERM) -> None:
        pid = self.pid(name)
        self._pid_path(name).unlink(missing_ok=True)
        if pid:
            system.end_processes([pid], how)
        for child in list(_children):
            if child.pid == pid and child.poll() is not None:
                _children.remove(child)

    def restart(self, name: str | None = None, flags: Sequence[str] = ()) -> None:
        self.stop(name)
        self.start(name, flags)

    def agent_metrics(self) -> str:
        address = self.daemon("agent").ready
        assert isinstance(address, tuple)
        with closing(http.client.HTTPConnection(*address, timeout=10)) as connection:
            with self.inside():
                connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()

    def has_joined(self) -> bool:
        """Whether the agent has had a session since it started. The controller cannot tell: it
        takes a node for up while its agent restarts."""
        joining = self.home / "joining"
        with suppress(OSError, http.client.HTTPException):
            if joining.exists() and "\ntutti_agent_connected 1" in self.agent_metrics():
                joining.unlink()
        return not joining.exists()

    def prepare(self) -> None:
        """Gives a fresh namespace its addresses, and the daemons the files that they expect."""
        for directory in ("run/bird", "run/openvswitch", "run/tutti", "disk"):
            (self.home / directory).mkdir(parents=True, exist_ok=True)
        self.pins.mkdir(exist_ok=True)
        with self.inside():
            wiring.configure(self.layout, self.node)
        if self.node.speaks_bgp:
            self.write_bird_configuration()
        if self.node.is_switch:
            database = self.home / "run/openvswitch/conf.db"
            system.run("ovsdb-tool", "create", database)
            system.run("ovsdb-tool", "transact", database, """["Open_vSwitch", {
                "op": "insert", "table": "Open_vSwitch", "row": {"other_config": ["map",
                [["n-handler-threads", "1"], ["n-revalidator-threads", "1"]]]}}]""")

    def write_bird_configuration(self) -> None:
        (self.home / "bird.conf").write_text(routing.configuration(self.layout, self.node))

    def interfaces(self) -> list[str]:
        return [wiring.MANAGEMENT, *(port.name for port in self.node.ports)]

    def power_off(self) -> None:
        (self.home / "failed").touch()
        for name in self.daemons:
            self._pid_path(name).unlink(missing_ok=True)
        system.empty_networks([self.netns])
        for volatile in (self.pins, self.home / "run"):
            shutil.rmtree(volatile, ignore_errors=True)

    def power_on(self) -> None:
        """Moves the cables to a new namespace, so that no socket, route or filter survives."""
        fresh = self.home / "netns.new"
        with self.inside():
            # It would follow the interface. The kernel detaches it soon after its pin is gone.
            system.wait_for(f"XDP to leave {self.node}",
                            lambda: "prog/xdp" not in system.run("ip", "link", "show"))
            system.create_network(fresh)
            wiring.ip([f"link set {name} netns {fresh}" for name in self.interfaces()])
        system.unpin_network(self.netns)
        system.pin_network(str(fresh), self.netns)
        system.unpin_network(fresh)
        self.prepare()
        (self.home / "failed").unlink()

    def _pid_path(self, name: str | None) -> Path:
        return self.home / f"{self.daemon(name).name}.pid"

    def _last_lines(self, name: str) -> str:
        return "\n".join(self.log_path(name).read_text(errors="replace").splitlines()[-10:])

    def _listens(self, daemon: Daemon, pid: int) -> bool:
        if isinstance(daemon.ready, Path):
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(str(daemon.ready).replace("{pid}", str(pid))) == 0
        with self.inside(), socket.socket() as probe:
            return probe.connect_ex(daemon.ready) == 0


def _make_realtime(pid: int) -> None:
    try:
        os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(1))
    except PermissionError:  # A control group may forbid it.
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, pid, -20)
