"""The fixtures of the end-to-end tests and benchmarks. docs/testing.md describes them."""

import os
import signal

import pytest

pytest.register_assert_rewrite("harness")

from harness import figures  # noqa: E402
from harness.bed import Bed  # noqa: E402
from harness.controller import api, lab  # noqa: E402, F401
from harness.keeper import Keeper  # noqa: E402

# Nothing in the caller's environment may send a test's requests anywhere else.
for variable in list(os.environ):
    if variable.lower().endswith("_proxy") or variable in ("TUTTI_SERVER", "TUTTI_TOKEN"):
        del os.environ[variable]
os.environ["PATH"] += ":/usr/sbin:/sbin"

# A run that is told to end takes its testbed down, as one that is interrupted does.
signal.signal(signal.SIGTERM, signal.default_int_handler)


def wanted_options(item):
    marker = item.get_closest_marker("testbed")
    return marker.kwargs if marker else {}


def pytest_collection_modifyitems(items):
    """Tests that want the same testbed run together."""
    items.sort(key=lambda item: repr(sorted(wanted_options(item).items())))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and "tb" in getattr(item, "funcargs", {}):
        report.sections.append(("daemons' logs", item.funcargs["tb"].log_excerpt()))


@pytest.fixture(autouse=True)
def time_limit(request):
    marker = request.node.get_closest_marker("time_limit")
    seconds = int(marker.args[0] if marker else 120) + int(os.environ.get("TUTTI_SOAK_SECONDS", 0))
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"still running after {seconds} s"))
    signal.alarm(seconds)
    yield
    signal.alarm(0)


@pytest.fixture(scope="session")
def keeper():
    keeper = Keeper()
    yield keeper
    keeper.release()


@pytest.fixture
def tb(keeper, request):
    """The testbed. Whatever the test does to it through this object is undone afterwards."""
    bed = Bed(keeper.provide(**wanted_options(request.node)))
    yield bed
    signal.alarm(120)
    complaints = bed.complaints()
    try:
        bed.clean_up()
    except BaseException:
        keeper.release()
        raise
    assert not complaints, "\n".join(complaints[:20])


@pytest.fixture(params=["smux", "agg-2-0"], ids=["smux", "switch"])
def mux(request):
    """Runs the test through each kind of mux: pass it as `via` to tb.service()."""
    return request.param


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def family(request):
    return request.param


@pytest.fixture
def figure(request):
    """Records one row of the benchmark table; see figures.record()."""
    return lambda *args, **details: figures.record(request.node.nodeid, *args, **details)
