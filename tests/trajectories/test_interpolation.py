"""Marginals on fine lattices, most of whose points are interpolated."""

import numpy as np
import pytest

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
