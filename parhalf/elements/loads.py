"""The integral of a field against each function of a grid's basis, however rough the field is.

Each element is bisected, along the axis on which the field is roughest, until what is left
unresolved carries no weight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real, along
from parhalf.elements.line import nudge_for, reference
from parhalf.elements.mesh import Grid
from parhalf.errors import InputError
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field
from parhalf.trajectories.fields import PointField

_AT_ONCE = 1 << 20  # Samples.
_BUDGET = 1 << 25  # Samples in all, besides those of the elements themselves.
_LEVELS = 44  # Of bisection along each axis.


@dataclass(frozen=True)
class Loads:
    """`size` is the integral of the field's absolute value, and `signed` says if it is negative."""

    values: Real
    size: float
    signed: bool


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
        self.field, self._values, self._time = field, PointField.of(field), time
        self.seeds = np.zeros((field.domain.dim, 0))
        if isinstance(field, Analytic):
            self.seeds = feature_points(field, time, time)

    def at(self, points: tuple[Real, ...]) -> Real:
        values, inside = self._values.on_grid(points, self._time), np.ones((), bool)
        for axis, x in zip(self.field.domain.axes, points, strict=True):
            if "open" in axis.ends:
                inside = inside & (x >= 0) & (x <= axis.length)
        known = np.isfinite(values)
        if not known.all() and (inside & ~known).any():
            if isinstance(self.field, Analytic):
                self.field(points, self._time)  # Its message names the place.
            raise InputError(f"{self.field.key}: it has no finite value in some of the box.")
        return np.where(known if isinstance(self.field, Analytic) else inside, values, 0.0)

    def loads(self, grid: Grid, tolerance: float) -> Loads:
        """Return them, with about that share of the field's integral in doubt for each cell."""
        dim, lines = grid.domain.dim, grid.lines
        elements = np.indices([line.count for line in lines]).reshape(dim, -1)
        low = np.array([line.edges[e] for line, e in zip(lines, elements, strict=True)])
        widths = np.array([line.widths[e] for line, e in zip(lines, elements, strict=True)])
        cells, each = _Cells(elements, low, widths), (grid.degree + 3) ** dim
        totals, size, signed, budget = np.zeros(grid.size), 0.0, False, _BUDGET // each
        stride = max(_AT_ONCE // each, 1)
        for level in range(_LEVELS * dim, -1, -1):
            parts = [self._on(grid, cells[n : n + stride]) for n in range(0, len(cells), stride)]
            local, sizes, lowest, doubts = map(np.concatenate, zip(*parts, strict=True))
            worst = doubts.max(axis=1)
            rough = np.flatnonzero(worst > tolerance * (size + sizes.sum()))
            rough = rough[np.argsort(-worst[rough], kind="stable")[: budget // 4 * bool(level)]]
            done = np.ones(len(cells), bool)
            done[rough] = False
            nodes = [line.index[e] for line, e in zip(lines, cells.elements[:, done], strict=True)]
            flat = np.ravel_multi_index(grid.spread(nodes), grid.shape)
            totals += np.bincount(flat.ravel(), local[done].ravel(), grid.size)
            size, signed = size + sizes[done].sum(), signed or bool(lowest.min() < 0)
            if not len(rough):
                break
            cells = cells[rough].halved(doubts[rough].argmax(axis=1))
            budget = budget - 2 * len(rough)
        return Loads(totals.reshape(grid.shape), float(size), signed)

    def _on(self, grid: Grid, cells: _Cells) -> tuple[Real, Real, Real, Real]:
        """Return each cell's loads, its size, its least sample, and its doubt by axis."""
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
        doubts = np.transpose(tails * volumes)
        lowest, highest = flat.min(axis=1), flat.max(axis=1)
        if self.seeds.size:
            self._doubt_spikes(cells, lowest, highest, doubts)
        local, sizes = samples, np.abs(samples)
        for line, elements, x, w in zip(grid.lines, cells.elements, points, weights, strict=True):
            rows = local.reshape(len(cells), x.shape[1], -1).swapaxes(1, 2)
            local = rows @ (line.shapes(elements, x) * w[..., None])
            sizes = np.einsum("cn,cn...->c...", w, sizes)
        return local.reshape(len(cells), -1), sizes, lowest + 1e-13 * np.abs(highest), doubts

    def _doubt_spikes(self, cells: _Cells, lowest: Real, highest: Real, doubts: Real) -> None:
        """Have each cell cut, along its widest axis, whose samples miss a feature inside it."""
        relative = cells.widths / np.c_[list(self.field.lengths)]
        for seed, value in zip(self.seeds.T, self.at(tuple(self.seeds)), strict=True):
            missed = np.flatnonzero(np.abs(value - (lowest + highest) / 2) > highest - lowest)
            offsets = seed[:, None] - cells.low[:, missed]
            missed = missed[((offsets >= 0) & (offsets <= cells.widths[:, missed])).all(axis=0)]
            excess = np.abs(value - highest[missed]) * cells.widths[:, missed].prod(axis=0)
            doubts[missed, relative[:, missed].argmax(axis=0)] += excess


def point_loads(grid: Grid, point: tuple[float, ...]) -> Loads:
    """Return those of mass 1 at one place, which are the basis's values there."""
    rows = [line.at(np.array([x])).toarray()[0] for line, x in zip(grid.lines, point, strict=True)]
    return Loads(np.asarray(math.prod(np.ix_(*rows))), 1.0, False)
