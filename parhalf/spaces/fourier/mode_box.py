"""Real fields with finitely many Fourier modes, distributed in pencils."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, IntArray, Real, real_dot
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.block import Block
from parhalf.parallel.exchange import exchange
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.mesh import choose_mesh
from parhalf.parallel.pencils import make_pencil, subcomms_of
from parhalf.spaces.fourier.row_space import RowSpace
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import StackedSupport, Support
from parhalf.spaces.space import Grid, Record, Space, block_to_save, read_fields


class ModeBox(RowSpace, Grid):
    """The span of exp(i kappa_k . x) for |k_j| <= cutoff[j], with kappa_k = 2 pi k / length.

    A field is the array of its coefficients on this rank's `box` of the half spectrum.
    Wavenumbers rise from -K to K, so neighbours in a stencil are neighbours in memory. The first
    axis is whole and the others are split over the mesh. An idle rank has an empty box.
    Every method that takes a field is collective, and so is the constructor.
    """

    def __init__(
        self,
        cutoff: Sequence[int],
        lengths: Sequence[float],
        comm: MPI.Intracomm,
        mesh: tuple[int, ...] | None = None,
    ) -> None:
        self.cutoff, self.lengths, self.comm = tuple(map(int, cutoff)), tuple(lengths), comm
        self.dim, self.volume = len(cutoff), math.prod(lengths)
        self.modes = tuple(2 * k + 1 for k in self.cutoff)
        self.mesh = choose_mesh(self.cutoff, comm.size) if mesh is None else mesh
        self.whole = IndexBox.half_spectrum(self.cutoff)
        self.stored = self.whole.size
        self.subcomms = subcomms_of(comm, self.mesh)
        self.box = IndexBox.of_shape((0,) * self.dim)
        if self.subcomms:
            pencil = make_pencil(self.subcomms, self.whole.shape, 0)
            start = np.add(pencil.substart[1:], self.whole.start).tolist()
            self.box = IndexBox.of_shape(pencil.subshape[1:], start)
        self.boxes: list[IndexBox] = comm.allgather(self.box)

    @functools.cached_property
    def shares(self) -> Shares:
        """The box's modes as rows, in up to three dimensions. A field's transpose is in order."""

        def planes_and_rows(box: IndexBox) -> IndexBox:
            rows = (box.start[1], box.stop[1]) if self.dim == 3 else (0, int(box.size > 0))
            return IndexBox((box.start[-1], rows[0]), (box.stop[-1], rows[1]))

        return Shares(Support.full(self.cutoff), [*map(planes_and_rows, self.boxes)], self.comm)

    def rows(self, reach: Sequence[int]) -> tuple[Shares, IntArray, int]:
        if self.dim <= 3:
            shares = self.shares
        else:
            stack = StackedSupport.of(self.cutoff, reach)
            shares = Shares(stack, [*map(stack.rows_of, self.boxes)], self.comm)
        used = shares.rows[1].T > 0
        return shares, (np.cumsum(used).reshape(used.shape) - 1).T, int(used.sum())

    def in_rows(self, fields: Complex) -> Complex:
        return np.array([field.T for field in fields], order="C").reshape(len(fields), -1)

    def with_cutoff(self, cutoff: Sequence[int], mesh: tuple[int, ...] | None = None) -> ModeBox:
        return ModeBox(cutoff, self.lengths, self.comm, mesh)

    def zeros(self, *leading: int) -> Complex:
        return np.zeros((*leading, *self.box.shape), complex)

    def constant(self, value: float) -> Complex:
        field = self.zeros()
        field[(IndexBox.of_shape((1,) * self.dim) & self.box).slices(self.box)] = value
        return field

    def wavevector(self) -> list[Real]:
        return [2 * np.pi * k / n for k, n in zip(self.box.indices(), self.lengths, strict=True)]

    def inner(self, a: Complex, b: Complex) -> float:
        # Each stored mode stands for its mirror image too, except on the plane that holds both.
        local = 2 * real_dot(a, b)
        if self.box.size and self.box.start[-1] == 0:
            local -= real_dot(a[..., 0], b[..., 0])
        return self.volume * float(self.sum(local))

    def integral(self, field: Complex) -> float:
        return self.volume * self.series(field).mean()

    def generic(self) -> Complex:
        weights = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])
        label = sum(weight * k for weight, k in zip(weights, self.box.indices(), strict=False))
        field = self.zeros() + np.exp(40j * (label + 0.3) ** 2)
        self.make_real(field)
        return field

    def at(self, field: Complex, points: Real) -> Real:
        return self.series(field).at(points)

    def on_plane(self, field: Complex, lines: Sequence[Real]) -> Real:
        own = self.series(field).on_grid(lines) if field.size else np.zeros([*map(len, lines)])
        return np.asarray(self.sum(np.ascontiguousarray(own)))

    def spectra(self, fields: Complex) -> list[Real]:
        return self.series(fields[0]).along_axes((fields.real**2 + fields.imag**2).sum(axis=0))

    def series(self, field: Complex) -> FourierSeries:
        return FourierSeries(self.cutoff, self.lengths, self.box, field, self.comm)

    def take(self, series: FourierSeries, zeros: Complex | None = None) -> Complex:
        """The projection of a series, cut off or padded. It goes into `zeros`, if given."""
        field = self.zeros() if zeros is None else zeros
        if series.comm is None:
            overlap = series.box & self.box
            if overlap.size:
                field[overlap.slices(self.box)] = series.data[overlap.slices(series.box)]
        else:
            exchange(
                self.comm,
                self.comm.allgather(series.box),
                self.boxes,
                lambda box: series.data[box.slices(series.box)],
                lambda box: field[box.slices(self.box)],
            )
        return field

    def make_real(self, field: Complex) -> None:
        """Restore f(-k) = conj f(k) on the plane that stores both, where round-off wears it."""
        planes = [box & self.whole.along(-1, 0, 1) for box in self.boxes]
        exchange(
            self.comm,
            planes,
            [-plane for plane in planes],
            lambda box: field[box.slices(self.box)],
            lambda box: np.flip(field[(-box).slices(self.box)]),
            place=lambda view, mirror: np.copyto(view, (view + mirror.conj()) / 2),
        )

    def adopt(self, source: Space, fields: Complex) -> tuple[Complex, list[float]]:
        if not isinstance(source, ModeBox):
            assert isinstance(source, RowSpace)
            lost = source.shares.squares_outside(self.shares.support, fields)
            flat = self.shares.take(source.shares, fields)
            rows = np.array([row.reshape(self.box.shape[::-1]).T for row in flat], order="C")
            return rows, np.sqrt(self.volume * lost).tolist()
        series, rows = [source.series(field) for field in fields], self.zeros(len(fields))
        for one, row in zip(series, rows, strict=True):
            self.take(one, row)
        return rows, [one.norm(beyond=self.cutoff) for one in series]

    def save(self, fields: Complex) -> tuple[Record, dict[str, Block]]:
        block = block_to_save(fields, self.whole.shape, self._in_file().start)
        return {"modes": self.modes, "lengths": self.lengths}, {"": block}

    @staticmethod
    def load(checkpoint: Checkpoint, name: str, comm: MPI.Intracomm) -> tuple[ModeBox, Complex]:
        record = checkpoint.record[name]
        space = ModeBox([count // 2 for count in record["modes"]], record["lengths"], comm)
        return space, read_fields(checkpoint, name, space._in_file(), complex, comm)

    def _in_file(self) -> IndexBox:
        """This rank's box, as indices from zero."""
        return IndexBox.of_shape(
            self.box.shape, np.subtract(self.box.start, self.whole.start).tolist()
        )
