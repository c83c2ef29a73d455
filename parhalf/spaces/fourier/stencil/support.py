"""A symmetric set of wavenumbers, as one interval along the first axis for each of the others.

Wavenumbers here are (lane, row, plane): the first axis, the one between and the last. In two
dimensions there is one row, and in one dimension one lane too. For more than three, see
`StackedSupport`. A real field stores the planes from zero up. Every rank holds the whole table,
which is the size of one face of the box.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray
from parhalf.parallel.index_box import IndexBox

Table = NDArray[np.int32]
FAR = 1 << 29  # An empty row runs from FAR to -FAR.
SLOTS = {1: [2], 2: [0, 2], 3: [0, 1, 2]}  # Which of lane, row and plane each axis takes.


def in_slots(vectors: Any) -> NDArray[Any]:
    """Vectors with a component for each axis, as (lane, row, plane)."""
    vectors = np.asarray(vectors)
    result = np.zeros((*vectors.shape[:-1], 3), vectors.dtype)
    result[..., SLOTS[vectors.shape[-1]]] = vectors
    return result


def lengths_of(low: Table, high: Table) -> IntArray:
    return np.maximum(high.astype(np.int64) - low + 1, 0)


@dataclass(frozen=True, eq=False)
class Support:
    """The lanes from `low` to `high`, both included, by [plane, row]. Row zero is the middle."""

    dim: int
    low: Table
    high: Table

    @staticmethod
    def full(cutoff: Sequence[int]) -> Support:
        lane, row, plane = in_slots(cutoff).tolist()
        high = np.full((plane + 1, 2 * row + 1), lane, np.int32)
        return Support(len(cutoff), -high, high)

    @staticmethod
    def around(dim: int, low: NDArray[Any], high: NDArray[Any]) -> Support:
        """The least symmetric support that holds these intervals, without empty borders."""
        empty = low > high
        low, high = np.where(empty, FAR, low), np.where(empty, -FAR, high)
        low[0] = np.minimum(low[0], -high[0, ::-1])
        high[0] = -low[0, ::-1]
        used, middle = low <= high, low.shape[1] // 2
        plane = np.flatnonzero(used.any(axis=1)).max(initial=0)
        row = np.abs(np.flatnonzero(used.any(axis=0)) - middle).max(initial=0)
        place = np.s_[: plane + 1, middle - row : middle + row + 1]
        return Support(dim, *(np.ascontiguousarray(t[place], np.int32) for t in (low, high)))

    @property
    def box(self) -> IndexBox:
        """The (plane, row) wavenumbers in the table."""
        return IndexBox.of_shape(self.low.shape, (0, -(self.low.shape[1] // 2)))

    @functools.cached_property
    def cutoff(self) -> tuple[int, ...]:
        """The largest wavenumber along each axis."""
        lane = max(int(self.high.max()), -int(self.low.min()), 0)
        extent = (lane, self.box.stop[1] - 1, self.box.stop[0] - 1)
        return tuple(extent[slot] for slot in SLOTS[self.dim])

    @functools.cached_property
    def size(self) -> int:
        return int(lengths_of(self.low, self.high).sum())

    @property
    def fill(self) -> float:
        """The support's share of the box around it."""
        return self.size / IndexBox.half_spectrum(self.cutoff).size

    def to_slots(self, modes: IntArray) -> IntArray:
        """From [mode, axis] to [mode, lane or row or plane]."""
        return in_slots(modes)

    def from_slots(self, modes: IntArray) -> IntArray:
        return modes[:, SLOTS[self.dim]]

    def middle(self, rows: IntArray) -> IntArray:
        """The wavenumbers that each of some rows stands for, as [row, middle axis]."""
        return rows[:, None]

    def window(self, box: IndexBox) -> tuple[Table, Table]:
        """`low` and `high` on any box of (plane, row), negative planes too."""
        low, high = np.full(box.shape, FAR, np.int32), np.full(box.shape, -FAR, np.int32)
        if (part := box & self.box).size:
            low[part.slices(box)] = self.low[part.slices(self.box)]
            high[part.slices(box)] = self.high[part.slices(self.box)]
        if (part := box & -self.box.along(0, 1, self.box.stop[0])).size:
            low[part.slices(box)] = -np.flip(self.high[(-part).slices(self.box)])
            high[part.slices(box)] = -np.flip(self.low[(-part).slices(self.box)])
        return low, high

    def __or__(self, other: Support) -> Support:
        a, b = self.box, other.box
        box = IndexBox(tuple(map(min, a.start, b.start)), tuple(map(max, a.stop, b.stop)))
        (low, high), (other_low, other_high) = self.window(box), other.window(box)
        return Support(self.dim, np.minimum(low, other_low), np.maximum(high, other_high))

    def within(self, cutoff: Sequence[int]) -> Support:
        lane, row, plane = in_slots(np.minimum(cutoff, self.cutoff)).tolist()
        low, high = self.window(IndexBox((0, -row), (plane + 1, row + 1)))
        return Support.around(self.dim, np.maximum(low, -lane), np.minimum(high, lane))

    @functools.cached_property
    def corners(self) -> IntArray:
        """Modes [mode, axis] which, with their opposites, hold the convex hull's vertices."""
        box = self.box.along(0, 1 - self.box.stop[0], self.box.stop[0])
        high = self.window(box)[1]
        plane, row = np.nonzero(high > -FAR)
        # The end of a row is no vertex if it falls short of the midpoint of two others.
        for stride in (1 << n for n in range(max(high.shape).bit_length())):
            for up, across in ((0, stride), (stride, 0), (stride, stride), (stride, -stride)):
                inside = (up <= plane) & (plane < high.shape[0] - up)
                inside &= (abs(across) <= row) & (row < high.shape[1] - abs(across))
                p, r = plane[inside], row[inside]
                inside[inside] = (
                    2 * high[p, r] <= high[p + up, r + across] + high[p - up, r - across]
                )
                plane, row = plane[~inside], row[~inside]
        modes = np.column_stack([high[plane, row], row + box.start[1], plane + box.start[0]])
        return self.from_slots(modes)


