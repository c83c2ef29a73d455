"""The first mesh: with an edge on each jump and kink of a coefficient, and about each spike.

They are found by bisection along some lines through the box. No MPI is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import nudge_for, reference
from parhalf.elements.mesh import Mesh
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.fields import PointField

_DEGREE = 12
_LINES = 8  # All over the box, and up to twice as many through a formula's features.
_FIRST_CELLS = 8
_MOST_CELLS = 4096  # At one level. A field that needs more is noisy.
_SMOOTH = 1e-10  # Of a field's size: the top of its series on a cell that has no singularity.
_SEEN = 3e-3  # The same on an element, so that both degrees meet the feature.
_NARROW = 1e-6  # Of an axis. A cell that is narrower, and still rough, holds a singularity.
_JUMP = 1e-5  # Of a field's size: the top of its series on the last cell about a jump.


@dataclass(frozen=True)
class Singularities:
    """Along one axis: their offsets, the line that met each, and whether the field jumps there."""

    places: Real
    lines: IntArray
    jumps: Real


class Lines:
    """A field along lines in one direction, at some times."""

    def __init__(self, field: Field, axis: int, times: Sequence[float]) -> None:
        self._field, self._j, self.axis = PointField.of(field), axis, field.domain.axes[axis]
        seeds = np.zeros((field.domain.dim, 0))
        if isinstance(field, Analytic):
            seeds = feature_points(field, times[0], times[-1])
        self._seeds = np.unique(seeds[axis])
        through = [
            scattered(_LINES, field.lengths),
            seeds[:, :: seeds.shape[1] // (2 * _LINES) + 1],
        ]
        self._through = np.hstack(through)[:, : None if field.domain.dim > 1 else 1]
        self._times = times[:1] if field.steady else times
        self.count, self._size = self._through.shape[1] * len(self._times), 0.0

    def singularities(self) -> Singularities:
        length = self.axis.length
        # Irregular edges, since a kink on an edge would not be seen.
        edges = np.union1d([0.0, length, *self._seeds], scattered(_FIRST_CELLS, [length])[0])
        lines, cells = np.indices((self.count, len(edges) - 1)).reshape(2, -1)
        low, high, found = edges[cells], edges[cells + 1], []
        while len(low):
            tails = self._tails(lines, low, high, 0.0)
            rough, middle = tails > _SMOOTH, (low + high) / 2
            narrow = rough & (high - low < _NARROW * length)
            found.append(np.array([middle, lines, tails])[:, narrow])
            rough &= high - low > nudge_for(self.axis) / 4
            low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
            lines = np.tile(lines[rough], 2)
            if len(low) > _MOST_CELLS:
                break
        places, lines, tails = np.hstack(found[::-1])  # The narrowest cells come first.
        kept: list[int] = []
        remaining = np.arange(len(places))
        while len(remaining):
            kept.append(first := remaining[0])
            near = np.abs(places[remaining] - places[first]) < 4 * _NARROW * length
            remaining = remaining[~(near & (lines[remaining] == lines[first]))]
        return Singularities(places[kept], lines[kept].astype(int), tails[kept] > _JUMP)

    def resolving(self, edges: Real, singular: Singularities) -> Real:
        """Return those edges and more, until the field is smooth between its singularities."""
        while len(edges) < _MOST_CELLS // 16:
            lines, cells = np.indices((self.count, len(edges) - 1)).reshape(2, -1)
            tails = self._tails(lines, edges[cells], edges[cells + 1], nudge_for(self.axis))
            tails = tails.reshape(self.count, -1)
            if len(self._seeds):
                tails = np.maximum(tails, self._missed(edges))
            within = ~np.isin(singular.places, edges)
            holders = np.searchsorted(edges[1:-1], singular.places[within])
            tails[singular.lines[within], holders] = 0.0
            rough = (tails.max(axis=0) > _SEEN) & (np.diff(edges) > 16 * _NARROW * self.axis.length)
            if not rough.any():
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
        return edges

    def _missed(self, edges: Real) -> Real:
        """Return how far the field at a seed lies outside the range at its element's nodes."""
        lines, seeds = np.indices((self.count, len(self._seeds))).reshape(2, -1)
        x = self._seeds[seeds]
        cells = np.searchsorted(edges[1:-1], x)
        nodes = edges[cells, None] + np.outer(np.diff(edges)[cells], reference(_DEGREE).nodes)
        values = self._values(lines, np.c_[x, nodes])
        beyond = np.abs(values[:, 0] - values[:, 1:].mean(axis=1)) - np.ptp(values[:, 1:], axis=1)
        missed = np.zeros((self.count, len(edges) - 1))
        np.maximum.at(missed, (lines, cells), beyond / (self._size or 1.0))
        return missed

    def _tails(self, lines: IntArray, low: Real, high: Real, nudge: float) -> Real:
        element = reference(_DEGREE)
        values = self._values(
            lines, np.c_[low + nudge] + np.outer(high - low - 2 * nudge, element.nodes)
        )
        # The median, since a field may have a pole at an end.
        typical = float(np.median(np.abs(values), axis=1).max())
        self._size = self._size or typical or float(np.abs(values).max())
        sizes = np.maximum(np.abs(values).max(axis=1), self._size or 1.0)
        return np.abs(values @ element.analysis[-2:].T).max(axis=1) / sizes

    def _values(self, lines: IntArray, x: Real) -> Real:
        values, (moments, through) = np.empty_like(x), np.divmod(lines, self._through.shape[1])
        if self.axis.periodic:  # Its far end belongs to the next period.
            x = np.minimum(x, self.axis.length - nudge_for(self.axis))
        for moment, time in enumerate(self._times):
            now = moments == moment
            points = [*self._through[:, through[now], None]]
            points[self._j] = x[now]
            values[now] = self._field.on_grid(points, time)
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def lines_of(field: Field, times: Sequence[float]) -> dict[int, Lines]:
    """Return them for each axis along which a field may vary."""
    axes = range(field.domain.dim)
    varying = [j for j in axes if not isinstance(field, Analytic) or field.varies_along(j)]
    return {j: Lines(field, j, times) for j in varying}


