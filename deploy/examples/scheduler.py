#!/usr/bin/python3
"""An example scheduler for the testbed, which carries out the planner's backend moves.

    export TUTTI_SERVER=URL TUTTI_TOKEN=TOKEN     # as `tutti testbed up` prints them
    scheduler.py -- python3 -m http.server {port}

For each move it starts the command on a host of the new rack, adds that backend, waits until it is
healthy, and removes the old one, which drains. A real scheduler would replace start_backend().
The programs that it started end with it.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

Json = dict[str, Any]
PATIENCE_S = 60


def call(method: str, path: str, body: Json | None = None) -> Any:
    request = urllib.request.Request(
        os.environ["TUTTI_SERVER"] + path, json.dumps(body).encode() if body else None,
        {"Authorization": f"Bearer {os.environ['TUTTI_TOKEN']}",
         "Content-Type": "application/json"}, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return json.load(reply)


def wait_until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE_S} s for {what}")
        time.sleep(0.1)


def backend_path(service: str, backend: Json) -> str:
    address = f"[{backend['address']}]" if ":" in backend["address"] else backend["address"]
    return f"{service}/backends/{quote(address)}:{backend['port']}"


class Scheduler:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.started: list[subprocess.Popen[bytes]] = []

    def start_backend(self, rack: str, ipv6: bool) -> Json:
        hosts = [node for node in call("GET", "/v1/nodes?limit=10000")["items"]
                 if (node["role"], node["rack"], node["state"]) == ("host", rack, "up")]
        if not hosts:
            raise LookupError(f"no host of {rack} is up")
        host = hosts[len(self.started) % len(hosts)]
        backend = {"address": host["address6" if ipv6 else "address"],
                   "port": self.options.first_port + len(self.started)}
        command = [word.replace("{address}", backend["address"])
                   .replace("{port}", str(backend["port"])) for word in self.options.command]
        self.started.append(subprocess.Popen(
            [self.options.tutti, "testbed", "exec", host["name"], "--", *command],
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL))
        return backend

    def move(self, advice: Json) -> None:
        service = "/v1/tenants/{}/services/{}".format(
            *(quote(advice[key], safe="") for key in ("tenant", "service")))
        old = advice["backends"][0]
        weight = call("GET", backend_path(service, old))["weight"]
        new = self.start_backend(advice["to"], ":" in old["address"])

        def is_up() -> bool:
            return any(new.items() <= backend.items() and backend["state"] == "up"
                       for backend in call("GET", service)["status"]["backends"])

        call("PUT", backend_path(service, new), new | {"weight": weight})
        try:
            wait_until(is_up, f"{new['address']} to be healthy")
        except TimeoutError:
            call("DELETE", backend_path(service, new))
            raise
        call("DELETE", backend_path(service, old))
        print(f"moved a backend of {advice['service']} from {advice['from']} to {advice['to']}",
              flush=True)

    def run(self) -> None:
        fresh_from = 0
        while True:
            placement = call("GET", "/v1/placement")
            advice = [each for each in placement["recommendations"] if each["backends"]]
            if advice and placement["plans"] >= fresh_from:
                self.move(advice[0])
                # The plan under way may have begun before the move, so wait for the one after it.
                fresh_from = call("GET", "/v1/placement")["plans"] + 2
            time.sleep(self.options.poll)

    def stop(self) -> None:
        for process in self.started:
            process.terminate()
            process.wait()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tutti", default="tutti", help="the path of the CLI")
    parser.add_argument("--first-port", type=int, default=9000, help="for new backends (9000)")
    parser.add_argument("--poll", type=float, default=1, help="seconds between looks (1)")
    parser.add_argument("command", nargs="+", help="a backend; {address} and {port} are filled in")
    scheduler = Scheduler(parser.parse_args())
    if not {"TUTTI_SERVER", "TUTTI_TOKEN"} <= os.environ.keys():
        parser.error("set TUTTI_SERVER and TUTTI_TOKEN")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        scheduler.run()
    except (OSError, LookupError) as error:
        print(f"scheduler: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    finally:
        scheduler.stop()
    return 0


if __name__ == "__main__":
    sys.exit(main())
