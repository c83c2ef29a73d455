"""Whether mass goes off for ever past an open end, however seldom. No MPI is needed.

A mesh shows nothing of that behind a high barrier, so the coefficients far out must tell.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.drift import climb, drift_at, log_slopes
from parhalf.elements.far_field import DISTANCES, FAR_APART
from parhalf.elements.limit import GROWS, is_closed
from parhalf.elements.loads import Weight
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership, probes_for
from parhalf.problem.domain import FARTHEST, Domain
from parhalf.problem.problem import Problem
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered

_STRIDE, _STRIDES = 0.05, 300  # Along the drift, as a share of the distance from the box.
_OVERFLOW = math.log(1e250)
_AROUND = 256  # Points about a far one.
_PARALLEL = 8  # Rays that must agree on a divergence.
_LAST = 10  # Points at the end of each that must, too.


def time_after_escape(coefficients: Coefficients) -> float:
    """Return how long mass lasts once it drifts off for ever, or 0 if none can.

    However seldom any does, a limit is refused if that makes it lose all its mass or have no bound.
    """
    problem = coefficients.problem
    # Where mass can be lost, a false alarm would be a wrong answer, and no refusal.
    ways = [x for x in _ways_out(coefficients) if is_closed(problem) or _all_leave(coefficients, x)]
    points = [*_diverging(coefficients, lambda _: np.ones(())), *ways]
    rates = [_rate_of_loss(coefficients, point) for point in points]
    if any(rate < 0 for rate in rates):
        raise InputError(f"time.end = inf: {GROWS}")
    if 0 in rates and (is_closed(problem) or problem.gains_mass):
        raise InputError(
            "time.end = inf: past an open end the density spreads or drifts without bound, as "
            f"toward {coefficients.place(points[rates.index(0)])}. In the end all the mass goes "
            "that way, so there is no limit. For the state that lasts until then, make that end a "
            '"wall".'
        )
    return max((1 / rate if rate else math.inf for rate in rates), default=0.0)


def require_finite_averages(
    coefficients: Coefficients, weights: Iterable[tuple[str, Weight]]
) -> None:
    """Refuse a limit in which the tail of a named weight's integral diverges."""
    for name, weight in weights:
        if any(not _rate_of_loss(coefficients, x) for x in _diverging(coefficients, weight)):
            raise InputError(
                f"time.end = inf: past an open end the density falls too slowly for {name} to have "
                'a finite value. Drop that output, give a finite time, or make that end a "wall".'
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


def _ways_out(coefficients: Coefficients) -> Iterator[Real]:
    """Yield a far point on each of some ways by which the drift takes mass off for ever."""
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
        leaves = reached and not log_slopes(coefficients, end[:, None], end - home)[0] < 1
        if leaves:
            yield end


def _all_leave(coefficients: Coefficients, point: Real) -> bool:
    """Return whether the drift leads outward all across a way, wherever the noise takes mass."""
    axis = np.abs(point / coefficients.domain.lengths).argmax()
    with np.errstate(all="ignore"):
        drifts = drift_at(coefficients, [*_around(coefficients.domain, point)])
    return bool(np.all(drifts[axis] * point[axis] > 0))


def _diverging(coefficients: Coefficients, weight: Weight) -> Iterator[Real]:
    """Yield a far point past each open end at which a weight's integral would still grow.

    That must be so on every one of several parallel rays, if no mass is lost there.
    """
    domain, step = coefficients.domain, math.log(DISTANCES[1] / DISTANCES[0])
    for j, side in np.argwhere(domain.open_ends):
        way = np.eye(domain.dim)[j] * domain.lengths[j] * (2 * side - 1)
        starts = scattered(_PARALLEL if domain.dim > 1 else 1, domain.lengths)
        starts[j], growths = domain.lengths[j] / 2, []
        for start in starts.T:
            points = np.c_[start] + np.outer(way, DISTANCES)
            with np.errstate(all="ignore"):
                sizes = np.log(np.abs(weight(tuple(points))) + 0 * DISTANCES)
                powers = log_slopes(coefficients, points, way) * DISTANCES
                slopes = (powers[1:] + powers[:-1]) / 2 + np.diff(sizes) / step + 1
            # The last before the weight overflows, if the density gets that far.
            known = np.flatnonzero(np.cumprod(np.isfinite(powers) & (sizes < _OVERFLOW))[1:])
            last = slopes[known[-_LAST:]]
            # A drift across the ray that grows along it would take the mass elsewhere.
            across = np.delete(drift_at(coefficients, [*points[:, FAR_APART]]), j, axis=0)
            stays = np.allclose(across[:, 0], across[:, 1], rtol=0.01, atol=0)
            growths.append(stays and len(last) == _LAST and bool(np.all(last > -1e-6)))
        if all(growths):
            yield np.array(domain.lengths) / 2 + FARTHEST * way


def _rate_of_loss(coefficients: Coefficients, point: Real) -> float:
    """Return the decay about a far point, or infinity if mass may be stopped on its way."""
    problem, domain = coefficients.problem, coefficients.domain
    axis = np.abs(point / domain.lengths).argmax()
    drains = {j for (j, _), one in problem.conditions.items() if one.drains and j < domain.dim}
    if drains - {axis} or _is_barred(problem, int(axis), point[axis] > 0):
        return math.inf
    decay = coefficients.at([*_around(domain, point)], problem.start, finite=False).decay
    least, most = (0.0, 0.0) if decay is None else (float(decay.min()), float(decay.max()))
    return least if least > 0 else most if most <= 0 else math.inf


def _is_barred(problem: Problem, axis: int, high: bool) -> bool:
    """Return whether some of a set that is cut out may lie past one end."""
    if not problem.cut_out:
        return False
    sets, length = Membership(problem.cut_out), problem.domain.lengths[axis]
    points = probes_for(problem.cut_out, problem.start)
    shifts = np.c_[np.eye(len(points))[axis]] * length * (1 if high else -1)
    points = np.hstack([points, points + shifts, points + FARTHEST * shifts])
    past = points[:, points[axis] > length if high else points[axis] < 0]
    return not (sets.are_formulas and sets.outside(past).all())


def _around(domain: Domain, point: Real) -> Real:
    """Return points all across the closed axes, and within four lengths along the open ones."""
    across = scattered(_AROUND, domain.lengths)
    wide = np.c_[point] + 8 * (across - np.c_[list(domain.lengths)] / 2)
    return np.array(domain.inside(np.where(np.c_[domain.open_ends.any(axis=1)], wide, across)))
