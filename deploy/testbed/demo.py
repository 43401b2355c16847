"""`tutti testbed demo`: a tour of Tutti in front of unmodified nginx servers."""

import http.client
import json
import os
import socket
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator

from . import system
from .machine import Machine
from .network import Network
from .system import TestbedError

EXAMPLE = Path(__file__).resolve().parent.parent / "examples" / "web.yaml"
WEB_VIP, SITE_VIP = "198.18.0.10", "198.18.0.11"
SERVERS = ("host-0-0-0", "host-1-0-0", "host-0-1-0", "host-2-0-0")
CONNECTIONS = 200
FILE_BYTES = 32 << 20

NGINX = """\
user root;
pid {home}/nginx.pid;
error_log {home}/nginx.log;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    keepalive_requests 1000000;
    server {{
        listen 8080;
        listen [::]:8080;
        root {root};
        location / {{ return 200 "{name} answers $remote_addr\\n"; }}
        location /files/ {{ }}
    }}
}}
"""

NEXT = """
The testbed is still up. Try, as root:
  {tutti} get services
  {tutti} testbed exec client-0 -- curl -s {vip}
  {tutti} trace 203.0.113.2:40000 {vip}:80
  {tutti} migrate web --to tor-0-0
  {tutti} apply -f {example}
  {tutti} get events
  {tutti} testbed down

The status page is at {url}/, with the token
  {token}"""


def heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def say(text: str) -> None:
    print(f"   {text}", flush=True)


def ask(connection: http.client.HTTPConnection) -> str:
    connection.request("GET", "/")
    return connection.getresponse().read().decode().strip()


class Clients(threading.Thread):
    """Keeps sending requests on connections that are never opened a second time."""

    def __init__(self, connections: list[http.client.HTTPConnection]) -> None:
        super().__init__(daemon=True)
        self.open, self.requests, self.rounds, self.stopping = connections, 0, 0, False

    def run(self) -> None:
        while not self.stopping:
            for connection in list(self.open):
                try:
                    ask(connection)
                    self.requests += 1
                except (OSError, http.client.HTTPException):
                    self.open.remove(connection)
            self.rounds += 1
            time.sleep(0.02)

    def count_broken(self) -> int:
        """After each connection has been used once more."""
        enough = self.rounds + 2
        system.wait_for("the clients", lambda: self.rounds >= enough, 120)
        return CONNECTIONS - len(self.open)


