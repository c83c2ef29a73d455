"""A density or a half-density on its way through the loop, to the end of a further problem."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from parhalf.api.densities import Density, HalfDensity
from parhalf.api.on_demand import OnDemand
from parhalf.driver.loop import Loop
from parhalf.driver.store import Store
from parhalf.errors import AccuracyError, InputError
from parhalf.messages import log
from parhalf.methods.method import Job
from parhalf.methods.spectral.run import InMemoryStart
from parhalf.outputs.fields import Marginal
from parhalf.outputs.integrals import Mass
from parhalf.outputs.request import Request
from parhalf.parallel.world import world
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.report.advice import under_resolved
from parhalf.report.quality import UNDER_RESOLVED
from parhalf.spaces.generator import Generator

Item = TypeVar("Item", HalfDensity, Density)


def job_for(item: Item, further: Problem, solver: Solver, generator: Generator | None) -> Job:
    """Return the job that a case would pose, from the earliest start that is known."""
    held = item._on_demand
    problem, origin, begun_by = further, None, ""
    if held and held.loop and held.continues_as(further):
        plan = held.loop.steering.plan
        problem, origin = replace(held.problem, end=further.end), plan.job.origin
        if not plan.method.falls_back and plan.solver.accuracy == solver.accuracy:
            begun_by = plan.method.name  # A longer span would not change the choice.
    elif held:
        problem, origin = _from_on_demand(item, held, further)
    else:
        problem, origin = _from_state(item, further, solver, generator)
        if solver.accuracy and (isinstance(item, HalfDensity) or not problem.initial.fields):
            # Nothing can be done again or checked against the start, so a bound must serve.
            solver = replace(solver, accuracy=None, tolerance=solver.accuracy)
    if origin and "diffusing" in origin.record and not problem.further_terms:
        raise InputError("a density that has diffused has no root. Give a flow a diffusivity.")
    modes = item._least if solver.grows else item.domain._given_modes
    usual = Marginal(problem.domain, tuple(range(min(problem.domain.dim, 2))))  # As a case has it.
    request = Request((problem.end,), (Mass(),) if begun_by else (usual, Mass()))
    solver = replace(solver, modes=modes, signed=item._signed)
    return Job(problem, solver, request, world(), begun_by=begun_by, origin=origin, announced=False)


def carried(item: Item, job: Job) -> tuple[Item, InMemoryStart | None]:
    """Return the item at the job's end, and its coefficients if it is held by those."""
    loop, held = Loop(job, Store()), item._on_demand
    if held and held.loop and held.problem.initial is job.problem.initial:
        loop.steering.go_on_from(held.loop.steering)
    loop.run()
    plan, solution = loop.steering.plan, loop.steering.solution
    state = solution.handed_on() if plan.method.has_bound and not plan.solver.accuracy else None
    if state:
        result = item._from_start(state)
    elif isinstance(item, Density):
        result = Density._of(
            item.domain, OnDemand(job.problem, plan.solver.accuracy, loop), item._signed
        )
        if not plan.method.stateless:
            result._require_its_mass()
    else:
        raise InputError(f'method: "{plan.method.name}" leaves no half-density. Use a Density.')
    if plan.solver.tolerance and (bound := result._l1_bound) > plan.solver.tolerance:
        raise AccuracyError(
            f"tolerance = {plan.solver.tolerance:g} was not met: the error bound reached "
            f"{bound:.2g}. The cause is an earlier error, an open end, a full memory, or a rough "
            "input.",
            result,
        )
    # A loop of calls is told once: when the bound passes the mark, or on the first call.
    poor = state and not plan.solver.grows and result._l1_bound > UNDER_RESOLVED
    if poor and (item._initial.fields or item._l1_bound <= UNDER_RESOLVED):
        words = under_resolved(result._l1_bound)
        log.warning(f"{words} Give advect an accuracy, such as {ACCURACY:g}.")
    return result, state


def _from_on_demand(
    item: Item, held: OnDemand, further: Problem
) -> tuple[Problem, InMemoryStart | None]:
    if held.solution is None:
        return replace(further, initial=held.problem.initial), None
    if field := held.as_callable():
        density = item.domain._field("density", field, steady=True)
        return replace(further, initial=Initial(density=density)), None
    if origin := held.solution.handed_on():
        return further, origin.at(further.start)
    raise InputError(f'"{held.method}" leaves no density to go on from. Use another method.')


def _from_state(
    item: Item, further: Problem, solver: Solver, generator: Generator | None
) -> tuple[Problem, InMemoryStart | None]:
    problem = replace(further, initial=item._initial) if further.start == item.time else further
    # A field that has not moved yet is sampled anew, as finely as the run needs.
    if problem.initial.fields and (solver.grows or solver.accuracy or problem.further_terms):
        return problem, None
    return problem, item._as_start(problem, generator)
