"""How long a plan with modes will take. No MPI is needed."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parhalf.adapt.memory import MemoryModel
from parhalf.errors import InputError
from parhalf.methods.characteristics.trial import Trial
from parhalf.methods.method import Job, Method, Plan
from parhalf.methods.spectral.batchelor import diffusion_time, expected_cutoff, is_stirred
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Pole, Wall
from parhalf.problem.features import features
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.solution import TrajectorySolution

_NARROW = 1 / 500  # Of an axis: a coefficient's feature that takes a thousand modes.
_TIMES = 32  # At which an unsteady velocity's speed is taken.
_PRODUCT_NS = 4e4  # Python's share of a product.
_NS_A_MODE = 12.0  # Of a product, until the velocity has been studied for a basis.
_MEMORY_NS, _FRAME_NS = 2.0, 120.0  # For each mode: the least of a product, and a frame's outputs.
# Products over those of a steady flow's transport. On a torus the further terms take a series, or
# else a rule's steps.
_UNSTEADY, _FURTHER_TERMS, _SERIES, _RULE = 3.0, 6.0, 1.5, 20.0
_PERIODS = 20  # The fewest in a search for Floquet modes.
_LOOSE, _SINGLE = 1e-3, 0.6  # A goal for single precision, and its measured share of the time.
_LINES, _SAMPLES = 3, 1024  # Along each axis, for the spectrum of the exact density.
_MOST_COMPRESSION = 14.0  # Past a millionfold, no basis holds the density.


def products(plan: Plan, cutoff: Sequence[int]) -> float:
    """Return the terms of the Chebyshev series, for the velocity at times across the run."""
    problem, velocity, domain = plan.problem.finite, plan.velocity, plan.problem.domain
    trial = plan.job.trials.get(Trial)  # Its engine has read the files already.
    engine = trial.solution.engine if trial else Engine(problem, velocity)
    (low, high), span = sorted((problem.start, problem.end)), 0.0
    points = scattered(256, domain.lengths)
    breaks = [time for time in velocity.breaks.times if low < time < high]
    inner = [*low + scattered(_TIMES - 1, [high - low])[0], *breaks[:: len(breaks) // 64 + 1]]
    for first, last in itertools.pairwise(sorted({low, high, *([] if velocity.steady else inner)})):
        # A later fault is the run's to meet.
        with contextlib.suppress(InputError), np.errstate(over="ignore"):
            rates = np.abs(engine.rates(points, float(first + last) / 2))
            if isinstance(domain, SphereDomain):
                frequencies = cutoff[0] * np.linalg.norm(rates, axis=0)
            else:
                frequencies = 2 * np.pi * np.array(cutoff) @ rates
            span += frequencies.max() * (last - first)
    span = min(np.nan_to_num(span), 1e30)  # A velocity may have a pole in time.
    steps = max(len(plan.request.times) - 1 + len(breaks), math.ceil(span / 800), 1)
    return float(span + steps * 11 * (span / steps) ** (1 / 3))


def spectral_seconds(plan: Plan, cutoff: Sequence[int], stored: float | None = None) -> float:
    """Return one core's time for a run on a box with that cutoff, or on a set of `stored` modes."""
    problem, velocity = plan.problem, plan.velocity
    sphere = isinstance(problem.domain, SphereDomain)
    modes = cutoff[0] ** 2 if sphere else math.prod(2 * k + 1.0 for k in cutoff)
    each = (velocity.unitary_cost if plan.method.unitary else velocity.apply_cost)(
        cutoff
    ).nanoseconds
    each = max(each, _MEMORY_NS * modes) if each else _NS_A_MODE * modes * (10 if sphere else 1)
    count = products(plan, cutoff)
    if not plan.solver.accuracy:  # Each function then goes back and forth for each frame.
        count *= 1 + len(problem.functions) * len(plan.request.times)
    if not problem.further_terms:
        count *= 1 if velocity.steady else _UNSTEADY
    elif problem.domain.periodic:
        count *= _SERIES if problem.steady else _RULE
    else:
        count *= _FURTHER_TERMS
    share, frames = min((stored or modes) / modes, 1.0), len(plan.request.times) * _FRAME_NS * modes
    return 1e-9 * (count * (share * each + _PRODUCT_NS) + share * frames)


