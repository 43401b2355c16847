"""The command line of `tutti testbed`."""

import json
import os
import signal
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, Callable

from .demo import Demo
from .layout import Options
from .network import Network, take_down
from .system import TestbedError


class UsageError(TestbedError):
    """Ends the command with status 2."""


def number(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not low <= int(text) <= high:
            raise ArgumentTypeError(f"{text!r} is not a number from {low} to {high}")
        return int(text)
    return parse


FIXED_OPTIONS: dict[str, dict[str, Any]] = {
    "k": dict(type=int, choices=(2, 4, 6, 8), help="ports of a switch, and pods"),
    "controllers": dict(type=int, choices=(1, 3), help="one on SQLite, or three on etcd"),
    "port": dict(type=number(0, 65535), help="of the loopback URL; 0 takes a free one"),
}
LIVE_OPTIONS: dict[str, dict[str, Any]] = {
    "mtu": dict(type=number(1500, 3000), help="of the fabric; 1600 has room for the tunnel"),
    "tunnel": dict(choices=("ipv4", "ipv6"), help="the family of the outer header"),
    "bfd_ms": dict(type=number(5, 1000), help="the BFD interval; three misses end a session"),
    "tunnel_entries": dict(type=number(1, 1 << 20), help="each switch's budget of backends"),
    "ecmp_entries": dict(type=number(1, 1 << 20), help="each switch's budget of buckets"),
    "link_mbps": dict(type=number(0, 100_000), help="shape links between switches; 0 does not"),
}


def chosen_options(args: Namespace) -> dict[str, Any]:
    return {field.name: value for field in fields(Options)
            if (value := getattr(args, field.name, None)) is not None}


def attach(args: Namespace) -> Network:
    network = Network.attach(args.testbed)
    try:
        if "node" in args:
            network.machine(args.node).daemon(getattr(args, "daemon", None))
    except TestbedError as error:
        raise UsageError(error) from None
    return network


def bring_up(args: Namespace) -> Network:
    began = time.monotonic()
    network = Network(args.testbed, args.programs, Options(**chosen_options(args)))
    network.bring_up(lambda step: print(f"{step}...", file=sys.stderr))
    print(f"Testbed {network.name} is up after {time.monotonic() - began:.1f} s; "
          f"its logs are in {network.home}/NODE/.", file=sys.stderr)
    return network


def up(args: Namespace) -> None:
    network = bring_up(args)
    if args.output == "json":
        print(json.dumps({"name": network.name, "url": network.url, "token": network.token}))
    else:
        print(f"URL:   {network.url}\nToken: {network.token}")


def demo(args: Namespace) -> None:
    take_down(args.testbed)
    Demo(bring_up(args)).run()


def down(args: Namespace) -> None:
    take_down(args.testbed)


def nodes(args: Namespace) -> None:
    rows = [{"name": m.node.name, "role": m.node.role, "address": m.node.address,
             "address6": m.node.address6, "rack": m.node.rack, "failed": m.failed,
             "guests": m.node.prefixes if m.node.role == "host" else ()}
            for m in attach(args).machines.values()]
    print("[\n" + ",\n".join(f"  {json.dumps(row)}" for row in rows) + "\n]")


def fail(args: Namespace) -> None:
    attach(args).fail(args.node)


def restore(args: Namespace) -> None:
    network = attach(args)
    network.restore(args.node)
    network.converge()


def start(args: Namespace) -> None:
    attach(args).machine(args.node).start(args.daemon, args.flags)


def stop(args: Namespace) -> None:
    attach(args).machine(args.node).stop(args.daemon)


def kill(args: Namespace) -> None:
    attach(args).machine(args.node).stop(args.daemon, signal.SIGKILL)


def restart(args: Namespace) -> None:
    attach(args).machine(args.node).restart(args.daemon, args.flags)


def logs(args: Namespace) -> None:
    machine = attach(args).machine(args.node)
    sys.stdout.buffer.write(machine.log_path(machine.daemon(args.daemon).name).read_bytes())


def change(args: Namespace) -> None:
    attach(args).change(**chosen_options(args))


def execute(_: Namespace) -> None:
    """cli/testbed.c runs every well-formed `exec` itself."""
    raise UsageError("usage: tutti testbed exec NODE -- COMMAND...")


# Name, function, the arguments that it takes, summary.
COMMANDS: list[tuple[str, Callable[[Namespace], None], str, str]] = [
    ("up", up, "fixed live output", "start the fat-tree, and return when it has converged"),
    ("demo", demo, "", "start a fresh testbed, in place of any running one, and give a tour"),
    ("down", down, "", "remove every trace of it"),
    ("nodes", nodes, "output", "list the nodes, as JSON"),
    ("exec", execute, "node", "run the command after -- in a node"),
    ("fail", fail, "node", "cut a node's power: its links go dark, then its processes go"),
    ("restore", restore, "node", "start a failed node from cold"),
    ("start", start, "node daemon flags", "start a daemon, with any flags after --"),
    ("stop", stop, "node daemon", "end a daemon with SIGTERM"),
    ("kill", kill, "node daemon", "end a daemon with SIGKILL"),
    ("restart", restart, "node daemon flags", "stop a daemon and start it again"),
    ("logs", logs, "node daemon", "print a daemon's log"),
    ("set", change, "live", "change options of the running testbed"),
]


def parse(argv: list[str]) -> Namespace:
    parser = ArgumentParser(
        prog="tutti testbed", description="All of Tutti on a Mininet fat-tree in this machine.",
        epilog="TUTTI_TESTBED=NAME selects one of several testbeds.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, function, takes, summary in COMMANDS:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(function=function, takes_flags="flags" in takes)
        options = (FIXED_OPTIONS if "fixed" in takes else {}) | (
            LIVE_OPTIONS if "live" in takes else {})
        for option, details in options.items():
            default = f" (default {getattr(Options, option)})" if function is up else ""
            command.add_argument(f"--{option.replace('_', '-')}",
                                 **details | {"help": details["help"] + default})
        if "output" in takes:
            command.add_argument("-o", "--output", choices=("json",), help="print JSON")
        if "node" in takes:
            command.add_argument("node", metavar="NODE")
        if "daemon" in takes:
            command.add_argument("daemon", metavar="DAEMON", nargs="?", help="agent or controller "
                                 "(the default), bird, ovs-vswitchd, ovsdb-server, memcached, etcd")
    end = argv.index("--") if "--" in argv else len(argv)
    args = parser.parse_args(argv[:end])
    args.flags = argv[end + 1:]
    if args.flags and not args.takes_flags:
        parser.error(f"unrecognized arguments: {' '.join(args.flags)}")
    return args


def main(programs: Path, argv: list[str]) -> int:
    args = parse(argv)
    args.programs, args.testbed = programs, os.environ.get("TUTTI_TESTBED") or "default"
    os.environ["PATH"] = f"/usr/sbin:/usr/bin:/sbin:/bin:{os.environ.get('PATH', '')}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if os.geteuid() and args.function not in (nodes, execute):
            raise TestbedError("this needs root; try sudo")
        args.function(args)
    except (TestbedError, OSError) as error:
        print(f"tutti testbed: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("tutti testbed: interrupted", file=sys.stderr)
        return 1
    return 0
