"""Signals, kills and full disks, in real processes."""

import contextlib
import itertools
import os
import random
import re
import signal
import time

import numpy as np
import pytest
from support import ABC, LONG, PARHALF, family, finish, kill, launch, long, sets, start, wait_for

import parhalf
from parhalf.io.results.checkpoint import Checkpoint, checkpoint_paths

KILLS = int(os.environ.get("PARHALF_TEST_KILLS", 12 if LONG else 6))
ENDLESS = [
    *PARHALF,
    "run",
    "abc",
    *sets({"domain.modes": 33, "time.end": 1e6, "output.every": 1e6}),
]


def finished(folder):
    with contextlib.suppress(parhalf.InputError):
        return parhalf.open_result(folder).finished
    return 0


def saved_time(folder):
    paths = checkpoint_paths(folder)
    return Checkpoint(paths[0]).record["time"] if paths else 0.0


@pytest.mark.parametrize(
    ("number", "ranks", "target"),
    [(signal.SIGUSR1, 2, 0), (signal.SIGTERM, 2, -1), (signal.SIGINT, 0, 0)],
    ids=["USR1 to mpirun", "TERM to one rank", "Ctrl-C"],
)
def test_a_signal_stops_a_run_far_from_its_next_frame(tmp_path, number, ranks, target):
    process = start([*ENDLESS, "-o", tmp_path], ranks)
    wait_for(lambda: finished(tmp_path))
    time.sleep(1)
    os.kill(family(process.pid)[target], number)
    done = finish(process, timeout=30)
    assert done.returncode == 75 and f"stopped by {number.name}" in done.stderr
    assert parhalf.open_result(tmp_path).status == "stopped" and saved_time(tmp_path) > 0


def test_the_wall_time_stops_a_run(tmp_path):
    launch([*ENDLESS, "-o", tmp_path, "--wall-time", "0.02m"], 2, status=75, timeout=60)
    assert saved_time(tmp_path) > 0


def test_a_folder_in_use_is_refused_until_its_run_dies(tmp_path):
    process = start([*ENDLESS, "-o", tmp_path])
    try:
        wait_for(lambda: finished(tmp_path))
        assert "in use" in launch([*ENDLESS, "-o", tmp_path, "--overwrite"], status=2).stderr
    finally:
        kill(process)
        finish(process)
    launch([*ENDLESS, "-o", tmp_path, "--wall-time", "0s"], status=75)


BOX = {"domain.modes": [15, 13, 17]}
SLOW = [f"({component}) * 8 / {KILLS}" for component in ABC]
ABSORBING = {"domain.boundary": "absorbing", "solver.accuracy": 0.1}
HOLE = {"sets.hole.where": "hypot(x - 1, y) < 0.4", "sets.hole.boundary": "absorbing"}
SPACES = {
    "box": ("abc", BOX),
    "set": ("abc", {"solver.tail": 0.1, "domain.modes": 9, "flow.velocity": SLOW}),
    "nodes": ("double-gyre", {"domain.modes": [16, 12], "solver.time_tolerance": 1e-10}),
    "sphere": ("spin", {"domain.degree": 10, "output.statistics": []}),
    "elements": ("correlated", {"solver.accuracy": 1e-2, "domain.boundary": "absorbing"}),
    "sets": ("correlated", {"solver.accuracy": 1e-2} | HOLE),
    "roots on elements": ("swirl", {"solver.method": "half-density"} | ABSORBING),
    "characteristics": ("swirl", {"solver.method": "characteristics"}),
    "galerkin": ("abc", BOX | {"solver.method": "galerkin"}),
    "particles": ("abc", BOX | {"solver.method": "particles", "solver.particles": 2000}),
    "diffusion": ("abc", BOX | {"flow.diffusivity": 0.01, "solver.time_tolerance": 1e-6}),
}
# Their modes or steps depend on the end, so that stays.
PLANNED = ("set", "diffusion", "elements", "sets", "characteristics", "particles")


