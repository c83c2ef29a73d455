"""What a steady drift does to a density far past the open ends, in the long run. No MPI is needed.

The density at the end of a mesh does not show it: a tail may fall more slowly farther out.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.elements.drift import log_slopes
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.loads import Integrand, Weight
from parhalf.elements.mesh import Mesh
from parhalf.evaluation.coefficients import Coefficients
from parhalf.sampling.envelope import scattered

DISTANCES = np.geomspace(1e-2, LONGEST_TAIL, 600)  # From the box's middle, in lengths.
_WIDTHS = DISTANCES * math.log(DISTANCES[1] / DISTANCES[0])
FAR_APART = [-25, -1]  # The last of those, and one at about a third of it.
_UNDERFLOW = math.log(1e-250)
_PARALLEL = 8  # Rays, over which a start is averaged.
_UNSEEN = 40.0  # E-folds by which a tail's share of the variance lies below that of the bulk.


def time_beyond(coefficients: Coefficients, mesh: Mesh) -> Real:
    """Return the start's mass past each open [axis, end], times how long it takes to come back."""
    problem, domain = coefficients.problem, coefficients.domain
    found = np.zeros((domain.dim, 2))
    for j, side in np.argwhere(domain.open_ends):
        way, length = 2 * side - 1, domain.lengths[j]
        points = [*scattered(_PARALLEL, domain.lengths)[:, :, None]]
        points[j] = length * (0.5 + way * DISTANCES[None])
        values, widths = coefficients.at(points, problem.start, finite=False), length * _WIDTHS
        starts = (Integrand(f, problem.start).at(tuple(points)) for f in problem.initial.summands)
        with np.errstate(all="ignore"):
            diffusing = values.diffusivity.get((j, j), 0.0) / (length * DISTANCES)
            speeds = np.abs(values.velocity.get(j, 0.0)) + diffusing
            times = np.cumsum(widths / speeds, axis=-1)
            times = times / (1 + times * (0.0 if values.decay is None else values.decay.clip(0)))
            terms = np.abs(sum(starts)) * times * widths * math.prod(domain.lengths) / length
            terms = np.atleast_2d(np.nan_to_num(terms)).mean(axis=0)
            further = terms[-1] / max(terms[-2] / terms[-1] - 1, 1e-9) if terms[-1] else 0.0
        found[j, side] = terms[mesh.reach(j, side) + 0.5 < DISTANCES].sum() + further
    return found


def is_held(coefficients: Coefficients) -> bool:
    """Return whether the drift brings mass back in a finite mean time, from past every open end.

    However faint it is, it does if it gains on the diffusion with the distance.
    """
    for points, _, masses, _ in _rays(coefficients):
        way = points[:, -1] - points[:, 0]
        nearer, farther = log_slopes(coefficients, points[:, FAR_APART], way) * DISTANCES[FAR_APART]
        if not (
            np.isfinite(masses[-1]) and (masses[-1] < masses[-2] or farther < 1.1 * nearer < 0)
        ):
            return False
    return True


def decays_far_out(coefficients: Coefficients) -> NDArray[np.bool_]:
    """Return the open ends [axis, end] past which a decay takes whatever seems to escape."""
    domain = coefficients.domain
    found = np.zeros((domain.dim, 2), bool)
    for end, (points, *_) in zip(np.argwhere(domain.open_ends), _rays(coefficients), strict=True):
        decay = coefficients.at([*points], coefficients.problem.start, finite=False).decay
        if decay is not None:
            nearer, farther = np.broadcast_to(decay, DISTANCES.shape)[FAR_APART]
            found[*end] = farther > 0.1 * nearer > 0  # It falls no faster than about 1 / x^2.
    return found


def slower_tails(coefficients: Coefficients) -> Real:
    """Return points (axis, point) past the open ends, at which a tail has come to fall more slowly.

    A mesh that ended short of one would take the tail to go on as steeply as before.
    """
    found = [np.zeros((coefficients.domain.dim, 0))]
    for points, _, masses, flattens in _rays(coefficients):
        shares = masses + 2 * np.log(DISTANCES)  # Of the variance.
        found.append(points[:, flattens & (shares > np.maximum.accumulate(shares) - _UNSEEN)])
    return np.hstack(found)


def weighted_tails(coefficients: Coefficients, weights: Iterable[Weight]) -> tuple[Real, float]:
    """Return the `slower_tails` that some weights feel, and the density's least level there.

    A mesh must resolve the density down to that share of its peak, or it sees no change of slope.
    """
    found, depth = [np.zeros((coefficients.domain.dim, 0))], 1.0
    for points, levels, masses, flattens in _rays(coefficients):
        flattens = flattens & (levels > _UNDERFLOW)
        later = np.cumsum(flattens) > 0
        if not flattens.any():
            continue
        for weight in weights:
            with np.errstate(divide="ignore"):
                shares = masses + np.log(np.abs(weight(tuple(points))))
            if shares[later].max() > shares[~later].max() - _UNSEEN:
                found.append(points[:, flattens])
                depth = min(depth, math.exp(levels[flattens].min()))
    return np.hstack(found), depth


def _rays(coefficients: Coefficients) -> Iterator[tuple[Real, Real, Real, NDArray[np.bool_]]]:
    """Yield what the stationary density of a gradient flow does on a ray through each open end.

    That is the points, the logarithm of the density over its peak, that of the mass about each
    point, and where the density comes to fall more slowly.
    """
    domain, lengths = coefficients.domain, np.array(coefficients.domain.lengths)
    for j, side in np.argwhere(domain.open_ends):
        way = np.eye(domain.dim)[j] * lengths * (2 * side - 1)
        points, outside = np.c_[lengths / 2] + np.outer(way, DISTANCES), DISTANCES > 0.5
        powers = np.nan_to_num(log_slopes(coefficients, points, way), nan=-np.inf) * DISTANCES
        with np.errstate(all="ignore"):
            levels = np.cumsum(powers) * math.log(DISTANCES[1] / DISTANCES[0])
            levels -= np.maximum.accumulate(levels)
            flatter = powers > np.minimum.accumulate(np.where(outside, powers, 0)) + 1
            rising = np.append(False, np.diff(powers) > 0.02)
            masses = np.cumsum(powers + domain.dim) * math.log(DISTANCES[1] / DISTANCES[0])
        yield points, levels, masses, flatter & rising & outside & (powers < 0)
