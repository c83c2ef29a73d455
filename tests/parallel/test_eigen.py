"""Both eigensolvers against a matrix with a known spectrum, and PETSc's options for elements."""

import numpy as np
import pytest
from support import PARHALF, launch

from parhalf.errors import RunError
from parhalf.parallel import eigen


@pytest.mark.mpi
@pytest.mark.parametrize("slepc", [True, False])
def test_the_largest_of_a_diagonal(comm, monkeypatch, slepc):
    if not slepc:
        monkeypatch.setattr(eigen, "start_slepc", lambda: None)
    diagonal = 1 / np.arange(1.0, 101)
    values, _ = eigen.largest_of_whole(
        lambda x: comm.allreduce(diagonal * x) / comm.size, 100, 3, comm
    )
    assert np.sort(abs(values))[::-1][:3] == pytest.approx(diagonal[:3], rel=1e-12)


def test_a_spectrum_that_may_have_gaps_is_not_passed_off(comm, monkeypatch, caplog):
    monkeypatch.setattr(eigen, "start_slepc", lambda: None)
    monkeypatch.setattr(eigen, "_RESTARTS", 1)
    values, _ = eigen.largest_of_whole(lambda x: np.linspace(1, 2, 400) * x, 400, 3, comm)
    assert len(values) < 3 and "may have gaps" in caplog.text


@pytest.mark.parametrize("kind", [RunError, KeyboardInterrupt])
def test_an_operators_error_comes_through(comm, kind):
    def failing(_):
        raise kind("no factors")

    with pytest.raises(kind, match="no factors"):
        eigen.largest_of_whole(failing, 100, 3, comm)


def test_a_bad_option_for_elements_gets_a_message(tmp_path):
    words = ["run", "decision", "-o", tmp_path, "--", "-elements_pc_type", "nonesuch"]
    done = launch([*PARHALF, *words], status=2)
    assert "Check the options" in done.stderr and "Traceback" not in done.stderr


def test_an_option_that_would_move_the_end_is_refused(tmp_path):
    words = ["run", "trap", "-o", tmp_path, "--", "-elements_ts_max_time", "0.5"]
    done = launch([*PARHALF, *words], status=2)
    assert "-elements_ts_max_time: the run sets that itself" in done.stderr


@pytest.mark.mpi
def test_arpacks_own_failure_reaches_every_rank(comm, monkeypatch):
    monkeypatch.setattr(eigen, "start_slepc", lambda: None)
    with pytest.raises(RunError, match=r"ARPACK error.*Install SLEPc"):
        eigen.largest_of_whole(np.zeros_like, 200, 3, comm)


def test_a_linear_solve_that_fails_is_told_and_the_remedy_works(tmp_path):
    words = [*PARHALF, "run", "decision", "-o", tmp_path]
    options = (
        "-elements_ksp_type",
        "gmres",
        "-elements_pc_type",
        "none",
        "-elements_ksp_max_it",
        "1",
    )
    assert "Leave out any -elements_ option" in launch([*words, "--", *options], status=1).stderr
    launch(words)