def is_rough(fields: Sequence[Field], time: float) -> bool:
    """Return whether any has a jump or a kink."""
    lines = (each for field in fields for each in lines_of(field, [time]).values())
    return any(len(each.singularities().places) for each in lines)


def first_mesh(problem: Problem, times: Sequence[float], counts: Sequence[int]) -> Mesh:
    """Return a mesh with at least that many elements along each axis."""
    domain, found = problem.domain, list[tuple[int, Lines, Singularities]]()
    for field in problem.coefficients:
        if isinstance(field, Analytic):  # A file's interpolant is as smooth as its samples allow.
            found += [(j, one, one.singularities()) for j, one in lines_of(field, times).items()]
    partitions, pinned = [], []
    for j, (axis, count) in enumerate(zip(domain.axes, counts, strict=True)):
        own = [(lines, singular) for k, lines, singular in found if k == j]
        edges, near = np.array([0.0, axis.length]), 4 * _NARROW * axis.length
        for lines, singular in own:
            for n, place in enumerate(singular.places):
                # One that a single line meets lies on a curve or moves, and no edge can follow it.
                shared = np.sum(np.abs(singular.places - place) < near) >= min(lines.count, 2)
                gaps = np.abs(edges - place)
                if gaps.min() <= near:
                    singular.places[n] = edges[gaps.argmin()]
                elif shared:
                    edges = np.union1d(edges, [place])
        pinned.append(edges)
        places = np.append(0, np.cumsum(np.ceil(count * np.diff(edges) / axis.length - 1e-9)))
        edges = np.interp(np.arange(places[-1] + 1), places, edges)
        for lines, singular in own:
            edges = lines.resolving(edges, singular)
        partitions.append(edges)
    return Mesh(domain, tuple(partitions), tuple(pinned))
