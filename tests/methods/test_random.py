"""Seeded random cases against oracles. PARHALF_TRIALS sets how many; `make test-long` runs more."""

import math

import numpy as np
import pytest
from support import (
    TRIALS,
    RandomFlow,
    dense_generator,
    exact_density,
    grid,
    l1_error,
    make_case,
    random_waves,
    waves,
)

import parhalf


@pytest.mark.mpi
@pytest.mark.parametrize("trial", range(TRIALS))
def test_a_run_is_the_dense_exponential(comm, folder, trial):
    """Each rank count draws its own cases."""
    random = np.random.default_rng([comm.size, trial])
    dim = int(random.integers(1, 4))
    modes = [10**9]
    while math.prod(modes) > 400:  # Long rows too, so that every padding turns up.
        modes = (2 * random.integers(1, random.choice([3, 8, 45], dim)) + 1).tolist()
    lengths, reach = random.uniform(0.5, 3, dim), random.integers(0, 4, dim)
    velocity = [random_waves(random, lengths, reach, random.integers(0, 3)) for _ in range(dim)]
    root, values = random_waves(random, lengths, np.array(modes) // 2, 4)
    end = random.choice([-1, 1]) * random.uniform(0.05, 2)
    times, axes = sorted(random.uniform(0, 1, random.integers(0, 20)) * end), "xyz"[:dim]
    output = {"times": [*times, end], "marginals": [axes], "points": modes}
    case = make_case(
        [text for text, _ in velocity], None, modes, end, lengths,
        initial={"half_density": root}, output=output,
    )  # fmt: skip
    result = parhalf.run(case, folder)

    components = [function for _, function in velocity]
    generator = dense_generator(components, modes, lengths, (modes + reach).tolist())
    rates, vectors = np.linalg.eigh(1j * generator)
    basis = waves(modes, lengths, modes)[0] @ vectors
    start = basis.conj().T @ values(*grid(modes, lengths)).ravel() / len(basis)
    for time, density in zip(result.times, result[f"density_{axes}"], strict=True):
        exact = (basis @ (np.exp(1j * rates * time) * start)).real ** 2
        assert np.abs(density.ravel() - exact).max() < 1e-10 * exact.max()


def bump(random, lengths, sharpest):
    """A density of any width down to the sharpest, on a background or none: text and function."""
    sharpness = np.exp(random.uniform(0, np.log(sharpest)))
    kappa, centre = 2 * np.pi / lengths, random.uniform(0, 6, len(lengths))
    floor = random.choice([0, 0, 1e-6, 0.1, -0.01])
    angles = " + ".join(
        f"cos({k}*{x} - {c})" for k, x, c in zip(kappa, "xyz", centre, strict=False)
    )

    def function(*at):
        total = sum(np.cos(k * x - c) - 1 for k, x, c in zip(kappa, at, centre, strict=True))
        return floor + np.exp(sharpness * total)

    return f"{floor} + exp({sharpness}*({angles} - {len(lengths)}))", function, sharpness


@pytest.mark.parametrize("trial", range(2 * TRIALS))
def test_the_bound_is_above_the_error(trial, record_property):
    """Odd trials follow characteristics. Even ones have a closed form, and may be much finer."""
    random = np.random.default_rng(trial)
    dim, closed = int(random.choice([1, 1, 2, 2, 3])), trial % 2 == 0
    lengths, end = random.uniform(0.5, 3, dim), random.choice([-1, 1]) * random.uniform(0.1, 1)
    sharpest = ((3e4, 1e3, 30) if closed else (1e3, 30, 3))[dim - 1]
    text, initial, sharpness = bump(random, lengths, sharpest)
    counts = (random.uniform(1, 9, dim) * (sharpness**0.5 + 1)).astype(int)
    torus = parhalf.Torus((2 * counts + 1).tolist(), lengths)
    points = [int((12 if closed else 7) * sharpness**0.5) + (2001, 41, 11)[dim - 1]] * dim
    places = grid(points, lengths)
    if closed:
        kappa, rates, rests = 2 * np.pi / lengths, *random.uniform(-1, 1, (2, dim))
        parts = list(zip(kappa, rates, 3 * rests, strict=True))
        texts = [f"{a / k}*sin({k}*{x} - {c})" for (k, a, c), x in zip(parts, "xyz", strict=False)]
        flow, feet, exact = parhalf.Flow(torus, texts), [], 1.0
        for (k, a, c), x in zip(parts, places, strict=True):
            half = (k * x - c) / 2
            feet.append((2 * np.arctan2(np.exp(-a * end) * np.sin(half), np.cos(half)) + c) / k)
            exact = exact / (np.cosh(a * end) + np.sinh(a * end) * np.cos(2 * half))
        exact = exact * initial(*feet)
    else:
        velocity = RandomFlow(trial, lengths, unsteady=trial % 8 == 1)
        flow = parhalf.Flow(torus, velocity.components, steady=velocity.steady, time_tolerance=1e-6)
        exact = exact_density(velocity.components, velocity.divergence, initial, places, end)
    rho = flow.advect(parhalf.Density(torus, text), end)
    error = l1_error(rho.marginal("xyz"[:dim], points), exact)
    floor = 1e-11 if closed else 1e-6  # The oracle's own error.
    record_property("ratio", float(rho.error_bound / error if error > floor else math.inf))
    assert error <= max(rho.error_bound, floor)
