"""The L1 error that a run on elements adds, from its residual on a grid of higher degree.

The exact equation contracts L1, apart from a negative decay. So the error is at most the initial
one plus the residual's integral over space and time. A jump in the flux between two elements is
part of that residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real, along
from parhalf.elements.slabs import part_of
from parhalf.elements.system import System

SAFETY = 2.0  # On the quadratures in space and time.


class ResidualIntegral:
    """From `y` at the time `start`. `finer` has the same mesh as `system`. Collective.

    `norm` measures a residual at the finer system's nodes.
    """

    def __init__(
        self, system: System, finer: System, norm: Callable[[Real], float], start: float, y: Real
    ) -> None:
        self._system, self._finer, self._norm, self._start = system, finer, norm, start
        self._part, self._finer_part = part_of(system), part_of(finer)
        # One on the nodes that are not fixed, and the entry that multiplies the source.
        self._free = self._finer_part.of(finer.packed(np.ones(finer.grid.size)))
        pairs = zip(system.grid.lines, self._finer_part.points, strict=True)
        self._to_finer = [line.at(x.ravel()) for line, x in pairs]
        self._last, self.total = (0.0, self._residual(start, y)), 0.0

    def observe(self, times: Real, states: Real) -> None:
        for time, y in zip(times.tolist(), states, strict=True):
            (before, earlier), residual = self._last, self._residual(self._start + time, y)
            self.total += SAFETY * (time - before) * (earlier + residual) / 2
            self._last = time, residual

    def _residual(self, time: float, y: Real) -> float:
        part, finer = self._part, self._finer_part
        density, rate = map(self._on_finer, (y, part.gathered(part.slope(time, part.of(y)))))
        finer_y = self._free.copy()
        finer_y[: finer.count] *= density
        residual = finer.slope(time, finer_y)
        residual[: finer.count] -= rate
        return self._norm(finer.gathered(residual)[: self._finer.grid.size])

    def _on_finer(self, y: Real) -> Real:
        grid = self._system.grid
        values = y[: grid.size].reshape(grid.shape)
        for j, matrix in enumerate(self._to_finer):
            values = along(matrix, values, j)
        return values.ravel()


def amplified(error: float, growth: float, span: float) -> float:
    """Return an error after it has grown at that rate."""
    return error * math.exp(min(growth * span, 500.0)) if growth else error
