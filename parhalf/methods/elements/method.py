"""What the methods of elements take, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import BOUND, Job, Method, Offer, Plan
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.fields import Current, Marginal, Slice, Values
from parhalf.outputs.integrals import BY_SET, PASSAGE, Average, Mass
from parhalf.outputs.mixing import Dissipation, PowerSpectrum, ScalarVariance
from parhalf.outputs.output import Dataset
from parhalf.outputs.spectrum import DecayRate, Eigenmode, Frequency
from parhalf.outputs.statistics import Covariance, Entropy, Mean, MixNorm
from parhalf.parallel.world import together
from parhalf.problem.ends import Absorbing, GivenDensity, Open, Outflow, Periodic, Permeable, Wall
from parhalf.problem.features import features
from parhalf.problem.problem import Problem
from parhalf.problem.sets import CutOut
from parhalf.problem.settings import ACCURACY
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources, Source
from parhalf.trajectories.velocity import for_trajectories

_TIGHT = 1e-4  # An accuracy past which elements win on a line, if its coefficients are smooth.
_ENDS = Periodic, Wall, Open, Absorbing, Outflow
_OUTPUTS = Mass, Marginal, Values, Slice, Average, Mean, Covariance, Entropy, MixNorm, *PASSAGE
_TERMS = Advection, Diffusion, Noise, Decay, Source, PointSources, Reset
EQUATION = *_TERMS, *_ENDS, GivenDensity, Permeable, CutOut


class Elements(Method):
    """The density itself on elements."""

    name = "elements"
    takes: ClassVar[tuple[type, ...]] = (
        *EQUATION,
        *_OUTPUTS,
        *BY_SET,
        Current,
        ScalarVariance,
        Dissipation,
        PowerSpectrum,
        DecayRate,
        Frequency,
        Eigenmode,
    )
    preference = 40
    has_bound = True

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        problem = job.problem
        if problem.edges:
            yield "elements cannot absorb at the edge of a curved grid within domain.region"
        if problem.end < problem.start:
            yield "elements run forward only, and time.end is before the start"
        if "mix_norm" in job.request.statistics and isinstance(problem.domain, SphereDomain):
            yield "elements give no mix_norm on the sphere"
        if job.request.of(Current) and isinstance(problem.domain, SphereDomain):
            yield "elements give output.current on a region, and not on the whole sphere"
        if "mix_norm" in job.request.statistics and problem.cut_out:
            yield "elements give no mix_norm with a set that is cut out"
        if job.request.of(PowerSpectrum) and (problem.cut_out or not problem.domain.periodic):
            yield "output.power_spectrum needs a periodic box with no set cut out, or the sphere"
        if problem.cut_out and problem.domain.dim > 3:
            yield "elements cut sets out of three axes at most"
        if math.isinf(problem.end) and not problem.steady:
            if problem.term(Reset):
                yield "elements give no periodic state with flow.reset"
            if problem.gains_mass and not problem.loses_mass:
                yield "a periodic state with mass that enters needs a way for it to leave"
        if job.request.eigenvalues and problem.term(Reset):
            yield "elements give no eigenvalues with flow.reset"
        if job.solver.tolerance and (math.isinf(problem.end) or not problem.has_a_residual):
            yield (
                "no bound meets solver.tolerance in a limit, or with a point, a set, a reset or an "
                "end that supplies mass, as an accuracy may"
            )

    def serves_unasked(self, job: Job) -> bool:
        return True

    def remedy(self, plan: Plan) -> str:
        if any(end.power < 1 for end in plan.study.degenerate.values()):
            return "Use the logarithm of the distance from the end at which the noise vanishes."
        return super().remedy(plan)

    def drawback(self, job: Job) -> str:
        if job.problem.term(Diffusion) or _is_a_tight_line(job):
            return ""
        return "elements are slow without diffusion"

    def settled(self, job: Job) -> Job:
        if not (job.solver.accuracy or job.solver.modes or job.solver.grows):
            job = job.with_solver(accuracy=ACCURACY)
        return super().settled(job)

    def offer(self, job: Job, contested: bool) -> Offer:
        if contested and not job.problem.term(Diffusion) and _is_a_tight_line(job):
            return Offer(job, cost=0.0, remark="the accuracy is tight, and the line smooth")
        if job.may_suit_particles and job.problem.term(Diffusion):
            return Offer(job, cost=job.grid_seconds((15, 10), 3e-5))
        return Offer(job)

    def plan(self, job: Job) -> Plan:
        from parhalf.elements.forecast import Forecast
        from parhalf.elements.layout import layout_for, pole_warning

        problem, spectrum = job.problem, bool(job.request.eigenvalues)
        with together(job.comm):
            velocity = for_trajectories(problem.finite)
        plan = super().plan(replace(job, velocity=velocity))
        with together(job.comm):
            layout = layout_for(problem, job.solver, spectrum, self.unitary)
            layout = replace(layout, feels_ripples=job.request.feels_ripples)
            if warning := pole_warning(layout):
                log.warning(warning)
        needed = layout.memory(layout.mesh, job.ranks, spectrum or math.isinf(problem.end))
        if job.elsewhere is None and needed > plan.memory.available:
            key, remedy = problem.domain.resolution, "Use fewer modes or axes, or more nodes."
            if job.solver.accuracy and problem.domain.dim > 3:
                key = "domain.axes"
                remedy = "Use fewer axes, or a finite time.end with no eigenvalues, for particles."
            raise InputError(
                f"{key}: the first mesh needs {needed / 1e9:.3g} GB of memory, and {job.ranks} "
                f"rank(s) have {plan.memory.available / 1e9:.3g} GB to spare. {remedy}"
            )
        forecast = Forecast(layout, job.solver, job.request)
        plan.memory.working = forecast.memory(job.ranks)
        return replace(plan, study=layout, forecast=forecast.seconds())

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.elements.solution import SolutionByElements

        return SolutionByElements(plan, monitor, checkpoint)

    def datasets(self, plan: Plan) -> list[Dataset]:
        dimensions = "time", plan.problem.domain.by_axis
        return [BOUND, Dataset("nodes", "nodes of the mesh", dimensions, counts=True)]

    def hedged(self, plan: Plan, duration: str) -> str:
        hedge = ", or more for a narrow density" if plan.study.adapts else ""
        return f"about {duration}{hedge}"

    def review(self, plan: Plan) -> dict[str, str]:
        layout = plan.study
        nodes = (
            f"{' x '.join(map(str, layout.mesh.shape(layout.degree)))} of degree {layout.degree}"
        )
        return {"nodes": f"{nodes}, to start with" if layout.adapts else nodes}


class HalfDensityOnElements(Elements):
    """The density's square root on elements, for pure transport that no global basis serves."""

    name = "half-density"
    takes = (Advection, *_ENDS, *_OUTPUTS)
    preference = 50
    unitary = True

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        if not job.problem.beyond_a_basis:
            yield "a global basis serves better than elements"
        elif not _has_a_root(job.problem):
            yield '"half-density" on elements needs one initial field with no negative part'

    def serves_unasked(self, job: Job) -> bool:
        return not job.solver.accuracy

    def drawback(self, job: Job) -> str:
        return ""


def _is_a_tight_line(job: Job) -> bool:
    """Return whether elements solve a job without diffusion sooner than trajectories."""
    problem = job.problem
    if (
        problem.domain.dim > 1
        or (job.solver.accuracy or 1.0) >= _TIGHT
        or not problem.beyond_a_basis
    ):
        return False
    return not any(
        features(f, problem.start, problem.end).points.size for f in problem.coefficients
    )


def _has_a_root(problem: Problem) -> bool:
    from parhalf.elements.layout import has_a_root

    return has_a_root(problem)
