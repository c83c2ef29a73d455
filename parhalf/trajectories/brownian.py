"""Brownian paths whose broad course is quasi-random, and whose detail is random.

A block's paths take Sobol points for their start and for their increments over a few long
stretches. A Brownian bridge fills each stretch. Each block has its own digital shift.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real

_STRETCHES = 4
_BITS = 30


@functools.lru_cache(4)
def _sobol(rows: int, count: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    points = qmc.Sobol(rows, bits=_BITS, seed=0).random(count)
    return np.ascontiguousarray(points.T * 2**_BITS, np.uint32)


class Brownian:
    """A block of `count` paths, a power of two. `turns` (row, path) are left for their start."""

    def __init__(self, dim: int, rows: int, count: int, random: np.random.Generator) -> None:
        points = _sobol(rows + _STRETCHES * dim, count)
        shifts = random.integers(0, 2**_BITS, (len(points), 1), np.uint32)
        turns = ((points ^ shifts) + 0.5) / 2**_BITS
        self.turns, self._random = turns[:rows], random
        self._stretches = turns[rows:].reshape(_STRETCHES, dim, count)

    def increments(self, steps: Real) -> Iterator[Real]:
        """Yield one (axis, path) for each of some steps in time."""
        from scipy.special import ndtri

        owners = (_STRETCHES * (np.cumsum(steps) - steps / 2) / steps.sum()).astype(int)
        for owner in np.unique(owners):
            own = steps[owners == owner]
            times_left = np.cumsum(own[::-1])[::-1].tolist()
            rest = math.sqrt(times_left[0]) * ndtri(self._stretches[owner])
            for step, left in zip(own[:-1].tolist(), times_left, strict=False):
                increment = self._random.standard_normal(rest.shape)
                increment *= math.sqrt(step * (1 - step / left))
                increment += step / left * rest
                rest -= increment
                yield increment
            yield rest
