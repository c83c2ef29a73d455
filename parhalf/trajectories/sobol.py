"""Scrambled Sobol points, any block of which can be had by itself.

SciPy's generator can only walk through its sequence, and its import would double a short run.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real

GROUPS = 16  # Independent estimates of a sum, whose spread gives its error.
# With so many groups, an error is over three times this many once in ten thousand.
_STANDARD_ERRORS = 1.8
_BITS = 32
# Joe and Kuo's (2008), from the second axis: a primitive polynomial's inner coefficients, and the
# first direction numbers.
_AXES = ((0, (1,)), (1, (1, 3)), (1, (1, 3, 1)), (2, (1, 1, 1)), (1, (1, 1, 3, 3)))


@functools.cache
def directions() -> NDArray[np.uint32]:
    """Return the direction numbers, as (axis, bit)."""
    rows = [[1] * _BITS]
    for inner, first in _AXES:
        m, degree = list(first), len(first)
        while len(m) < _BITS:
            following = m[-degree] ^ (m[-degree] << degree)
            for k in range(1, degree):
                following ^= (inner >> (degree - 1 - k) & 1) * (m[-k] << k)
            m.append(following)
        rows.append(m)
    return (np.array(rows) << np.arange(_BITS - 1, -1, -1)).astype(np.uint32)


class Sobol:
    """Independent scramblings of the sequence, each by a random linear map and a digital shift."""

    def __init__(self, dim: int, scramblings: int, random: np.random.Generator) -> None:
        shape, digits = (dim, scramblings), np.uint32(1) << np.arange(_BITS, dtype=np.uint32)
        # Each digit affects itself and, at random, the less significant ones.
        columns = digits | (random.integers(0, 2**_BITS, (*shape, _BITS), np.uint32) & (digits - 1))
        used = (directions()[:dim, None, :, None] & digits) > 0
        self._directions = np.bitwise_xor.reduce(used * columns[:, :, None], axis=-1)
        self._shift = random.integers(0, 2**_BITS, shape, np.uint32)

    def block(self, index: int, count: int) -> Real:
        """Return that block of `count` points, a power of two, as (axis, scrambling, point)."""
        first = self._shift.copy()
        for bit in range(_BITS):
            if index * count >> bit & 1:
                first ^= self._directions[..., bit]
        points = first[..., None]
        for bit in range(count.bit_length() - 1):
            points = np.concatenate([points, points ^ self._directions[..., bit, None]], axis=-1)
        return (points + 0.5) / 2.0**_BITS


def error_of_mean(estimates: Real) -> Real:
    """Estimate the error of the mean of independent estimates along the first axis."""
    size = np.abs(estimates).max() or 1.0  # Their own squares could overflow, or vanish.
    spread = size * np.std(estimates / size, axis=0, ddof=1)
    return _STANDARD_ERRORS * spread / math.sqrt(len(estimates))


def error_at_a_jump(terms: Real) -> float:
    """Return the least relative error to expect of a sum with a jump, from all groups' terms.

    One point of each group falls to either side of a jump by chance. They may all fall to the
    same side, and then their spread shows nothing.
    """
    sizes = np.abs(terms[np.isfinite(terms)])
    if not sizes.any():
        return 0.0
    one_point = GROUPS / float(np.sum(sizes / sizes.max()))  # The largest term's share of a group.
    return _STANDARD_ERRORS * one_point / 2 / math.sqrt(GROUPS)
