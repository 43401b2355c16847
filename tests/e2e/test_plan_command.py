"""`tutti plan` for files, which needs no testbed."""

import json
from html.parser import HTMLParser

import pytest

from harness import BIN, ROOT
from harness.common import run

EXAMPLE = ROOT / "deploy/examples/plan.yaml"


def tutti_plan(*words, **options):
    return run(BIN / "tutti", "plan", *words, **options)


def plan(*words, **options):
    return json.loads(tutti_plan(*words, "-o", "json", **options).stdout)


def test_each_mode_keeps_more_traffic_in_the_racks():
    duet, fixed, moved = (plan("-f", EXAMPLE, "--mode", mode, "--max-moves", 0.25)
                          for mode in ("duet", "rubik-lo", "rubik"))
    assert [service["local"] for service in duet["services"]] == [{}, {}]
    assert [service["local"] for service in fixed["services"]] == [{"tor-0-0": 2}, {}]
    assert fixed["summary"]["local_share"] == pytest.approx(1.5 / 9.2)
    assert moved["summary"]["local_share"] > 0.5
    assert sum(move["count"] for move in moved["moves"]) == moved["summary"]["backend_moves"] <= 3
    assert {each["summary"]["hmux_share"] for each in (duet, fixed, moved)} == {1}


def test_the_table_compares_four_designs():
    rows = [line.split() for line in tutti_plan("-f", EXAMPLE).stdout.splitlines()]
    assert ["MEASURE", "ALL-SOFTWARE", "DUET", "RUBIK-LO", "RUBIK"] in rows
    assert "Traffic on switches 0.0% 100.0% 100.0% 100.0%".split() in rows


def test_a_replan_of_a_synthetic_day_stays_close_to_the_previous_plan(tmp_path):
    morning, later = (tutti_plan("--generate", 400, "--seed", 5, "--hour", hour).stdout
                      for hour in (8, 8.2))
    assert json.loads(morning)["synthetic"] == {"services": 400, "seed": 5, "hour": 8}
    first = plan("-f", "-", input=morning)
    assert plan("-f", "-", input=morning) == first
    (tmp_path / "first.json").write_text(json.dumps(first))
    second = plan("-f", "-", "--previous", tmp_path / "first.json", input=later)
    moved = sum(new["gbps"] for old, new in zip(first["services"], second["services"])
                if old["residual"] != new["residual"])
    assert moved / second["summary"]["total_gbps"] < 0.03 > second["summary"]["moved_share"]


def test_the_time_limit_gives_the_last_plan_found():
    workload = tutti_plan("--generate", 10000).stdout
    done = tutti_plan("-f", "-", "--mode", "rubik", "--max-moves", 1, "--time-limit", 0.6,
                      "-o", "json", input=workload)
    assert "time limit of 0.6 s" in done.stderr
    result = json.loads(done.stdout)
    assert len(result["services"]) == 10000 and not result["summary"]["finished"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_draws_the_plans_and_keeps_names_as_text(tmp_path):
    name = "<script>alert(1)</script>"
    tutti_plan("-f", "-", "--report", tmp_path / "plan.html",
               input=EXAMPLE.read_text().replace("name: cache", f"name: '{name}'"))
    page = Page((tmp_path / "plan.html").read_text())
    assert name in page.texts and "Rubik-LO" in page.texts
    assert "polyline" in page.tags and "script" not in page.tags


@pytest.mark.parametrize("old, new, flags, message", [
    ("tor-3-1: 2", "tor-9-1: 2", [], ":14: services[0].backends.tor-9-1"),
    ("backend_gbps: 2.5", "backend_gbps: 0.5", [], "service cache: its demand of 6 Gbps"),
    ("", "", ["--max-moves", "5%"], "--max-moves takes a number from 0 to 1"),
    ("", "", ["--mode", "rubic"], "--mode is duet"),
    ("", "", ["--previous", EXAMPLE], "a name and a residual"),
])
def test_bad_input_is_explained(old, new, flags, message):
    done = tutti_plan("-f", "-", *flags, input=EXAMPLE.read_text().replace(old, new), check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
