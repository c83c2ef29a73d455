"""A field's jumps, kinks and narrow features, found by bisection along lines. No MPI is needed.

Interval arithmetic sees all that a formula does along a line. A callable shows only in samples.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import nudge_for, reference
from parhalf.evaluation.program import PointField
from parhalf.evaluation.sets import Membership
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic, Field
from parhalf.sampling.envelope import scattered

NARROW = 1e-6  # Of an axis. Where samples on a narrower cell are still rough, it is singular.
_DEGREE = 12
_LINES = 8  # All over the window, and up to twice as many through a formula's features.
_FIRST_CELLS = 8
_MOST_CELLS = 1 << 15  # At one level. A field that needs more is noisy.
_SMOOTH = 1e-10  # Of a field's size: the top of its series on a cell that has no singularity.
_SEEN = 3e-3  # The same on an element, so that both degrees meet the feature.
_JUMP = 1e-5  # Of a field's size: the top of its series on the last cell about a jump.
_NEGLIGIBLE = 1e-10  # Of a field's size: a feature that no accuracy would notice.
_SLIGHT = 1e-8  # The same for its integral along an axis, if elements are not to be cut for it.
_TAME_CELLS = 8  # The most in an element, whose nodes then meet every feature.


@dataclass(frozen=True)
class Singularities:
    """Along one axis: their offsets, the line that met each, and whether the field jumps there."""

    places: Real
    lines: IntArray
    jumps: NDArray[np.bool_]


class Lines:
    """A field along lines in one direction, at some times.

    They cross a `window` [corner, axis], which is the box by default. A later `batch` has other
    lines, at other times, and four times as many as the one before. Within some `sets` the field
    does not count.
    """

    def __init__(
        self,
        field: Field,
        axis: int,
        times: Sequence[float],
        window: Real | None = None,
        batch: int = 0,
        sets: Membership | None = None,
    ) -> None:
        self._sets = sets
        self._field, self._j, self.axis = PointField.of(field), axis, field.domain.axes[axis]
        self.key, dim, lengths = field.key, field.domain.dim, np.array(field.lengths)
        plain = isinstance(field, Analytic) and not field.pointwise
        function = field.function if isinstance(field, Analytic) and plain else None
        self._formula = function if isinstance(function, Formula) else None
        low, high = (0 * lengths, lengths) if window is None else window
        self._low, self._high, self._size = float(low[axis]), float(high[axis]), 0.0
        self._lengths, far = lengths, bool((low < 0).any() or (high > lengths).any())
        found = features(field, times[0], times[-1], far) if dim > 1 or not field.steady else None
        self._singular_points = np.zeros((dim, 0))
        if found:
            self._singular_points = found.points[:, (1e-9 * lengths > found.widths.T).any(axis=1)]
        if batch:
            count = _LINES * 4**batch
            turns = scattered(2 * count, [1.0] * (dim + 1))[:, count:]
            self._through = np.c_[low] + turns[:-1] * np.c_[high - low]
            self._times = times[0] + turns[-1] * (times[-1] - times[0]) * (not field.steady)
        else:
            points = np.c_[low] + scattered(_LINES if dim > 1 else 1, high - low)
            moments = times[:1] if field.steady else times
            self._through = np.tile(points, len(moments))
            self._times = np.repeat(moments, points.shape[1])
            if found:
                within = (low <= found.points.T) & (high >= found.points.T)
                inside = np.flatnonzero(within.all(axis=1))
                inside = inside[:: len(inside) // (2 * _LINES) + 1]
                self._through = np.hstack([self._through, found.points[:, inside]])
                self._times = np.append(self._times, found.times[inside] + times[0] * field.steady)
        self.count = len(self._times)

    def singularities(self) -> Singularities:
        return self._bisection[0]

    def snap_to(self, edges: Real) -> None:
        """Move each singularity that lies next to one of those edges onto it."""
        places = self.singularities().places
        nearest = edges[np.abs(places[:, None] - edges).argmin(axis=1)]
        places[...] = np.where(np.abs(nearest - places) <= self.merged, nearest, places)

    def coarse(self, edges: Real) -> NDArray[np.bool_]:
        """Return which elements are too wide for their nodes to meet all that the field does."""
        singular, smooth = self._bisection
        elements, within = np.diff(edges), (edges[1:] > self._low) & (edges[:-1] < self._high)
        lines, cells = np.indices((self.count, len(elements)))[:, :, within].reshape(2, -1)
        tails = np.zeros((self.count, len(elements)))
        nudge = nudge_for(self.axis, np.abs(edges[[0, -1]]).max())
        tails[lines, cells] = self._tails(lines, edges[cells], edges[cells + 1], nudge)
        tails[lines, cells] *= self._outside(lines, edges[cells], edges[cells + 1]).all(axis=1)
        loose = ~np.isin(singular.places, edges)
        tails[singular.lines[loose], np.searchsorted(edges[1:-1], singular.places[loose])] = 0.0
        coarse = (tails.max(axis=0) > _SEEN) & (elements > 16 * NARROW * self.axis.length)
        for (places, lines, widths), always in ((smooth, False), (self._zones(loose), True)):
            holders = np.searchsorted(edges[1:-1], places)
            wide = elements[holders] > _TAME_CELLS * widths
            if wide.any() and not always:
                missed = self._missed(lines[wide].astype(int), places[wide], edges, holders[wide])
                wide[wide] = (
                    missed * np.maximum(widths[wide] / self.axis.length, _SLIGHT / _SEEN) > _SLIGHT
                )
            coarse[holders[wide]] = True
        return coarse

    def _missed(self, lines: IntArray, places: Real, edges: Real, holders: IntArray) -> Real:
        """Return the field's relative gap from its elements' polynomials, at some places."""
        element, low, widths = reference(_DEGREE), edges[holders], np.diff(edges)[holders]
        nodes = np.c_[low] + np.outer(widths, element.nodes.clip(1e-9, 1 - 1e-9))
        values = self._values(lines, np.c_[places, nodes])
        shapes = np.polynomial.legendre.legvander(2 * (places - low) / widths - 1, _DEGREE)
        gaps = values[:, 0] - np.sum(shapes * (values[:, 1:] @ element.analysis.T), axis=1)
        return np.abs(gaps) / (self._size or 1.0)

    def narrowest(self) -> float:
        """Return the width of the narrowest feature, or infinity if there is none."""
        singular, smooth = self._bisection
        zones = self._zones(np.ones(len(singular.places), bool))
        return float(np.append(smooth[2], zones[2]).min(initial=np.inf))

    def _zones(self, which: NDArray[np.bool_]) -> Real:
        """Return the middles, lines and half widths of the zones between some singularities.

        A line that grazes a wide zone has a short chord too. That zone goes on to one side only.
        """
        singular = self.singularities()
        order = np.flatnonzero(which)[np.lexsort((singular.places[which], singular.lines[which]))]
        places, pairs = singular.places[order], np.diff(singular.lines[order]) == 0
        lines, halves = singular.lines[order[1:]][pairs], np.diff(places)[pairs] / 2
        middles, thin = places[:-1][pairs] + halves, np.ones(len(lines), bool)
        if len(lines):
            inside, outside = self._values(lines, np.c_[middles, middles + 1.5 * halves]).T
            for k, length in enumerate(self._lengths):
                shift = np.outer(
                    np.eye(len(self._lengths))[k], 4 * halves * length / self.axis.length
                )
                sides = [self._values(lines, np.c_[middles], way)[:, 0] for way in (shift, -shift)]
                first, second = np.abs(sides - inside) < np.abs(sides - outside)
                thin &= first == second
        return np.array([middles, lines, halves])[:, thin]

    @functools.cached_property
    def _bisection(self) -> tuple[Singularities, Real]:
        """The singularities, and the middles, lines and widths of the tame cells on features."""
        length, extent = self.axis.length, self._high - self._low
        # Irregular edges, since a kink on an edge would not be seen.
        inner = self._low + scattered(_FIRST_CELLS, [extent])[0]
        edges = np.union1d([self._low, self._high], inner)
        lines, cells = np.indices((self.count, len(edges) - 1)).reshape(2, -1)
        low, high, singular, smooth = edges[cells], edges[cells + 1], [], [np.zeros((3, 0))]
        least = nudge_for(self.axis, np.abs(edges).max()) / 4
        hiding = np.zeros(len(low), bool)  # Whether the cell's parent could hide a feature.
        while 0 < len(low) <= _MOST_CELLS:
            tails, middle = self._tails(lines, low, high, 0.0), (low + high) / 2
            hides = self._roughness(lines, low, high) > _NEGLIGIBLE * self._size
            counts = self._outside(lines, low, high).any(axis=1)
            tails, hides, hiding = tails * counts, hides & counts, hiding & counts
            smooth.append(np.array([middle, lines, high - low])[:, hiding & ~hides])
            rough = (tails > _SMOOTH) | hides
            narrow = (tails > _SMOOTH) & (high - low < NARROW * length)
            if self._formula:  # A smooth feature may be that narrow too, but it ends up tame.
                narrow &= high - low < 1e-4 * NARROW * length
                narrow |= hides & (high - low < 1e-2 * NARROW * length)
            singular.append(np.array([middle, lines, tails])[:, narrow])
            rough &= high - low > least
            low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
            lines, hiding = np.tile(lines[rough], 2), np.tile(hides[rough], 2)
        # Enclosures that stay loose on very many cells still show where the feature is.
        left = np.array([(low + high) / 2, lines, high - low])[:, hiding]
        smooth.append(left[:, :: left.shape[1] // 256 + 1])
        places, lines, tails = np.hstack(singular[::-1])
        found = _distinct(places, lines, tails, self.merged)
        places, lines, widths = np.hstack(smooth)
        apart = np.ones(len(places), bool)  # The cells beside a singularity shrink toward it.
        for place, line in zip(found.places, found.lines, strict=True):
            apart &= (lines != line) | (np.abs(places - place) > 4 * widths + self.merged)
        centres = self._through[:, lines.astype(int)]
        centres[self._j] = places
        for point in self._singular_points.T:  # So they do on a line that nearly meets one.
            distances = np.abs((centres.T - point) / self._lengths).max(axis=1)
            apart &= distances > 8 * widths / self.axis.length
        return found, np.array([places, lines, widths])[:, apart]

    @property
    def merged(self) -> float:
        """The distance within which two singularities count as one."""
        return 4 * NARROW * self.axis.length * (1e-2 if self._formula else 1.0)

    def _outside(self, lines: IntArray, low: Real, high: Real) -> NDArray[np.bool_]:
        """Return which of some points on each cell lie outside the sets."""
        if self._sets is None:
            return np.ones((len(low), 1), bool)
        points = [*self._through[:, lines, None]]
        points[self._j] = np.linspace(low, high, _DEGREE, axis=1)
        return self._sets.outside(points)

    def _roughness(self, lines: IntArray, low: Real, high: Real) -> Real:
        if self._formula is None:
            return np.zeros(len(low))
        cell = [Interval(x, x) for x in (*self._through[:, lines], self._times[lines])]
        cell[self._j] = Interval(low, high)
        return np.broadcast_to(enclose(self._formula, *cell).rough, low.shape)

    def _tails(self, lines: IntArray, low: Real, high: Real, nudge: float) -> Real:
        element = reference(_DEGREE)
        values = self._values(
            lines, np.c_[low + nudge] + np.outer(high - low - 2 * nudge, element.nodes)
        )
        if not self._size:  # The median, since a field may have a pole at an end.
            typical = float(np.median(np.abs(values), axis=1).max(initial=0.0))
            self._size = max(typical, 1e-3 * float(np.abs(values[:, 1:-1]).max(initial=0.0)))
        sizes = np.maximum(np.abs(values).max(axis=1), self._size or 1.0)
        return np.abs(values @ element.analysis[-2:].T).max(axis=1) / sizes

    def _values(self, lines: IntArray, x: Real, shift: Real | float = 0.0) -> Real:
        values, times, through = (
            np.empty_like(x),
            self._times[lines],
            self._through[:, lines] + shift,
        )
        if self.axis.periodic:  # Its far end belongs to the next period.
            x = np.minimum(x, self.axis.length - nudge_for(self.axis))
        moments = np.unique(times)
        if self._formula and len(moments) > 4 * _LINES:
            points = [*through[:, :, None]]
            points[self._j] = x
            with np.errstate(all="ignore"):
                values[...] = self._formula(*points, times[:, None])
        else:
            for time in moments.tolist():
                points = [*through[:, times == time, None]]
                points[self._j] = x[times == time]
                values[times == time] = self._field.on_grid(points, time)
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _distinct(places: Real, lines: Real, tails: Real, merged: float) -> Singularities:
    """Return one singularity for each cluster of cells, of which the narrowest come first."""
    kept: list[int] = []
    remaining = np.arange(len(places))
    while len(remaining):
        kept.append(first := remaining[0])
        near = np.abs(places[remaining] - places[first]) < merged
        remaining = remaining[~(near & (lines[remaining] == lines[first]))]
    return Singularities(places[kept], lines[kept].astype(int), tails[kept] > _JUMP)


def lines_of(
    field: Field,
    times: Sequence[float],
    window: Real | None = None,
    batch: int = 0,
    sets: Membership | None = None,
) -> dict[int, Lines]:
    """Return the lines for each axis along which a field may vary."""
    axes = range(field.domain.dim)
    varying = [j for j in axes if not isinstance(field, Analytic) or field.varies_along(j)]
    return {j: Lines(field, j, times, window, batch, sets) for j in varying}


def is_rough(fields: Sequence[Field], time: float) -> bool:
    """Return whether any has a jump or a kink."""
    lines = (each for field in fields for each in lines_of(field, [time]).values())
    return any(len(each.singularities().places) for each in lines)
