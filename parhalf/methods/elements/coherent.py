"""The method of elements for coherent sets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.elements.method import Elements
from parhalf.methods.method import Job, Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.mixing import COHERENCE, CoherentEnd, CoherentStart, SingularValue
from parhalf.outputs.output import Dataset
from parhalf.outputs.request import Request
from parhalf.problem.ends import Open, Periodic, Wall
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.diffusion import Diffusion, Noise


class CoherentSetsByElements(Elements):
    name, family = "elements", COHERENCE
    takes = (
        *(Advection, Diffusion, Noise, Periodic, Wall, Open),
        *(SingularValue, CoherentStart, CoherentEnd),
    )
    has_bound = False

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        initial = job.problem.initial
        if initial.point or (job.problem.domain.open_ends.any() and not initial.fields):
            yield "output.coherent_sets needs an initial density as its weight"

    def settled(self, job: Job) -> Job:
        solver = Solver(method=job.solver.method, accuracy=job.solver.accuracy or ACCURACY)
        return super().settled(replace(job, solver=solver))

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.elements.coherent import Singular
        from parhalf.elements.state import Needs

        return _CoherentSets(plan, monitor, checkpoint, (Needs, Singular))

    def datasets(self, plan: Plan) -> list[Dataset]:
        return []


class _CoherentSets(StatelessSolution):
    def timeless(self, request: Request) -> Frame:
        from parhalf.elements.coherent import coherent_sets_of

        layout, memory = self.plan.study, self.plan.memory.available
        return Frame.of(coherent_sets_of(layout, request, self.accuracy, self.team, memory))
