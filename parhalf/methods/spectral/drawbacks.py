"""What makes the density itself slow in a global basis. No trial is needed to see it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from parhalf.errors import InputError
from parhalf.problem.ends import Open
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Solver
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered, survey
from parhalf.spaces import kinds

_TIMES = 8  # At which an unsteady coefficient is looked at.
_SHARE = 1e-3  # Of a field's norm, which the count of its modes leaves out.
# That count, times the top wavenumber, which sets the steps. Past this, elements were quicker.
_MOST_WORK = 2e6


def against_modes(problem: Problem, solver: Solver, weights: Iterable[Field]) -> str:
    """Return what makes another method sure to be better than modes, or nothing."""
    domain = problem.domain
    if not problem.further_terms:
        return "half-densities keep the sign"
    if domain.dim > 3 or not problem.term(Diffusion):
        return ""
    free = solver.accuracy and not isinstance(domain, SphereDomain)
    if free and (domain.dim == 1 or domain.having(Open) or (domain.dim == 2 and problem.steady)):
        return "the density diffuses"
    from parhalf.elements.lines import is_rough

    formulas = [field for field in problem.initial.summands if isinstance(field, Analytic)]
    if is_rough(formulas, problem.start):
        return "the start has a jump or a kink"
    if solver.accuracy and is_rough([w for w in weights if isinstance(w, Analytic)], problem.start):
        return "a set or an average has a jump or a kink"
    if solver.accuracy and (key := _too_fine_for_modes(problem)):
        return f"{key} is too rough or too narrow for modes"
    return ""


def _too_fine_for_modes(problem: Problem) -> str:
    """Return the key of the formula that puts the problem past a few modes, if one does."""
    starts = [(field, problem.start) for field in problem.initial.summands]
    times = (problem.start + scattered(_TIMES, [problem.finite.end - problem.start])[0]).tolist()
    terms = [(f, time) for f in problem.coefficients for time in times[: 1 if f.steady else None]]
    wavenumbers = np.zeros(problem.domain.dim)
    for field, time in starts + terms:
        if not isinstance(field, Analytic):
            continue
        try:
            # Great circles see a start's jump at a pole. A velocity is smooth only in the chart.
            if isinstance(problem.domain, SphereDomain) and field in problem.initial.summands:
                envelope = kinds.study(field, None, time).envelope
            else:
                envelope, _ = survey(field, time)
        except InputError:  # Elements allow a pole on an end, and refuse other faults.
            return field.key
        wavenumbers = np.maximum(wavenumbers, envelope.wavenumbers_for(_SHARE))
        rough = any(map(envelope.discontinuity, range(len(envelope.amplitudes))))
        if rough or np.prod(2 * wavenumbers + 1) * wavenumbers.max() > _MOST_WORK:
            return field.key
    return ""
