"""Time steps are as accurate as is asked, and take no more work than that needs."""

import numpy as np
import pytest
from support import grid, make_case

import parhalf
from parhalf.spaces.fourier.stencil.stencil import Stencil

DENSITY = "exp(cos(x) + sin(y))"
SWAYING = ["sin(y + sin(3*t))", "0.5*cos(x - t)"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A run's true L1 error by characteristics, its bound, and its count of sweeps."""
    recur, terms = Stencil.recur, []

    def counted(self, field, theta, scale, weights, *rest):
        terms.append(weights.shape[1])
        return recur(self, field, theta, scale, weights, *rest)

    def measure(velocity, modes=65, **solver):
        terms.clear()
        case = make_case(velocity, DENSITY, modes, 1.0, solver=solver)
        result = parhalf.run(case, tmp_path / "run", overwrite=True)
        flow = parhalf.Flow(parhalf.Torus([3, 3], 2 * np.pi), velocity)
        exact = flow.density_at(DENSITY, *grid((16, 16), [2 * np.pi] * 2), end=1.0)
        error = np.abs(result["density_xy"][-1] - exact).sum() / exact.sum()
        assert np.ptp(result["mass"]) <= 1e-14 * result["mass"][0]
        return error, result["error_bound"][-1], sum(terms)

    monkeypatch.setattr(Stencil, "recur", counted)
    return measure


def test_a_steady_series_stops_early_only_if_it_is_told_to(run):
    velocity = ["sin(y)", "0.5*cos(x)"]
    (_, exact, many), (error, bound, few) = run(velocity), run(velocity, time_tolerance=1e-4)
    assert exact < 1e-12 and error <= bound <= 1e-4 and few < 0.85 * many


def test_extrapolated_magnus_steps_are_of_order_six(run):
    (coarse, loose, _), (fine, tight, _) = (run(SWAYING, time_tolerance=e) for e in (1e-5, 1e-7))
    assert coarse <= loose and fine <= tight
    assert np.log(coarse / fine) > 1.2 * np.log(loose / tight)  # The bound is of order 4.


def test_the_round_off_of_many_steps_does_not_add_up_in_the_mass(tmp_path):
    case = make_case(SWAYING, DENSITY, 17, 1.0, solver={"time_tolerance": 1e-11})
    mass = parhalf.run(case, tmp_path)["mass"]
    assert np.ptp(mass) <= 2e-14 * mass[0]


def test_a_tolerance_relaxes_the_time_steps_unless_they_have_their_own(run):
    error, bound, few = run(SWAYING, 9, tolerance=1e-3)
    assert error <= bound <= 1e-3
    assert run(SWAYING, 9, tolerance=1e-3, time_tolerance=1e-9)[2] > 2 * few
