"""Functions by characteristics: f(x, t) is f_0 at the foot of x.

Algorithm 3 applies an operator to the constant 1, which is no half-density on an unbounded axis.
And where only an accuracy is asked for, this is far cheaper.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.methods.method import Plan
from parhalf.outputs.estimated import Estimated
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.spaces import kinds
from parhalf.spaces.operator import Poll
from parhalf.trajectories.solution import TrajectorySolution

_MANY = 1 << 12  # Points in all frames, from which a kernel repays its compiling.


class Pullback:
    """Collective."""

    def __init__(self, plan: Plan, poll: Poll) -> None:
        self._comm = plan.comm
        self._team = Team(plan.comm, poll)
        solver = plan.solver
        request = plan.request
        for field in plan.problem.functions.values():
            kinds.study(field, plan.comm, plan.problem.start)  # It refuses one with no value.
        with together(plan.comm):
            self._solution = TrajectorySolution(plan.problem, request, plan.velocity, solver)
        self._accuracy = solver.accuracy or min(solver.time_error(), solver.tolerance or 1.0)
        self._many = math.prod(request.points) * len(request.times) >= _MANY
        self._last: tuple[float, dict[str, Estimated]] | None = None

    def estimated(self, time: float) -> dict[str, Estimated]:
        """Return each function at the output points, by its dataset's name."""
        if self._last is None or self._last[0] != time:
            found = self._solution.functions(time, self._accuracy, self._team, self._many)
            self._last = time, found
        return self._last[1]

    def at(self, time: float) -> tuple[list[Block], Real]:
        """Return the same as blocks, and an estimate of each one's relative error."""
        found = self.estimated(time).values()
        blocks = [Block.on_root(function.value, self._comm) for function in found]
        return blocks, np.array([function.relative for function in found])
