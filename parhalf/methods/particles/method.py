"""What the method of particles takes, and what it costs."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import LOST, Job, Method, Offer, Plan
from parhalf.methods.particles.pace import least_pace
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.fields import Marginal
from parhalf.outputs.integrals import BY_SET, PASSAGE, Average, Mass
from parhalf.outputs.output import Dataset
from parhalf.outputs.statistics import Covariance, Entropy, Mean, MixNorm, Statistic
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Absorbing, GivenDensity, Open, Outflow, Periodic, Permeable, Wall
from parhalf.problem.problem import Problem
from parhalf.problem.region import Region
from parhalf.problem.sets import CutOut
from parhalf.problem.sphere import SphereDomain, Spherical
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.problem.terms.source import PointSources, Source
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.paths import Paths
from parhalf.trajectories.velocity import for_trajectories

_COUNT, _FIRST, _MOST = 3375, 1 << 14, 1 << 25  # The default, and the range under an accuracy.
_AIM = 0.7  # Of the accuracy, for an estimate that has an error of its own.
_MOST_POINTS = 32  # Along an axis, by default. Finer bins would show single particles.
_BYTES = 40.0  # For each coordinate: the particle, its trial step and a checkpoint's copy.
_SUM_BYTES = 1600.0  # For each cell: three levels of its groups, in four copies.
_SPREAD = 4.0  # A typical output's estimate, times the root of the count.
_SLOW = "the error of particles falls only as the root of their count"
_CELLS = (
    "the marginals are means over cells, since particles are far quicker here than any grid. For "
    'values at points, give output.sampling = "points".'
)
_ROUGH = 1e-3  # The accuracy at which a forecast follows some trajectories.


class Particles(Method):
    name = "particles"
    takes = (
        *(Advection, Diffusion, Noise, Decay, Source, PointSources),
        *(Periodic, Wall, Open, Absorbing, Outflow, GivenDensity, Permeable, CutOut),
        *(Mass, Marginal, Average, Mean, Covariance, Entropy, MixNorm, *PASSAGE, *BY_SET),
    )
    preference = 60

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        if math.isinf(job.problem.end):
            yield '"particles" gives no limit, but can go to a late, finite time.end'
        if job.request.sampling == "points":
            yield '"particles" gives only output.sampling = "cells"'
        if "entropy" in job.request.statistics and isinstance(job.problem.domain, Region):
            yield '"particles" gives no entropy on a region'
        problem, diffusion = job.problem, job.problem.term(Diffusion)
        for (j, _), condition in problem.conditions.items():
            if isinstance(problem.domain, Spherical) and condition.kind not in (Absorbing, Wall):
                yield '"particles" takes only edges that absorb or reflect, on the sphere'
            if condition.supplies and (
                j >= problem.domain.dim
                or problem.domain.open_ends[np.arange(problem.domain.dim) != j].any()
            ):
                yield '"particles" takes no mass from a set, or from an end that has no bounds'
            elif (
                condition.supplies
                and condition.kind is GivenDensity
                and diffusion
                and diffusion.acts_along(j)
            ):
                yield '"particles" takes an end that is { density } only where nothing diffuses'
        if problem.cut_out and isinstance(problem.domain, SphereDomain):
            yield '"particles" takes sets on a region, and not on the whole sphere'

    def drawback(self, job: Job) -> str:
        problem, request = job.problem, job.request
        cells = request.sampling == "cells" or job.chooses_cells or not request.marginals
        if job.may_suit_particles and problem.term(Diffusion) and cells and job.is_whole:
            return "" if _are_extrapolated(job) or problem.beyond_a_basis else _SLOW
        return _SLOW

    def offer(self, job: Job, contested: bool) -> Offer:
        if not contested:
            return Offer(job)
        try:
            seconds = self._trial(job)
        except InputError:  # A coefficient is too narrow for its steps.
            return Offer(job)
        told = bool(job.request.marginals) and job.request.sampling is None
        remark = "it has noise, and too many axes for a grid to be quicker"
        return Offer(job, seconds, seconds, remark, (_CELLS,) if told else ())

    def _trial(self, job: Job) -> float:
        """Return about one core's time to an accuracy."""
        from parhalf.methods.particles.extrapolated import Ensemble

        problem, accuracy = job.problem, job.solver.accuracy or 1.0
        if not _are_extrapolated(job):
            count = (_SPREAD / accuracy) ** 2
            rate = max(Paths(problem).rate * (problem.end - problem.start), 4.0)
            return 1e-8 * problem.domain.dim * rate * count**1.5
        breaks, seed = for_trajectories(problem).breaks, job.solver.seed
        return Team(job.comm).on_root(
            lambda: Ensemble(problem, breaks, job.request, seed, Team()).seconds(accuracy)
        )

    def settled(self, job: Job) -> Job:
        count = job.solver.particles or (_FIRST if job.solver.accuracy else _COUNT)
        settled = super().settled(job.with_solver(particles=count))
        coarse = (min(_MOST_POINTS, *settled.request.points),) * job.problem.domain.dim
        cells = frozenset(job.request.marginals)
        return settled.with_request(points=job.request.points or coarse, cells=cells)

    def plan(self, job: Job) -> Plan:
        if not _follows_the_flow(job.problem):
            with together(job.comm):
                least_pace(job.problem)  # It refuses a feature that the steps would pass over.
        return super().plan(job)

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.particles.extrapolated import ExtrapolatedParticles
        from parhalf.methods.particles.noisy import NoisyParticles
        from parhalf.methods.particles.solution import ParticleSolution

        # A run that has stored its particles goes on with them.
        if _are_extrapolated(plan.job) and not (checkpoint and checkpoint.has("particles")):
            return ExtrapolatedParticles(plan, monitor, checkpoint)
        kind = ParticleSolution if _follows_the_flow(plan.problem) else NoisyParticles
        return kind(plan, monitor, checkpoint)

    def finer(self, plan: Plan, excess: float, stalled: bool) -> Plan | None:
        count, excess = plan.solver.particles or _COUNT, excess / _AIM
        if count * excess**2 > _MOST:
            return None
        try:
            return self.plan(
                plan.job.with_solver(particles=math.ceil(count * min(excess, 30) ** 2))
            )
        except InputError:  # They would not fit.
            return None

    def datasets(self, plan: Plan) -> list[Dataset]:
        if _are_extrapolated(plan.job):
            return [LOST]
        sampled = [one for one in plan.request.of(Statistic) if not isinstance(one, Mean)]
        errors = [
            Dataset(f"aliasing_{s.name}", f"sampling error of the {s.title}") for s in sampled
        ]
        return [*errors, LOST]

    def bytes(self, job: Job) -> float:
        if _are_extrapolated(job):
            request = job.request
            cells = sum(math.prod(request.points[j] for j in k) for k in request.marginals.values())
            return _SUM_BYTES * job.ranks * len(request.times) * (cells + 100.0)
        return _BYTES * (job.problem.domain.dim + 1) * (job.solver.particles or _COUNT)

    def seconds(self, plan: Plan, team: Team) -> float:
        problem, solver = plan.problem, plan.solver
        if _are_extrapolated(plan.job):
            return self._trial(plan.job)
        engine, effort = Engine(problem, plan.velocity), Effort(solver.time_error(_ROUGH), False)
        with together(team.comm):
            engine.move(scattered(16, problem.domain.lengths), problem.start, problem.end, effort)
        evaluations = engine.evaluations / 16 + (2000 if problem.term(Diffusion) else 100)
        return (
            1e-9
            * (solver.particles or _COUNT)
            * evaluations
            * (engine.nanoseconds(Effort(1.0)) + 10)
        )

    def remedy(self, plan: Plan) -> str:
        if plan.request.marginals:
            return "More would take too many particles, unless output.points are fewer."
        return (
            "More would take too many particles. If rare paths decide an output, and there are "
            'three axes at most, use solver.method = "elements".'
        )

    def review(self, plan: Plan) -> dict[str, str]:
        if not _follows_the_flow(plan.problem):
            Paths(plan.problem)  # It refuses an indefinite diffusivity.
        more = " or more" if plan.solver.accuracy else ""
        return {"work": f"{plan.solver.particles}{more} trajectories"}


def _follows_the_flow(problem: Problem) -> bool:
    """Return whether every particle keeps to a trajectory, and none is born or absorbed."""
    uniform = all(axis.uniform for axis in problem.domain.axes)
    others = problem.term(Diffusion) or problem.gains_mass or problem.initial.point
    return uniform and not (others or problem.has_land or problem.cut_out)


def _are_extrapolated(job: Job) -> bool:
    """Return whether nothing stops, reflects or adds a noisy path, and sums give every output."""
    problem, domain = job.problem, job.problem.domain
    free = all(axis.boundary in (Periodic, Open) for axis in domain.axes)
    others = problem.gains_mass or problem.has_land or problem.cut_out or problem.edges
    summed = not {"entropy", "mix_norm"} & {*job.request.statistics}
    noisy = problem.term(Diffusion) and not isinstance(domain, Spherical)
    return bool(job.solver.accuracy and free and summed and noisy and not others)
