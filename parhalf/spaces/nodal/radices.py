"""The length and the stages of the transforms in `kernel.py`, and what they cost."""

from __future__ import annotations

import functools
import math

_PRIMES = (3, 5, 7, 11, 13, 17, 19)  # A larger radix costs more than twice the length does.


def radices(size: int) -> list[int]:
    """Its prime factors, rising. None at all, if one of them has no butterfly."""
    factors = []
    for prime in _PRIMES:
        while size % prime == 0:
            factors.append(prime)
            size //= prime
    return factors if size == 1 else []


@functools.cache
def transform_size(count: int) -> int:
    """The count itself, or a length in which its convolution does not wrap round."""
    padded = range(2 * count + 1, 2 * count + count // 2 + 9, 2)
    return min(filter(radices, (count, 2 * count - 1, *padded)), key=_work)


def by_kernel(count: int) -> float:
    """Rough nanoseconds a node, for X D + D X."""
    return 1 + _work(transform_size(count)) / count


def _work(size: int) -> float:
    return size * math.fsum(0.1 + 0.1 * radix + 0.005 * radix**2 for radix in radices(size))
