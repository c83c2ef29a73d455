"""A basis on the ranks: what an integrator needs of one, and what growth needs besides."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.io.results.checkpoint import Checkpoint

Cutoff = tuple[int, ...]  # Half of the modes along each axis, rounded down.
Record = dict[str, Any]  # What a checkpoint holds as JSON.
Signs = Sequence[float] | None  # Of a stack's squares. None stands for its first field itself.
T = TypeVar("T")


class Space(abc.ABC):
    """Finitely many orthogonal functions, shared among the ranks. Every method is collective.

    A field is this rank's array of coefficients, and `fields` is a stack of them. `modes` is the
    space's extent along each axis, and `stored` counts one field's coefficients over all ranks.
    """

    comm: Intracomm
    dim: int
    volume: float
    modes: tuple[int, ...]
    cutoff: Cutoff
    stored: int

    @abc.abstractmethod
    def zeros(self, *leading: int) -> Coefficients: ...

    @abc.abstractmethod
    def inner(self, a: Coefficients, b: Coefficients) -> float:
        """Return the integral of a times b."""

    @abc.abstractmethod
    def make_real(self, field: Coefficients) -> None:
        """Undo, in place, what round-off has done to a real field's symmetry."""

    @abc.abstractmethod
    def gradient_norms(self, field: Coefficients) -> Real:
        """Return the L2 norm of the derivative along each axis."""

    @abc.abstractmethod
    def adopt(self, source: Space, fields: Coefficients) -> tuple[Coefficients, list[float]]:
        """Return another space's fields projected on this one, and the norm that each loses."""

    @abc.abstractmethod
    def at(self, field: Coefficients, points: Real) -> Real:
        """Return a field's values at offsets, which are given as an array (axis, point)."""

    def on_plane(self, field: Coefficients, lines: Sequence[Real]) -> Real:
        """Return the same on a product of offsets, which has only one along some axis."""
        points = np.array(np.meshgrid(*lines, indexing="ij"))
        return self.at(field, points.reshape(len(lines), -1)).reshape(points.shape[1:])

    @abc.abstractmethod
    def save(self, fields: Coefficients) -> tuple[Record, dict[str, Block]]:
        """Return what describes the space, and arrays by suffix. The fields have the empty one."""

    @abc.abstractmethod
    def constant(self, value: float) -> Coefficients: ...

    def integral(self, field: Coefficients) -> float:
        return self.inner(field, self.constant(1.0))

    def norm(self, field: Coefficients) -> float:
        return math.sqrt(max(self.inner(field, field), 0.0))

    def sum(self, local: Any) -> Any:
        """Return the sum over the ranks of a number or an array."""
        from mpi4py import MPI

        total = np.array(local, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[()]


class Grid(Space):
    """A space that is a whole box of modes or nodes. It can be resized, axis by axis."""

    @abc.abstractmethod
    def with_cutoff(self, cutoff: Sequence[int]) -> Grid: ...

    @abc.abstractmethod
    def spectra(self, fields: Coefficients) -> list[Real]:
        """Return, for each axis, the energy in each step from 0 to its cutoff."""

    @abc.abstractmethod
    def generic(self) -> Coefficients:
        """Return a field with no symmetry, the same on any number of ranks."""


def block_to_save(fields: Coefficients, shape: Sequence[int], start: Sequence[int]) -> Block:
    """Return this rank's part of a stack of fields of that shape, given where the part starts."""
    return Block((len(fields), *shape), IndexBox.of_shape(fields.shape, (0, *start)), fields)


def read_fields(
    checkpoint: Checkpoint, name: str, box: IndexBox, dtype: type, comm: Intracomm
) -> Coefficients:
    """Return this rank's box of each field in a checkpoint. Collective."""
    count = len(checkpoint.record[name]["time_errors"])
    fields: Coefficients = np.zeros((count, *box.shape), dtype)
    with together(comm):
        if fields.size:
            checkpoint.read_into(fields, name, (slice(None), *box.slices()))
    return fields


def resized(modes: Sequence[int], cutoff: Sequence[int]) -> tuple[int, ...]:
    """Return the counts for a cutoff. An axis that keeps its cutoff may keep an even count."""
    return tuple(n if n // 2 == k else 2 * int(k) + 1 for n, k in zip(modes, cutoff, strict=True))


def expect(kind: Callable[..., T], value: object) -> T:
    """Return a value as its own type. Each kind of space is only ever handed its own objects."""
    assert isinstance(kind, type) and isinstance(value, kind), f"{value!r} is no {kind.__name__}"
    return cast(T, value)
