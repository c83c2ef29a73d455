"""What paths too rare for a sample to hold would add to its averages and moments.

Under multiplicative noise those may decide a moment, and then all groups agree on a wrong value. A
path whose noise is z deviations from zero is about one that a steady push drives. No MPI is needed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.program import PointField
from parhalf.outputs.checks import bound_on
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.problem.features import features
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import Spherical
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.paths import displaced, root_of
from parhalf.trajectories.start import initial_density

_DEVIATIONS = np.arange(0.25, 14, 0.5)
_WINDOWS = np.array([1, 1 / 4, 1 / 16])  # Of the time gone by: the last part, in which it pushes.
_STEPS = 192
_FEW = 3.0  # Paths, below which a sample says nothing of a tail.


class RarePaths:
    """From a typical start, each pushed one way to a time. Arrays end in [way, deviation]."""

    def __init__(self, problem: Problem, time: float) -> None:
        self._problem, self._time, dim = problem, time, problem.domain.dim
        self._coefficients, span = Coefficients(problem, ito=True), time - problem.start
        ways = np.hstack([np.eye(dim), np.ones((dim, 1)) / math.sqrt(dim)])
        ways = np.tile(np.hstack([ways, -ways]), len(_WINDOWS))
        windows = _WINDOWS.repeat(2 * dim + 2)
        pushes = np.multiply.outer(ways / np.sqrt(windows * span), _DEVIATIONS)
        self._points: Real = _typical_start(problem)[:, None, None] + np.zeros(pushes.shape)
        self._growth, step = np.zeros(pushes.shape[1:]), span / _STEPS
        with np.errstate(all="ignore"):
            for share in ((np.arange(_STEPS) + 0.5) / _STEPS).tolist():
                increments = step * pushes * np.c_[share > 1 - windows]
                self._advance(problem.start + share * span, step, increments)

    @staticmethod
    def matter(problem: Problem, request: Request, time: float) -> bool:
        """Return whether an output could feel them."""
        diffusion = problem.term(Diffusion)
        flat = not isinstance(problem.domain, Spherical)
        if not (diffusion and flat and problem.domain.open_ends.any() and time != problem.start):
            return False
        moments = {"mean", "covariance"} & {*request.statistics} and not diffusion.constants
        unbounded = any(math.isinf(bound_on(field, time)) for field in request.averages.values())
        return bool(moments or unbounded or problem.term(Decay))

    def errors(
        self, outputs: Mapping[str, Estimated], request: Request, count: float
    ) -> dict[str, Real]:
        """Return what a sample of that many paths lacks in each of some outputs."""
        rare = NormalDist().inv_cdf(1 - min(_FEW / count, 0.5)) < _DEVIATIONS
        mass = float(
            outputs["mass"].scale if self._problem.keeps_mass else abs(outputs["mass"].value)
        )
        with np.errstate(all="ignore"):
            shares = np.exp(self._growth - self._growth[:, 0].max() - _DEVIATIONS**2 / 2)
            shares *= rare / (2 * shares[:, ~rare].sum(axis=1).max(initial=1.0))

            def lacking(weights: Real) -> Real:
                terms = np.nan_to_num(np.abs(weights) * shares, nan=0.0, posinf=1e290)
                return np.asarray(terms.sum(axis=-1).max(axis=-1))

            found = {"mass": mass * lacking(np.ones(shares.shape))}
            for name, field in request.averages.items():
                weights = PointField.of(field).on_grid([*self._points], self._time)
                found[name] = mass * lacking(weights)
            offsets = self._points - self._points[..., :1]
            offsets[~self._problem.domain.open_ends.any(axis=1)] = 0.0
            found |= {"mean": lacking(offsets), "covariance": lacking(offsets * offsets[:, None])}
        return {name: error for name, error in found.items() if name in outputs}

    def _advance(self, time: float, step: float, increments: Real) -> None:
        """Take a step of Heun's rule."""
        first, decay = self._change(self._points, time, step, increments)
        second, _ = self._change(self._held(self._points + first), time, step, increments)
        self._points = self._held(self._points + (first + second) / 2)
        self._growth -= step * decay

    def _change(
        self, points: Real, time: float, step: float, increments: Real
    ) -> tuple[Real, Real]:
        """Return a step of Euler's rule, and the rate of decay."""
        values = self._coefficients.at([*points], time, finite=False)
        change = displaced(np.zeros(points.shape), root_of(values, len(points)), increments)
        for j, speeds in values.velocity.items():
            # Far out a drift may be too stiff for the steps, and is tamed.
            length = self._problem.domain.lengths[j]
            reach = np.abs(points[j] - length / 2) + length / 8
            change[j] += np.clip(step * speeds, -reach / 2, reach / 2)
        return np.nan_to_num(change), np.zeros(()) if values.decay is None else values.decay

    def _held(self, points: Real) -> Real:
        return np.clip(self._problem.domain.inside(points), -1e150, 1e150)


def _typical_start(problem: Problem) -> Real:
    """Return the start's point, or else one a deviation off its mean, where noise may vanish."""
    if problem.initial.point:
        return np.array(problem.initial.point)
    seen = (features(f, problem.start, problem.start).points for f in problem.initial.fields)
    points = np.hstack([scattered(4096, problem.domain.lengths), *seen])
    masses = np.abs(np.nan_to_num(initial_density(problem)(points, problem.start))) + 1e-300
    mean = np.average(points, axis=1, weights=masses)
    return np.asarray(mean + np.sqrt(np.average((points.T - mean) ** 2, axis=0, weights=masses)))
