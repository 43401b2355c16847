"""Builds, lints and tests everything, and ends with "N passed, N failed"."""

import argparse
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

BUILD = Path("build")
CORES = len(os.sched_getaffinity(0))
MAKE = ["make", "--no-print-directory", "-s", "-k", f"-j{CORES}"]
PROGRAM_SECONDS = 300


class Run:
    def __init__(self, picked, fuzz_seconds):
        self.picked, self.fuzz_seconds = picked, fuzz_seconds
        self.passed, self.failures = 0, []

    def wants(self, name):
        return not self.picked or any(word in str(name) for word in self.picked)

    def sources(self, pattern):
        return [path for path in sorted(Path("tests").glob(pattern)) if self.wants(path)]

    def count(self, name, passed):
        if passed:
            self.passed += 1
        else:
            self.failures.append(name)
        return passed

    def make(self, *targets):
        return subprocess.run([*MAKE, *targets]).returncode == 0

    def programs(self, pattern):
        programs = [BUILD / source.with_suffix("") for source in self.sources(pattern)]
        if programs and not self.make(*programs):
            self.count(f"building {pattern}", False)
            return []
        return programs

    def lint(self):
        if self.wants("lint"):
            self.count("lint", self.make("lint"))

    def cmocka(self, pattern):
        for program in self.programs(pattern):
            status, output = capture([program], PROGRAM_SECONDS)
            passed = re.findall(r"^\[ +OK \] ", output, re.M)
            failed = dict.fromkeys(re.findall(r"^\[ +(?:FAILED|SKIPPED) +\] (\D.*)", output, re.M))
            if not failed and (status or not passed):  # A crash, a leak, or no test at all.
                failed = [f"exit status {status}"]
            self.passed += len(passed)
            self.failures += [f"{program}: {name}" for name in failed]
            print(output if failed else f"{program}: {len(passed)} passed", flush=True)

    def unit(self):
        self.cmocka("unit/*/test_*.c")

    def packet(self):
        self.cmocka("packet/*/test_*.c")

    def fuzz(self):
        with ThreadPoolExecutor(CORES) as pool:
            programs = self.programs("fuzz/*/fuzz_*.c")
            for program, (status, output) in zip(programs, pool.map(self.fuzz_one, programs)):
                summary = re.findall(r"^Done .*", output, re.M)
                passed = self.count(str(program), status == 0 and bool(summary))
                print(f"{program}: {summary[0]}" if passed else output[-6000:], flush=True)

    def fuzz_one(self, program):
        """What it finds stays beside the program, and is where the next run starts."""
        found = program.with_suffix(".corpus")
        found.mkdir(exist_ok=True)
        source = program.relative_to(BUILD)
        command = [program, f"-max_total_time={self.fuzz_seconds}", f"-artifact_prefix={program}-",
                   "-timeout=20", found]
        command += [seeds for seeds in [source.with_suffix(".seeds")] if seeds.is_dir()]
        command += [f"-dict={words}" for words in [source.with_suffix(".dict")] if words.exists()]
        return capture(command, self.fuzz_seconds + PROGRAM_SECONDS)

    def e2e(self):
        if not (files := self.sources("e2e/test_*.py")):
            return
        if not self.make("all", "tools"):
            self.count("building the programs", False)
            return
        report = BUILD / "e2e.xml"
        report.unlink(missing_ok=True)
        status = subprocess.run([sys.executable, "-B", "-m", "pytest", "--durations=5",
                                 f"--junitxml={report}", *files]).returncode
        before = len(self.failures)
        for case in ElementTree.parse(report).iter("testcase") if report.exists() else ():
            self.count(f"{case.get('classname')}: {case.get('name')}",
                       not {"failure", "error", "skipped"} & {child.tag for child in case})
        if status and len(self.failures) == before:
            self.count(f"pytest: exit status {status}", False)


def capture(command, seconds):
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              stderr=subprocess.STDOUT, timeout=seconds)
    except subprocess.TimeoutExpired as late:
        return 1, f"{(late.output or b'').decode(errors='replace')}\nKilled after {seconds} s"
    return done.returncode, done.stdout.decode(errors="replace")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only what has one of these in its path")
    parser.add_argument("--fuzz-seconds", type=int, default=2, help="for each fuzz target")
    args = parser.parse_args()
    os.chdir(Path(__file__).resolve().parent.parent)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.environ["G_SLICE"] = "always-malloc"
    for inherited in ("MAKEFLAGS", "MFLAGS", "MAKELEVEL", "ONLY"):
        os.environ.pop(inherited, None)

    run = Run(args.words, args.fuzz_seconds)
    for stage in (run.unit, run.packet, run.e2e, run.fuzz, run.lint):
        began = time.monotonic()
        print(f"== {stage.__name__}", flush=True)
        stage()
        print(f"== {stage.__name__} took {time.monotonic() - began:.0f} s", flush=True)
    for failure in run.failures:
        print(f"FAILED {failure}")
    print(f"{run.passed} passed, {len(run.failures)} failed")
    return 1 if run.failures or not run.passed else 0


if __name__ == "__main__":
    sys.exit(main())
