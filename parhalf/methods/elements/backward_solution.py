"""The backward equation's solution by elements, as a run sees it."""

from __future__ import annotations

from parhalf.elements.from_start import BackwardSolver
from parhalf.elements.notes import Stride
from parhalf.elements.state import Needs, State, Underway
from parhalf.elements.transition import Transition
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.start import functions_at_start
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.from_start import Committor, FromStart
from parhalf.outputs.request import Request


class BackwardSolution(StatelessSolution):
    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        super().__init__(plan, monitor, checkpoint, (State, Needs, Underway, Stride))

    def frame(self, request: Request) -> Frame:
        plan, wanted = self.plan, request.of(FromStart)
        if not wanted or self.time == plan.problem.start:
            return Frame.of(functions_at_start(plan.problem, request))
        solver = BackwardSolver(
            plan.study[0],
            wanted[0].plane,
            request.points,
            self.accuracy,
            plan.velocity.breaks,
            self.team,
            plan.memory.available,
        )
        outputs = solver.outputs(wanted, self.time)
        if cause := solver.refinement.limited:
            log.warning(f"at t = {self.time:.6g} the mesh is refined no further, as {cause}.")
        return Frame.of(outputs)

    def timeless(self, request: Request) -> Frame:
        if not request.of(Committor):
            return Frame()
        layouts, memory = self.plan.study[1:], self.plan.memory.available
        return Frame.of(Transition(layouts, request, self.accuracy, self.team, memory).outputs())
