"""The components of the mixture from which a start's points are drawn."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

from parhalf.arrays import Real
from parhalf.trajectories.sums import wrapped

WIDER = 1.25  # A Gaussian over the density that it covers, so that the weights fall in the tails.
_FEW_QUANTILES = 1 << 14


def _normal(turns: Real, many: bool) -> Real:
    """Return the normal quantiles. For a few, importing SciPy's would take far longer than they."""
    if not many and turns.size <= _FEW_QUANTILES:
        quantiles = map(NormalDist().inv_cdf, turns.ravel().tolist())
        return np.fromiter(quantiles, float, turns.size).reshape(turns.shape)
    from scipy.special import ndtri

    return np.asarray(ndtri(turns))


class Component(Protocol):
    def points(self, turns: Real, many: bool = False) -> Real:
        """Return points (axis, point), for some in the unit cube. `many` more will follow."""

    def density(self, points: Real) -> Real: ...


@dataclass(frozen=True)
class Broad:
    """Uniform, but with Cauchy's tails along the `unbounded` axes."""

    lengths: Real
    unbounded: list[int]

    def points(self, turns: Real, many: bool = False) -> Real:
        places = turns.copy()
        places[self.unbounded] = 0.5 + np.tan(np.pi * (turns[self.unbounded] - 0.5)) / 4
        return places * self.lengths[:, None]

    def density(self, points: Real) -> Real:
        scaled = 4 * (points[self.unbounded] / self.lengths[self.unbounded, None] - 0.5)
        return np.prod(4 / np.pi / (1 + scaled**2), axis=0) / self.lengths.prod()


@dataclass(frozen=True)
class Gaussian:
    """`factor` is the Cholesky factor of its covariance. A period of zero stands for none."""

    mean: Real
    factor: Real
    periods: Real

    def standard(self, turns: Real, many: bool) -> Real:
        """Return the quantiles at some points of the unit cube, before the `factor`."""
        return _normal(turns, many)

    def points(self, turns: Real, many: bool = False) -> Real:
        offsets = self.factor @ self.standard(turns, many)
        # What would wrap past the far side is dropped, so that one image gives its density.
        periodic = self.periods > 0
        wraps = (np.abs(offsets[periodic]) > self.periods[periodic, None] / 2).any(axis=0)
        return np.where(wraps, np.nan, self.mean[:, None] + offsets)

    def offsets(self, points: Real) -> Real:
        return wrapped(points - self.mean[:, None], self.periods)

    def density(self, points: Real) -> Real:
        normal = np.linalg.inv(self.factor) @ self.offsets(points)
        scale = np.prod(np.diag(self.factor) * math.sqrt(2 * math.pi))
        return np.exp(-0.5 * np.einsum("jp,jp->p", normal, normal)) / scale


class Student(Gaussian):
    """The product of Student's densities with two degrees of freedom, along the `factor`'s columns.

    Past the edge of a set in a far tail, mass falls as an exponential, which a Gaussian would
    not cover. Sobol's points also take that edge far better if it is normal to one of their axes.
    """

    @classmethod
    def like(cls, gaussian: Gaussian, lengths: Real) -> Student:
        """Return one with a Gaussian's principal axes, the shortest first."""
        axes, widths, _ = np.linalg.svd(gaussian.factor / lengths[:, None])
        factor = lengths[:, None] * (axes * widths)[:, ::-1] / WIDER
        return cls(gaussian.mean, factor, gaussian.periods)

    def standard(self, turns: Real, many: bool) -> Real:
        return np.asarray((2 * turns - 1) / np.sqrt(2 * turns * (1 - turns)))

    def density(self, points: Real) -> Real:
        standard = np.linalg.inv(self.factor) @ self.offsets(points)
        return np.prod((2 + standard**2) ** -1.5, axis=0) / abs(np.linalg.det(self.factor))


def refitted(gaussian: Gaussian, points: Real, weights: Real) -> Gaussian:
    """Return the Gaussian of some weighted points. The fewer they are, the less it moves."""
    if not weights.max() > 1e-100:
        return gaussian
    weights, offsets = weights / weights.sum(), gaussian.offsets(points)
    trust = 1 / (1 + 2 * len(points) * (weights @ weights))
    shift = offsets @ weights
    offsets -= shift[:, None]
    found, before = WIDER**2 * (offsets * weights) @ offsets.T, gaussian.factor @ gaussian.factor.T
    covariance = trust * found + (1 - trust) * before
    factor = np.linalg.cholesky(covariance + 1e-13 * np.diag(np.diag(covariance)))
    return Gaussian(gaussian.mean + shift, factor, gaussian.periods)
