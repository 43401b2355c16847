"""Turns figures into a Markdown page with a table and a plot for each benchmark file."""

import math
import os
import platform
import re
import statistics
import textwrap
from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

STATISTICS = {
    "median": statistics.median,
    "p99": lambda samples: sorted(samples)[math.ceil(0.99 * len(samples)) - 1],
    "max": max,
}


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Series:
    def __init__(self, label, samples, statistic):
        self.label = label
        self.samples = samples if isinstance(samples, list) else [samples]
        self.value = STATISTICS[statistic](self.samples)

    def spread(self):
        if len(self.samples) == 1:
            return "one run"
        return f"{number(min(self.samples))} to {number(max(self.samples))}, n={len(self.samples)}"


class Row:
    """tests/harness/figures.py describes the members."""

    def __init__(self, figure):
        self.figure, self.unit = figure, figure["unit"]
        self.statistic = figure.get("statistic", "median")
        self.name, self.note = figure["name"], figure.get("note")
        self.own = Series("Measured", figure["samples"], self.statistic)
        self.peer = None
        if figure.get("peer_samples") is not None:
            self.peer = Series(figure["peer"], figure["peer_samples"], self.statistic)

    def judged(self):
        if not self.peer:
            return self.own.value
        return self.own.value / self.peer.value if self.peer.value else math.inf

    def target(self):
        """Its text, and whether it is met."""
        for key, sign in (("at_most", 1), ("at_least", -1)):
            if (bound := self.figure.get(key)) is not None:
                text = f"{key.replace('_', ' ')} {number(bound)} {'×' if self.peer else self.unit}"
                return text, "met" if sign * self.judged() <= sign * bound else "**missed**"
        return "", ""

    def cells(self, notes):
        mark = f" [{notes.index(self.note) + 1}]" if self.note else ""
        statistic = "" if self.statistic == "median" else f" ({self.statistic})"
        peer, ratio = self.figure.get("peer", ""), ""
        if self.peer:
            peer += f": {number(self.peer.value)} ({self.peer.spread()})"
            ratio = f"{self.judged():.2f}"
        return [self.name + mark, f"{number(self.own.value)} {self.unit}{statistic}",
                self.own.spread(), peer, ratio, *self.target()]


def plot(rows, path):
    """A panel for each row: a bar for the figure, a dot for each sample, a line for the target."""
    page = Figure(figsize=(9, 0.3 + 0.75 * len(rows)), layout="constrained")
    for row, axes in zip(rows, page.subplots(len(rows), squeeze=False)[:, 0]):
        series = [row.own, row.peer] if row.peer else [row.own]
        for place, (one, colour) in enumerate(zip(series, ("#2b6cb0", "#a0aec0"))):
            axes.barh(-place, one.value, color=colour, height=0.7)
            axes.plot(one.samples[:100], [-place] * len(one.samples[:100]), "k.", markersize=3)
        if (bound := row.figure.get("at_most", row.figure.get("at_least"))) is not None:
            axes.axvline(bound * (row.peer.value if row.peer else 1), color="#c53030", ls="--")
        axes.set_yticks([-place for place in range(len(series))],
                        [textwrap.shorten(one.label, 32) for one in series])
        axes.set_title(f"{row.name} ({row.unit})", fontsize=9, loc="left", pad=2)
        axes.set_xlim(left=min(0, *(min(one.samples) for one in series)))
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    page.savefig(path, dpi=90)


def hardware():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = re.match(r"[\d.]+", platform.release())[0]
    return (f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
            f"{memory:.0f} GiB, Linux {kernel}")


def section(source, rows, directory):
    pick = str(source.relative_to("tests/bench").with_suffix(""))
    name = pick.replace("bench_", "").replace("/", "-")
    plot(rows, directory / f"{name}.png")
    notes = list(dict.fromkeys(row.note for row in rows if row.note))
    table = [["Benchmark", "Figure", "Spread", "Peer", "Ratio", "Target", "Result"], ["---"] * 7,
             *(row.cells(notes) for row in rows)]
    return "\n".join(filter(None, [
        f"## `{source}`\n", f"`sudo make bench ONLY={pick}`\n",
        "".join(f"| {' | '.join(cells)} |\n" for cells in table),
        "".join(f"{n}. {note}\n" for n, note in enumerate(notes, 1)),
        f"![{name}]({name}.png)\n"]))


def write(figures, directory):
    parts = [f"# Benchmarks\n\nOn {hardware()}. A figure is the median unless marked, and the "
             "spread is from the lowest sample to the highest. A dashed line is the target.\n"]
    for source, group in groupby(figures, key=lambda figure: figure["source"]):
        parts.append(section(Path(source), [Row(figure) for figure in group], directory))
    text = "\n".join(parts)
    (directory / "results.md").write_text(text)
    return text
