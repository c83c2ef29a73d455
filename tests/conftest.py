"""Tests marked `mpi` run only under the launches of test_ranks.py, and all others only outside."""

import os

import pytest
from support import ENVIRONMENT  # noqa: F401  It is recorded before anything starts MPI.

from parhalf.parallel.world import world

os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_sessionstart(session):
    if not session.config.getoption("numprocesses", None):  # Workers would inherit MPI's state.
        world()


def pytest_collection_modifyitems(config, items):
    parallel = config.getoption("--with-mpi")
    items[:] = [item for item in items if bool(item.get_closest_marker("mpi")) == parallel]
    for item in [*items] if parallel else ():  # A slow test may name the counts that it needs.
        if (ranks := item.get_closest_marker("ranks")) and world().size not in ranks.args:
            items.remove(item)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    """A skip would let a broken MPI set-up pass for a working one."""
    report = (yield).get_result()
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"skips are failures here: {report.longrepr}"


@pytest.fixture
def comm():
    return world()


@pytest.fixture
def folder(comm, tmp_path):
    """A scratch folder that all ranks share."""
    return comm.bcast(tmp_path)
