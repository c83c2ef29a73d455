"""The scripts of jobs/, at small sizes."""

import contextlib

import pytest
from PIL import Image
from support import ROOT, sets, wait_for

import parhalf

pytestmark = pytest.mark.slurm
JOBS = ROOT / "jobs"
LAUNCHERS = ["srun --mpi=pmix", "mpirun"]
SMALL = {"domain.modes": 17, "time.end": 0.4, "output.points": 16}
ENDLESS = sets({"domain.modes": 33, "time.end": 1e6, "output.every": 1e6})


def submit(slurm, folder, *words, **env):
    return slurm.call(JOBS / "submit.sh", 2, "abc", *words, "-o", "run", cwd=folder, **env)


def begun(folder):
    with contextlib.suppress(parhalf.InputError):
        return parhalf.open_result(folder / "run").finished
    return False


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_requeues_itself_until_it_is_complete(slurm, tmp_path, launcher):
    """With no wall time, each job takes one step, whatever the speed of the machine."""
    job = submit(slurm, tmp_path, *sets(SMALL), "--wall-time", "0s", LAUNCHER=launcher)
    slurm.drain()
    log, result = (tmp_path / f"slurm-{job}.out").read_text(), parhalf.open_result(tmp_path / "run")
    assert slurm.field(job, "JobState") == "COMPLETED", log
    assert log.count("stopped by the wall time") == int(slurm.field(job, "Restarts")) >= 1
    assert log.count("Resuming from t = ") == int(slurm.field(job, "Restarts"))
    assert (result.status, result.attributes["ranks"], result.attributes["hdf5_driver"]) == (
        "complete",
        2,
        "mpio",
    )
    assert result["mass"] == pytest.approx([result["mass"][0]] * 3, abs=1e-12)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_warning_requeues_a_job_and_scancel_does_not(slurm, tmp_path, launcher):
    job = submit(slurm, tmp_path, *ENDLESS, LAUNCHER=launcher)
    log = tmp_path / f"slurm-{job}.out"
    wait_for(lambda: begun(tmp_path))
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm.field(job, "JobState") == "PENDING", pause=0.3)
    slurm.release(job)
    wait_for(lambda: parhalf.open_result(tmp_path / "run").status == "running")
    slurm.call("scancel", job)
    slurm.drain()
    assert (slurm.field(job, "JobState"), slurm.field(job, "Restarts")) == ("CANCELLED", "1")
    assert "stopped by SIGUSR1" in log.read_text()
    assert parhalf.open_result(tmp_path / "run").status == "stopped", log.read_text()


def test_a_failing_case_does_not_loop(slurm, tmp_path):
    job = submit(slurm, tmp_path, *sets(SMALL | {"flow.velocity": '["sqrt(0.3 - t)", 0, 0]'}))
    slurm.drain()
    assert [slurm.field(job, name) for name in ("JobState", "Restarts", "ExitCode")] == [
        "FAILED",
        "0",
        "1:0",
    ]


def test_a_bad_case_is_not_submitted(slurm, tmp_path):
    message = slurm.call(JOBS / "ladder.sh", tmp_path, "--set", "time.ned=1", status=2)
    assert "time.ned" in message and not slurm.call("squeue", "--noheader")


def test_the_wall_time_comes_from_slurm_and_requeues_are_capped(slurm, tmp_path):
    job = submit(
        slurm, tmp_path, *ENDLESS, TIME_LIMIT="1-01:00:00", MARGIN="89994", MAX_REQUEUES="1"
    )
    slurm.drain()
    assert (tmp_path / f"slurm-{job}.out").read_text().count("stopped by the wall time") == 2
    assert (
        slurm.field(job, "Restarts") == "1"
        and "Submit it again" in (tmp_path / f"slurm-{job}.out").read_text()
    )


def test_a_launcher_without_mpi_writes_nothing(slurm, tmp_path):
    job = submit(slurm, tmp_path, *sets(SMALL), LAUNCHER="srun --mpi=none")
    slurm.drain()
    assert slurm.field(job, "JobState") == "FAILED" and not (tmp_path / "run").exists()


def test_the_studies_end_with_their_figures(slurm, tmp_path):
    small = sets({"time.end": 0.4, "output.points": 12})
    slurm.call(JOBS / "ladder.sh", "boxes", *small, cwd=tmp_path, MODES="9 33")
    coarse = [*small, "--set", "domain.modes=5"]
    slurm.call(
        JOBS / "ladder.sh",
        "ladder",
        *coarse,
        cwd=tmp_path,
        TAILS="1e-1 1e-2",
        MAX_RANKS="2",
        GROWTH_MEMORY="600",
    )
    # Stopping after every step makes the tasks of this array requeue, each on its own.
    swept = "parameters.D", "-0.25", "1 / 2", "--set", "domain.modes=9", *small
    slurm.call(JOBS / "sweep.sh", "abc", "sweep", *swept, "--wall-time", "0s", cwd=tmp_path)
    brief = "--set", "time.end=1", "--set", "output.points=8"
    slurm.call(JOBS / "peclet.sh", "peclet", *brief, cwd=tmp_path, PECLET="1 2")
    slurm.call(JOBS / "scaling.sh", "scaling", cwd=tmp_path, MODES="17", RANKS="1 2")
    slurm.drain()
    figures = ["marginals", "invariants", "differences"]
    for study, names in {
        "ladder": [*figures, "convergence"],
        "sweep": ["plot"],
        "peclet": ["peclet"],
        "scaling": ["scaling"],
    }.items():
        logs = "".join(path.read_text() for path in (tmp_path / study).glob("*.out"))
        assert "is left out" not in logs
        for name in names:
            assert (tmp_path / study / f"{name}.png").exists(), logs
            assert Image.open(tmp_path / study / f"{name}.png").width > 400
    assert "| 0.4 | 33 |" in (tmp_path / "boxes/convergence.md").read_text()
    assert "| 0.4 | 0.01 |" in (tmp_path / "ladder/convergence.md").read_text()
    assert "| weak | 2 | 21 |" in (tmp_path / "scaling/scaling.md").read_text()
    swept = parhalf.open_results(sorted(tmp_path.glob("sweep/D-*")))
    assert swept["parameters.D"].values.tolist() == ["-0.25", "1 / 2"]
    assert (tmp_path / "peclet/peclet.md").read_text().count("±") == 6


def test_a_failed_call_to_squeue_does_not_end_the_chain(slurm, tmp_path):
    """Every other call fails, as on a busy controller."""
    (tmp_path / "site.sh").write_text(
        f"source {JOBS}/site.sh\n"
        "squeue() { if mkdir busy 2>/dev/null; then return 1; fi\n"
        '  rmdir busy && command squeue "$@"; }\n'
    )
    site = {"PARHALF_SITE": str(tmp_path / "site.sh")}
    job = submit(slurm, tmp_path, *sets(SMALL), "--wall-time", "0s", **site)
    slurm.drain()
    assert slurm.field(job, "JobState") == "COMPLETED" and slurm.field(job, "Restarts") != "0"


def test_a_growing_run_gets_room_to_grow(slurm, tmp_path):
    def megabytes(settings):
        script = f'source {JOBS}/common.sh; memory_for 2 abc "$@"'
        return int(slurm.call("bash", "-c", script, "-", *sets(settings), GROWTH_MEMORY="3000"))

    growing = {"domain.modes": 9, "solver.tolerance": 1e-3}
    assert megabytes({"domain.modes": 9}) < 600 and megabytes(growing) == 3000
    assert 900 < megabytes(growing | {"solver.max_modes": 257}) < 3000
