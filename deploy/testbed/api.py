"""A client of the controllers' Unix sockets."""

import http.client
import json
import socket
import time
from pathlib import Path
from typing import Any

from .system import TestbedError


class ApiError(TestbedError):
    def __init__(self, request: str, status: int, problem: Any) -> None:
        super().__init__(f"{request} gave {status}: {problem}")
        self.status, self.problem = status, problem


def exchange(path: Path, method: str, target: str, body: Any = None) -> tuple[int, Any]:
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    try:
        connection.sock.settimeout(60)
        connection.sock.connect(str(path))
        connection.request(method, target, None if body is None else json.dumps(body).encode(),
                           {"Content-Type": "application/json"})
        reply = connection.getresponse()
        text = reply.read().decode()
    finally:
        connection.close()
    is_json = text and "json" in reply.headers.get_content_type()
    return reply.status, json.loads(text) if is_json else text


def leads(path: Path) -> bool:
    try:
        return exchange(path, "GET", "/healthz")[0] == 200
    except (OSError, http.client.HTTPException):
        return False


def call(sockets: list[Path], method: str, target: str, body: Any = None) -> Any:
    """Asks the leader, waiting through an election if there is one."""
    deadline = time.monotonic() + 20
    while not (leader := next(filter(leads, sockets), None)):
        if time.monotonic() > deadline:
            raise TestbedError("no controller is serving")
        time.sleep(0.03)
    status, reply = exchange(leader, method, target, body)
    if status >= 300:
        raise ApiError(f"{method} {target}", status, reply)
    return reply
