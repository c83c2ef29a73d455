"""What a steady drift does to a density far past the open ends, in the long run. No MPI is needed.

The density at the end of a mesh does not show it: a faint leak takes all the mass in the end, and a
tail may fall more slowly farther out.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.drift import climb, drift_at, log_slopes
from parhalf.elements.extent import FARTHEST, LONGEST_TAIL
from parhalf.errors import InputError
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.coefficients import Coefficients

_STRIDE, _STRIDES = 0.05, 300  # Along the drift, as a share of the distance from the box.
_RAY = 600  # Samples from the box to the longest tail.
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


def slower_tails(coefficients: Coefficients) -> Real:
    """Return points (axis, point) past the open ends, at which a tail has come to fall more slowly.

    A mesh that ended short of one would take the tail to go on as steeply as before.
    """
    domain = coefficients.domain
    lengths, found = np.array(domain.lengths), [np.zeros((domain.dim, 0))]
    distances = np.geomspace(1e-2, LONGEST_TAIL, _RAY)
    for j, side in np.argwhere(domain.open_ends):
        way = np.eye(domain.dim)[j] * lengths * (2 * side - 1)
        points = np.c_[lengths / 2] + np.outer(way, distances)
        powers = np.nan_to_num(log_slopes(coefficients, points, way), nan=-np.inf) * distances
        with np.errstate(all="ignore"):
            shares = np.cumsum(powers + domain.dim + 2) * math.log(distances[1] / distances[0])
            counts = shares > np.maximum.accumulate(shares) - _UNSEEN
            flatter = powers > np.minimum.accumulate(np.where(distances > 0.5, powers, 0)) + 1
            rising = np.append(False, np.diff(powers) > 0.02)
        found.append(points[:, counts & flatter & rising & (distances > 0.5) & (powers < 0)])
    return np.hstack(found)
