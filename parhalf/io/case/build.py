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
from parhalf.io.data.clock import Clock, instant, instant_or_limit, interval
from parhalf.outputs.fields import Marginal
from parhalf.outputs.integrals import Average
from parhalf.outputs.output import dataset_name
from parhalf.outputs.request import SAMPLINGS, Request, implied_outputs
from parhalf.outputs.spectrum import read_spectrum
from parhalf.outputs.statistics import read_statistics
from parhalf.problem import schedule, values
from parhalf.problem.domain import Domain, axis_names, read_domain
from parhalf.problem.fields import Field
from parhalf.problem.problem import Initial, Problem, read_end_fields
from parhalf.problem.region import read_sphere
from parhalf.problem.schedule import Breaks
from parhalf.problem.settings import ACCURACY, AUTO, Solver
from parhalf.problem.sphere import SphereDomain, is_sphere
from parhalf.problem.terms import read_terms


def build(document: Document, name: str, text: str, folder: Path, dim: int) -> Case:
    """Return the case that a checked document describes. No file is read."""
    read, clock = field_reader(document, folder, dim), _clock(document)
    terms = read_terms("flow.", document["flow"], read)
    solver = _solver(document, read)
    time = document.get("time", {})
    if "end" not in time:
        raise InputError("time.end: missing. Add end = 1.0 under [time].")
    start = instant("time.start", time.get("start", 0.0), read.parameters, clock)
    end = instant_or_limit("time.end", time["end"], read.parameters, clock)
    request = _request(document, (start, end), read)
    initial = Initial()
    if document.get("initial") or request.times != (math.inf,):
        initial = _initial(document.get("initial", {}), read, folder)
    problem = Problem(
        read.domain,
        terms,
        initial,
        start,
        end,
        read_breaks(time, abs(end - start), read.parameters, clock),
        _named_fields("functions", document.get("functions", {}), read),
        read_end_fields("domain.boundary", document.get("domain", {}).get("boundary"), read),
    )
    request = replace(request, outputs=(*request.outputs, *implied_outputs(problem)))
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
    raise InputError('initial.density: missing. Add density = "..." under [initial].')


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


def _request(document: Document, span: tuple[float, float], read: FieldReader) -> Request:
    table, domain, parameters = document.get("output", {}), read.domain, read.parameters
    marginals = _marginals(table.get("marginals", [domain.names[:2]]), domain)
    weights = _named_fields("output.averages", table.get("averages", {}), read)
    outputs = (
        *marginals,
        *(Average(dataset_name("average", name), name, weights[name]) for name in weights),
        *read_statistics("output.statistics", table.get("statistics", []), read),
        *read_spectrum("output.eigenvalues", table.get("eigenvalues", 0), parameters, marginals),
    )
    times, every = _times(table, span, read)
    points, sampling = table.get("points"), table.get("sampling")
    saving = table.get("checkpoint_every", "10m")
    return Request(
        times,
        outputs,
        points=() if points is None else domain.points("output.points", points, parameters),
        every=every,
        checkpoint_every=values.duration("output.checkpoint_every", saving),
        sampling=values.choice("output.sampling", sampling, SAMPLINGS) if sampling else None,
    )


def _times(
    table: Mapping[str, Any], span: tuple[float, float], read: FieldReader
) -> tuple[tuple[float, ...], float | None]:
    """Return the output times, and their interval if they have one."""
    limit = [span[1]] if math.isinf(span[1]) else []
    if "every" not in table:
        listed = [*values.as_list(table.get("times", limit or span)), *limit]
        numbers = [instant_or_limit("output.times", t, read.parameters, read.clock) for t in listed]
        return schedule.listed_times(*span, numbers), None
    if limit:
        raise InputError("output.every: with time.end = inf it has no end. Give output.times.")
    every = interval("output.every", table["every"], read.parameters, read.clock)
    return schedule.regular_times(*span, every), every


def _marginals(given: Any, domain: Domain) -> list[Marginal]:
    found: dict[str, Marginal] = {}
    for item in values.as_list(given):
        one = Marginal(domain, tuple(sorted(domain.pick("output.marginals", item))))
        if found.setdefault(one.name, one).kept != one.kept:
            raise InputError(
                f"output.marginals: two of them are called {one.name}. Rename an axis."
            )
    return [*found.values()]


def _named_fields(key: str, table: Mapping[str, Any], read: FieldReader) -> dict[str, Field]:
    stored: dict[str, str] = {}
    for name in table:
        other = stored.setdefault(dataset_name("", name), name)
        if other != name:
            raise InputError(
                f"{key}: '{other}' and '{name}' collide as dataset names, in which characters "
                "outside A-Za-z0-9_ become _. Rename one."
            )
    return {name: read.scalar(f"{key}.{name}", value) for name, value in table.items()}
