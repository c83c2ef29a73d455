"""The backward equation's solution by elements, as a run sees it."""

from __future__ import annotations

import math

from parhalf.elements.from_start import BackwardSolver
from parhalf.elements.notes import Stride
from parhalf.elements.state import Needs, State, Underway
from parhalf.elements.transition import Transition
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.start import functions_at_start
from parhalf.outputs.from_start import Committor, FromStart
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.problem.settings import ACCURACY
from parhalf.spaces.space import Record


class BackwardSolution(Solution):
    """Each frame has its own work, so a checkpoint holds only the journal of that."""

    time = 0.0

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        self._plan, self._monitor, self._accuracy = plan, monitor, plan.solver.accuracy or ACCURACY
        self._journal = restored_journal(checkpoint, plan.comm, (State, Needs, Underway, Stride))
        self._team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self.time = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._has_a_frame = False

    def describe(self) -> str:
        return f"backward, to an accuracy of {self._accuracy:g} on {self._team.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._has_a_frame:  # Only now has the run something that is worth a checkpoint.
            self._monitor.observe()
        if math.isfinite(end):
            self._plan.velocity.require_bounded(self.time, end)
        self.time = end

    def frame(self, request: Request) -> Frame:
        plan, wanted = self._plan, request.of(FromStart)
        if not wanted or self.time == plan.problem.start:
            return Frame.of(functions_at_start(plan.problem, request))
        solver = BackwardSolver(
            plan.study[0],
            wanted[0].plane,
            request.points,
            self._accuracy,
            plan.velocity.breaks,
            self._team,
            plan.memory.available,
        )
        outputs = solver.outputs(wanted, self.time)
        if cause := solver.refinement.limited:
            log.warning(f"at t = {self.time:.6g} the mesh is refined no further, as {cause}.")
        return Frame.of(outputs)

    def timeless(self, request: Request) -> Frame:
        if not request.of(Committor):
            return Frame()
        layouts, memory = self._plan.study[1:], self._plan.memory.available
        return Frame.of(Transition(layouts, request, self._accuracy, self._team, memory).outputs())

    def accept(self) -> None:
        self._journal.clear()
        self._has_a_frame = True

    def save(self) -> tuple[Record, dict[str, Block]]:
        return saved_journal(self._journal, self._plan.comm)
