"""Random paths of the whole equation: any noise, decay, and ends that reflect or absorb.

A step takes Heun's rule for Ito's drift and Euler's for the noise, so its weak order is 1.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.coefficients import Coefficients, Values
from parhalf.problem.ends import Open
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain, chart_of, frame_at, unit_vectors
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.boundaries import Boundaries, Step

Root = dict[tuple[int, int], Real]

_PROBES = 256
_SHIFT = 1e-3  # Of an axis, for the differences that tell how fast the coefficients vary.
_INSIDE = 1e-12  # Of an axis: how far from an end the coefficients are taken.


class Paths:
    """`rate` is how fast the coefficients change along a typical path."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._domain = problem, problem.domain
        self._coefficients = Coefficients(problem, ito=True)
        self._boundaries = Boundaries(problem)
        points = scattered(_PROBES, problem.domain.lengths)
        times = np.linspace(problem.start, problem.end, 1 if problem.steady else 9).tolist()
        plain = Coefficients(problem)
        for time in times:
            plain.require_parabolic(list(points), time)
        self.rate = max(self._rate(points, time) for time in times)

    def step(
        self, points: Real, time: float, steps: Real, random: np.random.Generator
    ) -> tuple[Real, Real, IntArray]:
        """Return the points after each one's own step, and the share of each that has not decayed.

        The last result is the account that has absorbed each, as 2 axis + side, or else -1.
        """
        values, last = self._at(points, time), time + float(steps.max(initial=0.0))
        drift, exits = self._drift(values, points), np.full(len(steps), -1)
        if isinstance(self._domain, SphereDomain):
            moved = self._on_sphere(points, drift, values, steps, random)
            later = self._at(moved, last)
        else:
            increments = random.standard_normal(points.shape) * np.sqrt(steps)
            shaken = displaced(points, root_of(values, len(points)), increments)
            later = self._at(shaken + drift * steps, last)
            moved = shaken + (drift + self._drift(later, points)) * steps / 2
            self._boundaries.meet(Step(points, moved, values, time, steps, exits, random))
        rates = 0.0 if values.decay is None or later.decay is None else values.decay + later.decay
        return np.array(self._domain.inside(moved)), np.exp(-rates * steps / 2), exits

    def _at(self, points: Real, time: float) -> Values:
        inside = [
            x.clip(axis.limits[0] + _INSIDE * axis.length, axis.limits[1] - _INSIDE * axis.length)
            for axis, x in zip(self._domain.axes, self._domain.inside(points), strict=True)
        ]
        return self._coefficients.at(inside, time, finite=False)

    @staticmethod
    def _drift(values: Values, points: Real) -> Real:
        return np.array([values.velocity.get(j, 0.0) + 0 * x for j, x in enumerate(points)])

    def _on_sphere(
        self, points: Real, drift: Real, values: Values, steps: Real, random: np.random.Generator
    ) -> Real:
        """Along a great circle, by a step in the tangent plane."""
        spread = np.sqrt(2 * steps * np.maximum(values.diffusivity.get((1, 1), 0.0), 0.0))
        parts = drift * [np.sin(points[1]) * steps, steps] + spread * random.standard_normal(
            points.shape
        )
        east, north = frame_at(*points)
        angle = np.hypot(*parts)
        tangent = np.sinc(angle / np.pi) * (parts[0] * east + parts[1] * north)
        return chart_of(np.cos(angle) * unit_vectors(*points) + tangent)

    def _rate(self, points: Real, time: float) -> float:
        values, lengths = self._at(points, time), np.c_[list(self._domain.lengths)]
        rates = np.zeros(points.shape[1]) + (0.0 if values.decay is None else np.abs(values.decay))
        for j, axis in enumerate(self._domain.axes):
            shifted = self._at(points + _SHIFT * lengths * (np.c_[: len(points)] == j), time)
            changes = (self._drift(shifted, points) - self._drift(values, points)) / lengths
            near, here = (np.abs(v.diffusivity.get((j, j), 0.0)) for v in (shifted, values))
            rates += np.abs(changes).max(axis=0) / _SHIFT
            rates += ((np.sqrt(near) - np.sqrt(here)) / (_SHIFT * axis.length)) ** 2
            if axis.boundary is not Open or self._problem.cut_out:
                rates += np.abs(self._drift(values, points)[j]) / axis.length
                rates += math.pi**2 * here / axis.length**2
        return float(np.quantile(np.nan_to_num(rates), 0.8))


def root_of(values: Values, dim: int) -> Root:
    """Return the entries of Cholesky's factor of 2 K. It may be singular."""
    lower: Root = {}
    for i, j in itertools.product(range(dim), repeat=2):
        shared = [k for k in range(j) if (i, k) in lower and (j, k) in lower]
        if j > i or not (shared or (i, j) in values.diffusivity):
            continue
        given = 2 * values.diffusivity.get((i, j), np.zeros(()))
        rest = given - sum(lower[i, k] * lower[j, k] for k in shared)
        if i == j:
            lower[i, j] = np.sqrt(np.where(rest > 1e-14 * given, rest, 0.0))
        elif (j, j) in lower:
            lower[i, j] = rest / np.where(lower[j, j] > 0, lower[j, j], np.inf)
    return lower


def displaced(points: Real, root: Root, increments: Real) -> Real:
    """Return points that the noise has moved, given the increments of a Brownian motion."""
    moved = points.copy()
    for (i, j), entry in root.items():
        moved[i] += entry * increments[j]
    return moved
