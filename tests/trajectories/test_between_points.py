"""What a marginal could miss between its output points, or between the nodes of its lines."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parhalf
from parhalf.trajectories.dyadic import Dyadic


@pytest.mark.parametrize("shape", [(128, 96), (101, 131)])
@pytest.mark.parametrize("periodic", [False, True])
def test_only_the_points_near_a_ridge_are_computed(shape, periodic):
    x, y = np.ix_(*(np.linspace(0, 2 * np.pi, n, endpoint=not periodic) for n in shape))
    exact = np.cos(x) * np.sin(y) + np.exp(300 * (np.cos(x - np.sin(y)) - 1))
    lattice = Dyadic(exact.ravel().take, shape, [periodic] * 2)
    assert lattice.values(1e-4)[0] == pytest.approx(exact, abs=1e-4)
    assert np.isnan(lattice.known).mean() > 0.5
    assert np.array_equal(lattice.values(-1.0)[0], exact)


def along_an_axis(x, centre, time):
    """The start and the compression of the flow -sin(x - centre)."""
    foot = 2 * np.arctan(np.tan((x - centre) / 2) * np.exp(time))
    return centre + foot, 1 / (np.cosh(time) - np.sinh(time) * np.cos(x - centre))


@pytest.mark.mpi
@pytest.mark.parametrize("time", [1.0, 4.5])
def test_a_sink_between_the_computed_points_is_not_missed(time):
    """In the end it is narrower than a cell, and two cells from the nearest such point."""
    centre, cube = 2 * np.pi * 50.1 / 96, parhalf.Box(length=["2*pi"] * 3)
    flow = parhalf.Flow(cube, [f"-sin(x - {centre})", f"-sin(y - {centre})", "cos(x)"])
    keys = {"marginals": ["xy"], "points": 96, "sampling": "points", "method": "characteristics"}
    result = flow.solve("(2 + cos(x))*(2 + sin(z))", time, times=[time], accuracy=1e-3, **keys)
    feet, presses = along_an_axis(result["x"], centre, time)
    exact = 4 * np.pi * np.outer((2 + np.cos(feet)) * presses, presses)
    error = np.abs(result["density_xy"][-1] - exact).max() / exact.max()
    assert error <= result["estimate_density_xy"][-1] <= 1e-3


def test_a_faint_and_narrow_peak_of_the_start_is_not_missed():
    cube, centre = parhalf.Box(length=[1, 1, 1]), 50 / 96
    start = f"1 + 0.01*exp(-((x - {centre})^2 + (y - {centre})^2)/0.003^2)"
    keys = {"marginals": ["xy"], "points": 96, "sampling": "points", "method": "characteristics"}
    result = parhalf.Flow(cube, [1, 0, "sin(2*pi*x)"]).solve(
        start, 1, times=[1], accuracy=1e-3, **keys
    )
    assert result["density_xy"][-1, 50, 50] == pytest.approx(1.01, abs=1e-3)


def test_a_small_sink_between_the_nodes_of_a_line_is_not_missed():
    """On the line through it, the density's integral is that of the compression across it."""
    width, offsets = 0.002, ["(x - 0.25)", "(y - 0.75)", "(z - 0.333)"]
    bump = f"exp(-({' + '.join(f'{x}^2' for x in offsets)})/{width}^2)"
    flow = parhalf.Flow(parhalf.Box(length=[1, 1, 1]), [f"-{x}*{bump}" for x in offsets])
    result = flow.solve(1, 3, times=[3], points=32, marginals=["xy"])
    first = (np.arange(6000) + 0.5) * 1e-3
    last = solve_ivp(lambda _, s: -s * np.exp(-s * s), (0, 3), first, rtol=1e-9, atol=1e-14).y[
        :, -1
    ]
    exact = 1 + 2e-3 * width * np.sum((first / last) ** 2 - 1)
    assert result["density_xy"][-1, 8, 24] == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
def test_a_faint_ridge_counts_in_the_estimate_of_modes():
    start = "2 + sin(y) + 0.02*exp(5000*(cos(x + 2*y) - 1))"
    flow = parhalf.Flow(parhalf.Box(length=["2*pi"] * 3), ["0.01*sin(z)", 0.3, 0])
    result = flow.solve(start, 1, times=[1], points=200, marginals=["xy"])
    x, y, z = np.ix_(result["x"], result["y"] - 0.3, np.arange(97) * 2 * np.pi / 97)
    ridge = 0.02 * np.exp(5000 * (np.cos(x + 2 * y - 0.01 * np.sin(z)) - 1))
    exact = 2 * np.pi * (2 + np.sin(y) + ridge).mean(axis=-1)
    assert result["density_xy"][-1] == pytest.approx(exact, abs=1e-3 * exact.max())