class Demo:
    def __init__(self, network: Network) -> None:
        self.network, self.client = network, network.machine("client-0")
        self.files = network.home / "www" / "files"
        self.broken = 0

    def run(self) -> None:
        self.start_servers()
        self.show_muxes()
        self.show_changes()
        self.show_takeover()
        if self.broken:
            raise TestbedError(f"{self.broken} connections broke; see {self.network.home}/*/*.log")
        program = self.network.programs / "tutti"
        print(NEXT.format(tutti=short(program), example=short(EXAMPLE), vip=WEB_VIP,
                          url=self.network.url, token=self.network.token))

    def tutti(self, *words: object, show: bool = True) -> str:
        if show:
            say(f"$ tutti {' '.join(map(str, words))}")
        socket_path = self.network.machine("controller-0").home / "api.sock"
        return system.run("env", f"TUTTI_SERVER=unix:{socket_path}",
                          self.network.programs / "tutti", *words)

    def connect(self, vip: str) -> http.client.HTTPConnection:
        connection = http.client.HTTPConnection(vip, timeout=15)
        connection.auto_open = 0
        with self.client.inside():
            connection.connect()
        return connection

    def show_spread(self) -> None:
        answers: Counter[str] = Counter()
        for _ in range(CONNECTIONS):
            connection = self.connect(WEB_VIP)
            answers[ask(connection)] += 1
            connection.close()
        mux = json.loads(self.tutti("get", "services", "web", "-o", "json", show=False))
        say(f"{CONNECTIONS} new connections to {WEB_VIP}, through {mux['status']['mux']}:")
        for answer, count in sorted(answers.items()):
            say(f"{count:5}  {answer}  {'#' * (count // 4)}")

    def start_servers(self) -> None:
        heading("nginx, on four hosts")
        self.files.mkdir(parents=True)
        (self.files / "big").write_bytes(os.urandom(FILE_BYTES))
        for machine in map(self.network.machine, SERVERS):
            configuration = machine.home / "nginx.conf"
            configuration.write_text(NGINX.format(home=machine.home, root=self.files.parent,
                                                  name=machine.node.name))
            system.run(*machine.command("nginx", "-e", machine.home / "nginx.log",
                                        "-c", configuration))
            say(f"{machine.node} listens on {machine.node.address}:8080")

    def show_muxes(self) -> None:
        heading("A new service starts on the SMuxes, in XDP. Its weights are 1:1:2")
        self.tutti("apply", "-f", short(EXAMPLE))
        self.show_spread()
        heading("A switch takes it over")
        self.tutti("migrate", "web", "--to", "agg-2-0")
        self.show_spread()

    def show_changes(self) -> None:
        heading(f"{CONNECTIONS} connections stay open and busy from here on")
        clients = Clients([self.connect(WEB_VIP) for _ in range(CONNECTIONS)])
        clients.start()

        @contextmanager
        def step(title: str) -> Iterator[None]:
            heading(title)
            yield
            self.broken = clients.count_broken()
            say(f"Broken: {self.broken} of {CONNECTIONS}, after {clients.requests:,} requests")

        with step("The pool changes: host-0-1-0 leaves, and host-2-0-0 joins"):
            self.change_pool("host-0-0-0", "host-1-0-0", "host-2-0-0")
            self.show_spread()
        with step("The VIP moves to another switch"):
            self.tutti("migrate", "web", "--to", "core-1")
        with step("That switch loses power, and the SMuxes stand in"):
            self.fail(self.network.machine("core-1"))
        clients.stopping = True
        clients.join()
        for connection in clients.open:
            connection.close()
        self.restore("core-1")
        self.tutti("migrate", "web", "--to", "auto")

    def change_pool(self, *names: str) -> None:
        path = "/v1/tenants/default/services/web"
        backends = [{"address": self.network.machine(name).node.address, "port": 8080}
                    for name in names]
        service: dict[str, Any] = self.network.call("GET", path) | {"backends": backends}
        del service["status"]
        changed = self.network.home / "changed.json"
        changed.write_text(json.dumps({"services": [service]}))
        self.tutti("apply", "-f", changed)

    def show_takeover(self) -> None:
        heading("A download outlives its L7 instance")
        connection = self.connect(SITE_VIP)
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        source = "{}:{}".format(*connection.sock.getsockname())
        connection.request("GET", "/files/big")
        reply = connection.getresponse()
        received = reply.read(FILE_BYTES // 4)

        trace = self.tutti("trace", source, f"{SITE_VIP}:80", "-o", "json", show=False)
        address = json.loads(trace)["backend"].rpartition(":")[0]
        instance = next(m for m in self.network.alive("l7") if m.node.address == address)
        say(f"{len(received) >> 20} of {FILE_BYTES >> 20} MiB have come through {instance.node}")
        self.fail(instance)
        began = time.monotonic()
        try:
            received += reply.read()
        except (OSError, http.client.HTTPException) as error:
            raise TestbedError(f"the download broke: {error!r}") from error
        connection.close()
        if received != (self.files / "big").read_bytes():
            raise TestbedError("the download arrived damaged")
        say(f"The rest came through another instance in {time.monotonic() - began:.1f} s, "
            "on the same connection, with every byte right")
        self.restore(instance.node.name)

    def fail(self, machine: Machine) -> None:
        say(f"$ tutti testbed fail {machine.node}")
        self.network.fail(machine.node.name)

    def restore(self, name: str) -> None:
        say(f"$ tutti testbed restore {name}")
        self.network.restore(name)
        self.network.converge()


def short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
