"""Noise on many axes, by particles and by Hermite functions, against exact laws."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import ndtr

import parhalf

SPACE = parhalf.Box(length=[8] * 4, origin=-4, boundary="open", axes=["a", "b", "c", "d"])


@pytest.mark.mpi
def test_a_chain_with_correlated_noise_is_given_to_particles():
    drift = np.array([[-1, 2, 0, 0], [-2, -1, 1, 0], [0, 0, -0.5, 1], [0.5, 0, 0, -2]])
    noise = np.array([[0, 0], [1, 0.5], [0.3, 0], [0.6, 0.3]])
    velocity = [" + ".join(f"({k})*{x}" for k, x in zip(row, "abcd", strict=True)) for row in drift]
    flow = parhalf.Flow(SPACE, velocity, noise=noise.tolist(), decay="0.3*t")
    keys = {"marginals": ["b"], "points": 9, "statistics": ["mean", "covariance"]}
    result = flow.solve(parhalf.Density(SPACE, point=[1, 0, 2, 0]), 1.5, accuracy=1e-2, **keys)

    def rates(_, y):
        spread = drift @ y[4:].reshape(4, 4)
        return np.r_[drift @ y[:4], (spread + spread.T + noise @ noise.T).ravel()]

    exact = solve_ivp(rates, (0, 1.5), np.r_[1, 0, 2, np.zeros(17)], rtol=1e-9).y[:, -1]
    mean, covariance, mass = exact[:4], exact[4:].reshape(4, 4), math.exp(-0.15 * 1.5**2)
    cells = np.diff(ndtr((np.arange(-4.5, 5) - mean[1]) / covariance[1, 1] ** 0.5)) * mass
    times = quad(lambda t: math.exp(-0.15 * t**2), 0, 1.5)[0]
    assert result.method == "particles"
    for name, value in {"mean": mean, "covariance": covariance, "residence_time": times}.items():
        assert (abs(result[name][-1] - value) <= 1e-2 * result[f"scale_{name}"][-1]).all()
    assert result["density_b"][-1] == pytest.approx(cells, abs=1e-2 * cells.max())


@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0.2), ("stratonovich", 0.325)])
def test_a_noise_that_grows_with_the_state(calculus, growth):
    line = parhalf.Box(length=4, boundary="open")
    flow = parhalf.Flow(line, "0.2*x", noise="0.5*x", calculus=calculus)
    keys = {"marginals": [], "averages": {"square": "x^2"}, "method": "particles"}
    result = flow.solve(parhalf.Density(line, point=[1]), 1, accuracy=2e-3, **keys)
    assert result["average_square"][-1] == pytest.approx(math.exp(2 * growth + 0.25), rel=2e-3)


def test_a_steep_well_and_a_circle_keep_boltzmanns_density():
    box = parhalf.Box(length=[4, "2*pi"], origin=[-2, 0], boundary=["open", "periodic"])
    flow = parhalf.Flow(box, ["-4*x^3", "-2*sin(y - 6)"], diffusivity=1)
    keys = {"marginals": [], "statistics": ["mean", "covariance"], "method": "particles"}
    result = flow.solve("exp(-x^4 + 2*cos(y - 6))", 0.5, times=[0.5], accuracy=1e-2, **keys)
    y = np.linspace(-np.pi, np.pi, 2001)
    weights = np.exp(2 * np.cos(y))
    variances = [math.gamma(0.75) / math.gamma(0.25), weights @ y**2 / weights.sum()]
    assert np.diag(result["covariance"][0]) == pytest.approx(variances, rel=1e-2)
    assert result["mean"][0] == pytest.approx([0, 6], abs=6e-3)


def test_a_weight_that_no_path_meets_is_not_taken_for_nothing():
    flow, start = parhalf.Flow(SPACE, [0] * 4, noise=1), parhalf.Density(SPACE, point=[0] * 4)
    keys = {"marginals": [], "averages": {"loss": "1 + 1e12*(a > 6)"}, "method": "particles"}
    with pytest.raises(parhalf.AccuracyError):
        flow.solve(start, 1, accuracy=1e-2, **keys)


CUBE = parhalf.Box(length=[8] * 3, origin=-4, boundary="open")


@pytest.mark.mpi
@pytest.mark.quick_ranks(2)
def test_a_linear_system_has_its_limit_and_rates_in_hermite_functions():
    """It lies far from the box, and in other units."""
    drift = np.array([[-1.0, 0.0, 0.0], [0.3, -2.0, 0.0], [0.0, 0.0, -2.5]])
    noise = 1e-2 * np.array([[1, 0], [0.2, 1], [0.4, -0.3]])
    velocity = ["30 - x", "0.3*(x - 30) - 2*y", "-2.5*z"]
    flow = parhalf.Flow(CUBE, velocity, noise=np.c_[noise, [0, 0, 1e-2]].tolist())
    result = flow.solve(eigenvalues=2, marginals=[], statistics=["mean", "covariance"])
    exact = solve_continuous_lyapunov(drift, -noise @ noise.T - np.diag([0, 0, 1e-4]))
    assert result.method == "hermite"
    assert result["decay_rate"] == pytest.approx([0, 1], abs=1e-3)
    assert result["mean"][0] == pytest.approx([30, 0, 0], abs=5e-6)
    assert result["covariance"][0] == pytest.approx(exact, abs=2e-8)


def test_a_stiffening_spring_with_noise_in_its_speed_alone_settles_to_boltzmann():
    flow = parhalf.Flow(CUBE, ["y", "-x - 0.3*x^3 - 2*y", "-z"], noise=[0, 2, 1])
    keys = {"marginals": ["x"], "points": 9, "sampling": "cells", "averages": {"heat": "y^2"}}
    result = flow.solve("3*exp(-x^2 - y^2 - z^2)/pi^1.5", **keys)
    edges = np.arange(-4.5, 5).clip(-4, 4)
    cells = [quad(lambda x: math.exp(-(x**2) / 2 - 0.075 * x**4), *e)[0] for e in pairwise(edges)]
    assert result.method == "hermite"
    assert result["density_x"][0] == pytest.approx(
        3 * np.divide(cells, sum(cells) * np.diff(edges)), abs=1e-3
    )
    assert result["average_heat"][0] == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("pull", ["x - x^3 + 0.01", "-x*(x - 9)*(x - 20)/100", "-x + x^3/900"])
def test_a_second_well_or_a_way_out_is_not_left_to_hermite_functions(pull):
    flow = parhalf.Flow(CUBE, [pull, "-y", "-z"], noise=0.3)
    with pytest.raises(parhalf.InputError, match="a drift with one well"):
        flow.solve(method="hermite")


@pytest.mark.long
def test_steps_that_are_unstable_at_first_are_refined():
    box = parhalf.Box(origin=-4, length=8, boundary=["open"] * 4, axes=list("xyzu"))
    flow = parhalf.Flow(box, ["-x + 64*pi*y", "-y - 64*pi*x", "-z", "-u"], diffusivity=1)
    start = parhalf.Density(box, point=[2, 0, 0, 0])
    result = flow.solve(start, 0.125, accuracy=0.1, statistics=["mean"], marginals=[])
    assert result["mean"][-1] == pytest.approx([2 * np.exp(-0.125), 0, 0, 0], abs=0.05)


def test_the_moments_of_an_active_particle_take_no_grid():
    box = parhalf.Box(
        origin=[-6, -6, 0], length=[12, 12, "2*pi"], boundary=["open", "open", "periodic"]
    )
    flow = parhalf.Flow(box, ["2*cos(z)", "2*sin(z)", 0], diffusivity=[0.1, 0.1, 1])
    start = parhalf.Density(box, point=[0, 0, 0])
    result = flow.solve(start, 2, marginals=[], averages={"square": "x^2 + y^2"})
    assert result.method == "particles"
    assert result["average_square"][-1] == pytest.approx(0.8 + 8 * (1 + np.exp(-2)), rel=1e-3)


@pytest.mark.parametrize("low", ["open", "wall"])
def test_particles_tell_of_a_moment_that_rare_paths_decide(low):
    """The bulk's 1 has no variance, and the 7e-2 of the lognormal tail lies 6 deviations out."""
    box = parhalf.Box(length=[4] * 4, boundary=[[low, "open"]] + ["open"] * 3, axes=list("xyzw"))
    flow = parhalf.Flow(box, [0] * 4, noise=["1.5*x", 1, 1, 1])
    start, wanted = parhalf.Density(box, point=[1] * 4), {"f": "1 + 1e-7*x^4"}
    result = flow.solve(
        start, 1, method="particles", particles=20_000, marginals=[], averages=wanted
    )
    assert (
        abs(result["average_f"][-1] - 1 - 1e-7 * math.exp(13.5)) < result["estimate_average_f"][-1]
    )


@pytest.mark.parametrize(("variance", "method"), [(1e-3, "particles"), (0.5, "elements")])
def test_the_moments_of_a_start_in_three_dimensions(variance, method):
    flow = parhalf.Flow(
        parhalf.Box(origin=[-4] * 3, length=8, boundary="open"), ["-x", "-y", "-z"], noise=1
    )
    start = f"exp(-((x - 1)^2 + y^2 + z^2)/{2 * variance})"
    result = flow.solve(start, 0.5, marginals=[], statistics=["mean", "covariance"], accuracy=1e-2)
    assert result.method == method
    later = 0.5 + (variance - 0.5) / math.e
    assert result["covariance"][:, 0, 0] == pytest.approx([variance, later], rel=1e-2)
    assert result["mean"][:, 0] == pytest.approx([1, math.exp(-0.5)], abs=1e-2 * later**0.5)
