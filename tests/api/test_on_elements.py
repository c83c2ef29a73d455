"""The Fokker-Planck equation from Python."""

import math
import sys

import numpy as np
import pytest
from support import launch

import parhalf

X = np.linspace(-2, 2, 9)


def line():
    return parhalf.Box(length=6, origin=-3, boundary="open")


@pytest.mark.mpi
def test_the_long_run_of_an_ornstein_uhlenbeck_process():
    flow = parhalf.Flow(line(), lambda x, t: -2 * x, noise=1, steady=True)
    exact = np.exp(-2 * X**2) * math.sqrt(2 / math.pi)
    assert flow.stationary(accuracy=1e-8).at(X) == pytest.approx(exact, abs=1e-8)
    assert flow.eigenvalues(3, accuracy=1e-8) == pytest.approx([0, -2, -4], abs=4e-8)


@pytest.mark.mpi
def test_a_loop_of_calls_and_a_second_flow_carry_a_point_on():
    flow, rho = parhalf.Flow(line(), "-x", noise=1), parhalf.Density(line(), point=[1])
    for time in (0.1, 0.3, 0.5):
        rho = flow.advect(rho, time, accuracy=1e-7)
    rho = parhalf.Flow(line(), 1, diffusivity=0.25).advect(rho, 1)
    mean, variance = math.exp(-0.5) + 0.5, (1 - math.exp(-1)) / 2 + 0.25
    exact = np.exp(-((X - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    assert rho.method == "elements" and rho.at(X) == pytest.approx(exact, abs=2e-7)


def test_a_decision_has_its_odds_and_its_mean_time():
    box = parhalf.Box(length=2, origin=-1, boundary="absorbing")
    flow = parhalf.Flow(box, 0.7, noise=1)
    rho = flow.advect(parhalf.Density(box, point=[0]), math.inf, accuracy=1e-8)
    assert rho.absorbed[0, 1] == pytest.approx(1 / (1 + math.exp(-1.4)), abs=1e-8)
    assert rho.residence_time == pytest.approx(math.tanh(0.7) / 0.7, abs=1e-8)


def test_a_fit_compiles_nothing_and_writes_no_file(tmp_path):
    program = """if True:
        import math, sys, parhalf
        def odds(drift):
            box = parhalf.Box(length=2, origin=-1, boundary="absorbing", parameters={"a": drift})
            flow = parhalf.Flow(box, "a - 0.1*x", noise="1 + 0.1*x")
            return flow.advect(parhalf.Density(box, point=[0]), 1.0, accuracy=1e-6).absorbed[0, 1]
        first, events = odds(0.5), []
        sys.addaudithook(lambda event, arguments: events.append((event, arguments)))
        assert odds(0.9) > first + 0.1
        written = [a for e, a in events if e == "open" and set(a[1] or "") & set("wax+")]
        assert not written, written
    """
    launch([sys.executable, "-c", program], cwd=tmp_path, env={"PARHALF_CACHE": str(tmp_path)})
    assert not list(tmp_path.iterdir())  # A kernel would have been stored there.
