"""A start's ripples, which its projection onto a mesh averages out at every degree."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.indicators import Indicators
from parhalf.elements.system import System
from parhalf.evaluation.program import PointField

_APART, _CLOSEST = 1e-7, 1e-10  # Of an axis, for a slope by differences.
_OF_AN_ELEMENT = 1e-5  # The same, of the smallest.


def observe_ripples(indicators: Indicators, system: System, start: Real, slopes: bool) -> None:
    """Show the indicators the start's own values beside its projection, and perhaps its slopes."""
    grid, problem = system.grid, system.problem
    if not problem.initial.fields:
        return
    fields = [*map(PointField.of, problem.initial.summands)]

    def sampled(shifts: Real) -> Real:
        nodes = np.ix_(*(line.points + x for line, x in zip(grid.lines, shifts, strict=True)))
        values = sum(field.on_grid(nodes, problem.start) for field in fields)
        return np.broadcast_to(values, grid.shape)

    projected = system.densities(start.ravel()).reshape(grid.shape)
    with np.errstate(all="ignore"):
        values = sampled(np.zeros(grid.domain.dim))
        usable = np.isfinite(values)
        usable.flat[system.fixed] = False
        indicators.observe_ripples(projected, np.where(usable, values, projected))
        if not slopes:
            return
        found, lengths = [], np.array(grid.domain.lengths)
        steps = _OF_AN_ELEMENT * np.array([line.widths.min() for line in grid.lines])
        for step in np.diag(steps.clip(_CLOSEST * lengths, _APART * lengths)):
            # The lesser of the two sides, since a jump may lie on a node.
            change = np.minimum(np.abs(sampled(-step) - values), np.abs(sampled(step) - values))
            found.append(np.nan_to_num(change / step.sum(), posinf=0.0) * usable)
        indicators.observe_slopes(projected, found)
