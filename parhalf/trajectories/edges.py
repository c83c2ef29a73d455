"""The edges of curved grids, which absorb what crosses them as a region's own do."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.program import FieldProgram
from parhalf.formulas.expression import Expression, apply, constant, derivative, variable
from parhalf.problem.problem import Problem

_ROUNDING = 1e-9  # Of a cell. A point that rests so near an edge has crossed it.


def nearest_edge(
    program: FieldProgram, problem: Problem, offsets: Sequence[Expression]
) -> tuple[Expression, Expression]:
    """Return the cells from a point to the nearest edge, and that edge's end as 2 axis + side.

    The first is negative off a grid.
    """
    margin, end = constant(1e30), constant(-1)
    for chart in problem.edges:
        for j, (length, ends) in enumerate(zip(chart.domain.lengths, chart.ends, strict=True)):
            index = program.field(chart.indices[j], offsets) + chart.shifts[j]
            for distance, own in zip((index, length - index), ends.tolist(), strict=True):
                end = apply("where", apply("<", distance, margin), own, end)
                margin = apply("min", margin, distance)
    return margin, end


class Edges:
    """The edges of a problem's curved grids, as seen from any points."""

    def __init__(self, problem: Problem) -> None:
        self._program, self._time = FieldProgram(problem.domain), problem.start
        offsets = self._program.inside([variable(str(j)) for j in range(problem.domain.dim)])
        margin, end = nearest_edge(self._program, problem, offsets)
        self._program.finish([margin, end, *(derivative(margin, x) for x in offsets)])

    def at(self, points: Real) -> tuple[Real, IntArray, Real]:
        """Return `nearest_edge` at offsets (axis, point), and the slopes of its first part."""
        values = self._program.compiled_values(points, self._time)
        return values[0], np.nan_to_num(values[1]).astype(int), values[2:]

    def exits(self, points: Real) -> IntArray:
        """Return the end that has absorbed each point, or else -1."""
        margins, ends, _ = self.at(points)
        return np.where(np.nan_to_num(margins, nan=math.inf) < _ROUNDING, ends, -1)
