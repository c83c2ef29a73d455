"""Real fields on any symmetric set of Fourier modes that lies in rows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, IntArray, Real, real_dot
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.kernels.target import VECTORS, vector_width
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.spaces.fourier.row_space import RowSpace
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import SLOTS, Support, in_slots, lengths_of
from parhalf.spaces.space import Record, Space, block_to_save, read_fields


class ModeSet(RowSpace):
    """A field is flat, as `shares` holds it. For two or three dimensions."""

    def __init__(self, shares: Shares, lengths: Sequence[float]) -> None:
        self._shares, self.lengths, self.comm = shares, tuple(lengths), shares.comm
        self.dim, self.volume = len(lengths), math.prod(lengths)
        self.cutoff, self.stored = shares.support.cutoff, shares.support.size
        self.modes = tuple(2 * k + 1 for k in self.cutoff)
        # Plane zero holds its own mirror image, and leads the field of a rank that has a part.
        own, support = shares.own, shares.support
        plane = lengths_of(support.low[0], support.high[0])
        first, stop = (k - support.box.start[1] for k in (own.start[1], own.stop[1]))
        self._plane_size, self._plane_start = int(plane.sum()), int(plane[:first].sum())
        self._once = int(plane[first:stop].sum()) if own.size and own.start[0] == 0 else 0

    @property
    def shares(self) -> Shares:
        return self._shares

    def zeros(self, *leading: int) -> Complex:
        return np.zeros((*leading, self.shares.size), complex)

    def constant(self, value: float) -> Complex:
        field, place = self.zeros(), self._plane_size // 2 - self._plane_start
        if 0 <= place < self._once:
            field[place] = value
        return field

    def rows(self, reach: Sequence[int]) -> tuple[Shares, IntArray, int]:
        return self.shares, self.shares.rows[2], 1

    def in_rows(self, fields: Complex) -> Complex:
        return fields

    def wavevector(self) -> list[Real]:
        """kappa along each axis, for each mode of a field."""
        kappa = [np.empty(self.shares.size) for _ in self.lengths]
        for place, *k in self.shares.pieces():
            for values, slot, length in zip(kappa, SLOTS[self.dim], self.lengths, strict=True):
                values[place] = 2 * np.pi / length * k[slot]
        return kappa

    def inner(self, a: Complex, b: Complex) -> float:
        local = 2 * real_dot(a, b) - real_dot(a[: self._once], b[: self._once])
        return self.volume * float(self.sum(local))

    def make_real(self, field: Complex) -> None:
        plane = np.zeros(self._plane_size, complex)
        mine = slice(self._plane_start, self._plane_start + self._once)
        plane[mine] = field[: self._once]
        field[: self._once] = (field[: self._once] + self.sum(plane)[::-1][mine].conj()) / 2

    def adopt(self, source: Space, fields: Complex) -> tuple[Complex, list[float]]:
        assert isinstance(source, RowSpace)
        rows = source.in_rows(fields)
        lost = source.shares.squares_outside(self.shares.support, rows)
        return self.shares.take(source.shares, rows), np.sqrt(self.volume * lost).tolist()

    def at(self, field: Complex, points: Real) -> Real:
        low, counts, starts = self.shares.rows
        plane, row = np.broadcast_arrays(*self.shares.own.indices())
        used, turns = counts > 0, in_slots(points.T / self.lengths).T
        # A table of waves: one step along a row, then each wavenumber in use along each slot.
        wavenumbers, slots, places = [np.ones(1)], [np.zeros(1, int)], []
        for slot, k in enumerate((low[used], row[used], plane[used])):
            distinct, index = np.unique(k, return_inverse=True)
            places.append(index + sum(map(len, wavenumbers)))
            wavenumbers.append(distinct)
            slots.append(np.full(len(distinct), slot))
        k, slot_of = np.concatenate(wavenumbers), np.concatenate(slots)
        sizes = np.where((slot_of == 2) & (k > 0), 2.0, 1.0)  # A plane stands for its mirror too.
        rows = np.column_stack([starts[used], counts[used], *places]).astype(np.int64)
        batch, field = VECTORS * vector_width(), np.ascontiguousarray(field)
        turns = np.pad(turns, ((0, 0), (0, -points.shape[1] % batch)))
        values = np.zeros(turns.shape[1])
        for first in range(0, len(values), batch):
            angles = 2 * np.pi * k[:, None] * turns[slot_of, first : first + batch]
            waves = sizes[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
            arguments = c_arguments(field, rows, len(rows), waves, values[first:])
            compiled("spaces.fourier.stencil.set_kernels.sum_rows")(*arguments)
        return np.asarray(self.sum(values[: points.shape[1]]))

    def on_plane(self, field: Complex, lines: Sequence[Real]) -> Real:
        turns = [line / length for line, length in zip(lines, self.lengths, strict=True)]
        held = min(range(self.dim), key=lambda j: len(lines[j]))
        free = [j for j in range(self.dim) if j != held]
        found = np.zeros([self.modes[j] for j in free], complex)
        for place, *by_slot in self.shares.pieces():
            k = [by_slot[slot] for slot in SLOTS[self.dim]]
            # A plane stands for its mirror too.
            waves = np.where(by_slot[2] > 0, 2, 1) * np.exp(2j * np.pi * k[held] * turns[held])
            np.add.at(found, tuple(k[j] + self.cutoff[j] for j in free), field[place] * waves)
        for j in free:
            wavenumbers = np.arange(-self.cutoff[j], self.cutoff[j] + 1)
            found = np.tensordot(
                found, np.exp(2j * np.pi * np.outer(wavenumbers, turns[j])), (0, 0)
            )
        return np.expand_dims(self.sum(found.real.copy()), held)

    def save(self, fields: Complex) -> tuple[Record, dict[str, Block]]:
        support, slabs = self.shares.support, self.shares.slabs()
        rows = fields if slabs is self.shares else slabs.take(self.shares, fields)
        block = block_to_save(rows, [self.stored], _in_file(slabs).start)
        table = np.array([support.low, support.high], np.int64)
        table[:, support.low > support.high] = [[0], [-1]]
        record = {"modes": self.modes, "lengths": self.lengths, "stored": self.stored}
        return record, {"": block, "_rows": Block.on_root(table, self.comm)}

    @staticmethod
    def load(checkpoint: Checkpoint, name: str, comm: MPI.Intracomm) -> tuple[ModeSet, Complex]:
        record = checkpoint.record[name]
        cutoff = [count // 2 for count in record["modes"]]
        table = np.zeros((2, *Support.full(cutoff).low.shape), np.int64)
        with together(comm):
            if comm.rank == 0:
                checkpoint.read_into(table, f"{name}_rows", (slice(None),) * 3)
        comm.Bcast(table)
        shares = Shares.even(Support.around(len(cutoff), *table), comm)
        slabs = shares.slabs()
        rows = read_fields(checkpoint, name, _in_file(slabs), complex, comm)
        fields = rows if slabs is shares else shares.take(slabs, rows)
        return ModeSet(shares, record["lengths"]), fields


def _in_file(slabs: Shares) -> IndexBox:
    """Where this rank's planes lie among all the stored modes."""
    support, before = slabs.support, slice(slabs.own.start[0])
    start = int(lengths_of(support.low[before], support.high[before]).sum())
    return IndexBox.of_shape([slabs.size], [start])
