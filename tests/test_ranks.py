"""The tests marked `mpi`, under real launches."""

import re
import sys

import pytest
from support import PARHALF, ROOT, finish, launch, start

# `-m mpi4py` aborts all ranks when one fails, where the others would wait for it.
PYTEST = [
    sys.executable,
    "-m",
    "mpi4py",
    "-m",
    "pytest",
    "--with-mpi",
    "--color=no",
    "-xq",
    "-p",
    "no:cacheprovider",
]


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_the_mpi_tests_pass_on_every_rank(ranks):
    done = launch(PYTEST, ranks, timeout=600, cwd=ROOT, env={"PARHALF_TEST_RANKS": str(ranks)})
    passed = re.findall(r"(\d+) passed", done.stdout)
    assert len(passed) == ranks and len(set(passed)) == 1 and int(passed[0]) > 30


@pytest.mark.mpi
def test_the_launch_has_its_ranks(comm):
    import os

    assert comm.size == int(os.environ.get("PARHALF_TEST_RANKS", comm.size))


def test_a_skipped_mpi_test_fails(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tmp_path / "test_it.py").write_text(
        "import pytest\n@pytest.mark.mpi(min_size=9)\ndef test(): 0"
    )
    done = launch(PYTEST, 1, status=1, cwd=tmp_path, env={"PYTHONPATH": str(ROOT / "tests")})
    assert "skips are failures" in done.stdout


def test_a_hung_launch_fails():
    with pytest.raises(AssertionError, match="hung"):
        launch([sys.executable, "-c", "import time; time.sleep(99)"], 2, timeout=1)


def test_an_exception_on_one_rank_ends_all():
    program = """if True:
        import parhalf
        torus = parhalf.Torus([9, 9])
        if torus._space.comm.rank == 1:
            1 / 0
        parhalf.Density(torus, 1.0).mass
    """
    done = finish(start([sys.executable, "-c", program], 3), timeout=60)
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


def test_three_modes_an_axis_run_on_five_ranks(tmp_path):
    import parhalf

    launch([*PARHALF, "run", "abc", "--set", "domain.modes=3", "-o", tmp_path / "five"], 5)
    alone = parhalf.run("abc", tmp_path / "one", settings={"domain.modes": 3})
    shared = parhalf.open_result(tmp_path / "five")
    assert shared.attributes["ranks"] == 5
    assert shared["density_xy"] == pytest.approx(alone["density_xy"], abs=1e-12)
