"""A whole testbed: bringing it up and down, and the things that happen to it meanwhile."""

from __future__ import annotations

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Callable, Iterable

from . import api, routing, system, wiring
from .layout import API_PORT, FABRIC, OUTSIDE, POOLS, Layout, Options
from .machine import Machine
from .system import TestbedError

ROOT = Path("/run/tutti/testbed")


def directory(name: str) -> Path:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,23}", name):
        raise TestbedError("a testbed's name is up to 24 letters, digits, dashes and underscores")
    return ROOT / name


def each(machines: Iterable[Machine], action: Callable[[Machine], object]) -> None:
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(action, machines))


def take_down(name: str) -> None:
    """Needs only the pinned namespaces, so it works whatever has crashed or is half built."""
    home = directory(name)
    if not home.exists():
        return
    system.empty_networks(list(home.glob("*/netns*")))
    if os.path.ismount(home):
        system.unmount(home)
    shutil.rmtree(home)


class Network:
    def __init__(self, name: str, programs: Path, options: Options) -> None:
        self.name, self.home, self.programs = name, directory(name), programs
        self._lay_out(options)

    @classmethod
    def attach(cls, name: str) -> Network:
        try:
            saved = json.loads((directory(name) / "testbed.json").read_text())
        except FileNotFoundError:
            raise TestbedError(f"testbed {name} is not up; try `tutti testbed up`") from None
        return cls(name, Path(saved["programs"]), Options(**saved["options"]))

    @property
    def options(self) -> Options:
        return self.layout.options

    @property
    def url(self) -> str:
        return (self.home / "url").read_text()

    @property
    def token(self) -> str:
        return (self.home / "token").read_text()

    def machine(self, name: str) -> Machine:
        if name not in self.machines:
            raise TestbedError(f"no node is named {name}; see `tutti testbed nodes`")
        return self.machines[name]

    def alive(self, *roles: str) -> list[Machine]:
        return [machine for machine in self.machines.values()
                if not machine.failed and (not roles or machine.node.role in roles)]

    def call(self, method: str, target: str, body: Any = None) -> Any:
        sockets = [machine.home / "api.sock" for machine in self.alive("controller")]
        return api.call(sockets, method, target, body)

    def bring_up(self, progress: Callable[[str], None]) -> None:
        ROOT.mkdir(parents=True, exist_ok=True)
        if self.home.exists() and not any(self.home.iterdir()):
            self.home.rmdir()  # Left by a reboot, where /run is on disk.
        try:
            self.home.mkdir()
        except FileExistsError:
            raise TestbedError(f"testbed {self.name} exists already; "
                               "`tutti testbed down` removes it") from None
        try:
            progress(f"Building {len(self.machines)} nodes and {len(self.layout.links)} links")
            self._build()
            progress("Starting BIRD, Open vSwitch, the stores and the controller")
            each(reversed(self.alive()), lambda machine: self._boot(machine, agent=False))
            self._enrol()
            progress("Starting the agents")
            each(self._with_agents(), Machine.start)
            progress("Waiting for BGP, BFD and the agents")
            self.converge()
        except BaseException:
            take_down(self.name)
            raise

    def fail(self, name: str) -> None:
        machine = self.machine(name)
        if not machine.failed:
            self._darken(machine)
            machine.power_off()

    def restore(self, name: str) -> None:
        machine = self.machine(name)
        if not machine.failed:
            return
        machine.power_on()
        if machine.node.is_server:
            self._set_peer_dark(machine, False)
        self._boot(machine, agent=True)

    def converge(self, seconds: float = 30) -> None:
        try:
            system.wait_for("the testbed to converge", lambda: not self.unsettled(), seconds)
        except TestbedError as error:
            raise TestbedError(f"{error}: {self.unsettled()}") from None

    def unsettled(self) -> str | None:
        """The first thing that is not as it should be among the running daemons, if any."""
        speakers = [m for m in self.alive() if m.node.speaks_bgp and m.pid("bird")]
        names = {machine.node.name for machine in speakers}
        for machine in speakers:
            expected = [port for port in routing.peers(machine.node) if port.peer.name in names]
            if missing := routing.missing_sessions(machine.bird, expected):
                return f"{machine.node} has no BGP and BFD with {', '.join(missing)}"
        if not any(machine.pid() for machine in self.alive("controller")):
            return None
        nodes = {node["name"]: node for node in self.call("GET", "/v1/nodes?limit=1000")["items"]}
        for machine in filter(self._should_be_up, self._with_agents()):
            node = nodes.get(machine.node.name, {"state": "unknown to the controller"})
            if node["state"] != "up":
                return f"{machine.node} is {node['state']}: {node.get('problem') or 'no reason'}"
            if not node["generation"] or not machine.has_joined():
                return f"{machine.node} has yet to install its tables"
        return self._missing_route(nodes)

    def change(self, **changes: Any) -> None:
        """Changes `mtu`, `tunnel`, `bfd_ms`, the switches' budgets or `link_mbps` in place."""
        old, new = self.options, replace(self.options, **changes)
        self._lay_out(new)
        self._save()
        # The links are never smaller than what the muxes believe.
        if new.mtu > old.mtu:
            each(self.alive(), self._set_mtu)
        if (new.mtu, new.tunnel) != (old.mtu, old.tunnel):
            self.call("PATCH", "/v1/site?wait=30", {"mtu": new.mtu, "tunnel": new.tunnel})
        if new.mtu < old.mtu:
            each(self.alive(), self._set_mtu)
        if new.bfd_ms != old.bfd_ms:
            each((m for m in self.alive() if m.node.speaks_bgp), self._reconfigure_bird)
        if (new.tunnel_entries, new.ecmp_entries) != (old.tunnel_entries, old.ecmp_entries):
            each((m for m in self.alive() if m.node.is_switch), Machine.restart)
        if new.link_mbps != old.link_mbps:
            each(self.alive(), self._shape)
            self.call("PUT", "/v1/topology", self.layout.topology())
        self.converge()

    def _lay_out(self, options: Options) -> None:
        self.layout = Layout(options)
        self.machines = {name: Machine(self.layout, node, self.home, self.programs)
                         for name, node in self.layout.nodes.items()}

    def _save(self) -> None:
        saved = {"programs": str(self.programs), "options": asdict(self.options)}
        (self.home / "testbed.json").write_text(json.dumps(saved))

    def _with_agents(self) -> list[Machine]:
        return [machine for machine in self.alive() if "agent" in machine.daemons]

    def _build(self) -> None:
        system.mount("tmpfs", self.home)
        system.mount("bpf", self.home / "bpf")
        self._save()
        for name in (wiring.MANAGEMENT, *self.machines):
            (self.home / name).mkdir()
        wiring.build(self.layout, lambda name: self.home / name / "netns")
        with system.inside(self.home / wiring.MANAGEMENT / "netns"):
            wiring.configure_management(self.layout)
        each(self.alive(), Machine.prepare)
        self._start_gateway()

    @staticmethod
    def _boot(machine: Machine, agent: bool) -> None:
        for name in machine.daemons:
            if agent or name != "agent":
                machine.start(name)

    def _start_gateway(self) -> None:
        """Only its listening socket is in the machine's own namespace."""
        home = self.home / wiring.MANAGEMENT
        controllers = [node.address for node in self.layout.of_role("controller")]
        try:
            listener = socket.create_server(("127.0.0.1", self.options.port))
        except OSError as error:
            raise TestbedError(f"cannot listen on port {self.options.port}: {error}") from error
        with listener, open(home / "gateway.log", "ab") as log, system.inside(home / "netns"):
            (self.home / "url").write_text(f"http://127.0.0.1:{listener.getsockname()[1]}")
            subprocess.Popen([sys.executable, "-I", str(Path(__file__).with_name("gateway.py")),
                              str(listener.fileno()), str(API_PORT), *controllers],
                             pass_fds=[listener.fileno()], stdin=subprocess.DEVNULL, stdout=log,
                             stderr=log, cwd="/", start_new_session=True)

    def _enrol(self) -> None:
        """Describes the site to the controller, and gets a token for the user and each agent."""
        def save_token(home: Path, **request: str) -> None:
            (home / "token").touch(mode=0o600)
            (home / "token").write_text(self.call("POST", "/v1/tokens", request)["token"])

        self.call("POST", "/v1/apply", {
            "site": self.layout.site(), "topology": self.layout.topology(),
            "tenants": [{"name": "default", "pools": POOLS, "backend_prefixes": FABRIC}]})
        save_token(self.home, name="testbed", role="operator")
        for machine in self._with_agents():
            save_token(machine.home, name=machine.node.name, role="node", node=machine.node.name)

    def _should_be_up(self, machine: Machine) -> bool:
        """Not if one of its daemons was stopped, or if it lies behind a ToR that does not route."""
        tor = self.machines[machine.node.rack or machine.node.name]
        return all(map(machine.pid, machine.daemons)) and (tor is machine or bool(tor.pid("bird")))

    def _missing_route(self, nodes: dict[str, Any]) -> str | None:
        """While every router runs, each must reach each rack, the outside and the VIPs."""
        routers = [machine for machine in self.machines.values() if machine.node.is_router]
        if not all(machine.pid("bird") for machine in routers):
            return None
        wanted = {*OUTSIDE, *(p for tor in self.layout.of_role("tor") for p in tor.prefixes)}
        if any(self._should_be_up(m) and not nodes[m.node.name]["drained"]
               for m in self.alive("smux")):
            wanted.update(POOLS)
        for machine in routers:
            known = routing.ask(machine.bird, "show route primary")
            if lost := [prefix for prefix in wanted if f"{prefix} " not in known]:
                return f"{machine.node} has no route to {lost[0]}"
        return None

    def _darken(self, machine: Machine) -> None:
        """Neighbours see no loss of carrier, and no farewell from a dying process."""
        if machine.node.is_server:
            self._set_peer_dark(machine, True)
        with machine.inside():
            wiring.set_loss("dark", machine.interfaces(), 1)

    def _set_peer_dark(self, machine: Machine, dark: bool) -> None:
        """BPF programs get past a node's own filters, so a server is cut off at its ToR."""
        port = machine.node.ports[0]
        with self.machines[port.peer.name].inside():
            wiring.set_loss(f"dark-{machine.node}", [port.peer_name], dark)

    def _set_mtu(self, machine: Machine) -> None:
        with machine.inside():
            wiring.ip(wiring.mtu_commands(self.layout, machine.node))
            wiring.forget_path_mtus()

    def _shape(self, machine: Machine) -> None:
        with machine.inside():
            wiring.shape_links(self.layout, machine.node)

    @staticmethod
    def _reconfigure_bird(machine: Machine) -> None:
        machine.write_bird_configuration()
        routing.ask(machine.bird, "configure")
