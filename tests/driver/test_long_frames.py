"""A frame, a limit or a search for modes stops on time, and keeps what it has done."""

import json
import shutil

import numpy as np
import pytest
from scipy.special import ndtr
from support import PARHALF, ROOT, launch, sets

import parhalf
from parhalf.io.results.checkpoint import Checkpoint, checkpoint_paths
from parhalf.parallel import team
from parhalf.report.quality import meets_goal

SWELL = {
    "domain": {"origin": -4, "length": 8, "boundary": "open"},
    "flow": {"velocity": ["cos(9*t) - x"], "diffusivity": "0.5 + 0.2*sin(7*t)"},
    "initial": {"point": [0.5]},
    "time": {"end": 1},
    "output": {"times": [1], "points": 9},
}
ONE_FRAME = {"output.times": [1], "time.end": 1, "output.points": 9}
CASES = {
    "time steps": (SWELL, {}, "density_x"),
    "modes": ("limit-cycle", {"solver.accuracy": 1e-2, "output.points": 9}, "decay_rate"),
    "sums": ("lorenz-forecast", ONE_FRAME | {"solver.accuracy": 1e-3}, "mean"),
    "lines": (
        "abc",
        {"solver.method": "characteristics", "solver.accuracy": 1e-2} | ONE_FRAME,
        "density_xy",
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("kind", CASES)
def test_each_launch_gets_further_within_one_frame(folder, monkeypatch, kind):
    case, settings, name = CASES[kind]
    whole = parhalf.run(case, folder / "whole", settings=settings)
    monkeypatch.setattr(team, "_BETWEEN_POLLS", 1e-4)
    journals = []
    for _ in range(4):
        with pytest.raises(parhalf.Stopped):
            parhalf.run(case, folder / "run", settings=settings, wall_time="0s")
        checkpoint = Checkpoint(checkpoint_paths(folder / "run")[0])
        journals.append(json.dumps([checkpoint.record["journal"], checkpoint.record["checksums"]]))
    assert len(set(journals)) == 4 and not parhalf.open_result(folder / "run").finished
    result = parhalf.run(case, folder / "run", settings=settings)
    assert meets_goal(result)
    assert result[name] == pytest.approx(whole[name], abs=1e-4 * np.abs(whole[name]).max())


def test_a_search_for_modes_obeys_the_wall_time(tmp_path):
    """Without the wall time it takes a minute."""
    settings = {"solver.accuracy": 1e-9, "output.eigenvalues": 12}
    words = ["run", "limit-cycle", *sets(settings), "--wall-time", "3s", "-o", tmp_path]
    launch([*PARHALF, *words], 2, status=75)
    assert "journal" in Checkpoint(checkpoint_paths(tmp_path)[0]).record


@pytest.mark.parametrize("kind", ["elements", "characteristics"])
def test_format_5_resumes_from_its_journal(tmp_path, kind):
    stopped = shutil.copytree(ROOT / "tests/data/format-5" / kind, tmp_path / "run")
    assert "journal" in Checkpoint(checkpoint_paths(stopped)[0]).record
    result = parhalf.run(stopped / "case.toml", stopped)
    variance = np.exp(-2) / 2 + (1 - np.exp(-2)) * (kind == "elements")
    assert result["average_p"][-1] == pytest.approx(
        np.sqrt(np.pi) * ndtr(-0.5 / np.sqrt(variance)), rel=1e-3
    )


def test_an_export_to_a_full_disk_fails_clearly(tmp_path):
    parhalf.run("abc", tmp_path / "run", settings={"domain.modes": 9, "output.points": 128})
    program = """if True:
        import resource, sys, parhalf.cli
        resource.setrlimit(resource.RLIMIT_FSIZE, (100 << 10, resource.RLIM_INFINITY))
        sys.exit(parhalf.cli.main())
    """
    words = ["export", tmp_path / "run", "-o", tmp_path / "run.xdmf"]
    assert (
        "the disk or quota is full" in launch([PARHALF[0], "-c", program, *words], status=1).stderr
    )
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    launch([*PARHALF, *words])
