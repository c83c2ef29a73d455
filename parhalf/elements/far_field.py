"""What a steady drift does to a density far past the open ends, in the long run. No MPI is needed.

The density at the end of a mesh does not show it: a faint leak takes all the mass in the end, and a
tail may fall more slowly farther out.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.elements.drift import climb, drift_at, log_slopes
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.loads import Weight
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.problem.domain import FARTHEST
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered

_STRIDE, _STRIDES = 0.05, 300  # Along the drift, as a share of the distance from the box.
_DISTANCES = np.geomspace(1e-2, LONGEST_TAIL, 600)  # From the box's middle, in lengths.
_FAR_APART = [-25, -1]  # The last of those, and one at about a third of it.
_UNDERFLOW, _OVERFLOW = math.log(1e-250), math.log(1e250)
_PARALLEL, _LAST = (
    8,
    10,
)  # Rays, and the points at the end of each, that must agree on a divergence.
_UNSEEN = 40.0  # E-folds by which a tail's share of the variance lies below that of the bulk.


def require_recurrent(coefficients: Coefficients) -> None:
    """Refuse a limit whose mass all goes to infinity in the end, however seldom any does."""
    problem, domain = coefficients.problem, coefficients.domain
    lengths, opened = np.c_[list(domain.lengths)], domain.open_ends
    turns = scattered(24, [1.0] * domain.dim)
    starts = np.hstack([turns + (2 * turns - 1) * reach for reach in (1.0, 10.0, 100.0)])
    low, high = np.where(opened, [-np.inf, np.inf], [1e-6, 1 - 1e-6]).T[..., None]
    closed = np.c_[~opened.any(axis=1)]
    points = starts = np.where(closed, np.tile(turns, 3), starts).clip(low, high)
    for _ in range(_STRIDES):
        with np.errstate(all="ignore"):
            drift = drift_at(coefficients, list(points * lengths)) / lengths
            way = np.nan_to_num(drift / np.abs(drift).max(axis=0))
        distances = np.abs(points - 0.5).max(axis=0)
        points = points + _STRIDE * way * np.where(closed, 1.0, distances + 0.5)
        points = np.where(closed, points % 1, points).clip(low, high)
    for n in np.flatnonzero(np.abs(points).max(axis=0) > 100 * FARTHEST):
        start, end = starts[:, n] * lengths[:, 0], points[:, n] * lengths[:, 0]
        home = np.where(closed[:, 0], start, lengths[:, 0] / 2)
        diffusion, barrier = problem.term(Diffusion), climb(coefficients, home, start)[0]
        reached = math.isfinite(barrier) or bool(diffusion and diffusion.constants)
        # Noise that outweighs the drift out there brings the mass back.
        if reached and not log_slopes(coefficients, end[:, None], end - home)[0] < 1:
            raise InputError(
                "time.end = inf: past an open end the density drifts without bound, as from "
                f"{coefficients.place(start)}. In the end all the mass goes that way, so there is "
                'no limit. For the state that lasts until then, make that end a "wall".'
            )


def require_tame_noise(coefficients: Coefficients) -> None:
    """Refuse a limit in which a growing noise takes mass to infinity against the velocity.

    By Feller's test some goes if Ito's drift, times x / K, tends to over 1. No mesh lets it out.
    """
    problem, domain = coefficients.problem, coefficients.domain
    for j, side in np.argwhere(domain.open_ends):
        points = [*scattered(16, domain.lengths)[:, :, None]]
        points[j] = (2 * side - 1) * domain.lengths[j] * np.array([1e8, 1e9])
        values = coefficients.at(points, problem.start, finite=False)
        diffusivity = np.broadcast_to(values.diffusivity.get((j, j), 0.0), (16, 2))
        with np.errstate(all="ignore"):
            power = (values.velocity.get(j, 0.0) * points[j] / diffusivity)[:, 1]
            growth = np.log10(diffusivity[:, 1] / diffusivity[:, 0])
        kept = values.decay is None or not np.any(values.decay)
        if kept and np.all((power <= 0) & (power > -1) & (power + growth > 1 + 1e-6)):
            raise InputError(
                f"time.end = inf: the noise grows so fast along {domain.names[j]} that it takes "
                "some of the mass off for ever, which no mesh can follow. Pose the problem in the "
                "logarithm of that coordinate, or give a finite time."
            )


def is_held(coefficients: Coefficients) -> bool:
    """Return whether the drift brings mass back in a finite mean time, from past every open end.

    However faint it is, it does if it gains on the diffusion with the distance.
    """
    for points, _, masses, _ in _rays(coefficients):
        way = points[:, -1] - points[:, 0]
        nearer, farther = (
            log_slopes(coefficients, points[:, _FAR_APART], way) * _DISTANCES[_FAR_APART]
        )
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
            nearer, farther = np.broadcast_to(decay, _DISTANCES.shape)[_FAR_APART]
            found[*end] = farther > 0.1 * nearer > 0  # It falls no faster than about 1 / x^2.
    return found


def slower_tails(coefficients: Coefficients) -> Real:
    """Return points (axis, point) past the open ends, at which a tail has come to fall more slowly.

    A mesh that ended short of one would take the tail to go on as steeply as before.
    """
    found = [np.zeros((coefficients.domain.dim, 0))]
    for points, _, masses, flattens in _rays(coefficients):
        shares = masses + 2 * np.log(_DISTANCES)  # Of the variance.
        found.append(points[:, flattens & (shares > np.maximum.accumulate(shares) - _UNSEEN)])
    return np.hstack(found)


def require_a_finite_mass(coefficients: Coefficients, tolerance: float) -> None:
    """Refuse a limit with a tail of infinite mass, behind a barrier that no mesh would cross."""
    problem = coefficients.problem
    tails = zip(_rays(coefficients), _diverging(coefficients, lambda _: np.ones(())), strict=True)
    for (points, levels, _, flattens), diverges in tails:
        fades = diverges and flattens.any() and levels[-1] <= levels[-2] < 0  # It never turns.
        if fades and (level := levels[flattens].min()) < math.log(tolerance):
            effect = "the mean time to leave" if problem.loses_mass else "the mass out there"
            raise InputError(
                f"time.end = inf: past {coefficients.place(points[:, flattens.argmax()])}, some "
                f"{-level:.0f} kT up, the drift fades so fast that {effect} has no bound. For the "
                'state that lasts until then, make that end a "wall".'
            )


def require_finite_averages(
    coefficients: Coefficients, weights: Iterable[tuple[str, Weight]]
) -> None:
    """Refuse a limit in which the tail of a named weight's integral diverges."""
    for name, weight in weights:
        if any(_diverging(coefficients, weight)):
            raise InputError(
                f"time.end = inf: past an open end the density falls too slowly for {name} to have "
                'a finite value. Drop that output, give a finite time, or make that end a "wall".'
            )


