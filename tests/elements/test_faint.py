"""Fluxes that nearly cancel, and supplies and speeds that lie past an open end."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i0

import parhalf
from parhalf.elements.drift import has_a_potential
from parhalf.evaluation.coefficients import Coefficients


def line(low, high, ends="open"):
    return parhalf.Box(origin=low, length=high - low, boundary=[ends])


def test_the_flux_against_a_strong_drift():
    flow = parhalf.Flow(line(0, 1, [{"density": 1}, "absorbing"]), -40, diffusivity=1)
    result, flux = flow.solve(current=True, accuracy=1e-5), 40 / math.expm1(40)
    assert result["outflux"][-1, 0] / flux == pytest.approx([-1, 1], rel=1e-5)
    assert result["current_x"] / flux == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("right", [0.5, 1])
def test_the_flux_between_two_reservoirs_over_a_barrier(right):
    box = line(-1, 1, [{"density": 1}, {"density": right}])
    result = parhalf.Flow(box, "160*x*(1 - x^2)", diffusivity=1).solve(accuracy=1e-4)
    resistance = quad(lambda x: math.exp(40 * (1 - x * x) ** 2), -1, 1)[0]
    assert result["outflux"][-1, 0] * resistance == pytest.approx([right - 1, 1 - right], rel=1e-4)
    assert result["estimate_outflux"].max() > 0


def test_the_current_round_a_ring_with_a_barrier():
    flow = parhalf.Flow(parhalf.Box(length="2*pi"), "20*sin(x) + 0.5", diffusivity=1)
    spread = quad(lambda y: i0(40 * math.sin(y / 2)) * math.exp(-y / 2), 0, 2 * math.pi)[0]
    exact = -math.expm1(-math.pi) / spread / (2 * math.pi)
    assert flow.solve(current=True)["current_x"] / exact == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("turn", [0, 1e-4])
def test_a_current_is_faint_or_none(turn):
    box = parhalf.Box(origin=-3, length=6, boundary=["open"] * 2)
    flow = parhalf.Flow(box, [f"-x - {turn}*y", f"-y + {turn}*x"], diffusivity=1)
    result = flow.solve(current=True, accuracy=1e-2, points=9)
    x, y = np.ix_(result["x"], result["y"])
    exact = turn * x * np.exp(-(x**2 + y**2) / 2) / (2 * np.pi)
    assert np.abs(result["current_xy"][-1, 1] - exact).max() < max(
        1e-2 * exact.max(), 1e-5 * (not turn)
    )


@pytest.mark.parametrize(
    ("speed", "drift", "diffusivity"),
    [("exp(2*y)", math.exp(2), 965.60541), ("1e9*exp(-(y - 7)^2/0.1)", 0.01604547, None)],
)
def test_a_shear_that_is_fastest_in_the_tail(speed, drift, diffusivity):
    """The first diffusivity is 1 + e^4 times the sum of 4^n / (n n!)."""
    box = parhalf.Box(origin=[0, -3], length=[1, 6], boundary=["periodic", "open"])
    flow = parhalf.Flow(box, [speed, "-y"], diffusivity=1)
    result = flow.solve(effective_diffusivity=True, marginals=[])
    assert result["effective_drift"][0] == pytest.approx(drift, rel=1e-3)
    if diffusivity:
        assert result["effective_diffusivity"][0, 0] == pytest.approx(diffusivity, rel=1e-3)


def test_an_influx_past_an_open_end():
    inlet = {"influx": "exp(-y^2) + exp(-(y - 40)^2)"}
    box = parhalf.Box(origin=[0, -2], length=[1, 4], boundary=[[inlet, "absorbing"], "open"])
    result = parhalf.Flow(box, [0, 0], diffusivity=1).solve(marginals=[])
    assert result["mass"][-1] == pytest.approx(math.sqrt(math.pi), rel=1e-3)


def test_a_set_that_supplies_mass_past_an_open_end():
    sets = {"far": {"where": "(x > 30)*(x < 90)", "boundary": {"influx": 1}}}
    flow = parhalf.Flow(line(-1, 1), 0, diffusivity=1, decay=1, sets=sets)
    assert flow.solve(marginals=[])["mass"][-1] == pytest.approx(2, rel=1e-3)


def test_a_reset_past_an_open_end():
    reset = {"density": "exp(-x^2) + exp(-(x - 60)^2)"}
    flow = parhalf.Flow(line(-1, 1), 0, diffusivity=1, decay=1, reset=reset)
    assert flow.solve(statistics=["mean"])["mean"].item() == pytest.approx(30, rel=1e-3)


def test_a_peak_too_faint_to_be_weighed_as_a_coherent_set_is_refused():
    flow, start = parhalf.Flow(line(-6, 46), 0, diffusivity=1), "exp(-x^2) + 1e-9*exp(-(x - 40)^2)"
    with pytest.raises(parhalf.InputError, match="too faint to weigh"):
        flow.solve(start, 0.5, coherent_sets=2, marginals=[])


def test_the_transitions_through_a_membrane():
    """Its first factors are singular."""
    diffusivity = "1 - (1 - 1e-6)*(abs(x - 0.5003) < 5e-7)"
    sets = {"A": {"where": "x < 0.1"}, "B": {"where": "x > 0.9"}}
    flow = parhalf.Flow(line(0, 1, "wall"), 0, diffusivity=diffusivity, sets=sets)
    result = flow.solve(transition=["A", "B"], marginals=[], accuracy=1e-4)
    assert result["transition_rate"] == pytest.approx(1 / 1.8, rel=1e-4)


@pytest.mark.parametrize(
    ("velocity", "balanced"),
    [(["3*cos(3*x + y) - x", "cos(3*x + y) - y"], True), (["-x - 1e-7*y", "1e-7*x - y"], False)],
)
def test_a_faint_curl_is_told_from_a_potential(velocity, balanced):
    plane = parhalf.Box(origin=-4, length=[8, 8], boundary="open")
    problem = parhalf.Flow(plane, velocity, diffusivity=1)._problem(0, 1)
    assert has_a_potential(Coefficients(problem)) == balanced