@dataclass(frozen=True, eq=False)
class StackedSupport(Support):
    """A box of modes in four or more dimensions, laid out as if it had three.

    The axes between the first and the last are numbered as one, like the digits of a number. Empty
    rows between the lines leave room for the shell, so a shift of modes is still a shift of rows.
    `strides` are the rows between two neighbours along each middle axis.
    """

    extent: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def of(cutoff: Sequence[int], reach: Sequence[int]) -> StackedSupport:
        """The support of a box of modes, with room for a stencil of that reach."""
        pitches = 2 * np.add(cutoff, reach)[2:-1] + 1
        strides = np.append(np.cumprod(pitches[::-1])[::-1], 1)
        middle = IndexBox.spectrum(cutoff[1:-1]).indices()
        rows = sum(k * s for k, s in zip(middle, strides, strict=True))
        high = np.full((cutoff[-1] + 1, 2 * np.max(rows) + 1), -FAR, np.int32)
        high[:, np.ravel(rows) + np.max(rows)] = cutoff[0]
        return StackedSupport(len(cutoff), -high, high, tuple(cutoff), tuple(strides.tolist()))

    @functools.cached_property
    def cutoff(self) -> tuple[int, ...]:
        return self.extent

    @functools.cached_property
    def corners(self) -> IntArray:
        return np.array([*itertools.product(*((-k, k) for k in self.extent))])

    def rows_of(self, modes: IndexBox) -> IndexBox:
        """The (plane, row) of some modes that are cut across the second and the last axis only."""
        if not modes.size:
            return IndexBox.of_shape((0, 0))
        first, stop = (
            k * self.strides[0] - self.strides[0] // 2 for k in (modes.start[1], modes.stop[1])
        )
        return IndexBox((modes.start[-1], first), (modes.stop[-1], stop)) & self.box

    def to_slots(self, modes: IntArray) -> IntArray:
        return np.stack([modes[..., 0], modes[..., 1:-1] @ self.strides, modes[..., -1]], axis=-1)

    def from_slots(self, modes: IntArray) -> IntArray:
        return np.column_stack([modes[:, 0], self.middle(modes[:, 1]), modes[:, 2]])

    def middle(self, rows: IntArray) -> IntArray:
        digits = []
        for stride in self.strides:
            digits.append((rows + stride // 2) // stride)
            rows = rows - stride * digits[-1]
        return np.column_stack(digits)
