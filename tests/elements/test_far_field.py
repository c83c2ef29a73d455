"""What lies past the open ends and shows nothing on the mesh: slow modes, and heavy tails."""

import math

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

import parhalf

LINE = parhalf.Box(length=6, origin=-3, boundary="open")


def rates_under_a_gaussian(diffusivity, count):
    """Those of the reversible chain on a fine grid, whose stationary density is a unit Gaussian."""
    x, step = np.linspace(-9, 17, 26001, retstep=True)
    middles = (x[1:] + x[:-1]) / 2
    up, down = (
        diffusivity(middles) * np.exp((side**2 - middles**2) / 2) / step**2
        for side in (x[:-1], x[1:])
    )
    diagonal = np.append(up, 0) + np.append(0, down)
    return eigh_tridiagonal(diagonal, -np.sqrt(up * down), True, "i", (0, count - 1))


@pytest.mark.parametrize(
    ("formula", "diffusivity"),
    [
        ("1 - 0.99*exp(-(x - 10)^2)", lambda x: 1 - 0.99 * np.exp(-((x - 10) ** 2))),
        ("where(abs(x - 9) < 0.01, 1e-5, 1)", lambda x: np.where(abs(x - 9) < 0.01, 1e-5, 1)),
    ],
    ids=["slow zone", "membrane"],
)
def test_a_slow_mode_far_up_the_tail_is_found(formula, diffusivity):
    flow = parhalf.Flow(LINE, [f"-x*({formula})"], diffusivity=formula)
    found = flow.solve(marginals=[], eigenvalues=2, accuracy=1e-4)["decay_rate"]
    assert found[1] == pytest.approx(rates_under_a_gaussian(diffusivity, 2)[1], rel=1e-4)


@pytest.mark.parametrize(
    ("lengths", "boundary"), [([6], "open"), ([300], "wall"), ([6, 6], ["open", "wall"])]
)
def test_a_far_well_of_the_decay_has_its_modes(lengths, boundary):
    box = parhalf.Box(length=lengths, origin=[-x / 2 for x in lengths], boundary=boundary)
    decay = "min(x^2, 0.5 + (x - 40)^2)"
    flow = parhalf.Flow(box, [0, "-3*y"][: len(lengths)], diffusivity=1, decay=decay)
    found = flow.solve(marginals=[], eigenvalues=3, accuracy=1e-3)["decay_rate"]
    assert found == pytest.approx([1, 1.5, 3], abs=3e-3)


def test_a_continuum_behind_a_high_barrier_is_named():
    flow = parhalf.Flow(LINE, ["-x*exp(-x^2/100) - 0.2*tanh(x)"], diffusivity=1)
    with pytest.raises(parhalf.AccuracyError, match=r"continuous from a rate of 0\.01 on"):
        flow.solve(marginals=[], eigenvalues=2, accuracy=1e-3)


@pytest.mark.parametrize(
    ("power", "wanted", "cause"),
    [
        (0.8, {}, "the mass out there has no bound"),
        (2.5, {"statistics": ["covariance"]}, "too slowly for covariance"),
        (3.5, {"averages": {"cube": "abs(x)^3"}}, "too slowly for average_cube"),
    ],
)
def test_a_heavy_tail_behind_a_barrier_is_refused_and_a_wall_mends_that(power, wanted, cause):
    velocity = [f"-x*exp(-x^2/60) - {power}*x/(100 + x^2)"]
    with pytest.raises(parhalf.InputError, match=cause):
        parhalf.Flow(LINE, velocity, diffusivity=1).solve(marginals=[], **wanted)
    closed = parhalf.Box(length=6, origin=-3, boundary="wall")
    result = parhalf.Flow(closed, velocity, diffusivity=1).solve(marginals=[], **wanted)
    assert result["mass"][-1] == pytest.approx(1)


def test_a_faint_tail_that_converges_counts_in_the_variance():
    flow = parhalf.Flow(LINE, ["-x*exp(-x^2/24) - 3.5*x/(40000 + x^2)"], diffusivity=1)
    found = flow.solve(marginals=[], statistics=["covariance"], accuracy=1e-2)["covariance"]
    x = np.geomspace(1e-9, 1e20, 40001)
    masses = x * np.exp(12 * np.exp(-(x**2) / 24)) * (1 + x**2 / 40000) ** -1.75
    assert found[-1].item() == pytest.approx(masses @ x**2 / masses.sum(), rel=1e-2)


def test_an_exponential_payoff_from_every_start():
    flow = parhalf.Flow(LINE, [0], noise=1)
    keys = {"averages": {"w": "exp(3*x)*(x > 4)"}, "from_start": ["average_w"], "points": 7}
    found = flow.solve(end=1, marginals=[], accuracy=1e-3, **keys)["average_w_from_start"][-1]
    exact = [math.exp(3 * x + 4.5) * math.erfc((1 - x) / math.sqrt(2)) / 2 for x in range(-3, 4)]
    assert found == pytest.approx(exact, abs=1e-3 * exact[-1])


def test_a_growth_that_all_but_outweighs_the_drift():
    flow = parhalf.Flow(LINE, ["-x"], diffusivity=0.5, decay="-0.49*x^2")
    found = flow.solve(parhalf.Density(LINE, point=[0]), 20, marginals=[], accuracy=1e-3)["mass"]
    root = math.sqrt(1 - 2 * 0.49)
    exact = math.exp(10) / math.sqrt(math.cosh(20 * root) + math.sinh(20 * root) / root)
    assert found[-1] == pytest.approx(exact, rel=1e-3)
