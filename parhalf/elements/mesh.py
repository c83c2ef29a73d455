"""A product of partitions of the axes, and the polynomials of one degree on it."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real, along
from parhalf.elements.line import Line, nudge_for
from parhalf.elements.sets.cut import Cut
from parhalf.problem.domain import Domain
from parhalf.problem.sets import CutOut

Points = (
    Real | tuple[Real, ...]
)  # Scattered as (axis, point), or a product with a line for each axis.

_GROWTH = 0.25  # Of an axis: the width of the first element that is added at an open end.
_GRADED = np.array([0.04, 0.2])  # Of an end's element: the edges that close in on a singularity.


@dataclass(frozen=True, eq=False)
class Mesh:
    """`edges` are offsets along each axis. They may lie beyond an open end.

    Those that are `pinned` lie on a singularity of a coefficient. The sets that are `cut_out` may
    pass through the elements.
    """

    domain: Domain
    edges: tuple[Real, ...]
    pinned: tuple[Real, ...]
    cut_out: tuple[CutOut, ...] = ()

    @property
    def open_accounts(self) -> NDArray[np.bool_]:
        """Whether each account [axis, end] is an open end's. Each set has a further row."""
        return np.vstack([self.domain.open_ends, np.zeros((len(self.cut_out), 2), bool)])

    def shape(self, degree: int) -> tuple[int, ...]:
        """Return the nodes along each axis."""
        pairs = zip(self.domain.axes, self.edges, strict=True)
        return tuple((len(edges) - 1) * degree + (not axis.periodic) for axis, edges in pairs)

    def grid(self, degree: int) -> Grid:
        if degree not in self._grids:
            self._grids[degree] = Grid(self, degree)
        return self._grids[degree]

    @functools.cached_property
    def _grids(self) -> dict[int, Grid]:
        return {}

    def divided(self, pieces: Sequence[Real], nested: bool) -> Mesh:
        """Return the mesh with each element cut into about that many, as far as rounding allows.

        Unless the result must be `nested` in this mesh, neighbours pool their fractions.
        """
        divided = []
        for axis, edges, pinned, counts in zip(
            self.domain.axes, self.edges, self.pinned, pieces, strict=True
        ):
            counts = np.where(np.diff(edges) > 1e3 * nudge_for(axis), counts, 1.0)
            stays = np.ones(len(edges), bool)
            if not nested:
                stays[1:-1] = (counts[:-1] == 1) | (counts[1:] == 1) | np.isin(edges[1:-1], pinned)
            places = np.append(0.0, np.cumsum(counts))
            runs = [
                np.linspace(low, high, math.ceil(high - low - 1e-6), endpoint=False)
                for low, high in itertools.pairwise(places[stays])
            ]
            divided.append(np.interp(np.concatenate([*runs, places[-1:]]), places, edges))
        return replace(self, edges=tuple(divided))

    def extended(self, axis: int, side: int, width: float = 0.0) -> Mesh:
        edges = self.edges[axis]
        width = width or (_GROWTH + self.reach(axis, side)) * self.domain.lengths[axis]
        return self._with(axis, [edges[-1] + width if side else edges[0] - width])

    def graded(self, axis: int, side: int) -> Mesh:
        """Return the mesh with ever smaller elements toward an end, as far as rounding allows."""
        end, inner = self.edges[axis][[-1, -2] if side else [0, 1]]
        if abs(inner - end) < 1e5 * nudge_for(self.domain.axes[axis]):
            return self
        return self._with(axis, end + _GRADED * (inner - end))

    def closing_in(self, axis: int, place: float, width: float) -> Mesh:
        """Return the mesh graded toward an edge at that place, down to elements of that width."""
        edges, least = self.edges[axis], 1e5 * nudge_for(self.domain.axes[axis])
        while (n := self._edge_at(axis, edges, place)) is not None:
            sides = edges[max(n - 1, 0) : n + 2] - edges[n]
            if not (wide := sides[np.abs(sides) > max(width, least)]).size:
                break
            edges = np.union1d(edges, edges[n] + np.outer(_GRADED, wide))
        return self._with(axis, edges)

    def width_at(self, axis: int, place: float) -> float:
        """Return the largest of the elements that touch a place. Past the mesh it is zero."""
        edges = self.edges[axis]
        if (n := self._edge_at(axis, edges, place)) is not None:
            return float(np.diff(edges)[max(n - 1, 0) : n + 1].max())
        return float(np.diff(edges)[(edges[:-1] < place) & (place < edges[1:])].max(initial=0.0))

    def _edge_at(self, axis: int, edges: Real, place: float) -> int | None:
        n = int(np.abs(edges - place).argmin())
        return n if abs(edges[n] - place) < 1e3 * nudge_for(self.domain.axes[axis]) else None

    def toward(self, point: Sequence[float]) -> Mesh:
        """Return the mesh with ever smaller elements toward a point that lies on its edges."""
        edges = []
        for own, x in zip(self.edges, point, strict=True):
            n = np.abs(own - x).argmin()
            neighbours = own[max(n - 1, 0) : n + 2]
            edges.append(np.union1d(own, own[n] + np.outer(_GRADED, neighbours - own[n])))
        return replace(self, edges=tuple(edges))

    def about(self, points: Real, widths: Real) -> Mesh:
        """Return a mesh with no element over those `widths` near some points (axis, point)."""
        partitions = []
        for edges, places, most in zip(self.edges, points, widths, strict=True):
            places, most = np.add.outer([-0.5, 0, 0.5], places / most) * most, np.tile(most, (3, 1))
            holders = np.searchsorted(edges[1:-1], places)
            while (
                cut := holders[np.diff(edges)[holders] > np.maximum(most, 1e-9 * np.ptp(edges))]
            ).size:
                edges = np.union1d(edges, (edges[cut] + edges[cut + 1]) / 2)
                holders = np.searchsorted(edges[1:-1], places)
            partitions.append(edges)
        return replace(self, edges=tuple(partitions))

    def halved(self) -> Mesh:
        """Return the mesh without the outer half of what lies far past its open ends."""
        edges = []
        for length, own in zip(self.domain.lengths, self.edges, strict=True):
            outer = (own < min(0.6 * own[0], -8 * length)) | (own > max(0.6 * own[-1], 9 * length))
            edges.append(own[~outer])
        return replace(self, edges=tuple(edges))

    def reach(self, axis: int, side: int) -> float:
        """Return how far an end lies beyond the box, in lengths."""
        length, edges = self.domain.lengths[axis], self.edges[axis]
        return float(edges[-1] / length - 1 if side else -edges[0] / length)

    @property
    def farthest(self) -> float:
        """The largest `reach` of any end."""
        return max(self.reach(j, side) for j in range(self.domain.dim) for side in (0, 1))

    def _with(self, axis: int, further: Real | list[float]) -> Mesh:
        edges = np.union1d(self.edges[axis], further)
        return replace(self, edges=(*self.edges[:axis], edges, *self.edges[axis + 1 :]))


