"""Where the slow modes lie, by Sturm's count along each axis. No MPI is needed.

A well of the decay, a membrane or a zone of weak noise holds a mode, of which a mesh that is too
short or too coarse there shows nothing. Along an axis the generator is similar to -(K u')' + V u.
The solution for a given rate then has a lobe for each slower mode.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.problem.domain import FARTHEST
from parhalf.problem.features import features
from parhalf.problem.problem import Problem
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered

_CELLS = 1500  # Along a ray. Past an open end they grow ever wider.
_ACROSS = 32  # Rays, in more than one dimension.
_ZOOMS, _MOST_MINIMA, _FINER = 3, 8, np.linspace(0, 1, 33)  # On the potential's minima.


def lobes_below(coefficients: Coefficients, rate: float, most: int) -> tuple[Real, Real]:
    """Return the peaks and the widths (axis, lobe) of the first modes below a rate on each ray."""
    domain, found = coefficients.domain, []
    for j, start, way, distances in _rays(coefficients.problem):
        ray = _Ray(coefficients, j, start, way, distances)
        for peak, zero in itertools.islice(ray.lobes(rate), most):
            width = np.where(np.arange(domain.dim) == j, abs(zero - peak[j]), domain.lengths)
            found.append([peak, width])
    peaks, widths = np.reshape(found, (-1, 2, domain.dim)).transpose(1, 2, 0)
    return peaks, widths


def _rays(problem: Problem) -> Iterator[tuple[int, float, int, Real]]:
    """Yield the axis, the start, the way and the cells' edges of each ray.

    In the box, the drift's own wells are known from its zeros.
    """
    diffusion = problem.term(Diffusion)
    in_the_box = problem.term(Decay) or (diffusion and not diffusion.constants)
    for j, length in enumerate(problem.domain.lengths):
        if in_the_box:
            yield j, 0.0, 1, np.linspace(0, length, _CELLS)
        for side in np.flatnonzero(problem.domain.open_ends[j]).tolist():
            distances = length * np.expm1(np.linspace(0, math.log(FARTHEST), _CELLS))
            yield j, side * length, 2 * side - 1, distances


class _Ray:
    """The coefficients in cells along an axis, from a `start`. It keeps to the drift's valley."""

    def __init__(
        self, coefficients: Coefficients, axis: int, start: float, way: int, distances: Real
    ) -> None:
        self._coefficients, self._axis, self._start, self._way = coefficients, axis, start, way
        problem = coefficients.problem
        for field in problem.coefficients:
            marks = features(field, problem.start, problem.start, far=True).beside()[axis]
            distances = np.union1d(distances, (way * (marks - start)).clip(0, distances[-1]))
        for _ in range(_ZOOMS):
            self._sample(distances)
            own = self._potentials
            minima = np.flatnonzero((own[1:-1] < own[:-2]) & (own[1:-1] < own[2:]))
            minima = minima[np.argsort(own[minima + 1])[:_MOST_MINIMA]]
            if not minima.size:
                break
            spans = distances[minima + 3] - distances[minima]
            distances = np.union1d(distances, distances[minima, None] + np.outer(spans, _FINER))

    def lobes(self, rate: float) -> Iterator[tuple[Real, float]]:
        """Yield the peak of each of the solution's lobes, and the place of the zero that ends it.

        Each cell is crossed exactly, as if its coefficients were constant.
        """
        cells = np.diff(self._distances), self._drifts, self._diffusivities, self._potentials
        value, flux, peak = 0.0, 1.0, 0
        for n, (width, drift, diffusivity, potential) in enumerate(np.transpose(cells).tolist()):
            if not (diffusivity > 0 and math.isfinite((potential - rate) / diffusivity)):
                return
            slope = (flux + drift * value / 2) / diffusivity
            square = (potential - rate) / diffusivity
            root = math.sqrt(abs(square)) or 1e-300
            if square < 0:
                even, odd = math.cos(root * width), math.sin(root * width) / root
            else:  # Both are divided by the hyperbolic cosine.
                even, odd = 1.0, math.tanh(root * width) / root
            peak = n if slope * value >= 0 else peak
            crosses = value * (even * value + odd * slope) < 0
            if crosses or (square < 0 and root * width > math.pi):
                yield self._points[:, peak], self._start + self._way * self._distances[n + 1]
            value, slope = even * value + odd * slope, even * slope + square * odd * value
            size = abs(value) + abs(slope) * width or 1.0
            value, flux = value / size, (diffusivity * slope - drift * value / 2) / size

    def _sample(self, distances: Real) -> None:
        domain, j = self._coefficients.domain, self._axis
        points = [*scattered(_ACROSS if domain.dim > 1 else 1, domain.lengths)[:, :, None]]
        points[j] = self._start + self._way * (distances[None, :-1] + distances[1:]) / 2
        values = self._coefficients.at(points, self._coefficients.problem.start, finite=False)
        zero = np.zeros(np.broadcast_shapes(*map(np.shape, points)))
        drifts = [zero + values.velocity.get(i, 0.0) for i in range(domain.dim)]
        noises = [zero + values.diffusivity.get((i, i), 0.0) for i in range(domain.dim)]
        decay = zero + (0.0 if values.decay is None else values.decay)
        with np.errstate(all="ignore"):
            terms = np.where(np.equal(drifts, 0), 0.0, np.square(drifts) / np.multiply(4, noises))
            across = np.delete(terms, j, axis=0).sum(axis=0)
            valley = (terms[j] + across + decay).argmin(axis=0), np.arange(zero.shape[1])
            # What the other axes add at the start is made up for by their drifts' divergence.
            rise = (across[valley] - across[valley][0]).clip(0)
            self._potentials = (terms[j] + decay)[valley] + rise
        self._distances, self._points = distances, np.array([(zero + x)[valley] for x in points])
        self._drifts, self._diffusivities = self._way * drifts[j][valley], noises[j][valley]
