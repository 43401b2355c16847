"""The `tb` fixture: one test's handle on the testbed."""

import itertools
import json
import os
import random
import re
import shutil
import tempfile
from contextlib import ExitStack
from ipaddress import ip_network
from pathlib import Path

from testbed import wiring
from testbed.layout import POOLS

from . import load, servers
from .common import BIN, TOOLS, run, wait_for
from .node import Node
from .service import Service

ERROR_LINE = re.compile(r"^\S+ error: .*|^.*(?:CRITICAL|Sanitizer|runtime error).*", re.M)

# Names, VIPs and ports are not used twice, so that no test meets the flows of an earlier one.
_numbers = itertools.count(random.randrange(1, 2000))


class Bed:
    def __init__(self, network):
        self.network, self.url, self.token = network, network.url, network.token
        self.nodes = {name: Node(self, node) for name, node in network.layout.nodes.items()}
        self.client = self["client-0"]
        self.switches = self.of_role("core", "agg", "tor")
        self.hosts, self.smuxes = self.of_role("host"), self.of_role("smux")
        self.l7s, self.stores = self.of_role("l7"), self.of_role("store")
        self.controllers = self.of_role("controller")
        self.files = Path(tempfile.mkdtemp(prefix="tutti-test-"))
        self._options = network.options
        self._undo = ExitStack()
        self._expected_errors = []
        self._log_starts = {path: path.stat().st_size for path in self._logs()}
        self._places = itertools.cycle(sorted(self.hosts, key=lambda host: host.name[::-1]))
        if not self.api("GET", "/v1/site")["planner"]["paused"]:
            self.api("PATCH", "/v1/site", {"planner": {"paused": True}})

    def __getitem__(self, name):
        return self.nodes[str(name)]

    def of_role(self, *roles):
        return [node for node in self.nodes.values() if node.role in roles]

    def defer(self, function, *args):
        """Has it called when the test ends, the latest first."""
        self._undo.callback(function, *args)

    def unique(self):
        return next(_numbers)

    def port(self):
        """Above the ports of the testbed's daemons, and below those that the kernel gives out."""
        return 12000 + self.unique() % 20000

    def vip(self, family=4):
        return str(ip_network(POOLS[family == 6])[256 + self.unique()])

    def cli(self, *words, **options):
        __tracebackhide__ = True
        # Named outright: the CLI would prefer a controller that is installed on this machine.
        sockets = ",".join(f"unix:{node.home}/api.sock" for node in self.controllers)
        options.setdefault("env", os.environ | {"TUTTI_SERVER": sockets})
        return run(BIN / "tutti", *words, **options)

    def get(self, *words):
        return json.loads(self.cli("get", *words, "-o", "json").stdout)

    def api(self, method, target, body=None):
        """As an operator. Raises testbed.api.ApiError on a refusal."""
        return self.network.call(method, target, body)

    def site(self, **settings):
        """Patches /v1/site until the test ends."""
        before = self.api("GET", "/v1/site")
        self.defer(self._patch_site, {name: before[name] for name in settings})
        self._patch_site(settings)

    def _patch_site(self, settings):
        self.api("PATCH", "/v1/site?wait=30", settings)

    def set(self, **options):
        """Changes mtu, tunnel, bfd_ms, tunnel_entries, ecmp_entries or link_mbps."""
        self.network.change(**options)

    def converge(self):
        self.network.converge()

    def muxes_for(self, address):
        """The muxes at which packets to the address may end, from outside and from every rack."""
        seen, ends, routers = set(), set(), [self.client, *self.of_role("tor")]
        while routers:
            if (router := routers.pop()) in seen or router.machine.failed:
                continue
            seen.add(router)
            for hop in router.next_hops(address) or ["no route"]:
                if hop in self.nodes and self[hop].machine.node.is_router:
                    routers.append(self[hop])
                else:
                    ends.add(router.name if hop.startswith("tutti") else hop)
        return ends

    def await_muxes(self, address, *muxes):
        """A move or a drain is done when the muxes announce it. This waits until BGP has carried
        that through the fabric, so that packets to the address reach these muxes and no other."""
        __tracebackhide__ = True
        wait_for(lambda: self.muxes_for(address) == set(map(str, muxes)),
                 f"{address} to be routed to {muxes}")

    def echo(self, node=None, port=None, name=None):
        """A TCP and UDP echo server. Left to itself, each one goes to another pod or rack."""
        return servers.echo(*self._placement(node, name, port))

    def echoes(self, count):
        return [self.echo() for _ in range(count)]

    def nginx(self, node=None, port=None, name=None, **directives):
        """`/` is "NAME CLIENT PORT"; other paths GET and PUT the files in self.files.
        `listen`, `server` and `http` add text to those parts of its configuration."""
        return servers.nginx(*self._placement(node, name, port), self.files, **directives)

    def _placement(self, node, name, port):
        node = self[node] if isinstance(node, str) else node or next(self._places)
        port = port or self.port()
        return node, name or f"{node}:{port}", port

    def random_file(self, name, size):
        (self.files / name).write_bytes(os.urandom(size))
        return self.files / name

    def service(self, backends, via="smux", family=4, **fields):
        """Applies a service, and returns once its packets go through that mux. `backends` are
        servers, or entries from server.backend()."""
        service = Service(self, {"name": f"test-{self.unique()}", "vip": self.vip(family),
                                 "port": 80, "backends": backends, **fields})
        service.update()
        if via != "smux":
            service.migrate(via)
            self.await_muxes(service.vip, via)
        return service

    def traffic(self, *services, node=None, **options):
        """Verified flows to echo servers. For the options, see `traffic --help`."""
        return load.Load(node or self.client, "traffic", services, options)

    def probe(self, service, node=None, **options):
        """A probe every 2 ms to echo servers. For the options, see `probe --help`."""
        return load.Load(node or self.client, "probe", [service], options)

    def flood(self, service, count=100_000, rate=50_000):
        """Starts sending SYNs from unused addresses of the client's prefix. Returns the Popen."""
        source = "2001:db8:c:0:1::/80" if service.family == 6 else "203.0.113.128/25"
        return self.client.spawn(TOOLS / "flood", load.target(service), f"--source={source}",
                                 f"--count={count}", f"--rate={rate}")

    def expect_error(self, pattern):
        """Lets daemons log errors that match. Any other fails the test."""
        self._expected_errors.append(re.compile(pattern))

    def _logs(self):
        return sorted(self.network.home.glob("*/*.log"))

    def new_log(self, path):
        with open(path, "rb") as log:
            log.seek(self._log_starts.get(path, 0))
            return log.read().decode(errors="replace")

    def log_excerpt(self):
        lines = [f"{line}  [{path.parent.name} {path.stem}]" for path in self._logs()
                 for line in self.new_log(path).splitlines()[-12:]
                 if path.stem != "bird" or "to Down" in line]
        return "\n".join(sorted(lines)[-80:])

    def complaints(self):
        found = [f"{name} crashed on {machine.node}" for machine in self.network.alive()
                 for name in machine.crashed()]
        return found + [f"{path.parent.name}: {line}" for path in self._logs()
                        if path.stem in ("agent", "controller")
                        for line in ERROR_LINE.findall(self.new_log(path))
                        if not any(pattern.search(line) for pattern in self._expected_errors)]

    def clean_up(self):
        try:
            self._revive()
            self._undo.close()
        finally:
            shutil.rmtree(self.files)
        for service in self.api("GET", "/v1/services?limit=10000")["items"]:
            self.api("DELETE", f"/v1/tenants/{service['tenant']}/services/{service['name']}")
        for node in self.api("GET", "/v1/nodes")["items"]:
            if node["drained"]:
                self.cli("undrain", node["name"])
        if self.network.options != self._options:
            self.set(**vars(self._options))
        self.converge()
        for node in (self.client, *self.hosts):
            with node.inside():
                wiring.forget_path_mtus()

    def _revive(self):
        for node in reversed(self.nodes.values()):
            if node.machine.failed:
                node.restore()
                continue
            for daemon in node.machine.daemons:
                if daemon in node.flagged or not node.pid(daemon):
                    node.restart(daemon)
        for controller in self.controllers:
            controller.partition(False)
