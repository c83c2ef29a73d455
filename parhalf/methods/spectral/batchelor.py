"""The modes that a stirred and diffusing density will need on a torus, for a forecast. No MPI.

Along a trajectory the flow's gradient turns and stretches a short wave, and diffusion damps it. The
cutoff lies where the waves of a sample of trajectories have faded.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.methods.method import Plan
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.engine import Engine

_WAVES, _MOST_STEPS = 512, 200
_STEP = 0.4  # Of the time in which the steepest gradient stretches a wave by a factor of e.
_APART = 1e-6  # Of an axis, for a gradient by differences.
_SPREAD = 4  # Modes to either side of a wave that is not short.
_SAMPLED = 1e-3  # The least tail that so few waves show. Past it the spectrum falls exponentially.
_AT_A_TIME, _IN_THE_LONG_RUN = 1.4, 0.95  # The cutoffs of measured runs, over those of their waves.


def is_stirred(plan: Plan) -> bool:
    """Return whether the modes of a plan can be foreseen in this way."""
    problem = plan.problem
    on_a_torus = problem.domain.periodic and not problem.beyond_a_basis
    return bool(on_a_torus and plan.solver.grows and any(problem.diagonal_diffusivity))


def diffusion_time(problem: Problem) -> float:
    """Return the time in which diffusion alone damps the longest wave by a factor of e."""
    rates = (
        np.array(problem.diagonal_diffusivity) * (2 * np.pi / np.array(problem.domain.lengths)) ** 2
    )
    return float(1 / rates[rates > 0].min())


def expected_cutoff(plan: Plan, span: float) -> tuple[int, ...]:
    """Return about the cutoff that a plan will reach within a span, which may be infinite."""
    tail = plan.solver.tail or plan.solver.target / 30
    sampled = max(tail, _SAMPLED)
    factor = _IN_THE_LONG_RUN if math.isinf(span) else _AT_A_TIME
    factor *= (math.log(tail) / math.log(sampled)) ** 0.7 if tail < sampled else 1.0
    cutoff = np.ceil(factor * (_of_the_waves(plan, span, sampled) + _SPREAD))
    return tuple(np.clip(cutoff, plan.solver.cutoff, plan.memory.most).astype(int).tolist())


def _of_the_waves(plan: Plan, span: float, tail: float) -> Real:
    """Return the cutoff that leaves out about that share of the longest waves, within a span."""
    problem, lengths = plan.problem, np.c_[list(plan.problem.domain.lengths)]
    engine, time = Engine(problem.finite, plan.velocity), problem.start
    damping = (2 * np.pi / lengths) ** 2 * np.c_[list(problem.diagonal_diffusivity)]
    points = scattered(_WAVES, problem.domain.lengths)
    waves = np.tile(np.eye(len(lengths)), _WAVES)[:, :_WAVES]
    sizes, cutoff = np.ones(_WAVES), np.ones(len(lengths))
    # A later fault is the run's to meet.
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            speeds, gradients = _with_gradients(engine, points, time)
            left = problem.start + span - time
            if not (gradients.any() and left > 0 and sizes.max() > tail):
                break
            step = min(_STEP / np.abs(gradients).max(), left)
            halfway = waves - step / 2 * np.einsum("ijp,ip->jp", gradients, waves)
            middle = (points + step / 2 * speeds * lengths) % lengths
            speeds, gradients = _with_gradients(engine, middle, time + step / 2)
            points, time = (points + step * speeds * lengths) % lengths, time + step
            waves = waves - step * np.einsum("ijp,ip->jp", gradients, halfway)
            sizes *= np.exp(-step * (damping * halfway**2).sum(axis=0))
            cutoff = np.fmax(cutoff, [_leaving_out(np.abs(row), sizes, tail) for row in waves])
    return np.minimum(cutoff, 1e5)


def _with_gradients(engine: Engine, points: Real, time: float) -> tuple[Real, Real]:
    """Return the velocity [i, point] and its gradient [i, j, point], with each axis of length 1."""
    steps = np.diag(_APART * np.array(engine.domain.lengths))
    around = np.hstack([points, *(points + np.c_[step] for step in steps)])
    rates = engine.rates(around, time).reshape(len(points), -1, points.shape[1])
    return rates[:, 0], (rates[:, 1:] - rates[:, :1]) / _APART


def _leaving_out(wavenumbers: Real, sizes: Real, tail: float) -> float:
    """Return the wavenumber past which the waves have that root mean square."""
    order = np.argsort(-wavenumbers)
    beyond = np.cumsum(sizes[order] ** 2) > tail**2 * len(sizes)
    return float(wavenumbers[order][beyond].max(initial=0.0))
