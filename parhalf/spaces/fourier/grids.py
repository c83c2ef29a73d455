"""How many grid points a job needs."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Sequence


@functools.cache
def fast_size(least: int) -> int:
    """The first size from `least` up that FFTW is quick at: 1, or even with factors up to 7."""
    if least <= 1:
        return 1
    for size in itertools.count(least + least % 2, 2):
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            break
    return size


def sampling_points(cutoff: Sequence[int]) -> tuple[int, ...]:
    """A grid that tells the modes up to `cutoff` apart."""
    return tuple(fast_size(2 * int(k) + 1) for k in cutoff)


def product_points(cutoff: Sequence[int], reach: Sequence[int]) -> tuple[int, ...]:
    """A grid on which a factor with modes up to `reach` <= 2K aliases nothing into those kept."""
    return tuple(fast_size(int(2 * k + m + 1)) for k, m in zip(cutoff, reach, strict=True))


def sums_directly(modes: Sequence[int], points: Sequence[int]) -> bool:
    """Whether a full field on few points is better summed than transformed on a finer grid."""
    largest = max(math.prod(points), *(n * p for n, p in zip(modes, points, strict=True)))
    return len(modes) == 3 and largest <= 1 << 22 and any(map(operator.gt, modes, points))
