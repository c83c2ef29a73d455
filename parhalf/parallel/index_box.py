"""Blocks of a lattice: of wavenumbers, or of grid points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class IndexBox:
    """The integer points with `start[j] <= k[j] < stop[j]`."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @staticmethod
    def of_shape(shape: Sequence[int], start: Sequence[int] | None = None) -> IndexBox:
        first = tuple(start or (0,) * len(shape))
        return IndexBox(first, tuple(a + n for a, n in zip(first, shape, strict=True)))

    @staticmethod
    def spectrum(cutoff: Sequence[int]) -> IndexBox:
        """The wavenumbers |k_j| <= K_j."""
        return IndexBox(tuple(-k for k in cutoff), tuple(k + 1 for k in cutoff))

    @staticmethod
    def half_spectrum(cutoff: Sequence[int]) -> IndexBox:
        """The wavenumbers that a real field stores: the last component is not negative."""
        return IndexBox.spectrum(cutoff).along(-1, 0, cutoff[-1] + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(max(b - a, 0) for a, b in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __and__(self, other: IndexBox) -> IndexBox:
        start = tuple(map(max, self.start, other.start))
        return IndexBox(start, tuple(map(max, start, map(min, self.stop, other.stop))))

    def __neg__(self) -> IndexBox:
        return IndexBox(tuple(1 - b for b in self.stop), tuple(1 - a for a in self.start))

    def along(self, axis: int, start: int, stop: int) -> IndexBox:
        """This box with another extent on one axis."""
        starts, stops = list(self.start), list(self.stop)
        starts[axis], stops[axis] = start, stop
        return IndexBox(tuple(starts), tuple(stops))

    def grown(self, margin: Sequence[int]) -> IndexBox:
        if not self.size:
            return self
        return IndexBox(
            tuple(a - m for a, m in zip(self.start, margin, strict=True)),
            tuple(b + m for b, m in zip(self.stop, margin, strict=True)),
        )

    def slices(self, within: IndexBox | None = None) -> tuple[slice, ...]:
        """Where this box lies in an array that covers `within`, or that starts at the origin."""
        origin = within.start if within else (0,) * len(self.start)
        return tuple(
            slice(a - o, a - o + n) for a, n, o in zip(self.start, self.shape, origin, strict=True)
        )

    def indices(self) -> tuple[NDArray[np.int64], ...]:
        """The coordinates along each axis, shaped to broadcast."""
        return np.ix_(*(np.arange(a, b) for a, b in zip(self.start, self.stop, strict=True)))


def share_of(shape: Sequence[int], axes: Iterable[int], rank: int, ranks: int) -> IndexBox:
    """A rank's part of an array that is cut across those axes only, the longest first."""
    box = IndexBox.of_shape(shape)
    for axis in sorted(axes, key=lambda j: -shape[j]):
        parts = min(ranks, shape[axis])
        ranks, (rank, part) = ranks // parts, divmod(rank, parts)
        box = box.along(axis, part * shape[axis] // parts, (part + 1) * shape[axis] // parts)
    return IndexBox.of_shape((0,) * len(shape)) if rank else box
