"""Where a formula has features that samples could miss: spikes, jumps and kinks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic, Combined, Field

_LEVELS = 40  # Of bisection, which ends at 1e-12 of the box.
_BEAM = 8192  # The most cells at one level. The roughest go on.
# From this level on, fewer do. A spike is alone by then, and a jump would fill any number.
_DEEP, _DEEP_BEAM = 12, 1024
_PICKS = 8  # Points from each level.
_GROUPS = 16  # Of a sum's terms, which are searched apart so that a small one is not crowded out.
_NEGLIGIBLE = 1e-14
# Bisection ends a million times closer to a pole than this share of the box. Over that, a pole of
# a power above 2/3 grows by more than this factor.
_BESIDE, _GROWTH = 1e-6, 1e4
_SHELLS = (0.0, 2.0, 32.0, 512.0, 1e4)  # Lengths past an open end.
_Cell = tuple[tuple[float, ...], tuple[float, ...]]  # Its lowest corner, and its sides.
_known = LRUCache[tuple[Formula, tuple[_Cell, ...], tuple[float, float]], Real](128)


class Features(NamedTuple):
    """`points` (axis, point) that lie on features at some `times`.

    `widths` (axis, point) are those of the cells on which bisection last found the formula rough.
    They are next to nothing on a jump, a kink or a pole.
    """

    points: Real
    times: Real
    widths: Real
    lengths: Real  # Of the axes, as a column.

    def beside(self) -> Real:
        """Return the points, and others to either side of each, since a jump has two values."""
        # A cell on a jump is next to nothing. No two axes have the same share of a step.
        steps = np.maximum(self.widths, 1e-8 * (self.lengths + np.abs(self.points)))
        steps /= 1 + np.sqrt(np.c_[: len(self.points)])
        return np.hstack([self.points, self.points - steps, self.points + steps])


def feature_points(field: Analytic, start: float, end: float) -> Real:
    """Points (axis, point) of the box that lie on a feature at some time from `start` to `end`.

    A callable has none, since it is known only by its samples.
    """
    return features(field, start, end).points


def features(field: Field, start: float, end: float, far: bool = False) -> Features:
    """Return a formula's features in the box, and if `far` those past its open ends too."""
    dim, field = field.domain.dim, field.outline if isinstance(field, Combined) else field
    found = np.zeros((2 * dim + 1, 0))
    if isinstance(field, Analytic) and isinstance(field.function, Formula):
        times = (0.0, 0.0) if field.steady else (min(start, end), max(start, end))
        cells = (((0.0,) * dim, field.lengths), *(_shells(field.domain) if far else ()))
        found = _features(field.function, cells, times)
    return Features(found[:dim], found[dim], found[dim + 1 :], np.c_[list(field.lengths)])


def poles(field: Analytic, start: float, end: float) -> Real:
    """Points (axis, point) toward which a formula has no bound. Those on an end are left out."""
    points, times, _, lengths = features(field, start, end)
    inside = (np.minimum(points, lengths - points) > 2 * _BESIDE * lengths).all(axis=0)
    points, times = points[:, inside], times[inside]
    step = _BESIDE * lengths / np.sqrt(np.c_[1 : len(lengths) + 1])  # In line with no pole.
    unbounded = np.zeros(len(times), bool)
    for time in np.unique(times).tolist():
        then = points[:, times == time]
        there, *beside = (
            np.abs(field.anywhere([*then + n * step], time, np.nan)) for n in (0, -1, 1)
        )
        unbounded[times == time] = there > _GROWTH * np.maximum(*beside)
    return points[:, unbounded]


def has_jumps(field: Analytic, start: float, end: float) -> bool:
    """Return whether a formula jumps in space, in the box or past its open ends."""
    found = features(field, start, end, far=True)
    steps = found.beside()[:, -len(found.times) :] - found.points
    for time in np.unique(found.times).tolist():
        points, step = (each[:, found.times == time] for each in (found.points, steps))
        values = [field.anywhere([*points + n * step], time, np.nan) for n in (-1, 1, -30, 30)]
        with np.errstate(invalid="ignore"):  # Far out, a weight may overflow.
            across = np.abs(values[1] - values[0])
            beside = np.abs(np.subtract(values[2:], values[:2]))
        # At a jump, unlike a kink or a pole, nothing more changes a little farther off.
        if np.any(across > 10 * beside.sum(axis=0) + 1e-9 * np.abs(values[0])):
            return True
    return False


def jumps_at(field: Field, time: float) -> bool:
    """Return whether a field is a formula that jumps in space at that time."""
    return isinstance(field, Analytic) and has_jumps(field, time, time)


