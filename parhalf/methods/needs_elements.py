"""Which problems go to elements: those that nothing else can solve, and those that they win."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.errors import InputError
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.region import Region
from parhalf.problem.settings import Output, Solver
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered, survey
from parhalf.spaces import kinds

_LONG = 30.0  # Crossings of the box, from which explicit steps lose to one factorisation.
_TIGHT = 1e-4  # An accuracy past which elements win on a line, if its coefficients are smooth.
_TIMES = 8  # At which an unsteady coefficient is looked at.
_SHARE = 1e-3  # Of a field's norm, which the count of its modes leaves out.
# That count, times the top wavenumber, which sets the steps. Past this, elements were quicker.
_MOST_WORK = 2e6


def with_unknown(problem: Problem, solver: Solver) -> Solver:
    """Return the settings, with whether elements are to carry the half-density.

    They are if it is asked for, the equation is pure transport, and no global basis can serve.
    """
    asked = solver.method == "half-density" and problem.beyond_modes and not problem.further_terms
    if not asked:
        return solver
    from parhalf.elements.layout import has_a_root

    return replace(solver, half_density=has_a_root(problem))


def why_elements(
    problem: Problem, solver: Solver, output: Output, chosen: bool | None = None
) -> str:
    """Return the reason, if they are to solve it. Refuse a method that cannot.

    A run that is being resumed has `chosen` already, whatever is preferred now.
    """
    needed = problem.beyond_modes or "eigenvalues are wanted" * bool(output.eigenvalues)
    if (
        solver.method == "particles"
        and "entropy" in output.statistics
        and isinstance(problem.domain, Region)
    ):
        raise InputError("output.statistics: on a region, particles give no entropy. Drop either.")
    if solver.method == "particles" and not (math.isinf(problem.end) or output.eigenvalues):
        return ""
    if needed and not chosen and _followed(problem, solver, chosen is False):
        return ""
    if needed and solver.method in ("characteristics", "particles", "galerkin"):
        needed = "the long run is wanted" if solver.method == "particles" else needed
        needed = problem.beyond_characteristics if solver.method == "characteristics" else needed
        raise InputError(f'solver.method: "{solver.method}" cannot serve, as {needed}. Use "auto".')
    obstacle = _obstacle(problem, solver, output)
    needed = needed or "asked" * (solver.method == "elements")
    if needed and obstacle:
        raise InputError(
            f"{obstacle}. Elements are needed, as {needed}."
            if needed != "asked"
            else f"{obstacle}."
        )
    if needed or obstacle or chosen is False or not problem.term(Diffusion):
        return needed
    return _advantage(problem, solver) or "it began so" * bool(chosen)


def _followed(problem: Problem, solver: Solver, begun: bool) -> bool:
    """Return whether characteristics are to solve what modes cannot, or have `begun` to."""
    if problem.beyond_characteristics or problem.initial.run or not solver.accuracy:
        return False
    if solver.half_density:
        return False
    if solver.method not in ("auto", "half-density"):
        return solver.method == "characteristics"
    if begun or problem.domain.dim > 1 or solver.accuracy >= _TIGHT:
        return True
    return any(features(f, problem.start, problem.end).points.size for f in problem.coefficients)


def _obstacle(problem: Problem, solver: Solver, output: Output) -> str:
    if problem.initial.run:
        return "initial.run: elements cannot start from a run. Give that run a later time.end"
    if problem.edges:
        return (
            "domain.region: elements cannot absorb at the edge of a curved grid. Give a region "
            'that lies within the grid, or use the method "particles"'
        )
    if problem.functions:
        return "functions: elements carry none. Drop the table"
    if problem.end < problem.start:
        return "time.end: elements run forward only. Make it later"
    if "mix_norm" in output.statistics and isinstance(problem.domain, SphereDomain):
        return "output.statistics: on the sphere, elements give no mix_norm. Drop it"
    if solver.tolerance and (problem.initial.point or math.isinf(problem.end)):
        return "solver.tolerance: no bound is small from a point or in a limit. Give an accuracy"
    return ""


def _advantage(problem: Problem, solver: Solver) -> str:
    """Return what makes elements better than modes for constant diffusion, if anything does."""
    from parhalf.elements.lines import is_rough

    domain = problem.domain
    if domain.dim > 3 or solver.method not in ("auto", "half-density"):
        return ""
    free = solver.method == "auto" and not isinstance(domain, SphereDomain)
    if free and (domain.dim == 1 or domain.having("open") or (domain.dim == 2 and problem.steady)):
        return "the density diffuses"
    formulas = [field for field in problem.initial.summands if isinstance(field, Analytic)]
    if is_rough(formulas, problem.start):
        return "the start has a jump or a kink"
    if solver.method == "auto" and (key := _too_fine_for_modes(problem)):
        return f"{key} is too rough or too narrow for modes"
    if not free:
        return ""
    points = list(scattered(256, domain.lengths))
    rates = (
        np.abs(field.anywhere(points, problem.start)).mean() / length
        for field, length in zip(problem.velocity, domain.lengths, strict=True)
        if isinstance(field, Analytic)
    )
    long = problem.steady and sum(rates) * (problem.end - problem.start) > _LONG
    return "the run is long, and its equation steady" * bool(long)


def _too_fine_for_modes(problem: Problem) -> str:
    """Return the key of the formula that puts the problem past a few modes, if one does."""
    starts = [(field, problem.start) for field in problem.initial.summands]
    times = (problem.start + scattered(_TIMES, [problem.end - problem.start])[0]).tolist()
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
