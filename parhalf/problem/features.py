"""Where a formula has features that samples could miss: spikes, jumps and kinks."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.fields import Analytic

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


def feature_points(field: Analytic, start: float, end: float) -> Real:
    """Points (axis, point) of the box that lie on a feature at some time from `start` to `end`.

    A callable has none, since it is known only by its samples.
    """
    return _with_times(field, start, end)[:-1]


def poles(field: Analytic, start: float, end: float) -> Real:
    """Points (axis, point) toward which a formula has no bound. Those on an end are left out."""
    found, lengths = _with_times(field, start, end), np.c_[list(field.lengths)]
    inside = (np.minimum(found[:-1], lengths - found[:-1]) > 2 * _BESIDE * lengths).all(axis=0)
    points, times = found[:-1, inside], found[-1, inside]
    step = _BESIDE * lengths / np.sqrt(np.c_[1 : len(lengths) + 1])  # In line with no pole.
    unbounded = np.zeros(len(times), bool)
    for time in np.unique(times).tolist():
        then = points[:, times == time]
        there, *beside = (
            np.abs(field.anywhere([*then + n * step], time, np.nan)) for n in (0, -1, 1)
        )
        unbounded[times == time] = there > _GROWTH * np.maximum(*beside)
    return points[:, unbounded]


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


def _with_times(field: Analytic, start: float, end: float) -> Real:
    """Return `feature_points`, with the time of each as a last row."""
    if not isinstance(field.function, Formula):
        return np.zeros((len(field.lengths) + 1, 0))
    times = (0.0, 0.0) if field.steady else (min(start, end), max(start, end))
    return _features(field.function, field.lengths, times)


@functools.lru_cache(64)
def _features(formula: Formula, lengths: tuple[float, ...], times: tuple[float, float]) -> Real:
    corner = np.array([*[0.0] * len(lengths), times[0]])
    sides = np.array([*lengths, times[1] - times[0]])
    found = [_search(part, corner, sides) for part in formula.parts(_GROUPS)]
    return np.concatenate(found, axis=1)


def _search(formula: Formula, corner: Real, sides: Real) -> Real:
    """The centres of the cells in which bisection last finds the formula rough."""
    split = np.append([*map(formula.varies_along, range(len(sides) - 1))], not formula.steady)
    split &= sides > 0
    children = np.array([*itertools.product(*([0, 1][: 1 + s] for s in split.tolist()))]).T
    corners, size = corner[:, None], 0.0
    rough = _roughness(formula, corners, sides)
    found = [corners[:, :0]]
    for level in range(_LEVELS):
        centres = corners + sides[:, None] / 2
        with np.errstate(all="ignore"):
            size = max(size, np.abs(np.nan_to_num(formula(*centres), posinf=0, neginf=0)).max())
        beam = _BEAM if level < _DEEP else _DEEP_BEAM
        kept = np.argsort(-rough, kind="stable")[: beam // children.shape[1]]
        kept = kept[rough[kept] > _NEGLIGIBLE * size]
        if not kept.size:
            break
        sides = np.where(split, sides / 2, sides)
        corners = corners[:, kept, None] + (sides[:, None] * children)[:, None]
        finer = _roughness(formula, corners, sides)
        last = kept[(finer.max(axis=1) <= _NEGLIGIBLE * size) | (level == _LEVELS - 1)]
        last = last[rough[last] >= rough[last].max(initial=0.0) / 2]
        found.append(centres[:, last[:: len(last) // _PICKS + 1]])
        corners, rough = corners.reshape(len(sides), -1), finer.ravel()
    return np.concatenate(found, axis=1)


def _roughness(formula: Formula, corners: Real, sides: Real) -> Real:
    cell = [Interval(x, x + side) for x, side in zip(corners, sides, strict=True)]
    return np.broadcast_to(enclose(formula, *cell).rough, corners.shape[1:])
