"""A velocity at the nodes: at one time, or as a weighted sum over several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.fields import Analytic
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import BoxVelocity

_KEPT_BYTES = 1 << 26  # Of samples, which the exponentials of one step share.
_KEPT_TIMES = 8
_STRIDES, _WEIGHTS = (-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12  # Differences of order 4.


class NodalSamples:
    """A component comes with a length of one along each axis that it does not depend on."""

    def __init__(self, velocity: BoxVelocity) -> None:
        self.velocity = velocity
        self._kept = LRUCache[float, dict[object, Real]](_KEPT_TIMES)

    def prepare(self, space: NodalSpace, time: float) -> None:
        """The collective part of sampling at that time. Formulas have none."""

    def __call__(self, space: NodalSpace, box: IndexBox, axis: int, time: float) -> Real:
        component = expect(Analytic, self.velocity.components[axis].field)
        if time not in self._kept:
            self.velocity.visit(time)
            self._kept[time] = {}
        kept, key = self._kept[time], (space.modes, box, axis)
        if key in kept:
            return kept[key]
        values = compact(component(space.offsets(box), time)) if box.size else space.zeros()
        if values.nbytes + sum(v.nbytes for v in kept.values()) <= _KEPT_BYTES // _KEPT_TIMES:
            kept[key] = values
        return values


@dataclass(frozen=True)
class Mixture:
    """sum_i weights[i] X(times[i]). Every method is collective."""

    samples: NodalSamples
    times: Sequence[float]
    weights: Sequence[float]

    def at_nodes(self, space: NodalSpace) -> list[Real]:
        """Each component, on this rank's nodes."""
        return self._on(space, [space.box] * space.dim)

    def along_axes(self, space: NodalSpace) -> list[Real | None]:
        """Each component, on the nodes that this rank holds with that axis whole."""
        components = self._on(space, [*map(space.whole_along, range(space.dim))])
        moving = space.sum([int(x.flat[:1].any() or x.any()) for x in components])
        return [x if ranks else None for x, ranks in zip(components, moving, strict=True)]

    def slope(self, space: NodalSpace, axis: int) -> Real:
        """dX_j / dx_j at this rank's nodes, from points that lie within their cells."""
        component = expect(Analytic, self.samples.velocity.components[axis].field)
        total = space.zeros()
        step = space.domain.lengths[axis] / max(32 * space.modes[axis], 1000)
        with together(space.comm):
            for stride, factor in zip(_STRIDES, _WEIGHTS / step, strict=True):
                grid = list(space.offsets(space.box))
                grid[axis] = grid[axis] + stride * step
                for time, weight in zip(self.times, self.weights, strict=True):
                    total += factor * weight * component(grid, time) if total.size else 0
        return total

    def _on(self, space: NodalSpace, boxes: Sequence[IndexBox]) -> list[Real]:
        totals = [np.zeros(())] * space.dim
        for time, weight in zip(self.times, self.weights, strict=True):
            self.samples.prepare(space, time)
            with together(space.comm):
                parts = [self.samples(space, box, j, time) for j, box in enumerate(boxes)]
            if self.weights == (1.0,):
                return parts
            totals = [total + weight * x for total, x in zip(totals, parts, strict=True)]
        return totals


def compact(values: Real) -> Real:
    """Copy values, without the repeats of broadcasting. A callable may reuse its array."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)].copy()
