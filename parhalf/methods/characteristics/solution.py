"""A solution by trajectories."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.request import Request
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.trajectories.solution import TrajectorySolution


class CharacteristicsSolution(StatelessSolution):
    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        super().__init__(plan, monitor, checkpoint)
        self._trajectories: TrajectorySolution = plan.study
        self._met = False
        warn_of_jumps(plan.problem)

    def advance(self, end: float) -> None:
        self.plan.velocity.require_bounded(self.time, end)
        super().advance(end)

    def frame(self, request: Request) -> Frame:
        self._trajectories = trajectories = self._trajectories.for_request(request)
        outputs = trajectories.frame(self.time, self.accuracy, request.cells, self.team)
        self._met = self.plan.comm.bcast(worst_estimate(outputs.values()) <= self.accuracy)
        return Frame.of(outputs, lost=trajectories.lost)

    def refine(self, excess: float, stalled: bool) -> bool:
        """Trajectories have refined their own outputs, but one that is derived may need more."""
        if self._met:
            self.accuracy /= 2 * excess
        return self._met

    def evaluator(self) -> Callable[[Real], Real]:
        return self._trajectories.evaluator(self.time, self.accuracy)


def warn_of_jumps(problem: Problem) -> None:
    """Warn of a callable that jumps in space, since only a formula tells on what surface."""
    times = (problem.start + (problem.end - problem.start) * np.array([0.3, 0.8])).tolist()
    for j, field in enumerate(problem.velocity[: problem.domain.dim]):
        if isinstance(field, Analytic) and not isinstance(field.function, Formula):
            from parhalf.elements.lines import Lines

            if Lines(field, j, times).singularities().jumps.any():
                log.warning(
                    f"{field.key}: it has a jump or a pole. Where the flow crosses a jump, values "
                    "at points and the entropy will be wrong. Write it as a formula, with where."
                )
