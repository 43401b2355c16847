"""Runs the benchmarks, and writes their table and plots into build/bench/.

Each source file's figures are kept, so running a few benchmarks replaces only their rows.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import report

OUTPUT = Path("build/bench")
KEPT = OUTPUT / "figures"


def run_program(source):
    rows = []
    with subprocess.Popen([Path("build") / source.with_suffix("")], stdin=subprocess.DEVNULL,
                          stdout=subprocess.PIPE, text=True) as program:
        for line in program.stdout:
            print(line, end="", flush=True)
            if line.startswith("{"):
                rows.append(json.loads(line) | {"source": str(source)})
    return program.returncode == 0, rows


def run_pytest(sources):
    """All in one session, so that they share a testbed."""
    collected = (OUTPUT / "collected.jsonl").resolve()
    collected.write_text("")
    status = subprocess.run([sys.executable, "-B", "-m", "pytest", "-v", *sources],
                            env=os.environ | {"TUTTI_FIGURES": str(collected)}).returncode
    rows = [json.loads(line) for line in collected.read_text().splitlines()]
    collected.unlink()
    return status == 0, [row | {"source": f"tests/{row['source'].split('::')[0]}"} for row in rows]


def kept_path(source):
    return KEPT / f"{source.parent.name}-{source.stem}.json"


def measure(sources):
    programs = [source for source in sources if source.suffix == ".c"]
    scripts = [source for source in sources if source.suffix == ".py"]
    subprocess.run(["make", "--no-print-directory", "-s", f"-j{os.cpu_count()}", "all", "tools",
                    *(Path("build") / source.with_suffix("") for source in
                      Path("tests/bench").glob("*/bench_*.c"))], check=True)
    results = [run_program(source) for source in programs]
    if scripts:
        results.append(run_pytest(scripts))
    for source in sources:
        own = [row for _, rows in results for row in rows if row["source"] == str(source)]
        kept_path(source).write_text(json.dumps(own))
    return all(succeeded for succeeded, _ in results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only what has one of these in its path")
    parser.add_argument("--report-only", action="store_true", help="use the kept figures")
    args = parser.parse_args()
    os.chdir(Path(__file__).resolve().parents[2])
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    for inherited in ("MAKEFLAGS", "MFLAGS", "MAKELEVEL", "ONLY"):
        os.environ.pop(inherited, None)
    KEPT.mkdir(parents=True, exist_ok=True)

    sources = sorted(path for path in Path("tests/bench").rglob("bench_*")
                     if path.suffix in (".c", ".py"))
    picked = [s for s in sources if not args.words or any(word in str(s) for word in args.words)]
    if not picked:
        parser.error(f"no benchmark matches; there are: {', '.join(map(str, sources))}")
    succeeded = args.report_only or measure(picked)
    rows = [row for source in sources if kept_path(source).exists()
            for row in json.loads(kept_path(source).read_text())]
    print(report.write(rows, OUTPUT))
    print(f"The table and its plots are in {OUTPUT}/results.md")
    if not succeeded:
        print("A benchmark failed, so figures are missing", file=sys.stderr)
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
