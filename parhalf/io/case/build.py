"""From the tables of a case file to a problem and its settings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.case.case import Case
from parhalf.io.case.document import Document
from parhalf.io.case.field_reader import FieldReader
from parhalf.io.case.keys import SOLVER
from parhalf.io.case.request import named_fields, read_request, require_distinct
from parhalf.io.data.clock import Clock, instant, instant_or_limit, interval
from parhalf.outputs.output import DENSITY
from parhalf.problem import schedule, values
from parhalf.problem.conditions import read_end_fields
from parhalf.problem.domain import Domain, axis_names, read_domain
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.region import read_sphere
from parhalf.problem.schedule import Breaks
from parhalf.problem.sets import read_sets
from parhalf.problem.settings import ACCURACY, AUTO, Solver
from parhalf.problem.sphere import SphereDomain, is_sphere
from parhalf.problem.terms import read_terms


def build(document: Document, name: str, text: str, folder: Path, dim: int) -> Case:
    """Return the case that a checked document describes. No file is read."""
    read, clock = field_reader(document, folder, dim), _clock(document)
    time = document.get("time", {})
    if "end" not in time:
        raise InputError("time.end: missing. Add end = 1.0 under [time].")
    start = instant("time.start", time.get("start", 0.0), read.parameters, clock)
    end = instant_or_limit("time.end", time["end"], read.parameters, clock)
    period = None
    if "period" in time:
        period = interval("time.period", time["period"], read.parameters, clock)
        # Two periods are enough for the long run, and show whether snapshots do repeat.
        last = max(start + 2 * period, end if math.isfinite(end) else start)
        read.context.repeats = period, min(start, end), last
    terms, solver = read_terms("flow.", document["flow"], read), _solver(document, read)
    require_distinct("sets", document.get("sets", {}))
    problem = Problem(
        read.domain,
        terms,
        Initial(),
        start,
        end,
        read_breaks(time, abs(end - start), read.parameters, clock),
        named_fields("functions", document.get("functions", {}), read),
        read_end_fields("domain.boundary", document.get("domain", {}).get("boundary"), read),
        read_sets("sets", document.get("sets", {}), read),
        period,
    )
    initial = document.get("initial", {})
    request = read_request(document.get("output", {}), problem, bool(initial), read)
    if initial or (request.family == DENSITY and request.times != (math.inf,)):
        empty = {"density": 0} if problem.gains_mass else {}
        problem = replace(problem, initial=_initial(initial or empty, read, folder))
    title = str(document.get("title", name)).replace("\0", "")
    return Case(name, text, title, read.parameters, clock, problem, solver, request)


def _initial(table: Mapping[str, Any], read: FieldReader, folder: Path) -> Initial:
    if "density" in table:
        return Initial(density=read.scalar("initial.density", table["density"]))
    if "half_density" in table:
        return Initial(half_density=read.several("initial.half_density", table["half_density"]))
    if "point" in table:
        return Initial(point=read.domain.point("initial.point", table["point"], read.parameters))
    if "run" in table:
        return Initial(run=folder / Path(str(table["run"])).expanduser())
    raise InputError(
        'initial.density: missing. Add density = "..." under [initial], or output.marginals = [] '
        "if no other output needs a start."
    )


def field_reader(document: Document, folder: Path, dim: int) -> FieldReader:
    box = document.get("domain", {})
    sphere, table = is_sphere(box), document.get("parameters", {})
    names = (
        (*SphereDomain().names, *SphereDomain.built_in)
        if sphere
        else axis_names("domain.axes", box.get("axes"), dim)
    )
    parameters = values.parameters(table, names)
    domain: Domain = (
        read_sphere("domain.", box.get("radius", 1.0), box.get("region"), parameters)
        if sphere
        else read_domain("domain.", box, names, parameters)
    )
    return FieldReader(domain, parameters, folder, document.get("definitions"), _clock(document))


def _clock(document: Document) -> Clock | None:
    time = document.get("time", {})
    calendar = str(time.get("calendar", "standard")).strip().lower()
    return Clock(str(time["units"]).strip(), calendar) if "units" in time else None


def read_breaks(
    table: Mapping[str, Any], span: float, parameters: values.Parameters, clock: Clock | None = None
) -> Breaks:
    listed = values.as_list(table.get("breaks", []))
    breaks = Breaks(tuple(sorted(instant("time.breaks", t, parameters, clock) for t in listed)))
    if table.get("break_every") is None:
        return breaks
    period = interval("time.break_every", table["break_every"], parameters, clock)
    if math.isfinite(span) and span / period > schedule.MAX_BREAKS:
        raise InputError(
            f"time.break_every: past the limit of {schedule.MAX_BREAKS} breaks. Lengthen it."
        )
    return replace(breaks, period=period)


def _solver(document: Document, read: FieldReader) -> Solver:
    table, key = document.get("solver", {}), read.domain.resolution
    solver = Solver(**{name: SOLVER[name](f"solver.{name}", table[name], read) for name in table})
    modes = document.get("domain", {}).get(key.removeprefix("domain."))
    if modes is not None:
        solver = replace(solver, modes=read.domain.modes(key, modes, read.parameters))
    if solver.method == AUTO and not solver.grows and ("method" in table or modes is None):
        solver = replace(solver, accuracy=solver.accuracy or ACCURACY)
    first = solver.modes or read.domain.modes(key, read.domain.first_modes, {})
    if solver.max_modes and np.greater(first, solver.max_modes).any():
        raise InputError(f"solver.max_modes: it is below {key}. Raise it, or lower that.")
    return solver
