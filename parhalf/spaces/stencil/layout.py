"""Where each mode lies in the stencil's arrays, which `stencil.py` describes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.case.fields import Real
from parhalf.parallel.box import Box
from parhalf.spaces.fields.series import Modes, multiplicity
from parhalf.spaces.torus.cost import DEPTH, LANES
from parhalf.spaces.torus.mode_box import ModeBox

_SLOTS = {1: [2], 2: [0, 2], 3: [0, 1, 2]}  # Which of lane, row and plane each axis takes.
_CACHE_BYTES = 3 << 20  # For the rows that a tile has in flight: a core's share of the last cache.


class Layout:
    """Boxes here are of (plane, row) wavenumbers: those `held` and `wanted` by each rank, and
    those `stored` by this one. A row has `count` kept lanes between two `rim`s of the shell."""

    def __init__(self, space: ModeBox, reach: Sequence[int]) -> None:
        self._axes = _SLOTS[space.dim]
        lane_cutoff, *cutoff = self.in_slots(np.array(space.cutoff)).tolist()
        self.rim, *margin = self.in_slots(np.array(reach)).tolist()
        self.cutoff, self.reach = cutoff[::-1], margin[::-1]
        self.count = 2 * lane_cutoff + 1
        self.width = -(-(self.count + 2 * self.rim) // LANES) * LANES

        self.held = [self._planes_and_rows(box) for box in space.boxes]
        self.depth = self._depth()
        kept, halo = Box.spectrum(self.cutoff), [self.depth * r for r in self.reach]
        swept = [self._with_shell(box) for box in self.held]
        self.wanted = [box.grown(halo) & kept for box in swept]
        self._own, self._swept = self.held[space.comm.rank], swept[space.comm.rank]
        self.stored = self._swept.grown(halo) & kept.grown([2 * r for r in self.reach])
        self._index_shell()

        plane, row = (int(s.start) for s in self._own.slices(self.stored))
        rows = self.stored.shape[1]
        corner = 2 * self.width * (plane * rows + row) + self.rim
        self.packing = (self.count, *self._own.shape[::-1], corner, rows, self.width)

    def in_slots(self, vectors: NDArray[Any]) -> NDArray[Any]:
        """Vectors with a component for each axis, as (lane, row, plane)."""
        result = np.zeros((*vectors.shape[:-1], 3), vectors.dtype)
        result[..., self._axes] = vectors
        return result

    def allocate(self, arrays: int) -> Real:
        """Zeroed arrays on cache lines, between zeros: shifted loads overrun a row's ends."""
        size = arrays * self.stored.size * 2 * self.width
        memory = np.empty(size + 2 * self.width + LANES)  # Unlike `zeros`, it asks for huge pages.
        memory[:] = 0
        first = self.width + -memory.ctypes.data // 8 % LANES
        return memory[first : first + size].reshape(arrays, *self.stored.shape, 2, self.width)

    def own(self, array: Real) -> Real:
        return array[self._own.slices(self.stored)]

    def shared(self, holder: int, reader: int) -> tuple[Box, Box]:
        """The rows that `reader` wants and `holder` has: as they are, and as mirror images."""
        held, wanted = self.held[holder], self.wanted[reader]
        return held & wanted, -held & wanted.along(0, wanted.start[0], min(wanted.stop[0], 0))

    def offsets(self, modes: Modes) -> Modes:
        """From mode k to mode k - m."""
        strides = [1, 2 * self.width, 2 * self.width * self.stored.shape[1]]
        return np.asarray(-self.in_slots(modes) @ strides)

    def sweep_arguments(self) -> list[Any]:
        """The kernel's arguments from `k_first` on."""
        k_first = np.arange(float(LANES)) - self.rim - self.count // 2
        in_flight = (2.5 * self.depth + 3) * max(self.reach[0], 1) * 16 * self.width
        tile = max(int(_CACHE_BYTES / in_flight), 2 * self.depth * self.reach[1], 1)
        arguments = [k_first, self.stored.shape[1], self.width, self.count, self.rim, tile]
        for axis, swept in enumerate(self._swept.slices(self.stored)):
            zero = -self.stored.start[axis]
            arguments += [zero, self.cutoff[axis], self.reach[axis], swept.start, swept.stop]
        return arguments

    def _planes_and_rows(self, box: Box) -> Box:
        rows = (box.start[1], box.stop[1]) if len(self._axes) == 3 else (0, 1)
        return Box((box.start[-1], rows[0]), (box.stop[-1], rows[1]))

    def _depth(self) -> int:
        """The most sweeps for an exchange at which sweeping the halos too adds 15% at most."""
        extent = [box for box in self.held if box.size][-1].shape
        for depth in (DEPTH, 6, 3, 2):
            waste = (depth - 1) * (self.reach[0] / extent[0] + self.reach[1] / extent[1])
            if waste <= 0.3:
                return depth
        return 1

    def _with_shell(self, box: Box) -> Box:
        """A rank sweeps the part of the shell that touches its own modes."""
        for axis, (k, r) in enumerate(zip(self.cutoff, self.reach, strict=True)):
            if box.size:
                start, stop = box.start[axis], box.stop[axis]
                box = box.along(
                    axis, start - r * (axis == 1 and start == -k), stop + r * (stop > k)
                )
        return box

    def _index_shell(self) -> None:
        """Give each swept row a slot in the record of the shell, and each entry its weights:
        in the squared norm of the whole leak, and in that of the leak past each axis."""
        k_plane, k_row = (k.ravel() for k in np.broadcast_arrays(*self._swept.indices()))
        past_plane, past_row = k_plane > self.cutoff[0], np.abs(k_row) > self.cutoff[1]
        lengths = 4 * self.rim + 2 * self.count * (past_plane | past_row)
        starts = np.cumsum(lengths) - lengths
        self.shell_size = int(lengths.sum())
        self.slots = np.full(self.stored.shape, -1, np.int64)
        self.slots[self._swept.slices(self.stored)] = starts.reshape(self._swept.shape)

        # Each entry's row, and its place among that row's real or imaginary parts.
        row = np.repeat(np.arange(len(starts)), lengths)
        half = lengths[row] // 2
        lane = (np.arange(self.shell_size) - starts[row]) % np.maximum(half, 1)
        past = np.stack(
            [(lane < self.rim) | (lane >= half - self.rim), past_row[row], past_plane[row]]
        )
        twice = multiplicity(k_plane[row])
        self.shell_weights = np.column_stack([twice, *(twice * past[self._axes])])
