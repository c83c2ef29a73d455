"""The outputs that one trajectory from each output point gives."""

from __future__ import annotations

import abc
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.program import PointField
from parhalf.evaluation.sets import Membership
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Job, Method, Offer, Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.start import functions_at_start
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.from_start import BACKWARD, FromStart
from parhalf.outputs.integrals import Absorbed, AbsorbedBy, Average, ResidenceTime
from parhalf.outputs.mixing import STRETCHING, LyapunovExponent
from parhalf.outputs.output import Output
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Absorbing, GivenDensity, Open, Outflow, Periodic, Permeable, Wall
from parhalf.problem.features import has_jumps
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.sets import CutOut
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources, Source
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.backward import Backward, Value
from parhalf.trajectories.engine import Bundle, Effort, Engine
from parhalf.trajectories.tangents import TangentEngine

_ENDS = Periodic, Wall, Open, Absorbing, Outflow, GivenDensity, CutOut
_MANY = 1 << 10  # Points from which a kernel repays its compiling.
_REACH = 1e9  # Lengths past an open end, from which round-off hides the box's scale.
_PASSES = 2.5  # Of a trajectory, with its checks.


class FromEachPoint(Method, abc.ABC):
    """The plan's problem has only the terms that are `felt`. Its study is an `engine_type`."""

    preference = 30
    felt: ClassVar[tuple[type, ...]]
    engine_type: ClassVar[type[Engine]] = Engine

    def serves_unasked(self, job: Job) -> bool:
        return True

    def settled(self, job: Job) -> Job:
        solver = Solver(method=job.solver.method, accuracy=job.solver.accuracy or ACCURACY)
        return super().settled(replace(job, solver=solver))

    def offer(self, job: Job, contested: bool) -> Offer:
        return Offer(job, cost=0.0)

    def plan(self, job: Job) -> Plan:
        terms = tuple(term for term in job.problem.terms if isinstance(term, self.felt))
        plan = super().plan(
            replace(job, problem=replace(job.problem, terms=terms, initial=Initial()))
        )
        with together(job.comm):
            return replace(plan, study=self.engine_type(plan.problem, plan.velocity, _REACH))

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        return PointSolution(plan, monitor, checkpoint)

    def seconds(self, plan: Plan, team: Team) -> float:
        problem, engine, request = plan.problem, plan.study, plan.request
        effort, before = (
            Effort(1e-4 * (plan.solver.accuracy or ACCURACY), False),
            engine.evaluations,
        )
        with together(team.comm):
            engine.move(scattered(16, problem.domain.lengths), problem.start, problem.end, effort)
        frames = np.abs(np.subtract(request.times, problem.start)).sum() / (
            abs(problem.end - problem.start) or 1.0
        )
        points = sum(one.plane.points(request.points).shape[1] for one in request.computed)  # type: ignore[attr-defined]
        each = (engine.evaluations - before) / 16 * engine.nanoseconds(Effort(1.0))
        return float(1e-9 * _PASSES * frames * points * each)

    def remedy(self, plan: Plan) -> str:
        return (
            "Earlier times are less sensitive to the trajectories' errors. An absorbing end stops "
            "those that go off to infinity."
        )


class Fates(FromEachPoint):
    """The functions of the start, without noise."""

    name, family = "characteristics", BACKWARD
    felt = Advection, Decay
    takes = (*felt, Source, PointSources, *_ENDS, FromStart)

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        if math.isinf(job.problem.end):
            yield '"characteristics" gives no limit'


class Stretching(FromEachPoint):
    name, family = "characteristics", STRETCHING
    felt, engine_type = (Advection,), TangentEngine
    takes = (
        *(Advection, Diffusion, Noise, Decay, Source, PointSources, Reset),
        *(*_ENDS, Permeable, LyapunovExponent),
    )

    def obstacles(self, job: Job) -> Iterator[str]:
        from parhalf.elements.lines import lines_of

        problem = job.problem
        if math.isinf(problem.end):
            yield "output.ftle needs a finite time.end"
            return
        times = (problem.start + (problem.end - problem.start) * np.array([0.3, 0.8])).tolist()
        for field in (field for field in problem.velocity if isinstance(field, Analytic)):
            inside = any(x.singularities().jumps.any() for x in lines_of(field, times).values())
            if inside or has_jumps(field, problem.start, problem.end):
                yield f"output.ftle needs a continuous flow, and {field.key} jumps"


class PointSolution(StatelessSolution):
    def frame(self, request: Request) -> Frame:
        problem, found = self.plan.problem, {}
        for output in request.of(LyapunovExponent):
            found[output.name] = self._exponents(output.plane.points(request.points))
        if self.time == problem.start:
            return Frame.of(found | functions_at_start(problem, request))
        for wanted in request.of(FromStart):
            points = wanted.plane.points(request.points)
            fates = enumerate(_fates(wanted.output, problem, self.time))
            parts = [self._followed(value, f"{wanted.name} {n}", points) for n, value in fates]
            error, scale = np.max([(one.error, one.scale) for one in parts], axis=0)
            found[wanted.name] = Estimated(np.array([one.value for one in parts]), error, scale)
        return Frame.of(found)

    def _exponents(self, points: Real) -> Estimated:
        """A trajectory that leaves the domain has none."""
        engine, problem = self.plan.study, self.plan.problem
        span = abs(self.time - problem.start)

        def exponent(ends: Bundle, effort: Effort) -> Real:
            return np.where(
                ends.lost | (ends.exits >= 0), np.nan, engine.log_stretches(ends.state) / span
            )

        if span:
            found = self._followed(exponent, "ftle", points)
            # A rigid motion has no exponent to be measured against.
            return replace(found, scale=np.maximum(found.scale, 1e-3 / span))
        direction = math.copysign(1.0, problem.end - problem.start)
        with together(self.team.comm):
            values = engine.first_exponents(points, problem.start, direction)
        values[~Membership(problem.cut_out).outside(points)] = np.nan
        return Estimated(values, np.array(1e-7 * min(1.0, 1e6 * self.accuracy)), np.ones(()))

    def _followed(self, value: Value, label: str, points: Real) -> Estimated:
        """Return the value that each point's trajectory has now. In a set it is NaN."""
        problem = self.plan.problem
        outside = Membership(problem.cut_out).outside(points)
        forward = Backward(self.plan.study, self.time, problem.start, value, label, needs_all=True)
        found = forward.refined(
            points[:, outside], self.accuracy, self.team, outside.sum() >= _MANY
        )
        values = np.full(len(outside), np.nan)
        values[outside] = found.value
        return replace(found, value=values)


def _fates(output: Output, problem: Problem, time: float) -> list[Value]:
    """Return how each of an output's numbers follows from the end of a trajectory."""

    def share(account: int) -> Value:
        return lambda ends, _: np.where(
            ends.lost, np.nan, np.exp(ends.log_mass) * (ends.exits == account)
        )

    if isinstance(output, Absorbed):
        return [*map(share, range(2 * problem.domain.dim))]
    if isinstance(output, AbsorbedBy):
        return [share(2 * (problem.domain.dim + problem.cut_out.index(output.set)))]
    if isinstance(output, ResidenceTime):
        return [lambda ends, _: np.where(ends.lost, np.nan, ends.residence)]
    if isinstance(output, Average):
        weight = PointField.of(output.weight)
        return [lambda ends, effort: share(-1)(ends, effort) * weight(ends.points, time)]
    return [share(-1)]
