"""Broadband velocities on a large periodic box: the nodal form, and Runge-Kutta steps."""

import h5py
import numpy as np
import pytest
from support import TRIALS, exact_density, grid, l1_error, make_case

import parhalf

MODES, POINTS = [105, 99], [21, 17]


def swirl(a=1.0, b=0.5, rate=3.0):
    """Formulas, the same as functions, and their divergence."""
    texts = [f"tanh({a}*sin(y + {rate}*t))", f"{b}*exp(sin(x - {rate}*t) + cos(y))"]
    functions = [
        lambda x, y, t: np.tanh(a * np.sin(y + rate * t)),
        lambda x, y, t: b * np.exp(np.sin(x - rate * t) + np.cos(y)),
    ]
    steady = [text.replace(" + 0.0*t", "").replace(" - 0.0*t", "") for text in texts]
    return steady, functions, lambda x, y, t: -np.sin(y) * functions[1](x, y, t)


def truth(functions, divergence, end, sharpness=1.0, points=POINTS):
    def initial(x, y):
        return np.exp(sharpness * (np.cos(x) + np.sin(y)))

    return exact_density(functions, divergence, initial, grid(points, [2 * np.pi] * 2), end, 200)


def case_of(velocity, end, **solver):
    tables = {"solver": solver, "output": {"points": POINTS}}
    return make_case(velocity, "exp(cos(x) + sin(y))", MODES, end, **tables)


@pytest.mark.mpi
@pytest.mark.parametrize("rate", [0.0, 3.0], ids=["steady", "unsteady"])
def test_it_follows_the_characteristics(folder, rate):
    texts, functions, divergence = swirl(rate=rate)
    result = parhalf.run(case_of(texts, 0.4, time_tolerance=1e-8), folder)
    error = l1_error(result["density_xy"][-1], truth(functions, divergence, 0.4))
    assert error < 1e-9 and result["error_bound"][-1] < 1e-7
    assert np.ptp(result["mass"]) < 1e-13 * result["mass"][0]


@pytest.mark.mpi
@pytest.mark.parametrize("samples", [40, 150], ids=["coarser", "finer"])
def test_snapshots_are_linear_in_time(comm, folder, samples):
    """Uneven times, and a run that starts and ends between them."""
    (_, functions, divergence), times = swirl(), np.array([-0.1, 0.07, 0.2, 0.25, 0.6])
    x, y = grid([samples] * 2, [2 * np.pi] * 2)
    if comm.rank == 0:
        with h5py.File(folder / "uv.h5", "w") as file:
            file["u"], file["v"] = ([f(x, y, t) for t in times] for f in functions)
    comm.barrier()

    def linear(f):
        hats = np.eye(len(times))
        pairs = [*zip(hats, times, strict=True)]
        return lambda x, y, t: sum(np.interp(t, times, hat) * f(x, y, s) for hat, s in pairs)

    velocity = {"file": str(folder / "uv.h5"), "dataset": ["u", "v"], "times": times.tolist()}
    velocity["gaps"] = "interpolate"
    result = parhalf.run(case_of(velocity, 0.4, time_tolerance=1e-7), folder / "run")
    exact = truth([*map(linear, functions)], linear(divergence), 0.4)
    assert l1_error(result["density_xy"][-1], exact) < result["error_bound"][-1] < 1e-6
    assert np.ptp(result["mass"]) < 1e-13 * result["mass"][0]


def test_a_restart_changes_nothing(tmp_path):
    case = case_of(swirl()[0], 0.2, time_tolerance=1e-6)
    whole = parhalf.run(case, tmp_path / "whole")
    for _ in range(2):
        with pytest.raises(parhalf.Stopped):
            parhalf.run(case, tmp_path / "parts", wall_time="0s")
    parts = parhalf.run(case, tmp_path / "parts")
    for name in "density_xy", "error_bound":
        assert parts[name] == pytest.approx(whole[name], abs=1e-12)


@pytest.mark.parametrize("trial", range(TRIALS // 2))
def test_the_bound_for_random_flows(trial, record_property):
    """Space or time may hold the larger error. A callable may jump in time, and not say so."""
    random, points = np.random.default_rng(trial), [97, 89]
    a, b, rate, sharpness, tolerance = 10 ** random.uniform([-1, -1, 0, 0, -7], [1, 0, 1.3, 2, -1])
    texts, functions, divergence = swirl(a, b, rate * (trial % 3 > 0))
    end, torus = random.uniform(-1, 1), parhalf.Torus(MODES, 2 * np.pi)
    rho = parhalf.Density(torus, f"exp({sharpness}*(cos(x) + sin(y)))")
    if trial % 3 == 2:  # It halts.
        halt = end * random.uniform(0.3, 1)
        texts = [lambda x, y, t, f=f: f(x, y, t) * (abs(t) < abs(halt)) for f in functions]
    rho = parhalf.Flow(torus, texts, time_tolerance=tolerance).advect(rho, end)
    exact = truth(functions, divergence, halt if trial % 3 == 2 else end, sharpness, points)
    error = l1_error(rho.marginal("xy", points), exact)
    record_property("ratio", float(rho.error_bound / error if error > 1e-7 else np.inf))
    assert error <= max(rho.error_bound, 1e-7)  # The oracle's own error.
