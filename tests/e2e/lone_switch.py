"""One switch with its real agent, Open vSwitch and BIRD, in a namespace of its own. The test plays
the controller, and the fabric too: the switch's only link is a TUN device."""

import fcntl
import json
import os
import queue
import re
import select
import shutil
import socket
import struct
import subprocess
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import wire
from harness import BIN, ROOT, wait_for
from harness.common import run
from testbed import system

NAME = "tor"
OWN = {4: "10.255.0.1", 6: "fd00:10:ff::1"}
TRANSIT = {4: "198.19.0.", 6: "2001:db8:e::"}
NOBODY = 65535
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454ca, 0x1001


def host(backend, family=4):
    return f"10.0.0.{backend}" if family == 4 else f"fd00:10::{backend:x}"


def mapping(owner, rack="", sources=(), on_tor=False):
    """`owner` lists backend ids, with 0 for nobody."""
    return {"owner": " ".join(str(n - 1 if n else NOBODY) for n in owner), "rack": rack,
            "sources": sources, "on_tor": on_tor}


class Session:
    """The controller's end of the agent protocol. A thread answers pings, and queues the rest."""

    def __init__(self, connection):
        self.connection, self.heard, self.lock = connection, queue.Queue(), threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        with suppress(ConnectionError), self.connection, self.connection.makefile() as lines:
            while lines.readline().strip():
                pass
            self.connection.sendall(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")
            for message in map(json.loads, lines):
                if message["type"] == "ping":
                    self.tell(type="pong", time=message["time"])
                else:
                    self.heard.put(message)

    def tell(self, **message):
        with self.lock:
            self.connection.sendall(json.dumps(message).encode() + b"\n")


class LoneSwitch:
    def __init__(self):
        self.home = Path(tempfile.mkdtemp(prefix="tutti-switch-"))
        self.processes, self.records = {}, {}
        self.session, self.generation, self.family, self.flags = None, 0, 4, []
        self.listener = socket.create_server(str(self.home / "api.sock"), family=socket.AF_UNIX)
        self.listener.settimeout(15)
        (self.home / "bird.conf").write_text(
            f'router id {OWN[4]}; protocol device {{}}\ninclude "{ROOT}/deploy/bird/tutti.conf";')
        system.create_network(self.home / "netns")
        with self.inside():
            self.fabric = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(self.fabric, TUNSETIFF, struct.pack("16sH", b"fabric", TUN_WITHOUT_HEADER))
            system.sysctl({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1,
                           "net.ipv4.conf.all.send_redirects": 0,
                           "net.ipv4.conf.fabric.send_redirects": 0,
                           "net.ipv4.conf.all.rp_filter": 2,
                           "net.ipv4.fib_multipath_hash_policy": 1})

    def boot(self):
        self.run("ip", "-batch", "-", input="\n".join([
            "link set lo up", "link set fabric up", "link add spare up type veth peer far",
            *(f"address add {own} dev fabric nodad" for own in OWN.values()),
            "route add 0.0.0.0/0 dev fabric", "route add ::/0 dev fabric"]))
        self.run("ovsdb-tool", "create", self.home / "conf.db")
        for daemon in ("bird", "ovsdb-server", "ovs-vswitchd", "agent"):
            self.start(daemon)
        self.site()

    def close(self):
        for daemon in sorted(self.processes):
            self.kill(daemon)
        os.close(self.fabric)
        self.listener.close()
        system.unpin_network(self.home / "netns")
        shutil.rmtree(self.home)

    def inside(self):
        return system.inside(self.home / "netns")

    def environment(self):
        return os.environ | {"OVS_RUNDIR": str(self.home)}

    def run(self, *argv, **options):
        with self.inside():
            return run(*argv, env=self.environment(), **options).stdout

    def start(self, daemon, connect=True):
        home, quiet = self.home, ["-vsyslog:off", "-vconsole:warn"]
        argv, socket_name = {
            "bird": (["bird", "-f", "-c", home / "bird.conf", "-s", home / "bird.ctl"], "bird.ctl"),
            "ovsdb-server": (["ovsdb-server", home / "conf.db", f"--remote=punix:{home}/db.sock",
                              *quiet], "db.sock"),
            "ovs-vswitchd": (["ovs-vswitchd", "--pidfile", *quiet], "ovs-vswitchd.{}.ctl"),
            "agent": ([BIN / "tutti-switch-agent", f"--server=unix:{home}/api.sock",
                       f"--name={NAME}", f"--state-dir={home}", f"--bird-socket={home}/bird.ctl",
                       *(f"--address={own}" for own in OWN.values()), *self.flags], ""),
        }[daemon]
        with self.inside():
            process = self.processes[daemon] = subprocess.Popen(argv, env=self.environment())
        wait_for((home / socket_name.format(process.pid)).exists, daemon, interval=0.005)
        if daemon == "agent" and connect:
            self.accept()

    def kill(self, daemon):
        process = self.processes.pop(daemon)
        process.kill()
        process.wait()

    def restart_agent(self, *flags):
        self.kill("agent")
        self.flags = flags
        self.start("agent")

    def accept(self):
        """Takes the agent's call, and gives it the present records."""
        self.session = Session(self.listener.accept()[0])
        self.hear("hello")
        self.session.tell(type="welcome", site="test", run="test")
        if self.records:
            self.commit(*self.records.values())

    def hear(self, kind, condition=lambda _: True):
        deadline = time.monotonic() + 15
        while True:
            message = self.session.heard.get(timeout=max(0, deadline - time.monotonic()))
            if message["type"] == kind and condition(message):
                return message

    def commit(self, *messages):
        self.generation += 1
        for message in messages:
            self.session.tell(**message)
        self.session.tell(type="commit", generation=self.generation, revision=self.generation)
        self.hear("applied", lambda message: message["generation"] == self.generation)
        # OVS would bring its cache of flows up to date a moment later.
        self.run("ovs-appctl", "revalidator/purge")

    def put(self, kind, key, record, **members):
        self.records[kind, key] = {"type": kind, "record": record, **members}
        self.commit(self.records[kind, key])

    def site(self, family=4, drained=False):
        self.family = family
        self.put("site", None, {"fabric": ["10.0.0.0/8", "fd00:10::/32"], "mtu": 1500,
                                "transit": TRANSIT[family] + ("0/24" if family == 4 else "/64")},
                 drained=drained)

    def service(self, number, vip, owner, local=(), dead=(), **fields):
        """Its backends have the ids 1 to 8, and backend n is in part n."""
        backends = [{"id": n, "address": host(n), "host": host(n, self.family), "part": n,
                     "healthy": n not in dead} for n in range(1, 9)]
        self.put("service", number, {
            "id": number, "tenant": "default", "name": f"s{number}", "vip": vip, "protocol": "tcp",
            "port": 80, "dispatch": "hash", "health": {"type": "none"}, "idle_timeout_s": 300,
            "backends": backends, "buckets": 4096, "mappings": [mapping(owner), *local], **fields})

    def route(self, vip, holder=NAME, **fields):
        self.put("route", vip, {"vip": vip, "holder": holder, **fields})

    def hold(self, number, vip, owner, **fields):
        self.service(number, vip, owner, **fields)
        self.route(vip)

    def clear(self):
        gone = [key for key in self.records if key[0] != "site"]
        self.commit(*({"type": "remove", kind: key} for kind, key in gone))
        for key in gone:
            del self.records[key]
        if self.flags:
            self.restart_agent()
        self.site()
        while self.receive(0):
            pass

    def receive(self, timeout=10):
        """The next packet that the switch sends, but for the kernel's chatter on the link."""
        while select.select([self.fabric], [], [], timeout)[0]:
            packet = os.read(self.fabric, 65536)
            if not wire.parse(packet).source.startswith(("fe80", "::")):
                return packet
        assert not timeout, "the switch sent nothing"

    def send(self, packet):
        os.write(self.fabric, packet)

    def through(self, packet):
        """What the switch makes of a packet: a Tunnelled, or else an Ip."""
        self.send(packet)
        result = self.receive()
        return wire.open_tunnel(result) or wire.parse(result)

    def announced(self):
        """From BIRD: each address, and whether it is preferred to other origins."""
        routes = self.run("birdc", "-s", self.home / "bird.ctl", "show route")
        return {address: kind == "blackhole"
                for address, kind in re.findall(r"^(\S+)/\d+ +(\w+) ", routes, re.M)}

    def flows(self, *match):
        dump = self.run("ovs-ofctl", "-OOpenFlow14", "dump-flows", "tutti0", *match)
        return [line for line in dump.splitlines() if "cookie=" in line]

    def metric(self, sample):
        with self.inside(), urllib.request.urlopen("http://127.0.0.1:9481/metrics") as reply:
            found = re.search(rf"^{re.escape(sample)} (\S+)$", reply.read().decode(), re.M)
        return found and float(found[1])
