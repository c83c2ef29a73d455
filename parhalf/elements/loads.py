"""The integral of a field against each function of a grid's basis, however rough the field is.

Each element is bisected, along the axis on which the field is roughest, until what is left
unresolved carries no weight.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real, along
from parhalf.elements.line import nudge_for, reference
from parhalf.elements.mesh import Grid
from parhalf.elements.sets.cut import loads_of
from parhalf.elements.sets.quadrature import quadrature
from parhalf.errors import InputError
from parhalf.evaluation.program import PointField
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.ends import Open
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic, Field
from parhalf.sampling.spikes import spikes_of

Weight = Callable[[tuple[Real, ...]], Real]  # A function of offsets that broadcast.

_FAR = 1e3  # An element's weight in the variance, from which its loads need more care.
_FAINT = 1e-4  # Of a field's integral: a load whose digits the whole's tolerance does not keep.
_AT_ONCE = 1 << 20  # Samples.
_BUDGET = 1 << 25  # Samples in all, besides those of the elements themselves.
_ON_A_LINE = 1 << 15  # The same in cells, for one dimension.
_UNBOUNDED = 1024  # The most cells at a time whose enclosures have overflowed.
_UNSEEN = 8.0  # A formula's rough range over that of its samples, from which they miss something.
_SPIKES = 4.0  # A cell's width, in those of a spike, from which its samples may pass over that.
_LEVELS = 52  # Of bisection along each axis.
# What lies within rounding of a pole, over what the last cells show. It suffices for 1 / x ln^2 x.
_AT_A_POLE = 20.0


@dataclass(frozen=True)
class Loads:
    """`size` is the integral of the field's absolute value, and `signed` says if it is negative.

    `uncertainty` is the share of the size that the quadrature may have missed, for want of samples.
    """

    values: Real
    size: float
    signed: bool
    uncertainty: float = 0.0


@dataclass(frozen=True)
class _Cells:
    """Each array is [axis, cell]."""

    elements: IntArray
    low: Real
    widths: Real

    def __len__(self) -> int:
        return self.low.shape[1]

    def __getitem__(self, which: slice | IntArray | NDArray[np.bool_]) -> _Cells:
        return _Cells(self.elements[:, which], self.low[:, which], self.widths[:, which])

    def halved(self, axes: IntArray) -> _Cells:
        shift = self.widths / 2 * (np.c_[: len(self.low)] == axes)
        low = np.hstack([self.low, self.low + shift])
        return _Cells(np.tile(self.elements, 2), low, np.tile(self.widths - shift, 2))


class Integrand:
    """A field at one time. Beyond an open end it counts only if it is a formula or a callable."""

    def __init__(self, field: Field, time: float) -> None:
        self.field, self._values, self.time = field, PointField.of(field), time
        function = field.function if isinstance(field, Analytic) else None
        self._formula = function if isinstance(function, Formula) else None

    def at(self, points: tuple[Real, ...]) -> Real:
        values, inside = self._values.on_grid(points, self.time), np.ones((), bool)
        for axis, x in zip(self.field.domain.axes, points, strict=True):
            if Open in axis.ends:
                inside = inside & (x >= 0) & (x <= axis.length)
        known = np.isfinite(values)
        if not known.all() and (inside & ~known).any():  # A sample may have hit a pole.
            values = np.where(known, values, self._values.on_grid(self._beside(points), self.time))
            known = np.isfinite(values)
        if not known.all() and (inside & ~known).any():
            if isinstance(self.field, Analytic):
                self.field(points, self.time)  # Its message names the place.
            raise InputError(f"{self.field.key}: it has no finite value in some of the box.")
        return np.where(known if isinstance(self.field, Analytic) else inside, values, 0.0)

    def _beside(self, points: tuple[Real, ...]) -> tuple[Real, ...]:
        """Return the points, moved toward the middle of the box by a little over rounding."""
        pairs = zip(self.field.domain.axes, points, strict=True)
        return tuple(x + np.copysign(nudge_for(axis), axis.length / 2 - x) for axis, x in pairs)

    def loads_for_moments(self, grid: Grid, tolerance: float) -> Loads:
        """Return the loads, with those of far elements as accurate as the variance needs them.

        A faint peak may decide a tail's output, and so gets digits of its own.
        """
        loads, importance = self.loads(grid, tolerance), None
        offsets = np.ix_(*((line.points / line.axis.length - 0.5) for line in grid.lines))
        squares = sum(x**2 for x in offsets) * np.ones(grid.shape)
        moment = np.vdot(squares, np.abs(loads.values)) / (loads.size or 1.0)
        if moment and squares.max() > max(_FAR * moment, grid.domain.dim):
            importance = 1 + grid.by_element(squares) / moment
        faint = self._faint_peaks(grid, loads)
        if importance is None and not faint.any():
            return loads
        return self.loads(grid, tolerance, importance, faint)

    def _faint_peaks(self, grid: Grid, loads: Loads) -> NDArray[np.bool_]:
        """Return which elements have a feature that stands out in them, but not in the whole."""
        points = features(self.field, self.time, self.time, far=True).beside()
        ends = np.array([edges[[0, -1]] for edges in grid.mesh.edges])
        points = points[:, ((ends[:, :1] <= points) & (points <= ends[:, 1:])).all(axis=0)]
        found = np.zeros([line.count for line in grid.lines], bool)
        if points.size:
            holders = np.array([x.element_of(p) for x, p in zip(grid.lines, points, strict=True)])
            volumes = math.prod(line.widths[n] for line, n in zip(grid.lines, holders, strict=True))
            seen = grid.by_element(loads.values)[*holders]  # About a node's share of the integral.
            stands_out = np.abs(self.at(tuple(points))) * volumes > grid.degree ** len(ends) * seen
            found[*holders[:, stands_out & (seen < _FAINT * loads.size)]] = True
        return found

    def loads(
        self,
        grid: Grid,
        tolerance: float,
        importance: Real | None = None,
        apart: NDArray[np.bool_] | None = None,
    ) -> Loads:
        """Return the loads. Each cell may miss about that share of the field's integral.

        That integral is weighted by each element's `importance`, if that is given. In the elements
        that stand `apart`, it is also that share of their own.
        """
        dim, lines = grid.domain.dim, grid.lines
        alive = grid.cut.alive if grid.cut else np.ones([line.count for line in lines])
        elements = np.array(np.nonzero(alive))
        low = np.array([line.edges[e] for line, e in zip(lines, elements, strict=True)])
        widths = np.array([line.widths[e] for line, e in zip(lines, elements, strict=True)])
        cells, each = _Cells(elements, low, widths), (grid.degree + 3) ** dim
        totals, by_element, size, signed = np.zeros(grid.size), np.zeros(alive.size), 0.0, False
        budget = _BUDGET // each if dim > 1 else _ON_A_LINE
        stride, weighted, missed = max(_AT_ONCE // each, 1), 0.0, 0.0
        finest = 16 * np.c_[[nudge_for(line.axis) for line in lines]]
        for level in range(_LEVELS * dim, -1, -1):
            parts = [self._on(grid, cells[n : n + stride]) for n in range(0, len(cells), stride)]
            local, sizes, lowest, uncertainties = map(np.concatenate, zip(*parts, strict=True))
            weights = np.ones(len(cells)) if importance is None else importance[*cells.elements]
            worst = weights * uncertainties.max(axis=1)
            last = (cells.widths < finest).any(axis=0)
            unsure = worst > tolerance * (weighted + weights @ sizes)
            owners = np.ravel_multi_index(tuple(cells.elements), alive.shape)
            if apart is not None:
                own = (by_element + np.bincount(owners, sizes, alive.size))[owners]
                unsure |= apart.ravel()[owners] & (uncertainties.max(axis=1) > tolerance * own)
            rough = np.flatnonzero(~last & unsure)
            rough, most = (
                rough[np.argsort(-worst[rough], kind="stable")],
                budget // 4 if level else 0,
            )
            left = worst[rough[most:]]  # The worst may be on its way to a pole.
            rough, missed = rough[:most], missed + math.hypot(*left) + _AT_A_POLE * left[:1].sum()
            done = np.ones(len(cells), bool)
            done[rough] = False
            weighted += weights[done] @ sizes[done]
            by_element += np.bincount(owners, sizes * done, alive.size)
            missed += _AT_A_POLE * weights[last] @ sizes[last]
            if grid.cut:
                crossed = np.flatnonzero(done & grid.cut.crossed[*cells.elements])
                done[crossed], part = self._outside_sets(grid, cells[crossed])
                totals, size, signed = totals + part.values, size + part.size, signed or part.signed
                # As the mass matrix has, so that a projection is smooth within the sets too.
                rest = crossed[~done[crossed]]
                done[rest], lowest[rest], sizes[rest] = True, 0.0, 0.0
                local[rest] = grid.cut.stabilised(local[rest], cells.elements[:, rest])
                lowest = lowest * done
            nodes = [line.index[e] for line, e in zip(lines, cells.elements[:, done], strict=True)]
            flat = np.ravel_multi_index(grid.spread(nodes), grid.shape)
            totals += np.bincount(flat.ravel(), local[done].ravel(), grid.size)
            size, signed = size + sizes[done].sum(), signed or bool(lowest.min() < 0)
            if not len(rough):
                break
            cells = cells[rough].halved(uncertainties[rough].argmax(axis=1))
            budget = budget - 2 * len(rough)
        uncertainty = min(missed / weighted, 1.0) if weighted else float(missed > 0)
        return Loads(totals.reshape(grid.shape), float(size), signed, uncertainty)

    def _outside_sets(self, grid: Grid, cells: _Cells) -> tuple[NDArray[np.bool_], Loads]:
        """Return which cells lie wholly outside the sets, and the loads of the others."""
        assert grid.cut is not None
        margins, axes = np.minimum(grid.cut.margins, cells.widths / 4), range(grid.domain.dim)
        low, high = cells.low + margins, cells.low + cells.widths - margins
        whole, rule, *_ = quadrature(
            grid.cut.shape, low, high, axes, 2 * grid.degree, grid.cut.tolerance
        )
        samples = self.at(tuple(rule.points))
        terms = samples * rule.weights * grid.domain.measure(rule.points)
        values = loads_of(grid.lines, cells.elements[:, rule.boxes], rule.points, terms)
        signed = samples.min(initial=0.0) < -1e-9 * samples.max(initial=0.0)
        return whole, Loads(values, float(np.abs(terms).sum()), bool(signed))

    def _on(self, grid: Grid, cells: _Cells) -> tuple[Real, Real, Real, Real]:
        """Return each cell's loads, its size, its least sample, and its uncertainty by axis."""
        element, points, weights = reference(grid.degree + 2), [], []
        for line, low, widths in zip(grid.lines, cells.low, cells.widths, strict=True):
            nudge = np.c_[np.minimum(nudge_for(line.axis), widths / 4)]
            points.append(
                np.c_[low] + np.outer(widths, element.nodes).clip(nudge, np.c_[widths] - nudge)
            )
            weights.append(np.outer(widths, element.weights) * line.measure(points[-1]))
        samples = self.at(grid.spread(points))
        volumes = math.prod(w.sum(axis=1) for w in weights)
        flat = samples.reshape(len(cells), -1)
        tails = [
            np.abs(along(element.analysis[-2:], samples, j + 1)).reshape(len(cells), -1).max(axis=1)
            for j in range(len(points))
        ]
        uncertainties = np.transpose(tails * volumes)
        lowest, highest = flat.min(axis=1), flat.max(axis=1)
        if self._formula:
            seen = highest - lowest
            if getattr(self.field, "pointwise", None):  # Its square or its root, in other units.
                seen = self._spread(self._formula, points)
            # A background's range is no sign that the samples have met a spike on it.
            spiky = spikes_of(self.field, self.time).widths.min(axis=1, initial=np.inf)
            wide = (cells.widths > _SPIKES * spiky[:, None]).any(axis=0)
            spans = np.maximum(highest - lowest, 1e-300)
            shares = np.minimum(_UNSEEN * np.max(tails, axis=0), spans) / spans
            seen = seen * np.where(wide, shares, 1.0)
            self._doubt_spikes(self._formula, points, seen, uncertainties)
        local, sizes = samples, np.abs(samples)
        for line, elements, x, w in zip(grid.lines, cells.elements, points, weights, strict=True):
            rows = local.reshape(len(cells), x.shape[1], -1).swapaxes(1, 2)
            local = rows @ (line.shapes(elements, x) * w[..., None])
            sizes = np.einsum("cn,cn...->c...", w, sizes)
        return local.reshape(len(cells), -1), sizes, lowest + 1e-13 * np.abs(highest), uncertainties

    def _doubt_spikes(
        self, formula: Formula, points: list[Real], seen: Real, uncertainties: Real
    ) -> None:
        """Have each cell cut on which the formula may vary far more than its samples have."""
        cell = [Interval(x[:, 0], x[:, -1]) for x in points]
        time = Interval(np.float64(self.time), np.float64(self.time))
        rough = enclose(formula, *cell, time).rough + np.zeros(len(seen))
        for n in np.flatnonzero(np.isinf(rough))[:_UNBOUNDED]:
            places, sizes = self._seeds
            within = [(x[n, 0] <= p) & (p <= x[n, -1]) for x, p in zip(points, places, strict=True)]
            rough[n] = sizes[np.all(within, axis=0)].max(initial=0.0)
        missed = np.flatnonzero(np.isfinite(rough) & (rough / _UNSEEN > seen))
        if not missed.size:
            return
        cell = [Interval(low[missed], high[missed]) for low, high, _ in cell]
        # Along the widest axis that the feature is narrow on: a slice across it is tame.
        widths = np.array([each.width for each in cell])
        choice = widths / np.c_[list(self.field.lengths)]
        for j, (low, high, _) in enumerate(cell):
            middle = Interval(*[0.382 * low + 0.618 * high] * 2)
            across = enclose(formula, *cell[:j], middle, *cell[j + 1 :], time).rough
            choice[j] *= np.where(across < rough[missed] / 2, 1.0, 1e-6) * formula.varies_along(j)
        excess = rough[missed]
        if pointwise := getattr(self.field, "pointwise", None):
            excess = np.abs(pointwise(excess, ()))
        uncertainties[missed, choice.argmax(axis=0)] += excess * widths.prod(axis=0)

    @functools.cached_property
    def _seeds(self) -> tuple[Real, Real]:
        """Points on the formula's smooth features, and its sizes there.

        They stand in for an enclosure that overflows, as that of a square multiplied out does.
        """
        assert self._formula is not None
        found = features(self.field, self.time, self.time, far=True)
        places = found.points[:, (found.widths > 1e-10 * found.lengths).all(axis=0)]
        with np.errstate(all="ignore"):
            return places, np.abs(self._formula(*places, self.time) + 0 * places[0])

    def _spread(self, formula: Formula, points: list[Real]) -> Real:
        """Return the range of the formula's own samples on each cell."""
        with np.errstate(all="ignore"):
            samples = formula(*Grid.spread(points), self.time) + np.zeros(
                (len(points[0]), *[1] * len(points))
            )
        return np.ptp(samples.reshape(len(samples), -1), axis=1)


def point_loads(grid: Grid, point: tuple[float, ...]) -> Loads:
    """Return those of mass 1 at one place, which are the basis's values there."""
    rows = [line.at(np.array([x])).toarray()[0] for line, x in zip(grid.lines, point, strict=True)]
    return Loads(np.asarray(math.prod(np.ix_(*rows))), 1.0, False)


def uniform_loads(grid: Grid, mass: float) -> Loads:
    """Return those of a mass that is spread evenly over the box, however far the mesh reaches."""
    shares = [
        line.means(np.array([0, line.axis.length])).toarray()[0] / line.masses
        if is_open
        else np.ones(line.size)
        for line, is_open in zip(grid.lines, grid.domain.open_ends.any(axis=1), strict=True)
    ]
    loads = grid.volumes.reshape(grid.shape) * math.prod(np.ix_(*shares))
    return Loads(mass * loads / loads.sum(), mass, False)
