"""The method of characteristics: each frame comes from trajectories alone, with no state."""

from __future__ import annotations

import numpy as np

from parhalf.formulas.formula import Formula
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.estimates import with_partners
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.spaces.space import Record
from parhalf.trajectories.solution import TrajectorySolution


class CharacteristicsMethod:
    """See `Method`. A checkpoint holds the journal of the frame that is under way."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        assert plan.comm is not None and plan.solver.accuracy
        self.plan, self._comm, self._monitor = plan, plan.comm, monitor
        self._accuracy, self._journal = (
            plan.solver.accuracy,
            restored_journal(checkpoint, plan.comm),
        )
        self._team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self._solution = plan.solution or solution_for(plan)
        self.time: float = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._written = False
        warn_of_jumps(plan.problem)

    def describe(self) -> str:
        return f"to an accuracy of {self._accuracy:g} on {self._comm.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._written:  # Only now has the run something that is worth a stop or a checkpoint.
            self._monitor.observe()
        self.plan.velocity.require_bounded(self.time, end)
        self.time = end

    def error_bound(self) -> None:
        return None

    def frame(self) -> dict[str, Block]:
        outputs = self._solution.frame(
            self.time, self._accuracy, self.plan.output.cells, self._team
        )
        self._journal.clear()
        self._written, lost = True, Block.on_root(self._solution.lost, self._comm)
        return with_partners(outputs, self._comm) | {"lost": lost}

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = saved_journal(self._journal, self._comm)
        return record | {"method": "characteristics"}, blocks


def warn_of_jumps(problem: Problem) -> None:
    """Warn of a callable that jumps in space, since only a formula tells on what surface."""
    for j, field in enumerate(problem.velocity):
        if isinstance(field, Analytic) and not isinstance(field.function, Formula):
            from parhalf.elements.lines import Lines

            times = problem.start + (problem.end - problem.start) * np.array([0.3, 0.8])
            if (
                j < problem.domain.dim
                and Lines(field, j, times.tolist()).singularities().jumps.any()
            ):
                log.warning(
                    f"{field.key}: it has a jump or a pole. Where the flow crosses a jump, values "
                    "at points and the entropy will be wrong. Write it as a formula, with where."
                )


def solution_for(plan: Plan) -> TrajectorySolution:
    """Return a plan's solution, or refuse an initial density with no mass. Collective."""
    with together(plan.comm):
        solution = TrajectorySolution(plan.problem, plan.output, plan.velocity, plan.solver)
        solution.forward.masses(1.0)
    return solution
