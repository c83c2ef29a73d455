"""Long tails past an open end, and power laws at a wall, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from support import attempt

import parhalf
from parhalf.report.quality import meets_goal
from parhalf.report.report import summary

LINE = {"origin": -6, "length": 12, "boundary": "open"}


def student(folder, freedom, end=math.inf, **output):
    """Its limit is Student's density, whose variance is 1 / (freedom - 2)."""
    flow = {"velocity": [f"-{freedom}/2*x"], "noise": "sqrt(1 + x^2)", "calculus": "stratonovich"}
    case = {"domain": LINE, "flow": flow, "initial": {"point": [0]}, "time": {"end": end}}
    case |= {"solver": {"accuracy": 1e-3}, "output": {"times": [end], "points": 25} | output}
    return attempt(case, folder)


def assert_within(result, name, exact):
    error = np.abs(result[name][-1] - exact).max()
    assert meets_goal(result) and error < 1e-3 * np.max(exact)
    assert error < 2 * result[f"estimate_{name}"][-1].max()


@pytest.mark.mpi
@pytest.mark.parametrize(("end", "variance"), [(math.inf, 1), (3, 1 - math.exp(-3))])
def test_a_variance_counts_its_long_tail(folder, end, variance):
    assert_within(student(folder, 3, end, statistics=["covariance"]), "covariance", variance)


def test_an_average_counts_its_long_tail(tmp_path):
    assert_within(student(tmp_path, 6, averages={"f": "x^4"}), "average_f", 3 / 8)


def test_the_mass_of_a_long_tail_is_not_given_to_the_rest(tmp_path):
    result = student(tmp_path, 1)
    exact = stats.cauchy.pdf(result["x"])
    assert meets_goal(result)
    assert result["density_x"][-1] == pytest.approx(exact, abs=1e-3 / np.pi)


def test_an_infinite_variance_is_refused(tmp_path):
    with pytest.raises(parhalf.InputError, match="too slowly for covariance"):
        student(tmp_path / "a", 2, statistics=["covariance"])
    assert meets_goal(student(tmp_path / "b", 2))


def test_an_infinite_mass_is_told(tmp_path, caplog):
    case = {"domain": {"length": 4, "boundary": [["absorbing", "open"]]}, "time": {"end": 1}}
    case |= {"flow": {"velocity": [1], "diffusivity": 0.05}, "solver": {"accuracy": 1e-3}}
    assert not meets_goal(attempt(case | {"initial": {"density": 1}}, tmp_path / "a"))
    assert "its mass may be infinite" in caplog.text
    assert meets_goal(attempt(case | {"initial": {"density": "exp(-x)"}}, tmp_path / "b"))


def test_the_last_line_says_what_each_end_took(tmp_path):
    """Brownian motion from a quarter of the way: the gambler's ruin."""
    case = {"domain": {"length": 1, "boundary": "absorbing"}, "initial": {"point": [0.25]}}
    case |= {"flow": {"velocity": [0], "noise": 1}, "time": {"end": math.inf}}
    words = summary(attempt(case | {"solver": {"accuracy": 1e-6}}, tmp_path))
    assert "mean time to exit 0.1875, absorbed_x_low 0.75, absorbed_x_high 0.25" in words


@pytest.mark.parametrize("power", [0.11, 0.4])
def test_a_small_power_has_its_limit_at_the_wall(power):
    """Cox, Ingersoll and Ross's process, whose limit is a gamma density."""
    line, x = parhalf.Box(length=0.4, boundary=[["wall", "open"]]), np.linspace(0, 0.4, 41)
    flow = parhalf.Flow(line, f"{0.045 * (1 + power)} - x", noise="0.3*sqrt(x)")
    rho, exact = flow.stationary(accuracy=1e-4), stats.gamma.pdf(x, 1 + power, scale=0.045)
    assert rho.marginal("x", 41) == pytest.approx(exact, abs=1e-4 * exact.max())
    assert rho.at(x) == pytest.approx(exact, abs=1e-4 * exact.max())


@pytest.mark.parametrize("drift", [-1, 0.25, 0.45, 0.5])
@pytest.mark.parametrize("side", [0, 1])
def test_a_drift_with_a_pole_at_an_absorbing_end(drift, side):
    """Bessel's process, from a quarter of the way out from the pole."""
    line, start = parhalf.Box(length=1, boundary="absorbing"), [0.25, 0.75][side]
    flow = parhalf.Flow(line, f"{drift}/(x - {side})", noise=1)
    rho = flow.advect(parhalf.Density(line, point=[start]), math.inf, accuracy=1e-5)
    chance = 0.25 ** (1 - 2 * drift)
    assert rho.absorbed[0, 1 - side] == pytest.approx(chance, abs=1e-5)
    assert rho.residence_time == pytest.approx((chance - 1 / 16) / (1 + 2 * drift), rel=1e-5)
