"""Which of a problem's sets holds a point, and the refusal of sets that make no sense. No MPI."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.errors import InputError
from parhalf.evaluation.program import PointField
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.sets import CutOut, Set
from parhalf.sampling.envelope import scattered

_PROBES = 1 << 15
_AROUND = 64  # Further probes about each point of an edge that bisection has found.


class Membership:
    """Some sets at one time. Points are offsets that broadcast together."""

    def __init__(self, sets: Sequence[Set], time: float = 0.0) -> None:
        self._fields, self._time = [PointField.of(one.where) for one in sets], time
        functions = [getattr(one.where, "function", None) for one in sets]
        self._formulas = [function for function in functions if isinstance(function, Formula)]
        self.are_formulas = len(self._formulas) == len(sets)

    def holder(self, points: Sequence[Real] | Real) -> IntArray:
        """Return the index of the first set that holds each point, or -1."""
        found = np.full(np.broadcast_shapes(*map(np.shape, points)), -1)
        for index, field in reversed([*enumerate(self._fields)]):
            found[field.on_grid([*points], self._time) > 0.5] = index
        return found

    def outside(self, points: Sequence[Real] | Real) -> NDArray[np.bool_]:
        found = np.ones(np.broadcast_shapes(*map(np.shape, points)), bool)
        for field in self._fields:
            found &= ~(field.on_grid([*points], self._time) > 0.5)
        return found

    def may_cross(self, low: Real, high: Real) -> NDArray[np.bool_]:
        """Return which boxes (axis, box) an edge may pass through. Only formulas can deny that."""
        found = np.full(low.shape[1], not self.are_formulas)
        time = Interval(np.float64(self._time), np.float64(self._time))
        for formula in self._formulas:
            least, most, _ = enclose(formula, *map(Interval, low, high), time)
            found |= ~((least > 0.5) | (most <= 0.5))
        return found


def probes_for(sets: Sequence[Set], time: float) -> Real:
    """Return points (axis, point) all over the box, and on either side of the sets' edges."""
    domain = sets[0].where.domain
    found = [scattered(_PROBES, domain.lengths)]
    turns = scattered(_AROUND, [2.0] * domain.dim) - 1
    steps = turns * np.c_[list(domain.lengths)] * np.geomspace(1e-9, 1e-2, _AROUND)
    for one in sets:
        edge = features(one.where, time, time, far=True)
        found += [edge.beside(), (edge.points[..., None] + steps[:, None]).reshape(domain.dim, -1)]
    return np.array(domain.inside(np.hstack(found)))


def require_sound_sets(problem: Problem) -> None:
    """Refuse a set that is empty or covers everything, and a start or a source in one."""
    if not problem.sets:
        return
    time, points = problem.start, probes_for(problem.sets, problem.start)
    for one in problem.sets:
        key, found = one.where.key, PointField.of(one.where).on_grid([*points], time)
        if isinstance(one.where, Analytic) and (found[:_PROBES] % 1 != 0).any():
            raise InputError(
                f"{key}: it is neither true nor false in places. Give a comparison that has a "
                'value in the whole box, such as "hypot(x, y) < 1".'
            )
        if isinstance(one, CutOut) and not one.where.steady:
            raise InputError(
                f"{key}: a set that is cut out cannot move. Use a coordinate in which its edge "
                "rests, as in the recipe for collapsing bounds. For a callable that ignores the t, "
                "give the flow steady=True."
            )
        if one.where.steady and len(np.unique(found > 0.5)) == 1:
            fault = "covers everything" if found[0] > 0.5 else "is empty"
            raise InputError(f"{key}: the set {fault}. Give it an edge within the domain.")
    if problem.cut_out:
        _require_room(problem, points)


def require_apart(key: str, first: Set, second: Set, problem: Problem) -> None:
    """Refuse two sets that overlap, or of which one is all cut out."""
    points = probes_for((first, second), problem.start)
    points = points[:, Membership(problem.cut_out).outside(points)]
    held = [~Membership([one]).outside(points) for one in (first, second)]
    if (held[0] & held[1]).any():
        raise InputError(f"{key}: the sets {first.name} and {second.name} overlap. Shrink one.")
    for one, holds in zip((first, second), held, strict=True):
        if not (holds.any() and one.where.steady):
            raise InputError(
                f"{key}: the set {one.name} moves, or lies within one that is cut out. Give a "
                "steady set in the domain."
            )


def _require_room(problem: Problem, points: Real) -> None:
    sets, cut_out = Membership(problem.cut_out), problem.cut_out
    if not (free := sets.outside(points)).any():
        raise InputError("sets: those that are cut out cover everything. Shrink one.")
    given = [("flow.source or flow.reset", point) for point in problem.point_sources]
    given += [("initial.point", problem.initial.point)] if problem.initial.point else []
    for key, point in given:
        if (index := sets.holder(np.c_[list(point)])[0]) >= 0:
            raise InputError(
                f"{key}: it lies in the set {cut_out[index].name}, which is cut out. Move either."
            )
    for field in problem.initial.fields:
        start = field.outline if hasattr(field, "outline") else field
        seeds = np.hstack([points, features(start, problem.start, problem.start).beside()])
        free = sets.outside(seeds)
        sizes = np.abs(np.nan_to_num(PointField.of(field).on_grid([*seeds], problem.start)))
        if sizes[free].max() < 1e-12 * sizes.max():
            name = cut_out[sets.holder(seeds[:, [sizes.argmax()]])[0]].name
            raise InputError(
                f"{field.key}: all of it lies in the set {name}, which is cut out. Move either."
            )
