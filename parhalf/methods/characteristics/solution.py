"""A solution by trajectories. It has no state, so a checkpoint holds only a frame's journal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.spaces.space import Record
from parhalf.trajectories.solution import TrajectorySolution


class CharacteristicsSolution(Solution):
    time = 0.0

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        assert plan.solver.accuracy
        self._plan, self._monitor, self._accuracy = plan, monitor, plan.solver.accuracy
        self._journal = restored_journal(checkpoint, plan.comm)
        self._team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self._trajectories: TrajectorySolution = plan.study
        self.time = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._has_a_frame = self._met = False
        warn_of_jumps(plan.problem)

    def describe(self) -> str:
        return f"to an accuracy of {self._accuracy:g} on {self._team.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._has_a_frame:  # Only now has the run something that is worth a checkpoint.
            self._monitor.observe()
        self._plan.velocity.require_bounded(self.time, end)
        self.time = end

    def frame(self, request: Request) -> Frame:
        self._trajectories = trajectories = self._trajectories.for_request(request)
        outputs = trajectories.frame(self.time, self._accuracy, request.cells, self._team)
        self._met = self._plan.comm.bcast(worst_estimate(outputs.values()) <= self._accuracy)
        return Frame.of(outputs, lost=trajectories.lost)

    def refine(self, excess: float, stalled: bool) -> bool:
        """Trajectories have refined their own outputs, but one that is derived may need more."""
        if self._met:
            self._accuracy /= 2 * excess
        return self._met

    def accept(self) -> None:
        self._journal.clear()
        self._has_a_frame, self.limited = True, ""

    def save(self) -> tuple[Record, dict[str, Block]]:
        return saved_journal(self._journal, self._plan.comm)

    def evaluator(self) -> Callable[[Real], Real]:
        return self._trajectories.evaluator(self.time, self._accuracy)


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
