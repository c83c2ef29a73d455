"""What a run would do and need, found without MPI."""

from __future__ import annotations

from parhalf.driver.store import laid_out
from parhalf.io.case.case import Case
from parhalf.io.results.layout import result_bytes
from parhalf.messages import log
from parhalf.methods import forecast
from parhalf.methods.auto import choose
from parhalf.methods.method import Job
from parhalf.parallel.team import Team
from parhalf.problem.sphere import Spherical
from parhalf.spaces import kinds


def check(case: Case, ranks: int | None) -> str:
    """Return a description of the run, or refuse what a run would refuse.

    Memory must fit this machine, unless a number of `ranks` says that the run is for another.
    """
    problem, times = case.problem, case.request.times
    plan = choose(Job(problem, case.solver, case.request, None, elsewhere=ranks))
    size = result_bytes(laid_out(case, plan, times))
    plan.velocity.require_bounded(problem.start, problem.finite.end)
    for field in (*problem.functions.values(), *case.request.averages.values()):
        kinds.study(field, None, problem.start)  # It refuses one with no value.
    for warning in plan.warnings:
        log.warning(warning)
    reason = f", since {plan.reason}" if plan.reason else ""
    lines = {"case": f"{case.title}: valid", "method": plan.method.name + reason}
    for part in plan.parts:
        names = ", ".join(one.name for one in part.request.computed)
        lines["method"] += f"; {part.method.name} for {names}"
    lines |= plan.method.review(plan)
    lines["time"] = forecast.in_words(plan, Team())
    lines.setdefault("memory", plan.memory.in_words(plan.solver.cutoff))
    lines["output"] = f"{len(times)} frame(s), {size / 1e6:.3g} MB"
    return "\n".join([f"{name + ':':14}{text}" for name, text in lines.items()] + _files(case))


def _files(case: Case) -> list[str]:
    """Return how each data file was understood, and the box that they may have given."""
    sources, lines = [source for source, _ in case.files()], []
    if sources and not isinstance(case.domain, Spherical):
        spans = []
        for axis in case.domain.axes:
            kinds_of_end = ", ".join(dict.fromkeys(end.label() for end in axis.ends))
            spans.append(
                f"{axis.place(0.0, 9)} to {axis.origin + axis.length:.9g} ({kinds_of_end})"
            )
        lines.append(f"{'box:':14}{', '.join(spans)}")
    for source in sources:
        lines.append("\n    ".join([f"{source.key}:", *source.grid.describe()]))
    return lines
