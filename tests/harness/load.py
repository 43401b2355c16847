"""The programs of tests/tools that run beside a test and report at the end."""

import json
import signal
import subprocess

from .common import TOOLS


def target(goal):
    """From a Service, or as it is from text like tcp:198.18.0.1:80."""
    if isinstance(goal, str):
        return f"--target={goal}"
    return f"--target={'udp' if goal.protocol == 'udp' else 'tcp'}:{goal.endpoint}"


def flags(options):
    return [f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
            for name, value in options.items() if value is not False]


class Load:
    """Constructing one returns once its flows are established."""

    def __init__(self, node, tool, goals, options):
        self.process = node.spawn(TOOLS / tool, *map(target, goals), *flags(options),
                                  stdout=subprocess.PIPE)
        self.first = self._read()

    def _read(self):
        line = self.process.stdout.readline()
        assert line, f"{self.process.args[5]} ended with {self.process.wait()}"
        return json.loads(line)

    def report(self):
        """The counts so far."""
        self.process.send_signal(signal.SIGUSR1)
        return self._read()

    def stop(self):
        """The final counts, after every open flow has been tried once more."""
        self.process.terminate()
        return self.wait()

    def wait(self):
        """The same, once its `seconds` are over."""
        report = self._read()
        assert self.process.wait() == 0
        return report
