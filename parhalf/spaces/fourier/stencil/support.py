"""A symmetric set of wavenumbers, as one interval along the first axis for each of the others.

Wavenumbers here are (lane, row, plane): the first axis, the one between and the last. In two
dimensions there is one row, and in one dimension one lane too. For more than three, see
`stacked.py`. A real field stores the planes from zero up. Every rank holds the whole table, which
is the size of one face of the box.
"""

from __future__ import annotations

import functools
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
        """The least symmetric one that holds these intervals, without empty borders."""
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
        """Of the (plane, row) wavenumbers in the table."""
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
        """Its share of the box around it."""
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
