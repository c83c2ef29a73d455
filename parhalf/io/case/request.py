"""From a case's table [output] to the outputs that are wanted."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from parhalf.errors import InputError
from parhalf.io.case.field_reader import FieldReader
from parhalf.io.data.clock import instant_or_limit, interval
from parhalf.outputs.fields import Current, Marginal, Slice
from parhalf.outputs.from_start import FromStart, read_from_start, read_transition
from parhalf.outputs.integrals import Average
from parhalf.outputs.mixing import (
    CoherentEnd,
    CoherentStart,
    EffectiveDiffusivity,
    EffectiveDrift,
    LyapunovExponent,
    PowerSpectrum,
    SingularValue,
)
from parhalf.outputs.output import DENSITY, Output, dataset_name
from parhalf.outputs.plane import Plane
from parhalf.outputs.request import SAMPLINGS, Request, implied_outputs
from parhalf.outputs.spectrum import mode_count, read_spectrum
from parhalf.outputs.statistics import read_statistics
from parhalf.problem import schedule, values
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import Spherical
from parhalf.problem.terms.diffusion import Diffusion


def read_request(
    table: Mapping[str, Any], problem: Problem, has_a_start: bool, read: FieldReader
) -> Request:
    """Return the request. It has no output of a density if none is given and none is needed."""
    domain, parameters = read.domain, read.parameters
    plane = Plane.read("output.slice", table.get("slice"), domain, parameters)
    asked, implied = _of_the_density(table, plane, read), implied_outputs(problem)
    further = [
        *read_from_start(
            "output.from_start", table.get("from_start", []), [*asked, *implied], plane
        ),
        *read_transition("output.transition", table.get("transition", []), problem, plane),
    ]
    if values.flag("output.ftle", table.get("ftle", False)):
        further.append(LyapunovExponent(plane))
    if values.flag(EffectiveDrift.key, table.get("effective_diffusivity", False)):
        _require_dispersion(problem)
        further += [EffectiveDrift(), EffectiveDiffusivity()]
    further += _coherent_sets(table, problem, plane, parameters)
    inputs = [one.output for one in further if isinstance(one, FromStart)]
    needed = [one for one in asked if one not in inputs and not isinstance(one, Slice)]
    outputs = (*asked, *further, *implied) if has_a_start or needed or not further else further
    names = [one.name for one in outputs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"output: two datasets would be called {name}. Rename a set or an axis.")
    times, every = _times(table, (problem.start, problem.end), read)
    points, sampling = table.get("points"), table.get("sampling")
    saving = table.get("checkpoint_every", "10m")
    return Request(
        times,
        tuple(outputs),
        points=() if points is None else domain.points("output.points", points, parameters),
        every=every,
        checkpoint_every=values.duration("output.checkpoint_every", saving),
        sampling=values.choice("output.sampling", sampling, SAMPLINGS) if sampling else None,
        family=DENSITY if any(one.family == DENSITY for one in outputs) else further[0].family,
    )


def named_fields(key: str, table: Mapping[str, Any], read: FieldReader) -> dict[str, Field]:
    require_distinct(key, table)
    return {name: read.scalar(f"{key}.{name}", value) for name, value in table.items()}


def require_distinct(key: str, names: Iterable[str]) -> None:
    """Refuse two of the user's names that would give one dataset."""
    stored: dict[str, str] = {}
    for name in names:
        other = stored.setdefault(dataset_name("", name), name)
        if other != name:
            raise InputError(
                f"{key}: '{other}' and '{name}' collide as dataset names, in which characters "
                "outside A-Za-z0-9_ become _. Rename one."
            )


def _require_dispersion(problem: Problem) -> None:
    key, domain = EffectiveDrift.key, problem.domain
    if isinstance(domain, Spherical) or not any(axis.periodic for axis in domain.axes):
        raise InputError(f'{key}: it needs a box with a "periodic" axis. Give it one.')
    if problem.loses_mass or problem.gains_mass or not problem.term(Diffusion):
        raise InputError(
            f"{key}: it needs diffusion, and no mass that enters or leaves. Give that."
        )


def _coherent_sets(
    table: Mapping[str, Any], problem: Problem, plane: Plane, parameters: values.Parameters
) -> list[Output]:
    key = SingularValue.key
    count = mode_count(key, table.get("coherent_sets", 0), parameters)
    if not count:
        return []
    if not problem.term(Diffusion):
        raise InputError(f"{key}: it needs diffusion. Give a small flow.diffusivity.")
    if not (problem.keeps_mass and problem.start < problem.end < math.inf):
        raise InputError(
            f"{key}: it needs a finite time.end after the start, and no mass that enters or "
            "leaves. Give that."
        )
    # A dimension has one length.
    eigenvalues = mode_count("output.eigenvalues", table.get("eigenvalues", 0), parameters)
    singular = SingularValue(count, "mode" if eigenvalues in (0, count) else "singular_mode")
    return [singular, CoherentStart(singular, plane), CoherentEnd(singular, plane)]


def _of_the_density(table: Mapping[str, Any], plane: Plane, read: FieldReader) -> list[Output]:
    domain, parameters = read.domain, read.parameters
    marginals = _marginals(table.get("marginals", [domain.names[:2]]), domain)
    weights = named_fields("output.averages", table.get("averages", {}), read)
    current = values.flag("output.current", table.get("current", False))
    if current and not marginals:
        raise InputError("output.current: it is given for each marginal. Add output.marginals.")
    return [
        *marginals,
        *(Current(one) for one in marginals if current),
        *(
            [PowerSpectrum()]
            if values.flag(PowerSpectrum.key, table.get("power_spectrum", False))
            else []
        ),
        *([Slice(plane)] if "slice" in table else []),
        *(Average(dataset_name("average", name), name, weights[name]) for name in weights),
        *read_statistics("output.statistics", table.get("statistics", []), read),
        *read_spectrum("output.eigenvalues", table.get("eigenvalues", 0), parameters, marginals),
    ]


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
