import os
import pty
import sys

import numpy as np
import pytest
from support import PARHALF, finish, launch, make_case, sets, start

import parhalf
from parhalf.cli import main

BAD = {
    "domain.mode=9": "domain.mode: unknown key. Did you mean 'modes'",
    'flow.velocity=["sine(x)", 0, 0]': "flow.velocity[0]: unknown function 'sine'",
    "domain.modes=[9, 9]": "domain.modes: 2 value(s)",
    'flow.velocity=[0, "sin(x)", 0]': "flow.velocity[1]: not periodic",
    'flow.velocity=[0, 0, "sin(pi*z)"]': "flow.velocity[2]: not periodic",
    "initial.density=log(x - 0.5)": "initial.density: the value is NaN",
    "initial.density=9**9**9**9": "initial.density: a constant",
    "output.averages.a=sqrt(-1 - x)": "output.averages.a: the value is NaN",
    "domain.modes=20001": "domain.modes: the run needs",
    "output.points=3000000": "output.points: the run needs",
    "initial.run=nowhere": "initial.run: nowhere has no checkpoint",
}


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize("setting", BAD)
def test_bad_input_gets_one_message_and_writes_nothing(tmp_path, command, setting):
    done = launch([*PARHALF, command, "abc", "--set", setting], status=2, cwd=tmp_path)
    assert done.stderr.startswith(f"error: {BAD[setting]}") and done.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words", ["--set domain.mode=9", "--set initial.density=1/x", "--nonesuch"]
)
def test_the_message_is_printed_once_on_many_ranks(tmp_path, words):
    done = launch([*PARHALF, "run", "abc", *words.split()], 3, status=2, cwd=tmp_path)
    assert done.stderr.count("error:") == 1 and "Traceback" not in done.stderr


def test_a_launcher_from_another_mpi_is_refused(tmp_path):
    """MPICH's launcher sets these. Open MPI ignores them, and starts a process on its own."""
    done = launch(
        [*PARHALF, "run", "circle"], status=2, cwd=tmp_path, env={"PMI_SIZE": "2", "PMI_RANK": "0"}
    )
    assert "another MPI" in done.stderr and not list(tmp_path.iterdir())


def test_a_printed_case_runs_into_the_default_folder(tmp_path):
    assert "kuramoto" in launch([*PARHALF, "cases"]).stdout
    (tmp_path / "mine.toml").write_text(launch([*PARHALF, "cases", "circle"]).stdout)
    done = launch([*PARHALF, "run", "mine.toml"], cwd=tmp_path)
    assert parhalf.open_result(tmp_path / "runs/mine").status == "complete"
    assert "error at most 0.08" in done.stdout and "\r" not in done.stdout


@pytest.mark.parametrize("name", ["abc-printed", "kuramoto", "sine-flow"])
def test_the_built_in_cases_run(tmp_path, name):
    result = parhalf.run(name, tmp_path, settings={"domain.modes": 17})
    assert result["mass"] == pytest.approx(result["mass"][0], rel=1e-12)


def test_check_describes_a_run_for_a_larger_machine(capsys):
    assert main(["check", "abc", "--ranks", "1024", "--set", "domain.modes=2049"]) == 0
    text = capsys.readouterr().out
    assert "stencil of 6 points" in text and "32 x 32" in text and "GB a rank" in text


@pytest.mark.parametrize(("terminal", "ranks"), [(True, 0), (False, 0), (False, 2)])
def test_a_progress_bar_shows_only_on_a_terminal(tmp_path, terminal, ranks):
    """Open MPI gives its ranks a terminal, wherever its own output goes."""
    reader, writer = pty.openpty() if terminal else os.pipe()
    program = "import parhalf.cli as c, parhalf.driver.progress as p; p._DELAY = 0; c.main()"
    command = [sys.executable, "-c", program, "run", "circle", "-o", tmp_path]
    done = finish(start(command, ranks, stdout=writer))
    os.set_blocking(reader, False)
    text = os.read(reader, 1 << 16)
    assert done.returncode == 0 and b"Complete" in text
    assert (b"%|" in text and b"remaining" in text) == terminal


def test_a_log_gets_plain_lines(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("parhalf.driver.progress._INTERVAL", 0.0)
    caplog.set_level("INFO", "parhalf")
    parhalf.run("circle", tmp_path)
    assert "done, about 0:00:0" in caplog.text


def test_a_serial_h5py_writes_the_same_files(tmp_path):
    program = """if True:
        import sys, parhalf
        parhalf.run
        parhalf.driver.shared_file.PARALLEL = False
        parhalf.run("abc", sys.argv[1], settings={"domain.modes": 9, "time.end": 0.2})
    """
    done = launch([sys.executable, "-c", program, tmp_path / "serial"], 4)
    assert done.stderr.count("one rank writes") == 1
    assert parhalf.open_result(tmp_path / "serial").attributes["hdf5_driver"] == "sec2"
    extended, whole = (
        parhalf.run("abc", tmp_path / n, settings={"domain.modes": 9}) for n in ("serial", "whole")
    )
    assert extended["density_xy"] == pytest.approx(whole["density_xy"], abs=1e-12)


@pytest.mark.parametrize("method", ["half-density", "particles"])
def test_a_velocity_that_turns_nan_fails_with_its_earlier_frames(tmp_path, method):
    import tomli_w

    tables = {"output": {"every": 0.2}, "solver": {"method": method}}
    case = make_case(["1", "where(t < 0.5, 0, sqrt(-t))"], "2 + cos(x)", 17, 1, **tables)
    (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    done = launch([*PARHALF, "run", tmp_path / "case.toml", "-o", tmp_path], 2, status=1)
    assert "flow.velocity[1]: the value is NaN at t = 0.5" in done.stderr
    result = parhalf.open_result(tmp_path)
    assert (result.status, result.finished) == ("failed", 3)
    assert np.isfinite(result["density_xy"][:3]).all() and np.isnan(result["density_xy"][3:]).all()
    assert method == "particles" or not result["modes"][3:].any()


@pytest.mark.long
def test_peak_memory_is_a_few_states(tmp_path):
    settings = sets({"domain.modes": 257, "time.end": 0.03})
    launch([*PARHALF, "run", "abc", *settings, "-o", tmp_path], 2)
    peak = parhalf.open_result(tmp_path).attributes["peak_memory"]
    assert 3 * 16 * 257**2 * 129 < peak <= 8 * 16 * 257**2 * 129 + 2 * 0.4e9
    plan = launch([*PARHALF, "check", "abc", *settings, "--ranks", "2"]).stdout
    assert 1e9 * float(plan.split("memory:")[1].split()[1]) == pytest.approx(peak, rel=0.15)


def test_a_title_survives_an_ascii_locale(tmp_path):
    (tmp_path / "case.toml").write_bytes(
        'title = "Zo\u00eb"\n[domain]\nmodes = 3\n[flow]\nvelocity = 1\n'
        "[initial]\ndensity = 1\n[time]\nend = 1\n".encode()
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for words in ("check case.toml", "run case.toml", "info runs/case"):
        done = launch([*PARHALF, *words.split()], cwd=tmp_path, env=ascii_only)
        assert "Zo\\xeb" in done.stdout and not done.stderr
    launch([*PARHALF, "export", "runs/case", "-o", "a.xdmf"], cwd=tmp_path, env=ascii_only)
    assert parhalf.open_result(tmp_path / "runs/case").attributes["title"] == "Zo\u00eb"
