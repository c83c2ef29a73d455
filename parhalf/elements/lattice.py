"""Functions of a density at the output points, or their integrals. They are zero in the sets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from parhalf.arrays import IntArray, Real, along
from parhalf.elements.line import Line, gauss
from parhalf.elements.mesh import Grid, Points
from parhalf.elements.sets.quadrature import held_part
from parhalf.problem.domain import Kept
from parhalf.problem.sphere import Spherical

Components = Callable[[Points], Sequence[Real]]

_AT_ONCE = 1 << 21  # Points.


class _Pieces(NamedTuple):
    """Intervals of an axis, or points if they have no length, each within one element.

    Each adds to one of `size` `targets`, with a `factor` on its integral.
    """

    low: Real
    high: Real
    targets: IntArray
    factors: Real
    size: int

    @property
    def extend(self) -> bool:
        return self.low is not self.high


def integrated(
    grid: Grid, function: Components, kept: Kept, points: Sequence[int], cells: bool, degree: int
) -> Real:
    """Return a function's components [component, kept axes] as a marginal would have them.

    The rules suit polynomials of that `degree`.
    """
    averaged = isinstance(grid.domain, Spherical)
    pieces = [
        _kept(line, points[j], cells) if j in kept else _dropped(line, averaged)
        for j, line in enumerate(grid.lines)
    ]
    pairs = [*zip(grid.lines, pieces, strict=True)]
    elements = [line.element_of((own.low + own.high) / 2) for line, own in pairs]
    total = _on_whole_elements(grid, function, pieces, elements, degree // 2 + 1)
    if cut := grid.cut:
        chosen = np.nonzero(~cut.whole[np.ix_(*elements)])
        low, high, targets, factors = (
            np.array([getattr(own, name)[n] for own, n in zip(pieces, chosen, strict=True)])
            for name in ("low", "high", "targets", "factors")
        )
        axes = [j for j, own in enumerate(pieces) if own.extend]
        rule = held_part(cut.shape, low, high, axes, degree, cut.tolerance)
        weights = rule.weights * factors.prod(axis=0)[rule.boxes]
        weights *= math.prod(grid.lines[j].measure(rule.points[j]) for j in axes)
        for own, values in zip(total, function(rule.points), strict=True):
            np.add.at(own, tuple(targets[:, rule.boxes]), weights * values)
    return total.reshape(len(total), *(points[j] for j in kept))


def _on_whole_elements(
    grid: Grid,
    function: Components,
    pieces: Sequence[_Pieces],
    elements: list[IntArray],
    count: int,
) -> Real:
    places, owners, sums = [], [], []
    for line, own, holders in zip(grid.lines, pieces, elements, strict=True):
        nodes, weights = gauss(count if own.extend else 1)
        x = np.c_[own.low] + np.outer(own.high - own.low, nodes)
        sizes = np.outer(own.high - own.low, weights) * line.measure(x) if own.extend else 1 + 0 * x
        entries = (np.c_[own.factors] * sizes).ravel()
        indices = own.targets.repeat(len(nodes)), np.arange(x.size)
        sums.append(csr_array((entries, indices), (own.size, x.size)))
        places.append(x.ravel())
        owners.append(holders.repeat(len(nodes)))
    total, step = np.zeros(()), max(_AT_ONCE // math.prod(map(len, places[1:])), 1)
    for start in range(0, len(places[0]), step):
        slab = slice(start, start + step)
        values = np.array(function(np.ix_(places[0][slab], *places[1:])))
        if grid.cut:
            values = np.where(grid.cut.whole[np.ix_(owners[0][slab], *owners[1:])], values, 0.0)
        for j, matrix in reversed([*enumerate([sums[0][:, slab], *sums[1:]])]):
            values = along(matrix, values, j + 1)
        total = total + values
    return np.ascontiguousarray(total)


def _kept(line: Line, count: int, cells: bool) -> _Pieces:
    axis, x = line.axis, line.axis.lattice(count)
    if not cells:
        return _Pieces(x, x, np.arange(count), np.ones(count), count)
    spacing = axis.length / axis.cells(count)
    edges = np.union1d(line.edges, x + spacing / 2)
    edges = np.unique(np.append(edges, 0.0).clip(0, axis.length))
    low, high = edges[:-1], edges[1:]
    targets = np.round((low + high) / 2 / spacing).astype(int) % count
    return _Pieces(
        low, high, targets, 1 / np.bincount(targets, _sizes(line, edges))[targets], count
    )


def _dropped(line: Line, averaged: bool) -> _Pieces:
    factor = 1 / line.masses.sum() if averaged else 1.0
    targets = np.zeros(line.count, int)
    return _Pieces(line.edges[:-1], line.edges[1:], targets, np.full(line.count, factor), 1)


def _sizes(line: Line, edges: Real) -> Real:
    nodes, weights = gauss(line.degree)
    x = np.c_[edges[:-1]] + np.outer(np.diff(edges), nodes)
    return np.asarray(np.diff(edges) * (line.measure(x) @ weights))