def _diverging(coefficients: Coefficients, weight: Weight) -> Iterator[bool]:
    """Yield for each open end whether a weight's integral still grows where numbers run out.

    That must be so on every one of several parallel rays, with no decay on them.
    """
    domain, step = coefficients.domain, math.log(_DISTANCES[1] / _DISTANCES[0])
    for j, side in np.argwhere(domain.open_ends):
        way = np.eye(domain.dim)[j] * domain.lengths[j] * (2 * side - 1)
        starts = scattered(_PARALLEL if domain.dim > 1 else 1, domain.lengths)
        starts[j], growths = domain.lengths[j] / 2, []
        for start in starts.T:
            points = np.c_[start] + np.outer(way, _DISTANCES)
            decay = coefficients.at([*points], coefficients.problem.start, finite=False).decay
            with np.errstate(all="ignore"):
                sizes = np.log(np.abs(weight(tuple(points))) + 0 * _DISTANCES)
                powers = log_slopes(coefficients, points, way) * _DISTANCES
                slopes = (powers[1:] + powers[:-1]) / 2 + np.diff(sizes) / step + 1
            # The last before the weight overflows, if the density gets that far.
            known = np.flatnonzero(np.cumprod(np.isfinite(powers) & (sizes < _OVERFLOW))[1:])
            last = slopes[known[-_LAST:]]
            free = decay is None or not np.any(np.broadcast_to(decay, powers.shape)[_FAR_APART])
            growths.append(free and len(last) == _LAST and bool(np.all(last > -1e-6)))
        yield all(growths)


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
        points, outside = np.c_[lengths / 2] + np.outer(way, _DISTANCES), _DISTANCES > 0.5
        powers = np.nan_to_num(log_slopes(coefficients, points, way), nan=-np.inf) * _DISTANCES
        with np.errstate(all="ignore"):
            levels = np.cumsum(powers) * math.log(_DISTANCES[1] / _DISTANCES[0])
            levels -= np.maximum.accumulate(levels)
            flatter = powers > np.minimum.accumulate(np.where(outside, powers, 0)) + 1
            rising = np.append(False, np.diff(powers) > 0.02)
            masses = np.cumsum(powers + domain.dim) * math.log(_DISTANCES[1] / _DISTANCES[0])
        yield points, levels, masses, flatter & rising & outside & (powers < 0)
