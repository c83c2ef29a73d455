"""A solution that does the work for each frame anew."""

from __future__ import annotations

from collections.abc import Sequence

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.problem.settings import ACCURACY
from parhalf.spaces.space import Record


class StatelessSolution(Solution):
    """A solution whose checkpoint is the journal of one frame, in dataclasses of some `kinds`."""

    time = 0.0

    def __init__(
        self,
        plan: Plan,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        kinds: Sequence[type] = (),
    ) -> None:
        self.plan, self.monitor, self.accuracy = plan, monitor, plan.solver.accuracy or ACCURACY
        self._journal = restored_journal(checkpoint, plan.comm, kinds)
        self.team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self.time = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._has_a_frame = False

    def describe(self) -> str:
        return f"to an accuracy of {self.accuracy:g} on {self.team.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._has_a_frame:  # Only now has the run something that is worth a checkpoint.
            self.monitor.observe()
        self.time = end

    def frame(self, request: Request) -> Frame:
        return Frame()

    def accept(self) -> None:
        self._journal.clear()
        self._has_a_frame, self.limited = True, ""

    def save(self) -> tuple[Record, dict[str, Block]]:
        return saved_journal(self._journal, self.plan.comm)
