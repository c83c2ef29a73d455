"""X D + D X along the lines of a periodic or open axis, by the loops in `kernel.py`.

D is a circulant matrix, so Fourier transforms make it diagonal. If the count of nodes has a large
prime factor, D is taken as a corner of a circulant that is about twice as large, and has none.
"""

from __future__ import annotations

import ctypes
import enum
import functools
import math

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.kernels.cache import aligned, c_arguments, compiled
from parhalf.kernels.target import vector_width
from parhalf.spaces.bases import Fourier
from parhalf.spaces.nodal.cost import radices, transform_size

BATCH = 2 * vector_width()  # Lines that are differentiated together.


class Stage(enum.IntEnum):
    """A stage of the transforms. The innermost one also multiplies by the symbol of D."""

    THERE, BACK, TWIDDLED_THERE, TWIDDLED_BACK, THERE_AND_BACK = range(5)


class Lines:
    """X D + D X on contiguous arrays of one shape, with an X that broadcasts to it."""

    def __init__(self, basis: Fourier, shape: tuple[int, ...], axis: int, x: Real) -> None:
        size, (starts, stride) = transform_size(basis.count), _starts(shape, shape, axis)
        self._shape, self._run = shape, compiled("spaces.nodal.kernel.skew_lines")
        self._alive = (
            *(np.ascontiguousarray(x, float), aligned(3 * size * BATCH)),
            *(starts, stride, *_starts(shape, x.shape, axis), len(starts)),
            *(basis.count, size, *_plan(basis, size)),
        )
        self._fixed = c_arguments(*self._alive)

    def __call__(self, field: Real, out: Real, keep: bool, scale: float) -> None:
        """out = keep out + scale (X D + D X) field. `out` may be `field`."""
        assert all(a.shape == self._shape and a.flags.c_contiguous for a in (field, out))
        self._run(*c_arguments(field, out, float(keep), float(scale)), *self._fixed)


@functools.lru_cache(64)
def _starts(shape: tuple[int, ...], stored: tuple[int, ...], axis: int) -> tuple[IntArray, int]:
    """Where the lines start in an array that broadcasts to `shape`, and the stride along them.

    The last line fills up its batch.
    """
    strides = [math.prod(stored[j + 1 :]) if n > 1 else 0 for j, n in enumerate(stored)]
    across = np.indices([1 if j == axis else n for j, n in enumerate(shape)], np.int64, sparse=True)
    starts = np.ravel(sum(k * s for k, s in zip(across, strides, strict=True)))
    starts = np.pad(starts, (0, -len(starts) % BATCH), "edge").reshape(-1, BATCH)
    return np.column_stack([starts, (np.diff(starts) == 1).all(axis=1)]), strides[axis]


@functools.lru_cache(32)
def _plan(basis: Fourier, size: int) -> tuple[IntArray, IntArray, int, Real]:
    """The slot of each value, the stages and their count, and the table of their factors.

    By the Chinese remainder theorem the transform has a dimension for each prime, so twiddles are
    needed only between equal radices. The modes stay in the order that the stages leave them in.
    """
    factors = radices(size)
    shape = [prime ** factors.count(prime) for prime in dict.fromkeys(factors)]
    slots = np.ravel_multi_index(tuple(np.arange(size) % n for n in shape), shape)
    column, offsets = np.zeros(size), np.arange(1, basis.count)
    column[slots[offsets]], column[slots[-offsets]] = basis.column[1:], -basis.column[1:]
    symbol = np.fft.fftn(column.reshape(shape)).imag / size
    # The first stage of a prime splits off the last digit of the wavenumber.
    order = sorted(range(len(factors)), key=lambda n: (factors[n], -n))
    table, there, back = [symbol.reshape(factors).transpose(order).ravel()], [], []
    for n, radix in enumerate(factors):
        turns = radix ** factors[n + 1 :].count(radix)
        butterflies = compiled("spaces.nodal.kernel.butterflies", radix)
        kernel = ctypes.cast(butterflies, ctypes.c_void_p).value
        counts = math.prod(factors[:n]), turns, math.prod(factors[n + 1 :]) // turns
        if n == len(factors) - 1:
            there.append((kernel, 0, Stage.THERE_AND_BACK, *counts))
            break
        kinds = (
            (Stage.TWIDDLED_THERE, Stage.TWIDDLED_BACK) if turns > 1 else (Stage.THERE, Stage.BACK)
        )
        there.append((kernel, sum(map(len, table)), kinds[0], *counts))
        back.append((kernel, sum(map(len, table)), kinds[1], *counts))
        angles = 2 * np.pi / (turns * radix) * np.outer(range(turns), range(radix))
        table.append(np.exp(-1j * angles).view(float).ravel())
    stages = np.array(there + back[::-1], np.int64)
    return BATCH * slots.astype(np.int64), stages, len(stages), np.concatenate(table)
