"""A plan's time in words."""

from __future__ import annotations

import math

from parhalf.methods.method import Plan
from parhalf.parallel.team import Team
from parhalf.problem.settings import AUTO, by_accuracy

_START_SECONDS = 1.5  # Imports, MPI and the files.
_PATIENCE = 60.0  # Seconds, past which a forecast says what would be cheaper.


def in_words(plan: Plan, team: Team) -> str:
    """Return the forecast of a plan's time, with a cheaper way if that is long. Collective."""
    solver, method = plan.solver, plan.method
    plans = plan, *plan.parts
    core = sum(p.method.seconds(p, team) if p.forecast is None else p.forecast for p in plans)
    seconds = _START_SECONDS + core / plan.job.ranks
    if math.isnan(seconds):
        return "no forecast of the time"
    words = "no end in sight, as the density is too fine for this method"
    if math.isfinite(seconds):
        words = method.hedged(plan, _duration(seconds))
    if seconds <= _PATIENCE:
        return words
    if not solver.accuracy:
        return f"{words}. Likely cheaper: {by_accuracy(solver)}"
    ways = [method.savings, "more ranks", "" if solver.method == AUTO else "solver.method=auto"]
    looser = min(10 * solver.accuracy, 0.5)
    return f"{words}. Cheaper: {', '.join(filter(None, ways))}, or --set solver.accuracy={looser:g}"


def _duration(seconds: float) -> str:
    for unit, name in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 100 * unit:
            return f"{seconds / unit:.0f} {name}"
        if seconds >= 2 * unit:
            return f"{seconds / unit:.2g} {name}"
    return f"{seconds:.0f} s"