@pytest.mark.parametrize("space", SPACES if "PARHALF_TEST_KILLS" in os.environ else ["box"])
def test_a_run_survives_kills(tmp_path, space):
    """Every step ends in a frame and a checkpoint, so that most of the time goes into writing."""
    case, settings = SPACES[space]
    settings = settings | {"output.every": 0.01, "output.points": 8}
    settings |= {"output.checkpoint_every": "0s"}
    chance, folder, during_writes = random.Random(KILLS), tmp_path / "run", 0
    kept, name = np.zeros((0, 8, 8)), "density_lon_lat" if space == "sphere" else "density_xy"
    for round_ in range(KILLS):
        # The end keeps ahead of the run, so the kills meet extensions too.
        if round_ % 3 == 0:
            ahead = round(len(kept) / 100 + 2)
            settings["time.end"] = KILLS / 20 if space in PLANNED else ahead
        before = saved_time(folder)
        process = start(
            [*PARHALF, "run", case, *sets(settings), "-o", folder], chance.randint(1, 4)
        )
        first = next(line for line in process.stdout if "Resuming" in line or not len(kept))
        if round_ == 1:  # On a busy machine, every kill might otherwise come before a third frame.
            wait_for(lambda: saved_time(folder) > 0.025)
        if round_ % 4 != 3:
            wait_for(lambda before=before: any(folder.glob(".checkpoint*.partial")), pause=0.0005)
        time.sleep(chance.uniform(0, 0.15) * (round_ % 4 != 0))
        kill(process)
        finish(process)
        if len(kept):
            assert float(re.search(r"Resuming from t = (\S+),", first)[1]) == pytest.approx(before)
        during_writes += any(folder.glob(".*.partial"))
        result = parhalf.open_result(folder)
        frames = result[name][: result.finished]
        assert frames[: len(kept)] == pytest.approx(kept, abs=1e-10) and np.isfinite(frames).all()
        # No more than the one step since the last checkpoint is done again.
        assert saved_time(folder) >= result.times[max(result.finished - 2, 0)]
        kept = frames
    assert during_writes > 0 and len(kept) > 2
    result, whole = (
        parhalf.run(case, f, settings=settings | {"output.checkpoint_every": "1h"})
        for f in (folder, tmp_path / "whole")
    )
    assert result[name] == pytest.approx(whole[name], abs=1e-9)
    assert not list(folder.glob(".*.partial*"))


CELLS = {"flow.velocity": ["sin(x)*cos(y) + 0.5*sin(t)", "-cos(x)*sin(y)"], "flow.diffusivity": 0.1}
PLANE = CELLS | {"domain.length": ["2*pi"] * 2, "initial.density": "2 + sin(x)", "output.points": 8}
# Each is one long frame, whose work a journal keeps.
JOURNALS = {
    "trajectories": ("abc-resolved", {"solver.accuracy": 3e-4, "output.times": [1.0]}),
    "modes in elements": ("limit-cycle", {"solver.accuracy": 1e-4}),
    "modes on a torus": ("abc-mixing", {"flow.diffusivity": 0.03}),
    "from the start": ("targets", {"solver.accuracy": 1e-5}),
    "a period's map": (
        None,
        PLANE | {"time.end": "inf", "time.period": "2*pi", "output.eigenvalues": 3},
    ),
    "coherent sets": (None, PLANE | {"time.end": 3, "output.coherent_sets": 4}),
}


@pytest.mark.parametrize(
    "way", JOURNALS if "PARHALF_TEST_KILLS" in os.environ else long("coherent sets")
)
def test_the_work_within_a_frame_survives_kills(tmp_path, way):
    """Whenever the run has ended it is compared with one that was left alone, and begins again."""
    case, settings = JOURNALS[way]
    if case is None:
        (case := tmp_path / "empty.toml").touch()
    whole, chance, kills = (
        parhalf.run(case, tmp_path / "whole", settings=settings),
        random.Random(0),
        0,
    )
    often = sets(settings | {"output.checkpoint_every": "0s"})
    for folder in (tmp_path / str(n) for n in itertools.count()):
        while True:
            before = checkpoint_paths(folder)[:1] if folder.exists() else []
            process = start([*PARHALF, "run", case, *often, "-o", folder], chance.randint(1, 3))
            if kills < KILLS:
                wait_for(
                    lambda p=process, f=folder, b=before: (
                        p.poll() is not None or (f.exists() and checkpoint_paths(f)[:1] != b)
                    ),
                    pause=0.002,
                )
                time.sleep(chance.uniform(0, 0.2))
                if process.poll() is None:
                    kill(process)
                    finish(process)
                    kills += 1
                    continue
            done = finish(process)
            assert done.returncode == 0, done.stderr
            break
        result = parhalf.open_result(folder)
        for name in (name for name in whole.names if f"estimate_{name}" in whole.names):
            gap = np.nan_to_num(np.abs(result[name] - whole[name])).max()
            assert gap <= 2 * whole[f"estimate_{name}"].max() + 1e-12, name
        if kills >= KILLS:
            break


@pytest.mark.parametrize("kilobytes", [40, 400], ids=["for the result", "for a checkpoint"])
def test_a_full_disk_fails_clearly_and_loses_nothing(tmp_path, kilobytes):
    """A limit on the size of files fails a write as a full disk does, and needs no mount."""
    program = f"""if True:
        import resource, sys, parhalf.cli
        parhalf.run
        resource.setrlimit(resource.RLIMIT_FSIZE, ({kilobytes} << 10, resource.RLIM_INFINITY))
        sys.exit(parhalf.cli.main())
    """
    settings = {"domain.modes": 41, "output.points": 16, "time.end": 0.4}
    words = ["run", "abc", *sets(settings), "-o", tmp_path / "run"]
    done = launch([PARHALF[0], "-c", program, *words], 2, status=1)
    assert done.stderr.count("the disk or quota is full") == 1 and "Traceback" not in done.stderr
    assert finished(tmp_path / "run") == (3 if kilobytes == 400 else 0)
    launch([*PARHALF, *words], 2)
    whole = parhalf.run("abc", tmp_path / "whole", settings=settings)
    assert parhalf.open_result(tmp_path / "run")["density_xy"] == pytest.approx(
        whole["density_xy"], abs=1e-12
    )
