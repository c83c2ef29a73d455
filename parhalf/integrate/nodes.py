"""The times at which a step samples the velocity, and what it may miss between them.

Far from t = 0 a time is rounded coarsely. So a step counts time from its own start.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import TimeTolerance
from parhalf.problem.schedule import coincide, just_after
from parhalf.spaces.generator import Generator

PAIR = (0.0, 0.25, 0.5, 0.75, 1.0)  # The nodes of two steps.
# At an undeclared jump or kink the order falls, and doubling sees too little of the error. The rest
# is under 3/4 of what a quartic through the five nodes misses at these two fractions of a step.
CHECKS, _ROUGHNESS = (0.1, 0.9), 0.75
_FINE = 1e-13  # Of a run's span: a rounding of time that does no harm.


class Nodes:
    """Times near some fractions of a step, and the fractions at which they really lie."""

    def __init__(self, time: float, end: float, limit: float, fractions: Sequence[float]) -> None:
        self.tau = end - time
        ends = {0.0: just_after(time, limit), 1.0: just_after(end, time) if end == limit else end}
        self.times = [ends.get(s, time + self.tau * s) for s in fractions]
        self.fractions = (np.array(self.times) - time) / self.tau
        self.distinct = bool(np.abs(self.fractions - fractions).max() < 1e-3)
        if not self.distinct:  # The step is only a few roundings long.
            self.fractions = np.array(fractions)

    def interpolation(self, picks: Sequence[int], fractions: Sequence[float] | Real) -> Real:
        """The matrix from values at the picked nodes to their interpolant's at the fractions."""
        known = self.fractions[list(picks)]
        return np.linalg.solve(np.vander(known).T, np.vander(fractions, len(known)).T).T


class Window:
    """The inside of an interval of time that has no break."""

    def __init__(self, time: float, limit: float, tolerance: TimeTolerance) -> None:
        self._low, self._high = sorted((just_after(time, limit), just_after(limit, time)))
        self._fine = _FINE * tolerance.span

    def inside(self, time: float) -> float:
        return min(max(time, self._low), self._high)

    def mixture(self, time: float, offset: float) -> tuple[list[float], list[float]]:
        """Times and weights that stand for time + offset, even where no float does."""
        near = self.inside(time + offset)
        miss = offset - (near - time)
        gap = min(max(abs(miss), 8 * math.ulp(near)), (self._high - self._low) / 2)
        other = near + math.copysign(gap, (self._low + self._high) / 2 - near)
        if abs(miss) <= self._fine or abs(miss) > 2 * abs(other - near):
            return [near], [1.0]
        return [near, other], [1 - miss / (other - near), miss / (other - near)]


def operator_norms(
    generator: Generator,
    rows: Coefficients,
    thetas: Sequence[float],
    times: Sequence[float],
    weights: Sequence[float],
    scratch: Coefficients,
) -> Real:
    """||L psi|| for each row, and that mixture of the generator. Collective."""
    operator, norms = generator.at(times, weights), np.zeros(len(rows))
    for index, (theta, row) in enumerate(zip(thetas, rows, strict=True)):
        operator.apply(row, theta, scratch)
        norms[index] = generator.space.norm(scratch)
    return norms


def roughness(
    generator: Generator,
    rows: Coefficients,
    thetas: Sequence[float],
    nodes: Nodes,
    scratch: Coefficients,
) -> Real:
    """The error that doubling cannot see, for nodes at `PAIR` and `CHECKS`. Collective."""
    errors = np.zeros(len(rows))
    for check in range(len(PAIR), len(nodes.times)):
        weights = nodes.interpolation(range(len(PAIR)), nodes.fractions[[check]])[0]
        times = [*nodes.times[: len(PAIR)], nodes.times[check]]
        errors += operator_norms(generator, rows, thetas, times, [*weights, -1.0], scratch)
    return _ROUGHNESS * abs(nodes.tau) * errors


def rounded_jump(
    generator: Generator,
    rows: Coefficients,
    thetas: Sequence[float],
    time: float,
    limit: float,
    tolerance: TimeTolerance,
) -> Real:
    """The error from a jump at `time`, whose place is known only to a rounding. Collective."""
    velocity, behind = generator.velocity, time - 3e-14 * math.copysign(time, limit - time)
    coarse = math.ulp(time) > 0.01 * _FINE * tolerance.span
    if velocity.steady or not coarse or time == tolerance.start or time in velocity.knots:
        return np.zeros(len(rows))
    if not coincide(stop := velocity.breaks.next_stop(behind, limit), time):
        return np.zeros(len(rows))
    sides = [just_after(time, tolerance.start), just_after(time, limit)]
    jump = operator_norms(generator, rows, thetas, sides, [1.0, -1.0], np.empty_like(rows[0]))
    return (2 * math.ulp(time) + abs(stop - time)) * jump
