"""Mounts, network namespaces and processes: what the testbed needs from Linux."""

import ctypes
import os
import select
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Callable, Iterable, Iterator, TypeVar

CLONE_NEWNET = 0x40000000
MS_BIND = 0x1000
MNT_DETACH = 2
OWN_NETWORK = "/proc/thread-self/ns/net"

T = TypeVar("T")
libc = ctypes.CDLL(None, use_errno=True)


class TestbedError(Exception):
    """Its text is for the user."""


def _check(result: int, what: str) -> None:
    if result < 0:
        raise TestbedError(f"cannot {what}: {os.strerror(ctypes.get_errno())}")


def run(*argv: object, stdin: str = "") -> str:
    done = subprocess.run([str(word) for word in argv], input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise TestbedError(f"{' '.join(done.args)} failed: {done.stderr.strip()}")
    return done.stdout


def wait_for(what: str, condition: Callable[[], T | None], seconds: float = 30) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TestbedError(f"waited {seconds:g} s in vain for {what}")
        time.sleep(0.03)
    return result


def mount(kind: str, path: Path) -> None:
    path.mkdir(exist_ok=True)
    _check(libc.mount(b"tutti", bytes(path), kind.encode(), 0, b"mode=0755"), f"mount {path}")


def unmount(path: Path) -> None:
    """Detaches `path` and every mount below it."""
    _check(libc.umount2(bytes(path), MNT_DETACH), f"unmount {path}")


def pin_network(source: str, path: Path) -> None:
    """Keeps a namespace alive, and within reach at `path`, with no process in it."""
    path.touch()
    _check(libc.mount(source.encode(), bytes(path), None, MS_BIND, None), f"mount {path}")


def unpin_network(path: Path) -> None:
    unmount(path)
    path.unlink()  # This also drops the copies that other mount namespaces have of the mount.


@contextmanager
def _returning() -> Iterator[None]:
    with open(OWN_NETWORK) as home:
        try:
            yield
        finally:
            _check(libc.setns(home.fileno(), CLONE_NEWNET), "leave a network namespace")


def create_network(path: Path) -> None:
    with _returning():
        _check(libc.unshare(CLONE_NEWNET), "create a network namespace")
        pin_network(OWN_NETWORK, path)


def join_network(path: Path) -> None:
    with open(path) as namespace:
        _check(libc.setns(namespace.fileno(), CLONE_NEWNET), f"enter {path}")


@contextmanager
def inside(path: Path) -> Iterator[None]:
    """Sockets and processes that this thread creates meanwhile belong to the namespace for life."""
    with _returning():
        join_network(path)
        yield


def sysctl(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        Path("/proc/sys", name.replace(".", "/")).write_text(str(value))


def start_time(pid: int) -> str | None:
    """Tells a process from a later one with the same id. None once it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    return None if fields[0] in "ZX" else fields[19]


def end_processes(pids: Iterable[int], how: int = signal.SIGKILL, seconds: float = 10) -> None:
    """Signals them all, then waits until they are gone."""
    handles = {}
    try:
        for pid in pids:
            with suppress(ProcessLookupError):
                handles[pid] = os.pidfd_open(pid)
                signal.pidfd_send_signal(handles[pid], how)
        for pid, handle in handles.items():
            watch = select.poll()
            watch.register(handle, select.POLLIN)
            if not watch.poll(seconds * 1000):
                raise TestbedError(f"process {pid} outlived {signal.Signals(how).name}")
    finally:
        for handle in handles.values():
            os.close(handle)


def _identity(path: Path | str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def processes_in(networks: Iterable[Path]) -> list[int]:
    wanted = {_identity(path) for path in networks} - {None}
    pids = (int(name) for name in os.listdir("/proc") if name.isdigit())
    return [pid for pid in pids
            if pid != os.getpid() and _identity(f"/proc/{pid}/ns/net") in wanted]


def empty_networks(networks: list[Path]) -> None:
    """Kills what runs in these namespaces, whoever started it, and nothing else."""
    while pids := processes_in(networks):
        end_processes(pids)
