"""A box of modes in four or more dimensions, laid out as if it had three.

The axes between the first and the last are numbered as one, like the digits of a number. Empty
rows between the lines leave room for the shell, so a shift of modes is still a shift of rows.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import IntArray
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.stencil.support import FAR, Support


@dataclass(frozen=True, eq=False)
class StackedSupport(Support):
    """`strides` are the rows between two neighbours along each middle axis."""

    extent: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def of(cutoff: Sequence[int], reach: Sequence[int]) -> StackedSupport:
        """For a stencil of that reach."""
        pitches = 2 * np.add(cutoff, reach)[2:-1] + 1
        strides = np.append(np.cumprod(pitches[::-1])[::-1], 1)
        rows = sum(
            k * s for k, s in zip(IndexBox.spectrum(cutoff[1:-1]).indices(), strides, strict=True)
        )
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
