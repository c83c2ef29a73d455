"""Scattered points that close in on where a density is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real
from parhalf.sampling.envelope import scattered

_POINTS, _ROUNDS = 1 << 15, 5


def cloud(
    size: Callable[[list[Real]], Real], low: Real, high: Real, floor: float, seeds: Real
) -> tuple[Real, Real]:
    """Points (axis, point) between two corners at which `size` is above that share of its peak,
    and its values there. They lie evenly, but for the `seeds` among them."""
    turns = scattered(_POINTS, [1.0] * len(low))
    for _ in range(_ROUNDS):
        points = np.hstack([low[:, None] + turns * (high - low)[:, None], seeds])
        values = np.broadcast_to(size(list(points)), points.shape[1:])
        found = values >= floor * values.max()
        spacing = 2 * (high - low) * _POINTS ** (-1 / len(low))
        near = np.maximum(points[:, found].min(axis=1) - spacing, low)
        far = np.minimum(points[:, found].max(axis=1) + spacing, high)
        if np.prod((far - near) / (high - low)) > 0.5:
            break
        low, high = near, far
    return points[:, found], values[found]