def sampling_error(
    field: Analytic, centres: Sequence[Real], sides: Sequence[float], time: float
) -> Real:
    """How far the field's mean on each cell may be from its sample, for what is not smooth."""
    bends = np.zeros(())
    for j, (side, axis) in enumerate(zip(sides, field.domain.axes, strict=True)):
        if not field.varies_along(j):
            continue
        # A fourth difference, around a seam too. Its stride is in tune with no grid.
        bend, places, stride = np.zeros(()), list(centres), 0.618 * side
        room = -np.inf if axis.periodic else 2 * stride
        for n, weight in enumerate((1, -4, 6, -4, 1), -2):
            places[j] = axis.inside(np.clip(centres[j], room, axis.length - room) + n * stride)
            bend = bend + weight / 4 * field(places, time)
        bends = bends + np.abs(bend)
    if not isinstance(field.function, Formula):
        return bends
    cell = [
        Interval(np.maximum(x - side / 2, 0.0), x + side / 2)
        for x, side in zip(centres, sides, strict=True)
    ]
    return np.maximum(bends, enclose(field.function, *cell, Interval(time, time)).rough)


def _shells(domain: Domain) -> list[_Cell]:
    """Return cells that cover what lies past the open ends, in shells that grow outward."""
    lengths, cells = np.array(domain.lengths), []
    opened = domain.open_ends
    for inner, outer in itertools.pairwise(_SHELLS):
        low, high = -outer * lengths * opened[:, 0], lengths * (1 + outer * opened[:, 1])
        for j, side in np.argwhere(opened):
            first, last = low.copy(), high.copy()
            if side:
                first[j] = high[j] = lengths[j] * (1 + inner)
            else:
                last[j] = low[j] = -inner * lengths[j]
            cells.append((tuple(first.tolist()), tuple((last - first).tolist())))
    return cells


def _features(formula: Formula, cells: tuple[_Cell, ...], times: tuple[float, float]) -> Real:
    """Return a formula's features in some cells. Those in the first, the box, are kept apart."""
    if (found := _known.get((formula, cells, times))) is None:
        corners = np.transpose([(*corner, times[0]) for corner, _ in cells])
        sides = np.transpose([(*widths, times[1] - times[0]) for _, widths in cells])
        found = np.hstack([_search(part, corners, sides) for part in formula.parts(_GROUPS)])
        points = found[: len(sides) - 1]
        inside = ((points >= 0) & (points <= sides[:-1, :1])).all(axis=0)
        _known[formula, cells[:1], times], _known[formula, cells, times] = found[:, inside], found
    return found


def _search(formula: Formula, corners: Real, sides: Real) -> Real:
    """Return the cells in which bisection last finds a formula rough: centres, then widths.

    It starts from several cells. Roughness counts against the formula's size in the one that it
    lies in, or in the first if that is more.
    """
    split = np.append([*map(formula.varies_along, range(len(sides) - 1))], not formula.steady)
    split &= sides[:, 0] > 0
    children = np.array([*itertools.product(*([0, 1] if s else [0] for s in split))]).T
    roots, sizes = np.arange(sides.shape[1]), np.full(sides.shape[1], 1e-300)
    rough = _roughness(formula, corners, sides)
    found = [np.zeros((2 * len(sides) - 1, 0))]
    for level in range(_LEVELS):
        centres, widths = corners + sides[:, roots] / 2, sides[:-1, roots]
        with np.errstate(all="ignore"):
            values = np.abs(np.nan_to_num(formula(*centres), posinf=0, neginf=0))
            np.maximum.at(sizes, roots, values)
            floors = np.maximum(sizes, sizes[0])
            shares = rough / floors[roots]
        beam = (_BEAM if level < _DEEP else _DEEP_BEAM) // children.shape[1]
        live = np.flatnonzero(shares > _NEGLIGIBLE)
        if not live.size:
            break
        live = live[np.argsort(-rough[live], kind="stable")]
        groups = [live[roots[live] == root] for root in np.unique(roots[live])]
        # The box keeps its own beam, and the shells share another.
        kept = np.concatenate([g[: beam // len(groups) if roots[g[0]] else beam] for g in groups])
        sides, roots = np.where(split[:, None], sides / 2, sides), roots[kept]
        corners = corners[:, kept, None] + sides[:, roots, None] * children[:, None]
        finer = _roughness(formula, corners, sides[:, roots, None])
        ended = (finer.max(axis=1) <= _NEGLIGIBLE * floors[roots]) | (level == _LEVELS - 1)
        for root in np.unique(roots[ended]):
            last = kept[ended & (roots == root)]
            last = last[rough[last] >= rough[last].max() / 2]
            found.append(np.vstack([centres, widths])[:, last[:: len(last) // _PICKS + 1]])
        corners, rough = corners.reshape(len(sides), -1), finer.ravel()
        roots = roots.repeat(children.shape[1])
    return np.concatenate(found, axis=1)


def _roughness(formula: Formula, corners: Real, sides: Real) -> Real:
    cell = [Interval(x, x + side) for x, side in zip(corners, sides, strict=True)]
    return np.broadcast_to(enclose(formula, *cell).rough, corners.shape[1:])
