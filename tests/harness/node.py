"""A node of the testbed, as a test sees it."""

import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from ipaddress import ip_network
from pathlib import Path

from testbed import system, wiring
from testbed.api import exchange

from .common import BIN, run, wait_for


class Place:
    """Somewhere to run commands and open sockets: a node, or a guest of a host."""

    def __init__(self, bed, name, address, address6):
        self.bed, self.name, self.address, self.address6 = bed, name, address, address6
        self.home = bed.network.home / name

    def __str__(self):
        return self.name

    def __repr__(self):
        return f"<{self.name}>"

    def ip(self, family=4):
        return self.address6 if family in (6, socket.AF_INET6) else self.address

    def command(self, *argv):
        return [str(word) for word in (BIN / "tutti", "testbed", "exec", self.name, "--", *argv)]

    def run(self, *argv, **options):
        __tracebackhide__ = True
        return run(*self.command(*argv), **options)

    def spawn(self, *argv, **options):
        """A Popen, in text mode. It and its children are killed when the test ends."""
        defaults = {"stdin": subprocess.DEVNULL, "text": True, "start_new_session": True}
        process = subprocess.Popen(self.command(*argv), **defaults | options)
        self.bed.defer(kill_group, process)
        return process

    def inside(self):
        """A context in which this thread's new sockets belong to the node."""
        return system.inside(self.home / "netns")

    def socket(self, family=4, kind=socket.SOCK_STREAM, protocol=0):
        """It has a 10 s timeout, and is closed when the test ends."""
        with self.inside():
            made = socket.socket({4: socket.AF_INET, 6: socket.AF_INET6}.get(family, family),
                                 kind, protocol)
        made.settimeout(10)
        self.bed.defer(made.close)
        return made

    def connect(self, address, port, udp=False, source_port=0):
        made = self.socket(6 if ":" in address else 4,
                           socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
        if source_port:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            made.bind(("", source_port))
        made.connect((address, port))
        return made

    def listeners(self, port, udp=False):
        state, kind = ("07", "udp") if udp else ("0A", "tcp")
        with self.inside():
            rows = [row.split() for table in (kind, f"{kind}6")
                    for row in Path("/proc/thread-self/net", table).read_text().splitlines()]
        return sum(row[1].endswith(f":{port:04X}") and row[3] == state for row in rows)

    def serve(self, port, *argv, udp=False, sockets=1, **options):
        """Spawns a server, and returns once it listens on that many sockets."""
        process = self.spawn(*argv, **options)
        wait_for(lambda: process.poll() is not None or self.listeners(port, udp) >= sockets,
                 f"{argv[0]} to listen on {self}", interval=0.005)
        assert process.poll() is None, f"{argv[0]} ended with {process.returncode} on {self}"
        return process

    def sysctl(self, name, value):
        def write(text):
            with self.inside():
                system.sysctl({name: text})

        with self.inside():
            self.bed.defer(write, Path("/proc/sys", name.replace(".", "/")).read_text())
        write(value)

    def nft(self, family, body):
        """Installs the chains in `body` in a new table. Returns a function that removes it."""
        table = f"table {family} test{self.bed.unique()}"

        def load(text):
            with self.inside():
                run("nft", "-f", "-", input=text)

        def remove():
            load(f"{table}\ndelete {table}\n")

        load(f"{table} {{\n{body}\n}}\n")
        self.bed.defer(remove)
        return remove

    @contextmanager
    def capture(self, interface, expression=""):
        """Yields the path of a pcap file, which is complete once the block ends. It has up to 4 KiB
        of each packet: whole ones would leave tcpdump's buffer room for only 64."""
        path = self.bed.files / f"{self.bed.unique()}.pcap"
        tcpdump = self.spawn("tcpdump", "-i", interface, "--immediate-mode", "-B", "16384",
                             "-s", "4096", "-Z", "root", "-w", path, *expression.split(),
                             stderr=subprocess.PIPE)
        assert any("listening on" in line for line in tcpdump.stderr), "tcpdump did not start"
        yield path
        wait_for(lambda: "poll" in Path(f"/proc/{tcpdump.pid}/wchan").read_text(), "tcpdump")
        tcpdump.terminate()
        tcpdump.wait()


def kill_group(process):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    with process:  # Closes its pipes, and waits.
        pass


class Node(Place):
    """Where a method takes a daemon, the default is the node's agent, controller or memcached.
    The others are "bird", "ovs-vswitchd", "ovsdb-server" and "etcd"."""

    def __init__(self, bed, planned):
        super().__init__(bed, planned.name, planned.address, planned.address6)
        self.role, self.rack, self.prefixes = planned.role, planned.rack, planned.prefixes
        self.management = planned.management
        self.interfaces = [port.name for port in planned.ports]
        self.flagged = set()
        self.guests = []

    @property
    def machine(self):
        return self.bed.network.machines[self.name]

    def pid(self, daemon=None):
        return self.machine.pid(daemon)

    def start(self, daemon=None, flags=()):
        if flags:
            self.flagged.add(self.machine.daemon(daemon).name)
        self.machine.start(daemon, flags)

    def stop(self, daemon=None):
        self.machine.stop(daemon)

    def kill(self, daemon=None):
        self.machine.stop(daemon, signal.SIGKILL)

    def restart(self, daemon=None, flags=(), kill=False):
        (self.kill if kill else self.stop)(daemon)
        self.start(daemon, flags)

    def favour(self, daemon=None):
        """Gives the running daemon nine times another program's share of a busy processor."""
        def renice(nice):
            with suppress(FileNotFoundError, ProcessLookupError):  # It may have ended since.
                for thread in os.listdir(f"/proc/{pid}/task"):
                    os.setpriority(os.PRIO_PROCESS, int(thread), nice)
                # Where each session is a scheduling group, only that group's weight counts.
                Path(f"/proc/{pid}/autogroup").write_text(str(nice))

        pid = self.pid(daemon)
        renice(-10)
        self.bed.defer(lambda: self.pid(daemon) == pid and renice(0))

    def fail(self):
        self.bed.network.fail(self.name)

    def restore(self):
        """Returns once the daemons run. tb.converge() waits for BGP and the controller too."""
        self.bed.network.restore(self.name)

    def next_hops(self, address):
        """The interfaces by which its kernel may send to the address."""
        with self.inside():
            route = run("ip", "route", "get", "fibmatch", address, check=False).stdout
        return re.findall(r" dev (\S+)", route)

    def lose(self, fraction, interfaces=None):
        """Drops this share of the packets on its fabric links, or the given ones, both ways."""
        if self.machine.node.is_server and interfaces in (None, ["eth0"]):
            # At its ToR, since BPF programs get past a node's own filters.
            self.bed[self.rack]._set_loss(f"lossy-{self}", [self.name], fraction)
        else:
            self._set_loss("lossy", interfaces or self.interfaces, fraction)

    def partition(self, cut=True):
        """Cuts the node off from the management network, or joins it again."""
        self._set_loss("partition", [wiring.MANAGEMENT], cut)

    def _set_loss(self, table, interfaces, fraction):
        with self.inside():
            wiring.set_loss(table, interfaces, fraction)
        if fraction:
            self.bed.defer(self._set_loss, table, [], 0)

    def shape(self, interface, mbps):
        """Limits what the node sends on an interface; 0 lifts the limit."""
        with self.inside():
            wiring.shape(interface, mbps)
        if mbps:
            self.bed.defer(self.shape, interface, 0)

    def log(self, daemon=None):
        """What the daemon has logged since the test began."""
        return self.bed.new_log(self.machine.log_path(self.machine.daemon(daemon).name))

    def metrics_text(self):
        text = (exchange(self.home / "api.sock", "GET", "/metrics")[1] if self.role == "controller"
                else self.machine.agent_metrics())
        assert "# TYPE tutti_" in text, text
        return text

    def metric(self, name, /, **labels):
        """The sum of the samples that have these labels; 0 if there are none."""
        samples = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", self.metrics_text(), re.M)
        return sum(float(value) for own, value in samples
                   if all(re.search(f'[{{,]{key}="{re.escape(str(wanted))}"', own)
                          for key, wanted in labels.items()))

    def guest(self):
        """A new container on this host, routed through the host's veth `guestN`."""
        n = len(self.guests)
        gateways, own = ([str(ip_network(p)[i]) for p in self.prefixes] for i in (1, n + 2))
        guest = Place(self.bed, f"{self.name}-guest{n}", *own)
        self.guests.append(guest)
        for directory in ("run/bird", "run/openvswitch", "run/tutti", f"../bpf/{guest}"):
            (guest.home / directory).mkdir(parents=True, exist_ok=True)
        system.create_network(guest.home / "netns")
        self.bed.defer(self._remove_guest, guest, f"guest{n}")
        self.sysctl("net.ipv4.ip_forward", 1)
        self.sysctl("net.ipv6.conf.all.forwarding", 1)
        with guest.inside():
            system.sysctl(wiring.EVERY_NODE)
        with self.inside():
            wiring.ip([f"link add guest{n} up type veth peer eth0 netns {guest.home / 'netns'}",
                       *peer_commands(f"guest{n}", gateways, own)])
        with guest.inside():
            wiring.ip(["link set lo up", "link set eth0 up", *peer_commands("eth0", own, gateways),
                       *(f"route add default via {gateway} dev eth0" for gateway in gateways)])
        return guest

    def _remove_guest(self, guest, interface):
        system.empty_networks([guest.home / "netns"])
        with self.inside():
            run("ip", "link", "delete", interface, check=False)
        system.unpin_network(guest.home / "netns")
        shutil.rmtree(guest.home)


def peer_commands(interface, own, peers):
    return [command for local, peer in zip(own, peers) for command in (
        f"address add {local} peer {peer} dev {interface}",
        f"route replace {peer} dev {interface}")]
