"""Whether two cases are the same run."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from parhalf.io.case.case import Case
from parhalf.outputs.from_start import Committor
from parhalf.outputs.mixing import SingularValue
from parhalf.outputs.plane import OnPlane
from parhalf.outputs.statistics import Statistic
from parhalf.problem.schedule import coincide
from parhalf.problem.settings import AUTO


def _by_key(case: Case) -> dict[str, Any]:
    """What decides a run's result, apart from its end and its output times."""
    problem, domain, solver = case.problem, case.domain, dataclasses.asdict(case.solver)
    request = case.request
    del solver["method"]
    keys = {one.key for one in request.outputs if one.key}
    ends = {end: dict(fields) for end, fields in problem.end_fields.items()}
    return {
        domain.resolution: solver.pop("modes"),
        "domain.radius": getattr(domain, "radius", None),
        "domain.axes": domain.names,
        "domain.origin": domain.origins,
        "domain.length": domain.lengths,
        "domain.boundary": (domain.boundaries, ends),
        **{f"parameters.{name}": value for name, value in case.parameters.items()},
        **{f"flow.{term.key}": term for term in problem.terms},
        **{f"initial.{name}": value for name, value in vars(problem.initial).items()},
        **{f"functions.{name}": field for name, field in problem.functions.items()},
        **{f"sets.{one.name}": (place, one) for place, one in enumerate(problem.sets)},
        "time.start": problem.start,
        "time.period": problem.period,
        "time.breaks": problem.breaks.times,
        "time.break_every": problem.breaks.period,
        **{f"solver.{name}": value for name, value in solver.items()},
        "solver.time_tolerance": case.solver.time_error(),
        "output.marginals": set(request.marginals),
        "output.sampling": request.sampling,
        "output.points": request.points,
        "output.eigenvalues": request.eigenvalues,
        "output.statistics": {one.name for one in request.outputs if isinstance(one, Statistic)},
        **{f"output.averages.{title}": weight for title, weight in request.weights.items()},
        "output.slice": {one.plane.offsets for one in request.outputs if isinstance(one, OnPlane)},
        "output.transition": [one.sets for one in request.outputs if isinstance(one, Committor)],
        **{key: {one.name for one in request.outputs if one.key == key} for key in keys},
        "output.coherent_sets": [o.count for o in request.outputs if isinstance(o, SingularValue)],
    }


def differences(old: Case, new: Case, stored_times: Sequence[float], method: str) -> list[str]:
    """Return the keys that keep `new` from going on with a run of `old`, begun by that method."""
    before, after = _by_key(old), _by_key(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    alike = {method} if old.solver.method == method else {method, old.solver.method, AUTO}
    if new.solver.method not in alike:
        keys.append("solver.method")
    spans = old.problem.end - old.problem.start, new.problem.end - new.problem.start
    if new.problem.end != old.problem.end and (
        abs(spans[1]) < abs(spans[0]) or spans[0] * spans[1] < 0
    ):
        return [*keys, "time.end"]
    if new.problem.end == old.problem.end:
        same_frames = set(new.request.times) in (set(old.request.times), set(stored_times))
    else:
        added = set(new.request.times) - {*stored_times, *_past(old, new)}
        same_frames = all(coincide(time, old.problem.end) for time in added)
        same_frames &= old.request.every == new.request.every or not (
            old.request.every and new.request.every
        )
    return keys if same_frames else [*keys, "output.every" if new.request.every else "output.times"]


def extended_times(old: Case, new: Case, stored_times: Sequence[float]) -> list[float]:
    """Every frame of the old run, then the new run's later ones."""
    return [*stored_times, *_past(old, new)]


def _past(old: Case, new: Case) -> list[float]:
    later = (
        t
        for t in new.request.times
        if (t - old.problem.end) * (new.problem.end - old.problem.end) > 0
    )
    return [time for time in later if not coincide(time, old.problem.end)]
