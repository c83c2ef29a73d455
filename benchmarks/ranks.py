"""The benchmark's parts for the main job: against a commit, on many ranks, and on two hosts."""

import functools
import os
import re
import subprocess

import model
import numpy as np
from following import marginal_errors
from harness import (
    HERE,
    PARHALF,
    checked_out,
    fresh_folder,
    run_abc,
    run_parhalf,
    sets,
    start,
    table,
)

import parhalf

FULL_TAIL = 1.3e-3  # It gives the full density to about 1e-3.


def both_sides():
    base = os.environ.get("BASE", "HEAD")
    programs = {base: checked_out(base)[1], "this": PARHALF}
    for program in programs.values():  # To compile their kernels.
        run_abc({"time.end": 0.7}, program=program, case="abc-resolved")
    return programs


def main_job():
    """`abc-resolved` and the full density, here and at the commit named by BASE."""
    programs, rows = both_sides(), []

    def add(job, name, error, o):
        rows.append([job, name, f"{error:.1e}", f"{o.seconds:.1f}", f"{o.memory / 1e9:.2f}"])

    for name, program in [*programs.items()] * 2:
        o = run_abc(program=program, case="abc-resolved")
        add("`abc-resolved`", name, marginal_errors(o.result).max(), o)
    for name, program in programs.items():
        o = run_parhalf("abc", 33, 1.0, program, tail=FULL_TAIL)
        add("The full density", name, o.error, o)
    table("The main job", ["job", "commit", "error", "seconds", "peak GB"], rows)


@functools.cache
def preload():
    path = fresh_folder() / "busy.so"
    subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", HERE / "busy.c", "-o", path], check=True)
    return ["env", f"LD_PRELOAD={path}"]


def own_work(process):
    """The most seconds outside MPI, blocking calls and kilobytes of any rank."""
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    return np.array(re.findall(r"busy (\S+) (\d+) (\d+)", errors), float).max(axis=0)


def busiest():
    rows, sharing = [], ("--oversubscribe", "--mca", "mpi_yield_when_idle", "1")
    for name, program in both_sides().items():
        words = ["run", "abc-resolved", "--set", "solver.estimate=false", "-o", fresh_folder()]
        seconds, calls, _ = own_work(start([*preload(), *program, *words], 32, *sharing))
        rows.append([name, f"{seconds:.2f}", int(calls)])
    table("The busiest of 32 ranks", ["commit", "seconds outside MPI", "blocking calls"], rows)


def delay():
    """What a slow network costs, against the model: one delay for each blocking call."""
    hosts, settings = fresh_folder(), {"domain.modes": 33, "output.points": 16}

    def run(milliseconds):
        folder = fresh_folder()
        command = ["env", f"DELAY={milliseconds}", "HOSTS_TIMEOUT=60"]
        command += [HERE.parent / "scripts/two_hosts.sh", hosts, *preload(), *PARHALF]
        _, calls, _ = own_work(start([*command, "run", "abc", *sets(settings), "-o", folder], 0))
        return parhalf.open_result(folder).attributes["seconds"], calls

    # The least of three, since the first compiles and six processes share the cores.
    delays, rows = (0, 1, 3), []
    least = np.min([[*map(run, delays)] for _ in range(3)], axis=0)
    for milliseconds, (seconds, calls) in zip(delays, least, strict=True):
        added = f"{seconds - least[0, 0]:.2f}", f"{1e-3 * milliseconds * calls:.2f}"
        rows.append([milliseconds, f"{seconds:.2f}", int(calls), *added])
    header = ["delay in ms", "seconds", "blocking calls", "added", "the model's"]
    table("Two hosts", header, rows)

    # The sweeps are those that `parhalf check` counts, and a batch of them has one collective call.
    rows, work = [], {"mode_seconds": 2e-9, "sweeps": 12_831, "collectives": 1000}
    alone = work["mode_seconds"] * work["sweeps"] * 1025**2 * 513
    for latency, bandwidth in ((2e-6, 1e9), (2e-6, 1e10), (5e-5, 1e8), (1e-3, 1e8)):
        seconds = model.seconds(1025, 1024, latency, bandwidth, **work)
        rows.append([latency, bandwidth, f"{seconds:.0f}", f"{alone / 1024 / seconds:.0%}"])
    header = ["latency", "bytes a second for a rank", "seconds", "efficiency"]
    table("A model of 1,025 modes on 1,024 ranks", header, rows)
