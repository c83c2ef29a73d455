"""Where each mode lies in the stencil's arrays, which `stencil.py` describes."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.kernels.arena import Arena
from parhalf.kernels.target import vector_width
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.network import Network
from parhalf.spaces.fourier.cost import DEPTH, LANES
from parhalf.spaces.fourier.series import multiplicity
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import FAR, Table, lengths_of

_CACHE_BYTES = 3 << 20  # For the rows that a tile has in flight: a core's share of the last cache.
_WASTE = 0.15  # The most that sweeping the halos too may add.
_TRIP, _CALL = 0.5, 8_000  # What a trip costs: through memory, in sweeps, and to start, in modes.
_MODE_SECONDS = 1.5e-9  # A sweep's, against which the wait for a message counts.


class Layout:
    """Boxes here are of (plane, row) wavenumbers: those that each rank wants, and those `stored`
    by this one. Lane k of a stored row lies at its `origins` entry plus k - `first_lane`.

    Rows follow each other with just enough zeros between them for every load of a sweep. Rows
    without modes share one row of zeros. A `network` decides how often halos are exchanged.
    Making it is collective.
    """

    def __init__(
        self, shares: Shares, modes: IntArray, single: bool = False, network: Network | None = None
    ) -> None:
        self.single, self._width = single, vector_width(single)
        self.shares, support = shares, shares.support
        self._modes = support.to_slots(modes)
        rim, *reach = np.abs(self._modes).max(axis=0).tolist()
        self.reach = reach[::-1]
        self.first_lane = -int(support.to_slots(np.array(support.cutoff))[0]) - rim
        spectrum = support.box.along(0, 1 - support.box.stop[0], support.box.stop[0])
        self._spectrum, self._owned = spectrum, self._with_shell(shares.own)
        self.depth = self._depth(network or Network())
        self._swept = self._swept_for(self._owned)
        self.stored = self._grown(self._swept, 1)

        low, high = support.window(self.stored)
        self._low, self._counts = low - self.first_lane, lengths_of(low, high)
        self._high = high - self.first_lane
        outer = self._outer_lanes()
        self._place_rows(*outer)
        self._index_shell(*outer)

    def allocate(self, arrays: int, arena: Arena) -> Real:
        """Zeroed arrays [array, real or imaginary, place], on cache lines."""
        return arena.zeros(2 * arrays * self.half, self.single).reshape(arrays, 2, self.half)

    def segments(self, box: IndexBox) -> tuple[IntArray, IntArray]:
        """Where the modes of a box's rows start, and how many they are, as flat lists."""
        if not box.size:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        place = box.slices(self.stored)
        return (self.origins[place] + self._low[place]).ravel(), self._counts[place].ravel()

    def shared(self, holder: int, reader: int) -> tuple[IndexBox, IndexBox]:
        """The rows that `reader` wants and `holder` has: as they are, and as mirror images."""
        held, wanted = self.shares.boxes[holder], self._wanted(reader)
        return held & wanted, -held & wanted.along(0, wanted.start[0], min(wanted.stop[0], 0))

    def offsets(self) -> IntArray:
        """For each mode m: from a row to that of k - m in the tables, and the same for a lane."""
        rows = self._modes[:, 2] * self.stored.shape[1] + self._modes[:, 1]
        return np.ascontiguousarray(-np.column_stack([rows, self._modes[:, 0]]))

    def geometry(self) -> IntArray:
        """The numbers that `kernel.sweeps` unpacks, and then the wavenumbers of each row."""
        typical = (self._counts**2).sum() / max(self._counts.sum(), 1) + LANES
        in_flight = (2.5 * self.depth + 3) * max(self.reach[0], 1) * typical
        in_flight *= 8 if self.single else 16
        tile = max(int(_CACHE_BYTES / in_flight), 2 * self.depth * self.reach[1], 1)
        numbers = [self.half, self.shell_size, len(self._modes), self.first_lane, tile]
        for axis, own in enumerate(self._owned.slices(self.stored)):
            size, zero = self.stored.shape[axis], -self.stored.start[axis]
            numbers += [size, zero, self.reach[axis], own.start, own.stop]
        rows = self.shares.support.middle(self.stored.indices()[1].ravel())
        return np.append(numbers, rows[:, ::-1])

    def residuals(self, sums: Real) -> Real:
        """The squared norms of records of the shell: in all, then past each axis of a box."""
        result, once = np.zeros((len(sums), self.shares.support.dim + 1)), self._on_plane_zero
        for norms, stored in zip(result, sums, strict=True):
            row = stored.astype(float, copy=False)
            if self._weights is None:
                norms[0] = 2 * (row @ row) - row[:once] @ row[:once]
            else:
                norms[:] = np.square(row, out=row) @ self._weights
        return result

    def neighbours(self) -> list[int]:
        """The other ranks whose rows may lie in this one's halo, or this one's in theirs."""
        near = self._grown(self.shares.own, self.depth + 1)
        return [
            rank
            for rank, box in enumerate(self.shares.boxes)
            if rank != self.shares.comm.rank and ((box & near).size or (box & -near).size)
        ]

    def _swept_for(self, owned: IndexBox) -> IndexBox:
        return self._grown(owned, self.depth - 1) & self._grown(self._spectrum, 1)

    def _wanted(self, rank: int) -> IndexBox:
        swept = self._swept_for(self._with_shell(self.shares.boxes[rank]))
        return self._grown(swept, 1) & self._spectrum

    def _grown(self, box: IndexBox, sweeps: int) -> IndexBox:
        return box.grown([sweeps * r for r in self.reach])

    def _with_shell(self, box: IndexBox) -> IndexBox:
        """A rank sweeps the part of the shell that lies beyond its own rows."""
        whole = self.shares.support.box
        if not box.size:
            return box
        for axis, r in enumerate(self.reach):
            start, stop = box.start[axis], box.stop[axis]
            if axis == 1 and start == whole.start[1]:
                start -= r
            box = box.along(axis, start, stop + r if stop == whole.stop[axis] else stop)
        return box

    def _depth(self, network: Network) -> int:
        """The sweeps for an exchange that cost the busiest rank least, with those of its halos."""
        support, depths = self.shares.support, (DEPTH, 6, 3, 2, 1)
        boxes = (self._grown(self._owned, depth - 1) & self._spectrum for depth in depths)
        swept = np.array([lengths_of(*support.window(box)).sum() for box in boxes])
        busiest = self.shares.comm.allreduce(swept, op=np.maximum)
        own, wait = busiest[-1], network.latency / _MODE_SECONDS
        halos = dict(zip(depths, (busiest - own) / 2, strict=True))
        # Each sweep has a layer of both terms sent, or of one if it has an exchange to itself.
        sending = 2 * halos[2] * 16 * network.per_byte / _MODE_SECONDS
        costs = {
            depth: halo + (_TRIP * own + _CALL + wait) / depth + min(depth, 2) * sending
            for depth, halo in halos.items()
            if halo <= max(_WASTE * own, _CALL + wait)
        }
        return min(costs, key=costs.__getitem__)

    def _shifts(self) -> list[tuple[tuple[slice, ...], int, int]]:
        """The stored rows that the swept ones read, with the least and greatest shift of lanes."""
        lanes: dict[tuple[int, int], list[int]] = {(0, 0): [0]}
        for lane, row, plane in np.concatenate([self._modes, -self._modes]).tolist():
            lanes.setdefault((plane, row), []).append(lane)
        boxes = (
            IndexBox.of_shape(self._swept.shape, np.add(self._swept.start, k).tolist())
            for k in lanes
        )
        return [
            (b.slices(self.stored), min(s), max(s))
            for b, s in zip(boxes, lanes.values(), strict=True)
        ]

    def _outer_lanes(self) -> tuple[Table, Table]:
        """For each swept row, the first and last lane that the stencil reaches from a mode."""
        low, high = (np.full(self._swept.shape, end, np.int32) for end in (FAR, -FAR))
        for place, least, greatest in self._shifts():
            np.minimum(low, self._low[place] - greatest, out=low)
            np.maximum(high, self._high[place] - least, out=high)
        self._mine = np.zeros(self._swept.shape, bool)
        self._mine[self._owned.slices(self._swept)] = True
        idle = (low > high) | ~(self._mine | (self._counts[self._swept.slices(self.stored)] > 0))
        low[idle], high[idle] = FAR, -FAR
        return low, high

    def _place_rows(self, low: Table, high: Table) -> None:
        """Set `origins`, and the length `half` of an array's real or imaginary part."""
        first, last = self._low.copy(), self._high.copy()  # Of the lanes that are ever loaded.
        for place, least, greatest in self._shifts():
            np.minimum(first[place], (low & -self._width) + least, out=first[place])
            np.maximum(last[place], (high | (self._width - 1)) + greatest, out=last[place])
        used = self._counts > 0
        start, stop = self._low[used].astype(np.int64), self._high[used].astype(np.int64) + 1
        before, after = start - first[used], last[used] + 1 - stop
        zero_row = self._whole_vectors(max(-int(first.min(initial=0)), 0))
        # The row of zeros comes first, as if it had no modes.
        stop, after = np.append(0, stop), np.append(last.max(initial=0) + 1, after)
        steps = self._whole_vectors(stop[:-1] + np.maximum(after[:-1], before) - start)
        self.origins = np.full(self.stored.shape, zero_row, np.int64)
        self.origins[used] += np.cumsum(steps)
        end = int(zero_row + steps.sum() + stop[-1] + after[-1])
        line = 2 * LANES if self.single else LANES
        self.half = (-(-end // (64 * line)) * 64 + 11) * line  # So the parts share no cache set.

    def _index_shell(self, low: Table, high: Table) -> None:
        """Set `spans`: each row's swept lanes, its kept ones, and its slot in the shell."""
        place, busy = self._swept.slices(self.stored), low <= high
        counts, low, stop = self._counts[place], low * busy, (high + 1) * busy
        kept = np.where(counts > 0, self._low[place], stop)
        lengths = 2 * (stop - low - counts) * self._mine
        starts = np.cumsum(lengths).reshape(lengths.shape) - lengths
        self.shell_size = int(lengths.sum())
        self.spans = np.zeros((*self.stored.shape, 5), np.int64)
        for index, column in enumerate((low, kept, kept + counts, stop)):
            self.spans[(*place, index)] = column
        self.spans[(*place, 4)] = np.where(self._mine, starts, -1)

        support, (plane, row) = self.shares.support, np.broadcast_arrays(*self._swept.indices())
        self._on_plane_zero, self._weights = int(lengths[plane == 0].sum()), None
        if support.fill == 1:
            at = np.repeat(np.arange(lengths.size), lengths.ravel())
            lane = (np.arange(self.shell_size) - starts.ravel()[at]) % (lengths.ravel()[at] // 2)
            lane += low.ravel()[at]
            lane += np.where(lane >= kept.ravel()[at], counts.ravel()[at], 0) + self.first_lane
            modes = np.column_stack([lane, row.ravel()[at], plane.ravel()[at]])
            past = np.abs(support.from_slots(modes)) > support.cutoff
            twice = multiplicity(modes[:, 2:])
            self._weights = np.hstack([twice, twice * past])

    def _whole_vectors(self, lanes: IntArray | int) -> IntArray:
        return np.asarray(-(-lanes // self._width) * self._width)
