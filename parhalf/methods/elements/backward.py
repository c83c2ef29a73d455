"""The method of elements for the outputs that need no start."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.elements.method import EQUATION, Elements
from parhalf.methods.method import Job, Plan
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.from_start import BACKWARD, Committor, FromStart, TransitionRate
from parhalf.outputs.output import Dataset
from parhalf.parallel.world import together
from parhalf.problem.problem import Initial
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources, Source


class BackwardElements(Elements):
    name = "elements"
    family = BACKWARD
    takes = (*EQUATION, FromStart, Committor, TransitionRate)
    has_bound = False

    def obstacles(self, job: Job) -> Iterator[str]:
        problem = job.problem
        yield from super().obstacles(job)
        if not problem.steady and (math.isinf(problem.end) or job.request.of(Committor)):
            yield "output.transition, and output.from_start in a limit, need a steady equation"
        if problem.term(Reset):
            yield "elements give no function of the start with flow.reset"
        if job.request.of(Committor) and (problem.loses_mass or problem.gains_mass):
            yield "output.transition needs a stationary state, with no mass that enters or leaves"

    def settled(self, job: Job) -> Job:
        solver = Solver(method=job.solver.method, accuracy=job.solver.accuracy or ACCURACY)
        return super().settled(replace(job, solver=solver))

    def plan(self, job: Job) -> Plan:
        """Its study is the layout for the functions of the start, and then any transition's."""
        from parhalf.elements.layout import layout_for
        from parhalf.elements.transition import stopped_at
        from parhalf.evaluation.sets import require_apart

        terms = tuple(t for t in job.problem.terms if not isinstance(t, Source | PointSources))
        problem = replace(job.problem, terms=terms, initial=Initial())
        plan, layouts = super().plan(replace(job, problem=problem)), []
        for committor in job.request.of(Committor):
            problem.require_long_run("output.transition")
            with together(job.comm):
                require_apart("output.transition", *committor.sets, problem)
                endless = replace(problem, end=math.inf)
                for each in (endless, stopped_at(endless, committor)):
                    layouts.append(layout_for(each, job.solver))
        return replace(plan, study=(plan.study, *layouts))

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.elements.backward_solution import BackwardSolution

        return BackwardSolution(plan, monitor, checkpoint)

    def datasets(self, plan: Plan) -> list[Dataset]:
        return []

    def hedged(self, plan: Plan, duration: str) -> str:
        return f"about {duration}, or more"

    def remedy(self, plan: Plan) -> str:
        return super().remedy(replace(plan, study=plan.study[0]))

    def review(self, plan: Plan) -> dict[str, str]:
        return super().review(replace(plan, study=plan.study[0]))
