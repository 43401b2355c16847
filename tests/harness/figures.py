"""How a benchmark hands its figures to the runner."""

import json
import os


def record(source, name, samples, unit, **details):
    """Records a number or a list of them. The details, all optional:

    peer, peer_samples   What it is compared with in the same run, and that one's numbers.
    at_most, at_least    The target. With peer_samples it bounds the ratio to the peer.
    statistic            "median" (the default), "p99" or "max".
    note                 A sentence for below the table.
    """
    row = {"source": source, "name": name, "samples": samples, "unit": unit, **details}
    print(json.dumps(row))
    if path := os.environ.get("TUTTI_FIGURES"):
        with open(path, "a") as figures:
            print(json.dumps(row), file=figures)
