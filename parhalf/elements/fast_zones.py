"""The error in a moment from rare mass that a far faster zone of the flow takes a long way off.

Such mass is too little to show at an open end. For one process.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid
from parhalf.elements.state import State
from parhalf.elements.tails import Tails
from parhalf.problem.features import features
from parhalf.problem.problem import Problem

_FAR_FASTER = 1e3  # A zone's speed, over that of the bulk.
FAST_ZONE = (
    "the little mass that reaches a far faster zone of the flow may go far enough to decide a "
    "statistic or an average. Drop those outputs, or close the box"
)


def error_from_fast_zones(
    problem: Problem, time: float, grid: Grid, density: Real, state: State, tails: Tails
) -> float:
    """Return how far that mass may have moved the mean, over the deviation."""
    span, masses, found = time - problem.start, np.abs(density) * grid.masses, 0.0
    if not (0 < span < math.inf and masses.any()):
        return found
    size = masses.sum()
    for j in np.flatnonzero(problem.domain.open_ends.any(axis=1)).tolist():
        field = problem.velocity[j]
        if not (field.steady and features(field, time, time, far=True).points.size):
            continue
        velocity, deviation = Integrand(field, time), tails.deviation(j)
        speeds = velocity.at(grid.points)
        fast = _FAR_FASTER * (np.sum(masses * np.abs(speeds)) / size + deviation / span)
        past = tails.of_average(velocity, time) / size
        past *= past > fast * tails.of_mass()
        moved = np.delete(past, j, axis=0).sum()
        for side in np.flatnonzero(problem.domain.open_ends[j]):
            outward = (2 * side - 1) * speeds.take(-side, j)
            moved += abs(state.left[j, side]) / size * outward.max() * (outward.max() > fast)
            moved += past[j, side] * (outward.min() >= 0)
        found = max(found, float(moved) * span / deviation)
    return found
