"""The bound on random boxes with every mix of boundaries, against characteristics."""

import itertools
import math

import numpy as np
import pytest
from random_boxes import RandomBox
from support import TRIALS

import parhalf

KINDS = ("periodic", "wall", "open")
MIXES = [mix for dim in (1, 2) for mix in itertools.product(KINDS, repeat=dim)]
MIXES += [*itertools.permutations(KINDS), ("open",) * 3, ("wall",) * 3]


@pytest.mark.parametrize("trial", range(TRIALS * 3 // 2))
def test_the_bound_is_above_the_error(trial, record_property):
    mix, random = MIXES[trial % len(MIXES)], np.random.default_rng([1, trial])
    dim, end = len(mix), random.choice([-1, 1]) * random.uniform(0.1, 1)
    unsteady, leaving = random.random() < 0.25, random.random() < 0.5
    case = RandomBox(trial, mix, unsteady, leaving, sharpest=(1e4, 500, 60)[dim - 1])
    counts = random.uniform(0.7, (6, 4, 2)[dim - 1], dim) * (case.sharpness**0.5 + 3)
    box = case.box((counts.astype(int) | [b != "wall" for b in mix]).tolist())
    flow = parhalf.Flow(box, case.velocity, time_tolerance=1e-6)
    grid = case.grid([(2001, 71, 15)[dim - 1]] * dim)
    exact, places = case.exact(grid, end, 60), case.places(grid)
    cell = math.prod(case.lengths) / (2001, 71, 15)[dim - 1] ** dim

    rho = parhalf.Density(box, case.density)
    later = flow.advect(rho, end)
    error = np.abs(later.at(*places) - exact).sum() * cell / rho.mass
    psi = flow.advect(parhalf.HalfDensity(box, f"sqrt({case.density})"), end)
    distance = np.sqrt(np.square(psi.at(*places) - np.sqrt(exact)).sum() * cell)

    floor = 1e-6  # The oracle's own error.
    ratios = later.error_bound / error, psi.error_bound / distance
    record_property("ratio", float(min(ratios) if error > floor else math.inf))
    assert error <= max(later.error_bound, floor)
    assert distance <= max(psi.error_bound, floor * rho.mass**0.5)
    assert later.mass == pytest.approx(rho.mass, rel=1e-12)
