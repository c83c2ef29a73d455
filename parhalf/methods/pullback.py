"""Functions on a box with an open axis, by characteristics: f(x, t) is f_0 at the foot of x.

Algorithm 3 applies an operator to the constant 1, which is no half-density on an unbounded axis.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.messages import log
from parhalf.methods.plan import Plan
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.sampling.envelope import AnalysedField
from parhalf.spaces import kinds
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import expect
from parhalf.trajectories.characteristics import FAR, Trajectories

_BLOCK = 4096  # Points that share their steps, whichever rank has them.
_CHECKED = 16  # One point in that many is followed again, less accurately.


class Pullback:
    """Collective."""

    def __init__(self, plan: Plan, poll: Poll) -> None:
        assert plan.comm is not None
        self._plan, self._comm, self._poll, velocity = plan, plan.comm, poll, plan.velocity
        self._functions = [
            expect(AnalysedField, kinds.study(field, plan.comm, plan.problem.start))
            for field in plan.problem.functions.values()
        ]
        tolerance = min(plan.solver.time_error(), plan.solver.tolerance or 1.0) / 1000
        self._fine, self._coarse = (
            Trajectories(velocity, max(n * tolerance, n * 3e-14)) for n in (1, 30)
        )
        self._warned = False

    def at(self, time: float) -> tuple[list[Block], Real]:
        """Each function at the output points, and an estimate of its relative error."""
        domain, comm, shape = self._plan.problem.domain, self._comm, self._plan.output.points
        rows = max(_BLOCK // math.prod(shape[1:]), 1)
        shares = np.array_split(np.arange(0, shape[0], rows), comm.size)
        first, stop = (
            min(rows * sum(map(len, shares[:n])), shape[0]) for n in (comm.rank, comm.rank + 1)
        )
        box = IndexBox.of_shape(shape).along(0, first, stop)
        lattices = [axis.lattice(n) for axis, n in zip(domain.axes, shape, strict=True)]
        values, sums = (
            np.empty((len(self._functions), *box.shape)),
            np.zeros(len(self._functions) + 2),
        )
        for row in range(0, rows * len(shares[0]), rows):
            self._poll()
            with together(comm):
                if first + row < stop:
                    lines = [lattices[0][first + row : first + row + rows], *lattices[1:]]
                    grid = np.array(np.meshgrid(*lines, indexing="ij"))
                    found = self._values(self._fine, points := grid.reshape(domain.dim, -1), time)
                    values[:, row : row + rows] = found.reshape(-1, *grid.shape[1:])
                    gaps = (
                        self._values(self._coarse, points[:, ::_CHECKED], time)
                        - found[:, ::_CHECKED]
                    )
                    sums += [*np.nansum(gaps**2, axis=1), gaps.shape[1], np.isnan(found).sum()]
        *squares, count, lost = comm.allreduce(sums)
        if lost and not self._warned:
            self._warned = True
            log.warning(
                f"functions: at t = {time:.6g} some points have no value, and read NaN. They come "
                f"from over {FAR:g} lengths beyond an open end, or from where a field has none."
            )
        errors = np.sqrt(np.divide(squares, count)) / [f.largest for f in self._functions]
        return [Block(shape, box, one) for one in values], errors + 1e-15

    def _values(self, trajectories: Trajectories, points: Real, time: float) -> Real:
        start = self._plan.problem.start
        feet = self._plan.problem.domain.inside(trajectories.move_nearby(points, time, start))
        return np.array([f.field.anywhere(feet, start, np.nan) for f in self._functions])
