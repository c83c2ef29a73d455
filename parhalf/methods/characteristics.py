"""The method of characteristics: each frame comes from trajectories alone, with no state."""

from __future__ import annotations

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.estimates import with_partners
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.spaces.space import Record
from parhalf.trajectories.solution import TrajectorySolution


class CharacteristicsMethod:
    """See `Method`. A stop loses the work on one frame at most."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        assert plan.comm is not None and plan.solver.accuracy
        self.plan, self._comm, self._monitor = plan, plan.comm, monitor
        self._accuracy, self._team = plan.solver.accuracy, Team(plan.comm, monitor.poll)
        self._solution = plan.solution or solution_for(plan)
        self.time: float = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._written = False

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
        self._written, lost = True, Block.on_root(self._solution.lost, self._comm)
        return with_partners(outputs, self._comm) | {"lost": lost}

    def save(self) -> tuple[Record, dict[str, Block]]:
        return {"method": "characteristics"}, {}


def solution_for(plan: Plan) -> TrajectorySolution:
    """Return a plan's solution, or refuse an initial density with no mass. Collective."""
    with together(plan.comm):
        solution = TrajectorySolution(plan.problem, plan.output, plan.velocity, plan.solver)
        solution.forward.masses(1.0)
    return solution
