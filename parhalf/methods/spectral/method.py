"""What the methods with a global basis take, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from parhalf.adapt.memory import MemoryModel
from parhalf.adapt.resolution import require_smooth
from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log, quiet
from parhalf.methods.characteristics.trial import Trial
from parhalf.methods.method import BOUND, LOST, Job, Method, Offer, Plan
from parhalf.methods.solution import Monitor, Solution
from parhalf.methods.spectral import cost, review
from parhalf.methods.spectral.batchelor import is_stirred
from parhalf.methods.spectral.drawbacks import against_modes
from parhalf.methods.spectral.short_waves import start_waves
from parhalf.methods.spectral.start import outflow_warning, planned_start
from parhalf.outputs.fields import Function, Marginal, Slice, Values
from parhalf.outputs.integrals import Average, Mass, ResidenceTime
from parhalf.outputs.mixing import Dissipation, PowerSpectrum, ScalarVariance
from parhalf.outputs.output import Dataset
from parhalf.outputs.spectrum import DecayRate, Eigenmode, Frequency
from parhalf.outputs.statistics import Covariance, Entropy, Mean, MixNorm
from parhalf.parallel.team import Team
from parhalf.problem.ends import Open, Periodic, Wall
from parhalf.problem.settings import AUTO, by_accuracy
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.spaces import kinds

_TIE, _BRIEF = 1.5, 1.0  # Modes win within that factor, or within those seconds.
_AIM = 0.7  # Of the accuracy, for an estimate that has an error of its own.
_DENSITY_FIELDS = 30  # In the stages and the weights of a step for the density itself.
_PARTS = (
    Periodic,
    Wall,
    Open,
    *(Mass, Marginal, Values, Slice),
    *(Average, Mean, Covariance, Entropy, MixNorm),
)
_OF_THE_DENSITY = ResidenceTime, ScalarVariance, Dissipation, PowerSpectrum


class Spectral(Method):
    """The modes are fixed, or grow to meet a goal."""

    has_bound = falls_back = True

    def obstacles(self, job: Job) -> Iterator[str]:
        if job.solver.grows and not self.has_bound:
            yield from super().obstacles(job)
        if cause := job.problem.beyond_a_basis:
            yield f"no global basis serves, as {cause}"

    def serves_unasked(self, job: Job) -> bool:
        return True

    def settled(self, job: Job) -> Job:
        solver, key = job.solver, job.problem.domain.resolution
        if not (solver.modes or solver.grows or solver.accuracy):
            other = ", or solver.accuracy" if self.has_bound else ""
            raise InputError(
                f"{key}: missing. Add {key.partition('.')[2]} = 65 under [domain]{other}."
            )
        job = super().settled(job)
        if not solver.accuracy:
            return job
        # An integral is far more accurate than the full density, and that than its bound.
        whole = job.problem.domain.dim in map(len, job.request.marginals.values())
        whole |= bool(job.request.of(Slice))
        return job.with_solver(tail=min(solver.accuracy * (1 if whole else 4), 0.02))

    def offer(self, job: Job, contested: bool) -> Offer:
        domain, noisy = job.problem.domain, job.problem.term(Diffusion)
        if noisy and job.may_suit_particles:
            # A box about a density holds much that is empty.
            return Offer(job, cost=job.grid_seconds((8, 6) if domain.periodic else (15, 10), 5e-6))
        if not (contested and job.solver.accuracy) or noisy:
            return Offer(job)
        trial = Trial.of(job)
        if trial.too_large:
            return Offer(job, remark="its files are large")
        job = trial.cells.settle(job)
        seconds, remark = cost.by_trial(self, job, trial)
        if math.isfinite(seconds):
            stateful = "mix_norm" in job.request.statistics
            remark = "the mix-norm needs a state" if stateful else "few modes hold the density"
        weighted = 0.0 if seconds <= _BRIEF else seconds / _TIE
        return Offer(job, min(seconds, 1e9), weighted, remark, trial.cells.warnings)

    def plan(self, job: Job) -> Plan:
        problem, solver = job.problem, job.solver
        memory = MemoryModel(problem, solver, job.request, job.comm, job.ranks, None)
        memory.further_fields = self._further_fields(job)
        if job.elsewhere is None:
            memory.require(solver.cutoff)  # Before the velocity's samples take any.
        memory.velocity = velocity = job.velocity or kinds.velocity(problem.finite, job.comm)
        if self.has_bound:
            require_smooth(solver, velocity)
        if self.has_bound and not job.velocity and (warning := velocity.roughness_warning()):
            log.warning(
                f"{warning} Without diffusion, trajectories converge: {by_accuracy(solver)}."
            )
        return Plan(self, job, velocity, memory)

    def second_thought(self, plan: Plan) -> str:
        if plan.problem.term(Diffusion):
            return ""
        with quiet():
            roots, _, _ = planned_start(plan, np.minimum(plan.solver.cutoff, 4).tolist())
            if outflow_warning(plan):
                return "the density reaches an open end"
        # The trial has looked only along lines through the mass, which miss the density's zeros.
        rough = any(any(root.function.envelope.rough) for root in roots if root.file is None)
        costly = plan.problem.domain.dim > 1 and "mix_norm" not in plan.request.statistics
        return "the start's square root is not smooth" if rough and costly else ""

    def finer(self, plan: Plan, excess: float, stalled: bool) -> Plan | None:
        # Modes grow in steps, so a slightly smaller tail may bring the same ones again.
        excess *= 10 if stalled else 1
        finer = plan.with_solver(
            tail=max((plan.solver.tail or 0.0) / min(2 * excess / _AIM, 1e3), 1e-14)
        )
        try:
            if plan.problem.initial.fields:
                with quiet():
                    planned_start(finer)
        except InputError:  # The modes would not fit.
            return None
        return finer

    def datasets(self, plan: Plan) -> list[Dataset]:
        domain, found = plan.problem.domain, [BOUND] if self.has_bound else []
        for output in plan.request.outputs:
            if isinstance(output, Average | Covariance | Entropy | MixNorm):
                found.append(
                    Dataset(f"aliasing_{output.name}", f"sampling error of {output.title}")
                )
            if isinstance(output, Function) and self.unitary:
                found.append(
                    Dataset(f"bound_{output.name}", f"relative error bound of {output.title}")
                )
        if plan.solver.accuracy:
            found.append(LOST)
        if not plan.problem.term(Diffusion):
            found.append(Dataset("measured_error", "relative L1 error, by trajectories"))
        held = "complex coefficients"
        if isinstance(domain, SphereDomain):
            found.append(Dataset("degree", "highest degree", counts=True))
        else:
            title, held = ("Fourier modes", held) if domain.periodic else ("nodes", "nodes")
            found.append(Dataset("modes", title, ("time", "axis"), counts=True))
        return [*found, Dataset("stored_modes", f"{held} of one field", counts=True)]

    def seconds(self, plan: Plan, team: Team) -> float:
        return cost.core_seconds(plan, team)

    def hedged(self, plan: Plan, duration: str) -> str:
        unsure = plan.solver.grows and (plan.problem.term(Diffusion) or plan.job.handed_on)
        return f"at least {duration}" if unsure and not is_stirred(plan) else f"about {duration}"

    def remedy(self, plan: Plan) -> str:
        if plan.solver.method != AUTO and not plan.problem.term(Diffusion):
            return f"Or let the run choose its method: {by_accuracy(plan.solver)}."
        return (
            ""
            if plan.solver.max_modes
            else "The cause is an open end, a rough input or a full memory."
        )

    def review(self, plan: Plan) -> dict[str, str]:
        return review.lines(plan)

    def _further_fields(self, job: Job) -> float:
        """Return how many fields a step holds, besides the state and its trials."""
        return _DENSITY_FIELDS if job.problem.further_terms else 0


class HalfDensity(Spectral):
    name = "half-density"
    takes = (Advection, Function, *_PARTS)
    preference = 10
    unitary = True

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.spectral.half_density import HalfDensityRun
        from parhalf.methods.spectral.solution import SpectralSolution

        return SpectralSolution(HalfDensityRun, plan, monitor, checkpoint)

    def _further_fields(self, job: Job) -> float:
        functions = len(job.problem.functions)
        return (functions + 1) * (2 if job.problem.steady else 4) if functions else 0


class Modes(Spectral):
    """The density itself in a global basis."""

    name = "modes"
    takes: ClassVar[tuple[type, ...]] = (
        Advection,
        Diffusion,
        Noise,
        Decay,
        *_PARTS,
        *_OF_THE_DENSITY,
        DecayRate,
        Frequency,
        Eigenmode,
    )
    preference = 20

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        problem, domain = job.problem, job.problem.domain
        if job.request.of(PowerSpectrum) and not (
            domain.periodic or isinstance(domain, SphereDomain)
        ):
            yield "output.power_spectrum needs a periodic box, or the whole sphere"
        if not _is_a_long_run(job):
            return
        if domain.having(Open) or isinstance(domain, SphereDomain):
            yield '"modes" gives a limit or a spectrum only in a box with no open axis'
        if not (min(problem.diagonal_diffusivity) and job.solver.accuracy):
            yield '"modes" needs diffusion along every axis and an accuracy, for the long run'
        if math.isinf(problem.end) and not problem.keeps_mass:
            yield '"modes" gives no limit with a decay'

    def settled(self, job: Job) -> Job:
        job = super().settled(job)
        solver, in_a_box = job.solver, not isinstance(job.problem.domain, SphereDomain)
        if not (solver.accuracy and in_a_box and job.request.feels_ripples):
            return job
        waves = start_waves(job.problem, solver.accuracy)
        modes = np.maximum(solver.modes, np.minimum(2 * waves + 1, solver.max_modes or math.inf))
        return job.with_solver(modes=tuple(modes.astype(int).tolist()))

    def drawback(self, job: Job) -> str:
        if _is_a_long_run(job) and job.problem.domain.dim < 3 and job.solver.accuracy:
            return "the density diffuses"
        return against_modes(job.problem, job.solver, job.request.averages.values())

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.spectral.density import DensityRun
        from parhalf.methods.spectral.long_run import LongRun
        from parhalf.methods.spectral.solution import SpectralSolution

        if _is_a_long_run(plan.job):
            return LongRun(plan, monitor, checkpoint)
        return SpectralSolution(DensityRun, plan, monitor, checkpoint)

    def datasets(self, plan: Plan) -> list[Dataset]:
        return [*super().datasets(plan), Dataset("clipped", "negative share set to zero")]

    def finer(self, plan: Plan, excess: float, stalled: bool) -> Plan | None:
        return (
            super().finer(plan, excess, stalled) if np.isfinite(plan.request.times).any() else None
        )

    def seconds(self, plan: Plan, team: Team) -> float:
        if not _is_a_long_run(plan.job):
            return super().seconds(plan, team)
        last = max((t for t in plan.request.times if math.isfinite(t)), default=plan.problem.start)
        frames = super().seconds(cost.until(plan, last), team) if last > plan.problem.start else 0.0
        return frames + cost.long_run_seconds(plan)

    def _further_fields(self, job: Job) -> float:
        # A search holds its Krylov space, and two grids' modes.
        return _DENSITY_FIELDS + 10 * job.request.eigenvalues


class Galerkin(Spectral):
    """The standard spectral method, for comparison. It neither clips nor bounds."""

    name = "galerkin"
    takes = (Advection, Diffusion, Noise, Decay, Function, *_PARTS, ResidenceTime)
    has_bound = falls_back = False

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        if job.solver.accuracy:
            yield '"galerkin" has fixed modes, and cannot meet solver.accuracy'
        if math.isinf(job.problem.end):
            yield '"galerkin" gives no limit'

    def serves_unasked(self, job: Job) -> bool:
        return False

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.spectral.density import DensityRun
        from parhalf.methods.spectral.galerkin import GalerkinRun
        from parhalf.methods.spectral.solution import SpectralSolution

        kind = DensityRun if plan.problem.further_terms else GalerkinRun
        return SpectralSolution(kind, plan, monitor, checkpoint)


def _is_a_long_run(job: Job) -> bool:
    return math.isinf(job.problem.end) or bool(job.request.eigenvalues)
