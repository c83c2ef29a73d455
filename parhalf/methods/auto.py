"""The choice of a method: the cheapest that does not refuse. No rank count changes it."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from parhalf.errors import InputError
from parhalf.evaluation.period import require_its_period
from parhalf.evaluation.sets import require_sound_sets
from parhalf.messages import quiet
from parhalf.methods.method import METHODS, Job, Method, Offer, Plan
from parhalf.parallel.world import together
from parhalf.problem import values
from parhalf.problem.settings import ACCURACY, AUTO, Solver
from parhalf.sampling.timeline import with_poles_in_reach

Bid = tuple[Method, Offer]


def choose(job: Job) -> Plan:
    """Return the plan for a job, with one for each further family of outputs. Collective."""
    with together(job.comm):
        require_sound_sets(job.problem)
        require_its_period(job.problem)
        with quiet():
            problem = with_poles_in_reach(job.problem, job.solver.accuracy or ACCURACY)
    job = replace(job, problem=problem)
    plan, parts = _cheapest(job), []
    families = dict.fromkeys(output.family for output in job.request.outputs)
    for family in (family for family in families if family != job.request.family):
        known = any((m.name, m.family) == (job.solver.method, family) for m in METHODS)
        solver = Solver(
            method=job.solver.method if known else AUTO, accuracy=job.solver.accuracy or ACCURACY
        )
        request = replace(plan.request, family=family)
        parts.append(_cheapest(Job(job.problem, solver, request, job.comm, job.elsewhere)))
    return replace(plan, parts=tuple(parts))


def _cheapest(job: Job) -> Plan:
    accuracy = job.solver.accuracy
    with together(job.comm):
        methods, passed_over = _suited(job)
    bids = [(method, method.offer(method.settled(job), len(methods) > 1)) for method in methods]
    if not job.begun_by:
        bids.sort(key=lambda bid: bid[1].cost)
    reason = _reason(bids) or passed_over
    while True:
        (method, offer), *bids = bids
        may_change = bool(bids and accuracy and not job.begun_by)
        try:
            plan = replace(method.plan(offer.job), reason=reason)
            reason = method.second_thought(plan) if may_change else ""
        except InputError:
            if not may_change:
                raise
            reason = f'an input is too rough or too large for "{method.name}"'
        if not reason:
            return _taken(plan, offer, bids)


def _suited(job: Job) -> tuple[list[Method], str]:
    """Return the methods that are worth an offer, and why one that is preferred is not."""
    name = values.choice("solver.method", job.solver.method, [AUTO, *(m.name for m in METHODS)])
    named = [method for method in METHODS if method.name == name]
    named = [method for method in named if method.family == job.request.family] or named
    unasked = [m for m in METHODS if m.family == job.request.family and m.serves_unasked(job)]
    refusals = {method: method.refusal(job) for method in named or unasked}
    able = [method for method, cause in refusals.items() if not cause]
    if not able:
        raise InputError(_refused(job, refusals, bool(named)))
    if named:
        return able[:1], ""
    first = [method for method in able if method.name == job.begun_by][:1]
    if first and not first[0].falls_back:
        return first, ""
    drawbacks = {m: m.drawback(job) for m in able if m not in first} if len(able) > 1 else {}
    suited = [m for m in able if m not in first and not drawbacks.get(m)]
    suited = first + suited or able[:1]
    preferred = unasked[: unasked.index(suited[0])]
    causes = [drawbacks.get(m, "") for m in preferred] + [refusals[m] for m in preferred]
    return suited, next(filter(None, causes), "")


def _refused(job: Job, refusals: dict[Method, str], named: bool) -> str:
    """Return the message for a job that none of some methods serves, with one that does."""
    causes = "; ".join(dict.fromkeys(refusals.values()))
    if not named:
        return f"no method serves this case: {causes}. Drop or change one of those."
    unnamed = job.with_solver(method=AUTO)
    others = [m for m in METHODS if m not in refusals and not m.refusal(unnamed)]
    others.sort(key=lambda method: bool(method.drawback(unnamed)))
    remedy = (
        f'Use "{others[0].name}", or name none.'
        if others
        else "No other method serves this case either."
    )
    return f"solver.method: {causes}. {remedy}"


def _reason(bids: list[Bid]) -> str:
    """Return why the first offer has beaten the second, if a trial has told."""
    (_, best), (rival, second) = bids[0], bids[:2][-1]
    if best is second or best.remark or math.isinf(second.cost):
        return best.remark or second.remark
    if best.seconds is None:
        return ""
    ratio = (second.seconds or 0.0) / (best.seconds or math.inf)
    return f'"{rival.name}" would take {ratio:.0f} times as long' if ratio > 1 else ""


def _taken(plan: Plan, offer: Offer, rest: list[Bid]) -> Plan:
    """Return a plan with its offer's forecast, and with the next best to fall back on."""
    plan = replace(plan, warnings=offer.warnings)
    if offer.seconds is not None:
        plan = replace(plan, forecast=offer.seconds)
    if plan.method.falls_back and rest and (rest[0][1].seconds is not None or not offer.cost):
        method, second = rest[0]
        with contextlib.suppress(InputError):  # Then there is nothing to fall back on.
            fallback = method.plan(replace(second.job, request=plan.request))
            plan = replace(plan, fallback=replace(fallback, forecast=second.seconds))
    return plan
