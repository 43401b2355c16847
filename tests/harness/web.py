"""HTTP clients for tests of the L7 tier."""

import http.client
import threading
from collections import Counter
from contextlib import closing

from .common import wait_for


def http_service(tb, backends, protocol="http", **fields):
    """Returns once every backend has passed its health check."""
    service = tb.service(backends, protocol=protocol, **fields)
    wait_for_backends(service)
    return service


def wait_for_backends(service, down=0):
    def settled():
        status = service.status()
        states = Counter(backend["state"] for backend in status["backends"])
        return status["ready"] and not states["unknown"] and states["down"] == down

    wait_for(settled, f"the backends of {service.name} to settle")


def switch_shortcut_off(tb):
    """Servers then reply through the muxes, as those with no host agent do."""
    for node in tb.l7s:
        node.restart(flags=["--no-shortcut"])
    tb.converge()


def connect(service, node=None):
    """An http.client connection that fails rather than connect again."""
    connection = http.client.HTTPConnection(service.vip, service.port)
    connection.sock, connection.auto_open = service.connect(node), False
    return connection


def ask(connection, path="/", method="GET", body=None, **headers):
    """The response, with its content as `body` and the name of the nginx as `backend`."""
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    response.body, response.backend = response.read(), response.getheader("X-Backend")
    return response


def ask_once(service, *args, node=None, **options):
    with closing(connect(service, node)) as connection:
        return ask(connection, *args, **options)


def spread(service, requests, **options):
    """How many of that many requests, each on a new connection, each backend gets."""
    return Counter(ask_once(service, **options).backend for _ in range(requests))


class Visitors:
    """Kept-alive connections that ask for a file over and over, and check every answer."""

    def __init__(self, service, file, connections=20, pause=0.005):
        self.connections = [connect(service) for _ in range(connections)]
        self.backends, self.errors, self.rounds, self.pause = set(), [], 0, pause
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._visit, args=[file.name, file.read_bytes()])
        self._thread.start()
        service.bed.defer(self._join)
        self.go_round()

    def _visit(self, name, content):
        try:
            while not self._stopping.wait(self.pause):
                responses = [ask(connection, f"/{name}") for connection in self.connections]
                assert all(response.body == content for response in responses)
                self.backends = {response.backend for response in responses}
                self.rounds += 1
        except Exception as error:
            self.errors.append(error)

    def go_round(self):
        """Waits for a whole round that began after now, and returns the backends that served it."""
        wanted = self.rounds + 2
        wait_for(lambda: self.errors or self.rounds >= wanted, "a round of requests", timeout=30)
        assert not self.errors
        return self.backends

    def _join(self):
        self._stopping.set()
        self._thread.join()


class Download:
    """A response that stays in progress until it is finished."""

    def __init__(self, service, file):
        self.file, self.connection = file, connect(service)
        self.connection.request("GET", f"/{file.name}")
        self.response = self.connection.getresponse()
        self.backend = self.response.getheader("X-Backend")

    def finish(self):
        assert self.response.read() == self.file.read_bytes()
