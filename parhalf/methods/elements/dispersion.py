"""The method of elements for the effective drift and diffusivity."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.elements.method import EQUATION, Elements
from parhalf.methods.method import Job, Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.mixing import DISPERSION, EffectiveDiffusivity, EffectiveDrift
from parhalf.outputs.output import Dataset
from parhalf.outputs.request import Request
from parhalf.problem.problem import Initial
from parhalf.problem.settings import ACCURACY, Solver


class DispersionByElements(Elements):
    name, family = "elements", DISPERSION
    takes = (*EQUATION, EffectiveDrift, EffectiveDiffusivity)
    has_bound = False

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        if job.problem.cut_out and not job.problem.steady:
            yield "elements give the effective diffusivity about a set only for a steady flow"

    def settled(self, job: Job) -> Job:
        solver = Solver(method=job.solver.method, accuracy=job.solver.accuracy or ACCURACY)
        return super().settled(replace(job, solver=solver))

    def plan(self, job: Job) -> Plan:
        endless = replace(job.problem, initial=Initial(), end=math.inf)
        return replace(
            super().plan(replace(job, problem=endless)), job=job.with_solver(estimate=True)
        )

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.elements.periodic_dispersion import Dispersion
        from parhalf.elements.state import Needs

        return _Dispersion(plan, monitor, checkpoint, (Needs, Dispersion))

    def datasets(self, plan: Plan) -> list[Dataset]:
        return []


class _Dispersion(StatelessSolution):
    def timeless(self, request: Request) -> Frame:
        from parhalf.elements.dispersion import dispersion_of

        plan = self.plan
        return Frame.of(dispersion_of(plan.study, self.accuracy, self.team, plan.memory.available))
