"""Fields at the nodes of a product of axes, distributed in pencils."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Real, real_dot
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.pencils import make_pencil, make_transfer, subcomms_of
from parhalf.parallel.world import together
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open
from parhalf.problem.fields import Analytic
from parhalf.spaces.bases import basis
from parhalf.spaces.nodal import cost
from parhalf.spaces.space import Grid, Record, Space, block_to_save, resized

_CHUNK = 1 << 19  # Values at a time.
MARGIN = 1.25  # On an error that is measured by quadrature.


@dataclass(frozen=True)
class Transpose:
    """The nodes that a rank holds once a split axis is made whole, and the way there and back."""

    box: IndexBox
    transfer: Any

    def forward(self, field: Real) -> Real:
        transposed = np.empty(self.box.shape)
        self.transfer.forward(np.ascontiguousarray(field)[None], transposed[None])
        return transposed

    def backward(self, transposed: Real, shape: tuple[int, ...]) -> Real:
        field = np.empty(shape)
        self.transfer.backward(transposed[None], field[None])
        return field


class NodalSpace(Grid):
    """The product of the axes' bases.

    A field is the array of its values on this rank's `box` of nodes, each times the root of its
    weight. The first two axes are split over the mesh, and the last is whole. An idle rank has an
    empty box.
    """

    def __init__(
        self,
        domain: Domain,
        modes: Sequence[int],
        comm: MPI.Intracomm,
        mesh: tuple[int, ...] | None = None,
    ) -> None:
        self.domain, self.modes, self.comm = domain, tuple(map(int, modes)), comm
        self.dim, self.volume, self.stored = domain.dim, domain.volume, math.prod(self.modes)
        self.cutoff = tuple(count // 2 for count in self.modes)
        self.bases = [*map(basis, domain.axes, self.modes)]
        self.mesh = cost.choose_mesh(self.modes, comm.size) if mesh is None else mesh
        self.split = [axis for axis, ranks in enumerate(self.mesh) if ranks > 1]
        self.box, self._pencil = IndexBox.of_shape((0,) * self.dim), None
        if subcomms := subcomms_of(comm, self.mesh):
            whole = [subcomms[0]] * (self.dim - len(self.mesh))
            self._pencil = make_pencil([*subcomms[1:], *whole], self.modes, self.dim - 1)
            self.box = _box_of(self._pencil)

    @functools.cached_property
    def transposes(self) -> dict[int, Transpose]:
        """The transpose of each axis that is split."""
        transposes = {}
        if self._pencil:
            for axis in self.split:
                transposed = self._pencil.pencil(axis + 1)
                transfer = make_transfer(self, self._pencil, transposed, float)
                transposes[axis] = Transpose(_box_of(transposed), transfer)
        return transposes

    def whole_along(self, axis: int) -> IndexBox:
        """The nodes that this rank holds while that axis is whole."""
        return self.transposes[axis].box if axis in self.transposes else self.box

    def with_cutoff(self, cutoff: Sequence[int]) -> NodalSpace:
        return NodalSpace(self.domain, resized(self.modes, cutoff), self.comm)

    def finer(self, axis: int, margin: int) -> NodalSpace:
        """The space with `margin` more nodes along one axis, on the same mesh."""
        modes = list(self.modes)
        modes[axis] += margin
        return NodalSpace(self.domain, modes, self.comm, self.mesh)

    def offsets(self, box: IndexBox) -> tuple[Real, ...]:
        """The offsets of some nodes, shaped to broadcast."""
        return tuple(b.nodes[index] for b, index in zip(self.bases, box.indices(), strict=True))

    def block(self, field: Real) -> Block:
        return Block(self.modes, self.box, field)

    def zeros(self, *leading: int) -> Real:
        return np.zeros((*leading, *self.box.shape))

    def constant(self, value: float) -> Real:
        roots = (b.roots[index] for b, index in zip(self.bases, self.box.indices(), strict=True))
        return np.asarray(math.prod(roots, start=np.float64(value)))

    def generic(self) -> Real:
        weights = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])
        label = sum(weight * k for weight, k in zip(weights, self.box.indices(), strict=False))
        return np.cos(40 * (label + 0.3) ** 2)

    def inner(self, a: Real, b: Real) -> float:
        return float(self.sum(real_dot(a, b)))

    def make_real(self, field: Real) -> None:
        """Nodal values are real as they stand."""

    def values(self, function: Analytic, time: float) -> Real:
        """A function's values at this rank's nodes, without the weights."""
        with together(self.comm):
            return function(self.offsets(self.box), time) if self.box.size else self.zeros()

    def interpolant(self, function: Analytic, time: float) -> Real:
        field = self.constant(1.0)
        return np.multiply(field, self.values(function, time), out=field)

    def take(self, source: NodalSpace, field: Real) -> Real:
        """The projection of another space's field. It may share that one's memory."""
        block = source.block(field)
        for j in np.argsort(np.divide(self.modes, source.modes), kind="stable").tolist():
            if (count := self.modes[j]) != source.modes[j]:
                resize = functools.partial(source.bases[j].resized, axis=j, count=count)
                block = block.mapped(j, count, resize, self.comm)
        return block.moved(self.box, self.comm).data

    def adopt(self, source: Space, fields: Real) -> tuple[Real, list[float]]:
        assert isinstance(source, NodalSpace)
        rows, lost = self.zeros(len(fields)), [0.0] * len(fields)
        for index, field in enumerate(fields):
            rows[index] = self.take(source, field)
            if np.less(self.modes, source.modes).any():
                lost[index] = source.norm(source.take(self, rows[index]) - field)
        return rows, lost

    def misses(
        self, field: Real, exact: Callable[[NodalSpace], Real], margins: Sequence[int]
    ) -> Real:
        """By axis, a field's distance from what `exact` gives with more nodes along that axis."""
        errors = np.zeros(self.dim)
        for axis in np.flatnonzero(margins).tolist():
            finer = self.finer(axis, margins[axis])
            errors[axis] = MARGIN * finer.norm(exact(finer) - finer.take(self, field))
        return errors

    def ends(self) -> list[tuple[int, tuple[slice, ...]]]:
        """This rank's parts of the last layers of nodes at the open ends, each with its axis."""
        layers = (
            (j, self.box & self.box.along(j, n, n + 1))
            for j in self.domain.having(Open)
            for n in {0, self.modes[j] - 1}
        )
        return [(j, layer.slices(self.box)) for j, layer in layers if layer.size]

    def slope(self, field: Real, axis: int) -> Block:
        """Return a field's derivative along an axis, which the ranks may share out otherwise."""
        differentiate = functools.partial(self.bases[axis].differentiate, axis=axis)
        return self.block(field).mapped(axis, self.modes[axis], differentiate, self.comm)

    def gradient_norms(self, field: Real) -> Real:
        slopes = (self.slope(field, j).data for j in range(self.dim))
        return np.sqrt(self.sum([real_dot(slope, slope) for slope in slopes]))

    def spectra(self, fields: Real) -> list[Real]:
        spectra = [np.zeros(k + 1) for k in self.cutoff]
        if self.box.size:
            for field in fields:
                for j, line in enumerate(self.bases):
                    whole = self.transposes[j].forward(field) if j in self.transposes else field
                    spectra[j] += line.spectrum(whole, j).reshape(-1, len(spectra[j])).sum(axis=0)
        return [self.sum(spectrum) for spectrum in spectra]

    def at(self, field: Real, points: Real) -> Real:
        values, own = np.zeros(points.shape[1]), self.box.slices()
        if not field.size:
            return np.asarray(self.sum(values))
        chunk = max(_CHUNK // max(*self.modes, math.prod(field.shape[1:])), 1)
        for first in range(0, len(values), chunk):
            part = slice(first, first + chunk)
            lines = [
                line.at(x[part])[:, s] for line, x, s in zip(self.bases, points, own, strict=True)
            ]
            partial = lines[0] @ field.reshape(len(field), -1)
            for line in lines[1:]:
                partial = (line[:, None] @ partial.reshape(*line.shape, -1))[:, 0]
            values[part] = partial[:, 0]
        return np.asarray(self.sum(values))

    def on_plane(self, field: Real, lines: Sequence[Real]) -> Real:
        own = self.box.slices()
        for j in np.argsort([*map(len, lines)]).tolist():
            values = self.bases[j].at(lines[j])[:, own[j]]
            field = np.moveaxis(np.tensordot(values, field, (1, j)), 0, j)
        return np.asarray(self.sum(np.ascontiguousarray(field)))

    def save(self, fields: Real) -> tuple[Record, dict[str, Block]]:
        record = {"modes": self.modes, "lengths": self.domain.lengths}
        return record, {"": block_to_save(fields, self.modes, self.box.start)}


def _box_of(pencil: Any) -> IndexBox:
    return IndexBox.of_shape(pencil.subshape[1:], pencil.substart[1:])
