"""Where lines cross the edge of a shape that is known only by a test of what it holds. No MPI."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real

Holds = Callable[[Any], NDArray[np.bool_]]  # Of offsets that broadcast together.

STEP = 1e-5  # Of a side, for the differences that give an edge's slope.
STEEPEST = 4.0  # The largest slope, in units of the sides, that those are sure to find.


def first_change(holds: Holds, starts: Real, ways: Real, digits: int) -> Real:
    """Return the share of each way (axis, line) at which it crosses the edge, or else 1."""
    parts = 8 if starts.shape[1] < 1000 else 2  # For few lines, a call costs more than its points.
    before, found, width = holds(starts), np.zeros(starts.shape[1]), 1.0
    while width > 10.0**-digits and found.size:
        width /= parts
        shares = found + width * np.c_[1:parts]
        alike = holds(starts[:, None] + ways[:, None] * shares) == before
        found += width * np.logical_and.accumulate(alike).sum(axis=0)
    return found + width / 2


def normals_at(
    holds: Holds, points: Real, way: Real, across: Sequence[Real], digits: int
) -> tuple[Real, Real]:
    """Return the normals at points of the edge, and its largest slope at each.

    `way` and each of `across` are the sides (axis, point) of a box there. A normal's part along the
    first is 1.
    """
    height, reach = way.sum(axis=0), 2 * STEEPEST * STEP * way
    normals, steepest = way / height, np.zeros(len(height))
    for side in across:
        starts = np.hstack([points - reach + STEP * side, points - reach - STEP * side])
        shares = first_change(holds, starts, np.tile(2 * reach, 2), digits).reshape(2, -1)
        slopes = 2 * STEEPEST * (shares[0] - shares[1])
        normals = normals - slopes * height * side / side.sum(axis=0) ** 2
        steepest = np.maximum(steepest, 4 * STEEPEST * np.abs(shares - 0.5).max(axis=0))
    return normals, steepest
