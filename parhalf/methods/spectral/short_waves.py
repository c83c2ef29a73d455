"""The short waves of a problem's inputs, which two coarse grids would both pass over. No MPI."""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import IntArray
from parhalf.errors import InputError
from parhalf.methods.method import Plan
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import Envelope, survey
from parhalf.spaces import kinds

_STRONG = 0.03  # Of a coefficient: a wave whose harmonics in the density may matter too.


def coefficient_waves(plan: Plan, accuracy: float) -> tuple[IntArray, IntArray]:
    """Return, by axis, the least cutoff of a search, and the least step from one grid to the next.

    A faint wave changes a limit or a rate by about its square. A strong one gives the density a
    comb of harmonics, and a step that passes none of them would change nothing.
    """
    problem = plan.problem
    further = (kinds.study(field, None, problem.start) for field in problem.further_fields)
    envelopes = [one.envelope for one in (*plan.velocity.components, *further)]
    least, step = (
        np.max([envelope.wavenumbers_for(share) for envelope in envelopes], axis=0)
        for share in (_STRONG * math.sqrt(accuracy), _STRONG)
    )
    return least + 2, step


def require_room(plan: Plan, cutoff: IntArray) -> None:
    if np.greater(cutoff, plan.memory.most).any():
        raise InputError(
            f"solver.max_modes: the flow's own waves take {2 * cutoff.max() + 1} modes, and their "
            "harmonics may take several times that. Raise it that far, or drop it."
        )
    plan.memory.require(cutoff.tolist())


def start_waves(problem: Problem, accuracy: float) -> IntArray:
    """Return, by axis, the cutoff that holds the gradient of a start's formulas."""
    found = np.zeros(problem.domain.dim, int)
    for field in problem.initial.summands:
        if isinstance(field, Analytic):
            amplitudes = survey(field, problem.start)[0].amplitudes
            slopes = Envelope(tuple(each * np.arange(len(each)) for each in amplitudes))
            found = np.maximum(found, slopes.wavenumbers_for(math.sqrt(accuracy) / 10))
    return found
