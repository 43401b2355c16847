"""A service that a test has applied."""

import json
import socket
from collections import Counter, namedtuple

from .common import endpoint
from .servers import Server

Greeting = namedtuple("Greeting", "backend client port")


def read_greeting(connection):
    """The line with which an echo server starts a TCP connection, and each UDP reply."""
    line = b""
    while b"\n" not in line:
        line += (data := connection.recv(65536 if connection.type == socket.SOCK_DGRAM else 1))
        assert data, "the connection ended before the greeting"
    backend, client, port = line.partition(b"\n")[0].decode().split()
    return Greeting(backend, client, int(port))


class Service:
    def __init__(self, bed, spec):
        self.bed, self.spec = bed, spec
        self.name, self.vip, self.port = spec["name"], spec["vip"], spec["port"]
        self.protocol = spec.get("protocol", "tcp")
        self.family = 6 if ":" in self.vip else 4
        self.endpoint = endpoint(self.vip, self.port)
        self.url = f"{'https' if self.protocol == 'tls' else 'http'}://{self.endpoint}"

    def document(self):
        backends = [entry.backend(self.family) if isinstance(entry, Server) else entry
                    for entry in self.spec["backends"]]
        return self.spec | {"backends": backends}

    def update(self, **fields):
        """Applies it with these fields changed, and returns once that is installed everywhere."""
        self.spec.update(fields)
        self.bed.cli("apply", "-f", "-", input=json.dumps({"services": [self.document()]}))

    def migrate(self, to):
        self.bed.cli("migrate", self.name, "--to", to)

    def status(self):
        return self.bed.get("services", self.name)["status"]

    def delete(self):
        self.bed.cli("delete", "service", self.name)

    def connect(self, node=None, source_port=0):
        return (node or self.bed.client).connect(self.vip, self.port, self.protocol == "udp",
                                                 source_port)

    def greet(self, node=None, source_port=0):
        """Opens one flow to the echo servers behind it, and says who answered and whom it saw."""
        with self.connect(node, source_port) as connection:
            if self.protocol == "udp":
                connection.send(b"hello")
            return read_greeting(connection)

    def spread(self, flows=100, node=None):
        """How many of that many new flows each echo server gets, by name."""
        return Counter(self.greet(node).backend for _ in range(flows))
