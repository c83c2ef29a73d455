"""Runs among other programs, other file systems and other settings of the libraries."""

import errno
import fcntl
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ABC, GAUSSIAN, PARHALF, launch, make_case

import parhalf
from parhalf.adapt.memory import MemoryModel
from parhalf.driver.check import check
from parhalf.io.case.load import load_case
from parhalf.io.results.checkpoint import Checkpoint, checkpoint_paths
from parhalf.io.results.staging import reserve
from parhalf.methods.auto import choose
from parhalf.methods.method import Job
from parhalf.methods.solution import Monitor
from parhalf.parallel.world import world
from parhalf.report.export import export


def stopped_circle(folder):
    with pytest.raises(parhalf.Stopped):
        parhalf.run("circle", folder, wall_time="0s")
    return parhalf.open_result(folder).attributes["run_id"]


@pytest.mark.mpi
def test_a_message_of_the_users_is_not_taken_for_a_halo():
    from mpi4py import MPI

    world, torus = MPI.COMM_WORLD, parhalf.Torus([17, 17], 2 * np.pi)
    sent = world.Isend(mine := np.full(8, 7.0), (world.rank + 1) % world.size)
    rho = parhalf.Flow(torus, ["sin(y)", "sin(x)"]).advect(parhalf.Density(torus, 2), 1)
    world.Recv(theirs := np.zeros(8), (world.rank - 1) % world.size)
    sent.Wait()
    assert rho.mass == pytest.approx(8 * np.pi**2, rel=1e-13) and np.array_equal(mine, theirs)


def test_room_is_claimed_in_a_way_that_glibc_can_emulate(tmp_path, monkeypatch):
    flags, real = [], os.posix_fallocate

    def watched(descriptor, *extent):
        flags.append(fcntl.fcntl(descriptor, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND))
        real(descriptor, *extent)

    monkeypatch.setattr(os, "posix_fallocate", watched)
    (path := tmp_path / "file").write_bytes(b"kept")
    reserve(path, 9)
    assert flags == [os.O_RDWR] and path.read_bytes() == b"kept" + bytes(5)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_result_that_a_notebook_holds_open_goes_on(tmp_path, elsewhere):
    run_id = stopped_circle(tmp_path)
    with h5py.File(tmp_path / "result.h5"):
        if elsewhere:
            command = [*PARHALF, "run", "circle", "-o", tmp_path, "--overwrite"]
            launch(command, env={"HDF5_USE_FILE_LOCKING": "TRUE"})
        else:
            parhalf.run("circle", tmp_path, overwrite=True)
        result = parhalf.open_result(tmp_path)
        assert (result.status, result.attributes["run_id"]) == ("complete", run_id)
        assert result["mass"] == pytest.approx(2 * np.pi)


def test_a_result_that_the_system_refuses_is_not_overwritten(tmp_path, monkeypatch):
    run_id = stopped_circle(tmp_path)

    def refuse(*_, **__):
        raise OSError(errno.EIO, "the server is away")

    with monkeypatch.context() as patch, pytest.raises(parhalf.InputError, match="may well be"):
        patch.setattr(h5py, "File", refuse)
        parhalf.run("circle", tmp_path, overwrite=True)
    assert parhalf.open_result(tmp_path).attributes["run_id"] == run_id


def test_romio_takes_any_folder(tmp_path):
    folder = tmp_path / ("12:30" + "x" * 230)
    launch([*PARHALF, "run", "circle", "-o", folder], 3, env={"OMPI_MCA_io": "^ompio"})
    assert parhalf.open_result(folder)["mass"] == pytest.approx(2 * np.pi)


def test_a_rank_reads_only_its_block_of_a_checkpoint(tmp_path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    parhalf.run(make_case([1, 1], "exp(sin(x + y))", 513, 1e-3), tmp_path)
    checkpoint = Checkpoint(checkpoint_paths(tmp_path)[0])
    block, before = np.zeros((1, 513, 32), complex), bytes_read()
    checkpoint.read_into(block, "coefficients", np.s_[:, :, 3:35])
    assert bytes_read() - before < 1.1 * block.nbytes
    with h5py.File(checkpoint.path) as file:
        assert block.any() and np.array_equal(block, file["coefficients"][:, :, 3:35])


def test_exports_with_names_outside_ascii_stay_apart(tmp_path):
    result = parhalf.run("circle", tmp_path / "run")
    for name in ("é.xdmf", "è.xdmf", "_.xdmf"):
        export(result, tmp_path / name)
    assert len(list(tmp_path.glob("*.h5"))) == 3


def test_petsc_options_act_or_are_named(tmp_path):
    command = [*PARHALF, "run", "circle", "--set", "time.end=0.1", "-o", tmp_path, "--"]
    assert "cannot advance" in launch([*command, "-ts_type", "mimex"], status=2).stderr
    done = launch([*command, "-ts_type", "glee", "-ts_monitr", "-ts_view"])
    assert "no use for -ts_monitr in" in done.stderr
    assert parhalf.open_result(tmp_path)["error_bound"][-1] < 1e-7


def test_ts_holds_no_copy_of_the_state():
    case = load_case("circle", [("domain.modes", 999)])
    plan = choose(Job(case.problem, case.solver, case.request, world()))
    with plan.method.start(plan, Monitor(), None).run.evolution.stepper() as stepper:
        stepper.advance(1e-3, 1.0)
        held = [stepper._ts.query(f"@ts.vec_{name}") for name in ("update", "dot")]
        assert all(vector is None or vector.getSize() == 1 for vector in held)


def test_check_and_run_know_the_limit_of_the_indices():
    for modes, warned in ((1281, False), (1301, True)):
        done = launch([*PARHALF, "check", "abc", "--set", f"domain.modes={modes}", "--ranks", 512])
        assert ("32-bit indices" in done.stderr) == warned
    case = load_case("abc", [("output.points", 8)])
    budget = MemoryModel(case.problem, case.solver, case.request, None, 1)
    budget.available = np.inf
    with pytest.raises(parhalf.InputError, match="32-bit indices"):
        budget.require([650] * 3)


def test_check_counts_growth_and_gridded_inputs(tmp_path):
    def gigabytes(case, line):
        found = check(load_case(case), 1).partition(line)[2]
        return float(found.partition(" GB")[0].split()[-1])

    growing = make_case(ABC, GAUSSIAN, 9, 1, 1, solver={"tolerance": 1e-3, "max_modes": 257})
    assert gigabytes(growing, "growth:") >= gigabytes(
        make_case(ABC, GAUSSIAN, 257, 1, 1), "memory:"
    )
    np.save(tmp_path / "rho.npy", np.ones((1024, 1024)))
    gridded = make_case([1, 1], {"file": str(tmp_path / "rho.npy")}, 9, 1)
    assert gigabytes(gridded, "memory:") >= gigabytes(make_case([1, 1], 1, 9, 1), "memory:") + 0.04


def test_a_stack_for_another_numpy_names_its_remedy(tmp_path):
    (tmp_path / "mpi4py_fft.py").write_text(
        "import numpy\nraise ValueError('numpy.dtype size changed, may indicate binary "
        "incompatibility. Expected 96 from C header, got 88 from PyObject')"
    )
    done = launch([*PARHALF, "run", "circle"], status=1, env={"PYTHONPATH": str(tmp_path)})
    assert "not built for NumPy" in done.stderr and "-m parhalf.install" in done.stderr
    assert "Traceback" not in done.stderr
