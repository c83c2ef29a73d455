"""A support's rows dealt out to the ranks, and fields moved from one such deal to another."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, IntArray, Real
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.series import multiplicity
from parhalf.spaces.fourier.stencil.support import Support, Table, lengths_of

_CHUNK = 1 << 19  # Modes whose wavenumbers are spelt out at a time.
# The images below plane zero are copied and swept too. That is the work of so many such planes,
# or of this share of all modes if that is less, since a small set has thinner halos.
_IMAGES, _MOST_IMAGES = 6, 0.05


@dataclass(frozen=True, eq=False)
class Shares:
    """Rank r holds the rows in `boxes[r]`. A field is flat: by plane, then row, then lane."""

    support: Support
    boxes: list[IndexBox]
    comm: MPI.Intracomm

    @staticmethod
    def even(support: Support, comm: MPI.Intracomm, whole_planes: bool = False) -> Shares:
        """Shares of about equal work. With `whole_planes`, the ranks follow in order."""
        work = lengths_of(support.low, support.high)
        work[0] *= 1 + min(_IMAGES, int(_MOST_IMAGES * work.sum() / max(work[0].sum(), 1)))
        axes = 1 if whole_planes else 2
        return Shares(support, _bisect(work, support.box, comm.size, axes), comm)

    @property
    def own(self) -> IndexBox:
        return self.boxes[self.comm.rank]

    @functools.cached_property
    def rows(self) -> tuple[Table, IntArray, IntArray]:
        """For each row of this rank's box: its first lane, its length, and its start in a field."""
        low, high = self.support.window(self.own)
        counts = lengths_of(low, high)
        return low, counts, np.cumsum(counts).reshape(counts.shape) - counts

    @functools.cached_property
    def size(self) -> int:
        return int(self.rows[1].sum())

    def slabs(self) -> Shares:
        """Shares of this support with each plane on one rank."""
        whole = all(box.shape[1] == self.support.box.shape[1] for box in self.boxes if box.size)
        return self if whole else Shares.even(self.support, self.comm, whole_planes=True)

    def pieces(self) -> Iterator[tuple[slice, IntArray, IntArray, IntArray]]:
        """Parts of a field, of a few planes each, with their wavenumbers."""
        low, counts, starts = self.rows
        if not counts.size:
            return
        planes = max(_CHUNK // max(int(counts.sum(axis=1).max()), 1), 1)
        for first in range(0, len(low), planes):
            part = slice(first, first + planes)
            lengths, start = counts[part].ravel(), int(starts[first, 0])
            place = slice(start, start + int(lengths.sum()))
            lane = np.arange(place.start, place.stop) - np.repeat(starts[part] - low[part], lengths)
            plane, row = np.indices(counts[part].shape)
            row, plane = row + self.own.start[1], plane + self.own.start[0] + first
            yield place, lane, np.repeat(row, lengths), np.repeat(plane, lengths)

    def take(self, source: Shares, fields: Complex) -> Complex:
        """A stack of fields from another deal, cut off or padded with zeros. Collective."""
        comm, result = self.comm, np.zeros((len(fields), self.size), complex)
        # One partner at a time, so that a rank buffers a single message each way.
        for shift in range(comm.size):
            reader, holder = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
            out, out_counts = source._segments(source.own & self.boxes[reader], self.support)
            into, counts = self._segments(self.own & source.boxes[holder], source.support)
            for field, target in zip(fields, result, strict=True):
                if shift == 0:
                    _copy(target, into, field, out, counts)
                    continue
                sent, received = (np.empty(n.sum(), complex) for n in (out_counts, counts))
                _copy(sent, np.cumsum(out_counts) - out_counts, field, out, out_counts)
                requests = [comm.Irecv(received, holder)] if received.size else []
                requests += [comm.Isend(sent, reader)] if sent.size else []
                MPI.Request.Waitall(requests)
                _copy(target, into, received, np.cumsum(counts) - counts, counts)
        return result

    def squares_outside(self, other: Support, fields: Complex) -> Real:
        """For each field, the sum of |c|^2 over all its modes that `other` lacks. Collective."""
        squares, (low, high) = np.zeros(len(fields)), other.window(self.own)
        if (self.support | other).size > other.size:
            for place, lane, row, plane in self.pieces():
                at = plane - self.own.start[0], row - self.own.start[1]
                outside = (lane < low[at]) | (lane > high[at])
                squares += np.abs(fields[:, place]) ** 2 @ (outside * multiplicity(plane))
        return np.asarray(self.comm.allreduce(squares))

    def _segments(self, box: IndexBox, other: Support) -> tuple[IntArray, IntArray]:
        """Where the modes in some of this rank's rows that `other` has too start, and how many."""
        if not box.size:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        low, counts, starts = (table[box.slices(self.own)] for table in self.rows)
        other_low, other_high = other.window(box)
        first = np.maximum(low, other_low)
        common = np.minimum(low + counts - 1, other_high) - first + 1
        return (starts + first - low)[common > 0], common[common > 0]


def _copy(target: Complex, to: IntArray, source: Complex, at: IntArray, counts: IntArray) -> None:
    if len(counts):
        arrays = np.ascontiguousarray(source), 2 * to, 2 * at, 2 * counts
        compiled("spaces.fourier.stencil.copies.copy_rows", False)(
            *c_arguments(target, *arrays, len(counts), 1, 0, 0, 0)
        )


def _bisect(counts: IntArray, box: IndexBox, ranks: int, axes: int) -> list[IndexBox]:
    """Boxes that tile `box`, on which `counts` is given, by cuts across its first `axes`."""
    if not box.size:  # Empty along both axes, so that every table of its rows has one shape.
        return [IndexBox(box.start, box.start)] * ranks
    if ranks == 1:
        return [box]
    first, cuts = ranks // 2, []
    for axis in range(axes):
        layers = counts.sum(axis=1 - axis)
        before = np.append(0, np.cumsum(layers))
        heaviest = np.maximum(before / first, (before[-1] - before) / (ranks - first))
        cut = int(heaviest.argmin())
        # The layer at the cut is exchanged, and swept twice.
        cuts.append((heaviest[cut] + layers[min(cut, len(layers) - 1)] / ranks, axis, cut))
    _, axis, cut = min(cuts)
    middle, (near, far) = box.start[axis] + cut, np.split(counts, [cut], axis)
    return [
        *_bisect(near, box.along(axis, box.start[axis], middle), first, axes),
        *_bisect(far, box.along(axis, middle, box.stop[axis]), ranks - first, axes),
    ]
