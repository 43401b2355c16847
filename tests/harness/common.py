"""Paths, waiting, and running commands."""

import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BIN = ROOT / "build/bin"
TOOLS = ROOT / "build/tests/tools"


def endpoint(address, port):
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def wait_for(condition, what="the condition", timeout=15, interval=0.02):
    """Returns the first true result of condition()."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s in vain for {what}")
        time.sleep(interval)
    return result


def run(*argv, check=True, timeout=60, text=True, **options):
    """Like subprocess.run, with the output captured and shown if the command fails."""
    __tracebackhide__ = True
    if options.get("input") is None:
        options.setdefault("stdin", subprocess.DEVNULL)
    options.setdefault("stdout", subprocess.PIPE)
    options.setdefault("stderr", subprocess.PIPE)
    done = subprocess.run(list(map(str, argv)), timeout=timeout, text=text, **options)
    if check and done.returncode:
        raise AssertionError(f"{' '.join(done.args)} ended with {done.returncode}:\n"
                             f"{(done.stdout or '')[-2000:]}{done.stderr}")
    return done
