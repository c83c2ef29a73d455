"""The factor on every flux by which no mass crosses a coast.

A spline through a velocity that is zero on land still rings there. So the mask is interpolated in
the same way, and the factor is a smooth step in that: exactly 0 on land, and exactly 1 at sea.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.program import FieldProgram, PointField
from parhalf.formulas.expression import Expression, constant
from parhalf.formulas.primitives import clipped_to
from parhalf.problem.problem import Problem

_LAND, _SEA = 0.12, 0.8  # Of the interpolated mask. They lie clear of its ripples.


def sea_factor(
    program: FieldProgram, problem: Problem, offsets: Sequence[Expression]
) -> Expression:
    factor = constant(1)
    for sea in problem.seas:
        if not (sea.steady and sea.source.grid.read(0, [slice(None)] * len(offsets)).all()):
            s = clipped_to((program.field(sea, offsets) - _LAND) * (1 / (_SEA - _LAND)), 0.0, 1.0)
            factor *= s * s * s * (10 + s * (6 * s - 15))
    return factor


def land_at(problem: Problem, counts: Sequence[int]) -> Real:
    """Return 1 at the output points that lie beyond a coast at the start, and else 0."""
    lattice = np.ix_(
        *(axis.lattice(n) for axis, n in zip(problem.domain.axes, counts, strict=True))
    )
    masks = (PointField.of(sea).on_grid(lattice, problem.start) for sea in problem.seas)
    return (functools.reduce(np.minimum, masks) <= _LAND).astype(float)
