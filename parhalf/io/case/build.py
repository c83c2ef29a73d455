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
from parhalf.io.data.clock import Clock, instant, instant_or_limit, interval
from parhalf.problem import schedule, values
from parhalf.problem.domain import Domain, Kept, axis_names, read_domain
from parhalf.problem.fields import Field
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.region import read_sphere
from parhalf.problem.schedule import Breaks
from parhalf.problem.settings import (
    ACCURACY,
    METHODS,
    SAMPLINGS,
    SIGNED,
    Output,
    Solver,
    dataset_name,
    read_count,
    read_statistics,
)
from parhalf.problem.sphere import SphereDomain, is_sphere
from parhalf.problem.terms import read_terms


def build(document: Document, name: str, text: str, folder: Path, dim: int) -> Case:
    """Return the case that a checked document describes. No file is read."""
    read, clock = field_reader(document, folder, dim), _clock(document)
    terms = read_terms("flow.", document["flow"], read)
    solver = _solver(document, read.domain, read.parameters)
    time = document.get("time", {})
    if "end" not in time:
        raise InputError("time.end: missing. Add end = 1.0 under [time].")
    start = instant("time.start", time.get("start", 0.0), read.parameters, clock)
    end = instant_or_limit("time.end", time["end"], read.parameters, clock)
    output = _output(document, (start, end), solver, read)
    initial = Initial()
    if document.get("initial") or output.times != (math.inf,):
        initial = _initial(document.get("initial", {}), read, folder)
    problem = Problem(
        read.domain,
        terms,
        initial,
        start,
        end,
        read_breaks(time, abs(end - start), read.parameters, clock),
        _named_fields("functions", document.get("functions", {}), read),
    )
    title = str(document.get("title", name)).replace("\0", "")
    return Case(name, text, title, read.parameters, clock, problem, solver, output)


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


def _solver(document: Document, domain: Domain, parameters: values.Parameters) -> Solver:
    readers: dict[str, Any] = {
        "method": lambda key, value: values.choice(key, value, METHODS),
        "signed": lambda key, value: values.choice(key, value, SIGNED),
        "time_tolerance": lambda key, value: values.tolerance(key, value, parameters),
        "tolerance": lambda key, value: values.tolerance(key, value, parameters),
        "accuracy": lambda key, value: values.tolerance(key, value, parameters),
        "tail": lambda key, value: values.tolerance(key, value, parameters),
        "estimate": lambda key, value: values.choice(key, value, ("true", "false")) == "true",
        "max_modes": lambda key, value: domain.modes(key, value, parameters),
        "particles": lambda key, value: values.integer(key, value, parameters),
        "seed": lambda key, value: values.integer(key, value, parameters, least=0),
    }
    table = document.get("solver", {})
    solver = Solver((), **{name: readers[name](f"solver.{name}", v) for name, v in table.items()})
    box = document.get("domain", {})
    unsaid = domain.resolution.removeprefix("domain.") not in box and not solver.grows
    if "method" not in table and (solver.accuracy or unsaid):
        solver = replace(solver, method="auto")
    if solver.grows and solver.method not in ("half-density", "elements"):
        raise InputError(
            f"solver.{'tail' if solver.tail else 'tolerance'}: the {solver.method} method has no "
            'error bound to steer by. Drop it, or use method = "half-density".'
        )
    if solver.accuracy and solver.method == "galerkin":
        raise InputError("solver.accuracy: the galerkin method has fixed modes. Drop either key.")
    if solver.method in ("auto", "characteristics") or (solver.method == "elements" and unsaid):
        solver = replace(solver, accuracy=solver.accuracy or ACCURACY)
    return replace(solver, modes=_modes(box, solver, domain, parameters))


def _modes(
    table: Mapping[str, Any], solver: Solver, domain: Domain, parameters: values.Parameters
) -> tuple[int, ...]:
    key, fixed = domain.resolution, solver.spectral and not (solver.grows or solver.accuracy)
    if (word := key.removeprefix("domain.")) not in table and fixed:
        other = ", or solver.accuracy" * (solver.method != "galerkin")
        raise InputError(f"{key}: missing. Add {word} = 65 under [domain]{other}.")
    modes = domain.modes(key, table.get(word, domain.first_modes), parameters)
    if solver.max_modes and np.greater(modes, solver.max_modes).any():
        raise InputError(f"solver.max_modes: it is below {key}. Raise it, or lower that.")
    return modes


def _output(
    document: Document,
    span: tuple[float, float],
    solver: Solver,
    read: FieldReader,
) -> Output:
    table, domain, parameters = document.get("output", {}), read.domain, read.parameters
    every = None
    if "every" in table:
        if math.isinf(span[1]):
            raise InputError("output.every: with time.end = inf it has no end. Give output.times.")
        every = interval("output.every", table["every"], parameters, _clock(document))
        times = schedule.regular_times(*span, every)
    else:
        limit = [span[1]] * math.isinf(span[1])
        listed = [*values.as_list(table.get("times", limit or span)), *limit]
        numbers = [
            instant_or_limit("output.times", t, parameters, _clock(document)) for t in listed
        ]
        times = schedule.listed_times(*span, numbers)
    marginals = _marginals(table.get("marginals", [domain.names[:2]]), domain)
    widest = max(map(len, marginals.values()), default=1)
    widest = domain.dim if document.get("functions") else widest
    points = domain.default_points(
        tuple(max(n, 129) for n in solver.modes) if solver.grows else solver.modes, widest
    )
    if solver.accuracy:
        points = domain.default_points(domain.shown_modes(widest), widest)
    if solver.method == "particles":
        points = (min(32, *points),) * domain.dim  # Finer bins would show single particles.
    sampling = table.get("sampling") and values.choice(
        "output.sampling", table["sampling"], SAMPLINGS
    )
    if sampling == "points" and solver.method == "particles":
        raise InputError('output.sampling: particles give only "cells". Drop it, or the method.')
    statistics, centre = read_statistics("output.statistics", table.get("statistics", []), domain)
    return Output(
        times=times,
        every=every,
        sampling=sampling or None,
        marginals=marginals,
        points=domain.points("output.points", table.get("points", points), parameters),
        checkpoint_every=values.duration(
            "output.checkpoint_every", table.get("checkpoint_every", "10m")
        ),
        averages=_named_fields("output.averages", table.get("averages", {}), read),
        statistics=statistics,
        centre=centre,
        eigenvalues=read_count("output.eigenvalues", table.get("eigenvalues", 0), parameters),
    )


def _marginals(given: Any, domain: Domain) -> dict[str, Kept]:
    marginals: dict[str, Kept] = {}
    for item in values.as_list(given):
        kept = tuple(sorted(domain.pick("output.marginals", item)))
        if marginals.setdefault(name := f"density_{domain.label(kept)}", kept) != kept:
            raise InputError(f"output.marginals: two of them are called {name}. Rename an axis.")
    return marginals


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
