"""What a case leaves to the run: its method, its first resolution, and points or cells.

A cheap trial with trajectories forecasts the time of each method. Nothing in it depends on the
rank count, and it needs no MPI.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parhalf.errors import InputError
from parhalf.messages import log, quiet
from parhalf.methods.characteristics import solution_for
from parhalf.methods.forecast import growing_seconds, needed_cutoff
from parhalf.methods.needs_elements import why_elements, with_unknown
from parhalf.methods.plan import Plan, make_plan
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.features import features
from parhalf.problem.problem import Problem
from parhalf.problem.settings import ACCURACY, Choice, Output, Solver
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.timeline import require_reachable
from parhalf.trajectories.marginals import MOST_INTEGRATED
from parhalf.trajectories.solution import TrajectorySolution

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TIE, _BRIEF = 1.5, 1.0  # Half-densities win within that factor, or within those seconds.
_PATIENCE = 600.0  # Seconds that a run may take, before it gives up an exact mix-norm or points.
_NARROW = 1 / 500  # Of an axis: a coefficient's feature that takes a thousand modes.
_FIRST_PARTICLES = 1 << 14
_MOST_TRIED = 1 << 22  # Samples in files, which take about a second to read and fit.


def settled_plan(
    problem: Problem,
    solver: Solver,
    output: Output,
    comm: Intracomm | None,
    *,
    elsewhere: int | None = None,
    earlier: Choice | None = None,
) -> Plan:
    """Return the plan for a case's settings, or refuse them. Collective.

    Args:
        elsewhere: As for `make_plan`.
        earlier: What the run has settled already, if it is being resumed.
    """

    def plan_for(method: str, cells: frozenset[str]) -> Plan:
        settings = _first_resolution(replace(solver, method=method), problem, output)
        return make_plan(problem, settings, replace(output, cells=cells), comm, elsewhere=elsewhere)

    if solver.accuracy:
        with together(comm), quiet():
            require_reachable(problem.coefficients, problem.start, problem.end, solver.accuracy / 2)
    binned = output.sampling == "cells" or solver.method == "particles"
    cells = earlier.cells if earlier else frozenset(output.marginals if binned else ())
    if not earlier or earlier.method == "half-density":
        with together(comm):
            solver = with_unknown(problem, solver)
    chosen = earlier.method == "elements" if earlier else None
    with together(comm):
        reason = why_elements(problem, solver, output, chosen)
    if reason:
        return replace(plan_for("elements", cells), reason=reason * (solver.method != "elements"))
    if problem.beyond_modes and solver.method == "half-density":
        solver = replace(solver, method="auto")
    if solver.method not in ("auto", "characteristics"):
        return plan_for(solver.method, cells)
    free = solver.method == "auto" and output.sampling is None and not earlier
    if obstacle := _obstacle(problem, output, frozenset(output.marginals) if free else cells):
        if solver.method == "characteristics":
            raise InputError(
                f'solver.method: characteristics cannot serve, as {obstacle}. Use "auto".'
            )
        return replace(plan_for("half-density", cells), reason=obstacle)

    team, followed = Team(comm), plan_for("characteristics", cells)
    solution = solution_for(followed)
    if earlier and earlier.method == "characteristics":  # A trial would only delay it.
        return replace(followed, forecast=math.nan, solution=solution)
    if _too_large_to_try(problem, output) and not earlier:
        cells = _cells(solution, team) if free and comm else cells
        reason = problem.beyond_modes or "its files are large"
        return replace(
            followed,
            output=replace(output, cells=cells),
            reason=reason * (solver.method == "auto"),
            forecast=solution.untried_seconds(),
            solution=solution,
        )
    cells = _cells(solution, team) if free else cells
    forecast = solution.seconds(solver.accuracy or ACCURACY, cells, team)
    followed = replace(
        followed, output=replace(output, cells=cells), forecast=forecast, solution=solution
    )
    if solver.method == "characteristics":
        return followed
    spectral, obstacle = _spectral_seconds(followed, solution, team)
    if free and math.isinf(forecast) and spectral > _PATIENCE:
        cells, forecast = _cells_for_want_of_a_rule(solution, cells, solver, team)
        followed = replace(followed, output=replace(output, cells=cells), forecast=forecast)
    stateful = "mix_norm" in output.statistics and spectral < _PATIENCE
    quicker = math.isfinite(spectral) and spectral <= max(_TIE * forecast, _BRIEF)
    if not problem.beyond_modes and (earlier or stateful or quicker):
        try:
            with quiet():
                plan = plan_for("half-density", cells)
                plan.initial_roots(np.minimum(plan.solver.cutoff, 4).tolist())
                leaves = plan.outflow_warning()
        except InputError:
            if earlier:
                raise
            return replace(followed, reason="an input is too rough for modes")
        if earlier or not leaves:
            reason = "the mix-norm needs a state" if stateful else "few modes hold the density"
            return replace(plan, reason=reason, forecast=min(spectral, 1e9), fallback=followed)
        obstacle = "the density reaches an open end"
    return replace(
        followed,
        reason=obstacle or f"half-densities would take {spectral / forecast:.0f} times as long",
    )


def _too_large_to_try(problem: Problem, output: Output) -> bool:
    """Return whether a trial would cost about as much as a run by characteristics."""
    large = problem.stored_samples > _MOST_TRIED and problem.domain.dim < 3
    return large and "mix_norm" not in output.statistics


def _first_resolution(solver: Solver, problem: Problem, output: Output) -> Solver:
    if not solver.accuracy or solver.method in ("characteristics", "elements"):
        return solver
    if solver.method == "particles":
        return replace(solver, particles=solver.particles or _FIRST_PARTICLES)
    return replace(solver, tail=_first_tail(solver.accuracy, problem, output))


def _first_tail(accuracy: float, problem: Problem, output: Output) -> float:
    """An integral is far more accurate than the full density, and that than its bound."""
    whole = problem.domain.dim in map(len, output.marginals.values())
    return min(accuracy * (1 if whole else 4), 0.02)


def _obstacle(problem: Problem, output: Output, cells: frozenset[str]) -> str:
    """Return why trajectories cannot solve a problem, if that is so."""
    if problem.term(Diffusion):
        return "the density diffuses"
    if problem.initial.run:
        return "initial.run hands on modes"
    for name, kept in output.marginals.items():
        if name not in cells and problem.domain.dim - len(kept) > MOST_INTEGRATED:
            return f'{name} drops over {MOST_INTEGRATED} axes, and output.sampling is not "cells"'
    return ""


def _cells(solution: TrajectorySolution, team: Team) -> frozenset[str]:
    """Return the marginals that are better written as cell means, and say so."""
    output, cells = solution.output, []
    times = dict.fromkeys(output.times[n] for n in (-1, len(output.times) // 2, 0))
    for name, kept in output.marginals.items():
        if solution.problem.domain.dim - len(kept) >= MOST_INTEGRATED:
            cause = "each point would take an integral over three axes or more"
        elif any(solution.misses_mass(kept, time, team) for time in times):
            cause = "the density is so fine that its points would miss the mass"
        else:
            continue
        _warn_of_cells(name, cause)
        cells.append(name)
    return frozenset(cells)


def _cells_for_want_of_a_rule(
    solution: TrajectorySolution, cells: frozenset[str], solver: Solver, team: Team
) -> tuple[frozenset[str], float]:
    """Return `cells` and the marginals whose points miss the accuracy, with the new forecast."""
    output, accuracy = solution.output, solver.accuracy or ACCURACY
    thin = [
        name
        for name, kept in output.marginals.items()
        if name not in cells and not solution.has_a_rule(kept, output.times[-1], accuracy, team)
    ]
    if (forecast := solution.seconds(accuracy, cells.union(thin), team)) > _PATIENCE:
        return cells, math.inf
    for name in thin:
        _warn_of_cells(name, "the density is too thin for an integral at each point")
    return cells.union(thin), forecast


def _warn_of_cells(name: str, cause: str) -> None:
    """A script shows no notices, and would take them for values at points."""
    log.warning(f"{name} holds means over cells, since {cause}. Set output.sampling to choose.")


def _spectral_seconds(plan: Plan, solution: TrajectorySolution, team: Team) -> tuple[float, str]:
    """Return one core's time with half-densities, and the reason if they have no hope."""
    if plan.problem.beyond_modes:
        return math.inf, plan.problem.beyond_modes
    problem, lengths = plan.problem, np.c_[list(plan.problem.domain.lengths)]
    for field in problem.coefficients:
        if (features(field, problem.start, problem.end).widths < _NARROW * lengths).any():
            return math.inf, f"{field.key} is too rough or too narrow for modes"
    tail = _first_tail(plan.solver.accuracy or ACCURACY, plan.problem, plan.output)
    cutoff = needed_cutoff(solution, tail / 30, team)
    if cutoff is None or math.prod(2.0 * k for k in cutoff) > 1e9:
        return math.inf, "the density is too fine or too rough for modes"
    if np.greater(cutoff, plan.memory.most).any():
        return math.inf, "solver.max_modes is too low"
    return growing_seconds(plan, cutoff) + 0.1 * len(plan.output.times), ""
