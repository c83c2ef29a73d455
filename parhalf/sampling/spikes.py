"""The spikes that a formula has on a smoother background. No MPI is needed.

A spike may have next to no mass. A coarse mesh then smears it into a ripple far below its height,
which no estimate notices.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.domain import Domain
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic, Field

_STEPS = 0.5 ** np.arange(25, 4, -1)  # Of an axis: the widths that are tried.
_CUBIC = np.array([4.0, -6.0, 4.0, -1.0])  # It extrapolates from 1 to 4 steps away.
_LEVEL = 0.1  # The change of a height with a doubled step, below which the steps clear the spike.
_ROUND_OFF = 1e-10  # Of the field's value.
_CLIMBS = 3  # Toward a peak. Far out on a flank, a spike seems narrower than it is.
_ACROSS = np.linspace(-1, 1, 33)  # Widths, among which a peak is sought.


class Spikes(NamedTuple):
    """`points` and `widths` are [axis, spike]. A width is infinite along a ridge."""

    points: Real
    heights: Real
    widths: Real


def spikes_of(field: Field, time: float) -> Spikes:
    """Return a formula's spikes and dips, in the box and past its open ends. Some may repeat."""
    found = features(field, time, time, far=True)
    if not (found.points.size and isinstance(field, Analytic)):
        return Spikes(found.points[:, :0], np.zeros(0), found.points[:, :0])
    return _spikes(field, field.domain, time)


@functools.lru_cache(64)
def _spikes(field: Analytic, domain: Domain, time: float) -> Spikes:
    """Fields on different domains compare equal, so the `domain` is part of the cache's key."""
    points = features(field, time, time, far=True).beside()
    axes = range(domain.dim)
    with np.errstate(all="ignore"):
        for j in [*axes] * _CLIMBS:
            points[j] = _at_the_peaks(field, time, points, j)
        heights, widths = np.transpose([_measured(field, time, points, j) for j in axes], (1, 0, 2))
    found = heights.any(axis=0)
    return Spikes(points[:, found], np.abs(heights).max(axis=0)[found], widths[:, found])


def _along(field: Analytic, time: float, points: Real, axis: int, shifts: Real) -> Real:
    """Return the field at each point's row of shifts along an axis."""
    rows = [*points[:, :, None]]
    rows[axis] = rows[axis] + shifts
    return np.broadcast_to(field.anywhere(rows, time, np.nan), rows[axis].shape)


def _measured(field: Analytic, time: float, points: Real, axis: int) -> tuple[Real, Real]:
    """Return the signed height at each point over both sides along an axis, and the width."""
    steps = field.lengths[axis] * _STEPS
    here = _along(field, time, points, axis, np.zeros(1))
    shifts = np.multiply.outer(np.outer([-1, 1], steps), np.arange(1, len(_CUBIC) + 1))
    around = _along(field, time, points, axis, shifts.ravel()).reshape(-1, *shifts.shape)
    left, right = (here[..., None] - around @ _CUBIC).swapaxes(0, 1)
    heights = np.median([left, right, 0 * left], axis=0)  # Zero on a front.
    level = np.abs(np.diff(heights)) + _ROUND_OFF * np.abs(here) < _LEVEL * np.abs(heights[:, 1:])
    first, found = level.argmax(axis=1), level.any(axis=1)
    height = heights[np.arange(len(first)), first]
    return np.where(found, height, 0.0), np.where(found, steps[first], np.inf)


def _at_the_peaks(field: Analytic, time: float, points: Real, axis: int) -> Real:
    """Return the points' places along an axis, moved from a spike's flank to its peak."""
    heights, widths = _measured(field, time, points, axis)
    shifts = np.outer(np.where(heights, widths, 0.0), _ACROSS)
    values = _along(field, time, points, axis, shifts)
    above = values - np.outer(values[:, -1] - values[:, 0], _ACROSS / 2)
    peaks = np.nan_to_num(np.sign(heights)[:, None] * above, nan=-np.inf).argmax(axis=1)
    return np.asarray(points[axis] + shifts[np.arange(len(peaks)), peaks])
