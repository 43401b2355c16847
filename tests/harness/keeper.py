"""Keeps one testbed up for the whole session."""

import os
from dataclasses import asdict, replace

from testbed.layout import Options
from testbed.network import Network, directory

from .common import BIN, run


class Keeper:
    def __init__(self):
        """If TUTTI_TESTBED names a running testbed, that one is used, and left running."""
        self.given = os.environ.get("TUTTI_TESTBED")
        self.borrowing = bool(self.given) and directory(self.given).exists()
        self.own = f"test-{os.getpid()}"
        self.options = None
        self.hopeless = set()

    def provide(self, **wanted):
        if self.borrowing:
            network = Network.attach(self.given)
            if replace(network.options, **wanted) == network.options:
                os.environ["TUTTI_TESTBED"] = self.given
                return network
        options = Options(**wanted)
        if options != self.options:
            assert options not in self.hopeless, "this testbed has already failed to come up"
            self.release()
            self.options = options
            self.hopeless.add(options)
            self._run("up", *(f"--{k.replace('_', '-')}={v}" for k, v in asdict(options).items()))
            self.hopeless.remove(options)
        os.environ["TUTTI_TESTBED"] = self.own
        return Network.attach(self.own)

    def release(self):
        if self.options:
            self.options = None
            self._run("down")

    def _run(self, *words):
        run(BIN / "tutti", "testbed", *words, timeout=100,
            env=os.environ | {"TUTTI_TESTBED": self.own})