class Grid:
    """A density is its values at the nodes, as an array of `shape`.

    The mass matrix is diagonal, but for the elements that a set's edge crosses.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.domain, self.degree = mesh, mesh.domain, degree
        *others, last = zip(mesh.domain.axes, mesh.edges, strict=True)
        self.lines = [Line(*pair, degree, np.ones_like) for pair in others]
        self.lines.append(Line(*last, degree, lambda x: mesh.domain.measure([x, x]) + 0 * x))
        self.shape = mesh.shape(degree)
        self.size = math.prod(self.shape)

    @property
    def points(self) -> tuple[Real, ...]:
        """The nodes' offsets along each axis, which broadcast to `shape`."""
        return np.ix_(*(line.points for line in self.lines))

    @functools.cached_property
    def masses(self) -> Real:
        return np.asarray(math.prod(np.ix_(*(line.masses for line in self.lines))))

    @functools.cached_property
    def cut(self) -> Cut | None:
        return Cut(self.domain, self.lines, self.mesh.cut_out) if self.mesh.cut_out else None

    @property
    def volumes(self) -> Real:
        """The integral of each node's function, outside any sets."""
        return self.cut.volumes if self.cut else self.masses.ravel()

    @functools.cached_property
    def visible(self) -> Real:
        """1 for each node that holds a true value, and 0 for one within a set."""
        return self.cut.visible * 1.0 if self.cut else np.ones(self.size)

    def lumped(self, values: Real) -> Real:
        """Return the values whose integrals over the whole mesh are those outside the sets."""
        return (
            (self.cut.mass @ (values.ravel() * self.cut.unknown)).reshape(self.shape) / self.masses
            if self.cut
            else values
        )

    def integral(self, values: Real) -> float:
        return float(np.vdot(self.masses, values))

    def by_element(self, values: Real, axis: int = -1, index: IntArray | None = None) -> Real:
        """Return the largest size in each element, of values whose last axes are the grid's.

        Along one `axis`, an `index` [element, entry] may stand in for the elements' nodes.
        """
        first, values = values.ndim - len(self.lines), np.abs(values)
        for j, line in enumerate(self.lines):
            own = index if j == axis and index is not None else line.index
            values = values.take(own, first + j).max(axis=first + j + 1)
        return values

    def sums_by_element(self, values: Real) -> Real:
        """Return the total of each element's nodes. One on an edge counts for the next element."""
        for j, line in enumerate(self.lines):
            values = np.add.reduceat(values, line.index[:, 0], j)
        return values

    def adopted(self, other: Grid, values: Real) -> Real:
        """Return another grid's density at these nodes. It is exact if that grid is coarser."""
        if other.mesh is self.mesh and other.degree == self.degree:
            return values
        return other.sampled(values, tuple(line.points for line in self.lines))

    def sampled(self, values: Real, points: Points, slope: int | None = None) -> Real:
        """Return a density, or its `slope` along an axis, at scattered points or on a product."""
        if isinstance(points, np.ndarray):
            return self.at(values, points, slope)
        for j, (line, x) in enumerate(zip(self.lines, points, strict=True)):
            values = along(line.at(x.ravel(), j == slope), values, j)
        return np.ascontiguousarray(values)

    def at(self, values: Real, points: Real, slope: int | None = None) -> Real:
        """Return a density, or its `slope` along an axis, at scattered offsets (axis, point)."""
        found, nodes = np.empty(points.shape[1]), self.degree + 1
        stride = max((1 << 20) // nodes**self.domain.dim, 1)
        for first in range(0, len(found), stride):
            part = points[:, first : first + stride]
            rows = [line.at(part[j], j == slope) for j, line in enumerate(self.lines)]
            local = values[self.spread([row.indices.reshape(-1, nodes) for row in rows])]
            for row in rows:
                local = np.einsum("pn,pn...->p...", row.data.reshape(-1, nodes), local)
            found[first : first + stride] = local
        return found

    @staticmethod
    def spread(rows: Sequence[NDArray[Any]]) -> tuple[Any, ...]:
        """Return an array [item, node] for each axis, shaped to broadcast as [item, nodes...]."""
        others = range(1, len(rows) + 1)
        return tuple(
            np.expand_dims(row, [k for k in others if k != j])
            for j, row in zip(others, rows, strict=True)
        )


def face(axis: int, side: int) -> tuple[slice, ...]:
    """Return the index of the values at one end of an axis."""
    return (*[slice(None)] * axis, slice(-1, None) if side else slice(1))