def needed_cutoff(
    solution: TrajectorySolution, tail: float, team: Team, samples: int = _SAMPLES
) -> tuple[int, ...] | None:
    """Return the cutoff that leaves out that share of the root at any time, if one is in sight.

    It comes from the spectrum of the exact root along lines through the mass. Collective.
    """
    problem, domain = solution.problem, solution.problem.domain
    cutoff = np.zeros(domain.dim, int)
    for time in np.linspace(problem.start, problem.end, 3).tolist():
        if solution.compression(time, team) > _MOST_COMPRESSION:
            return None
        through = np.array(domain.inside(solution.witnesses(time, team)[:, :_LINES]))
        with together(team.comm):
            peaks = np.abs(solution.density(time)(through, Effort(1e-3 * tail)))
        for j, axis in enumerate(domain.axes):
            count = samples * (16 if domain.dim == 1 else 1)
            turns, points = np.arange(count) / count, through.repeat(count, axis=1)
            walled = axis.boundary in (Wall, Pole)
            line = axis.around(np.zeros(1), turns) if walled else turns * axis.length
            points[j] = np.tile(line, through.shape[1])
            with together(team.comm):
                values = solution.density(time)(points, Effort(1e-3 * tail)).reshape(-1, count)
            if not np.all(np.abs(values).max(axis=1) > 0.3 * peaks) or not peaks.any():
                return None  # The mass has slipped between the samples.
            roots = values if solution.forward.sampler.signed else np.sqrt(np.abs(values))
            energy = (np.abs(np.fft.rfft(roots)) ** 2).sum(axis=0)
            beyond = np.cumsum(energy[::-1])[::-1] > tail**2 * energy.sum()
            if beyond.sum() > 0.4 * count:
                return None
            cutoff[j] = max(cutoff[j], beyond.sum() // (2 if walled else 1), 4)
    return (int(cutoff.max()),) if isinstance(domain, SphereDomain) else tuple(cutoff.tolist())


def by_trial(method: Method, job: Job, trial: Trial) -> tuple[float, str]:
    """Return one core's time for a job with an accuracy, and the cause if modes have no hope."""
    problem, lengths = job.problem, np.c_[list(job.problem.domain.lengths)]
    for field in problem.coefficients:
        if (features(field, problem.start, problem.end).widths < _NARROW * lengths).any():
            return math.inf, f"{field.key} is too rough or too narrow for modes"
    cutoff = needed_cutoff(trial.solution, (job.solver.tail or 0.0) / 30, trial.team)
    if cutoff is None or math.prod(2.0 * k for k in cutoff) > 1e9:
        return math.inf, "the density is too fine or too rough for modes"
    memory = MemoryModel(problem, job.solver, job.request, job.comm, job.ranks)
    if np.greater(cutoff, memory.most).any():
        return math.inf, "solver.max_modes is too low"
    plan = Plan(method, job, trial.solution.engine.velocity, memory)
    return growing_seconds(plan, cutoff) + 0.1 * len(job.request.times), ""


def core_seconds(plan: Plan, team: Team) -> float:
    """Return one core's time for a plan, which is infinite if its modes are. Collective."""
    problem, solver = plan.problem, plan.solver
    if is_stirred(plan):
        return growing_seconds(plan, expected_cutoff(plan, problem.end - problem.start))
    if not solver.grows or problem.term(Diffusion) or not problem.initial.fields:
        return spectral_seconds(plan, solver.cutoff) * (1.4 if solver.estimates else 1)
    cutoff = None
    with contextlib.suppress(InputError):
        with together(team.comm):
            solution = TrajectorySolution(problem, plan.request, plan.velocity, solver)
            solution.forward.masses(1.0)
        # A bound takes the residual's integral, which is far more than the tail at any one time.
        cutoff = needed_cutoff(solution, solver.tail or solver.target / 30, team, 8 * _SAMPLES)
    if cutoff is None and not solver.max_modes:
        return math.inf
    cutoff = np.clip(cutoff or plan.memory.most, solver.cutoff, plan.memory.most).tolist()
    single = problem.steady and problem.domain.periodic and solver.target >= _LOOSE
    return growing_seconds(plan, cutoff) * (_SINGLE if single else 1)


def growing_seconds(plan: Plan, cutoff: Sequence[int]) -> float:
    """Return one core's time for a run whose modes rise to that cutoff."""
    return 0.5 + 0.5 * spectral_seconds(plan, cutoff)


def long_run_seconds(plan: Plan) -> float:
    """Return one core's time for a limit, a spectrum or a dispersion, or NaN if it is not known.

    A search follows the flow for about as long as diffusion takes to cross the box.
    """
    if not is_stirred(plan):
        return math.nan
    problem = plan.problem
    span = max(diffusion_time(problem), 0.0 if problem.steady else _PERIODS * (problem.period or 0))
    return growing_seconds(until(plan, problem.start + span), expected_cutoff(plan, math.inf))


def until(plan: Plan, end: float) -> Plan:
    """Return a plan with another end."""
    return replace(plan, job=replace(plan.job, problem=replace(plan.problem, end=end)))
