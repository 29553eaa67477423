import gc
import os

import pytest

# The tests spend most of their time in compiling, which this shortens.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Tracing makes many small objects, and each full collection walks all of JAX's caches.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption(
        "--part", default="0/1", metavar="K/N", help="run every Nth test, from the Kth"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    first, parts = map(int, config.getoption("--part").split("/"))
    items[:] = items[first % parts :: parts]


def pytest_configure():
    """Give each worker its own core, where XLA's idle threads would spin on them all."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
