"""What a case leaves to its files: its dimension, its box and its count of time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.case.document import Document
from parhalf.io.case.field_reader import FieldReader, file_sources
from parhalf.io.case.keys import holds_fields
from parhalf.io.case.quantities import is_quantity
from parhalf.io.data.case_units import case_units, is_speed, length_factor
from parhalf.io.data.chart import UnusableError, enclosure
from parhalf.io.data.coordinates import AxisSamples
from parhalf.io.data.files import FileSource, read_source
from parhalf.io.data.header import read_header
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import require_time_units, roles_of
from parhalf.io.data.source import FileContext, Source, options_of
from parhalf.io.data.sphere import SphereAxisSamples
from parhalf.messages import log
from parhalf.problem import values
from parhalf.problem.domain import MOST_AXES, Domain
from parhalf.problem.sphere import EARTH, Spherical

_KEY = "flow.velocity"


def dimension(velocity: Mapping[str, Any], document: Document, folder: Path) -> int:
    """Return the dimension of a velocity whose components are in one table."""
    options, axes = options_of(_KEY, velocity), document.get("domain", {}).get("axes")
    if len(listed := values.as_list(options.get("dataset"))) > 1:
        return len(listed)
    if isinstance(axes, list):
        return len(axes)
    parameters = values.parameters(document.get("parameters", {}))

    def source(dim: int, options: Mapping[str, Any]) -> Source:
        found = read_source(
            _KEY, options, FileContext(Domain.torus([1.0] * dim), parameters, folder)
        )
        return replace(found, direction=0, stacked=True)

    bare = source(1, {name: options[name] for name in options.keys() & {"file", "dataset"}})
    dims = read_header(bare, bare.paths[0]).dims
    others = 1 + len(options.get("select") or ())
    others += "times" in options or any(d.direction == "t" and d.size > 1 for d in dims)
    likely = max(sum(d.size > 1 for d in dims) - others, 1)
    for dim in dict.fromkeys((max(len(dims) - others, 1), likely, *range(1, MOST_AXES + 1))):
        try:
            if dim <= MOST_AXES and roles_of(source(dim, options)):
                return dim
        except InputError:
            continue
    return likely  # Reading it so will say what is wrong.


def inferred_defaults(document: Document, read: FieldReader) -> dict[str, Any]:
    """Values for the keys that the case leaves out, and its files do not."""
    given, domain = document.get("domain", {}), read.domain
    if any(map(is_quantity, values.flattened(document["flow"]["velocity"]))):
        return _earth(given) if isinstance(domain, Spherical) else {}
    velocity = [*map(roles_of, file_sources(read.vector(_KEY, document["flow"]["velocity"])))]
    files = velocity or [*map(roles_of, [*_other_sources(document, read)][:1])]
    if not files:
        return {}
    units, found = case_units(files[0].source), dict[str, Any]()
    if clock := units.clock:
        for roles in (*files, *map(roles_of, _other_sources(document, read))):
            require_time_units(roles, clock)
        if "units" not in document.get("time", {}):
            found["time.units"] = clock.units
            if clock.dated:
                found["time.calendar"] = clock.calendar
    if not {"length", "region"} & given.keys():
        _require_coordinates(velocity)
    if isinstance(domain, Spherical):
        return found | _sphere_keys(velocity, given)
    if {"origin", "length"} <= given.keys():
        return found
    origins, lengths = [*domain.origins], [*domain.lengths]
    for j, axis in enumerate(domain.axes):
        samplings = [AxisSamples(roles, j, length_factor(roles, j, units)) for roles in files]
        if not (extents := [(s, extent) for s in samplings if (extent := s.extent())]):
            continue
        sampling, (low, high, _) = extents[0]
        if axis.periodic:  # One component may show that no plane repeats, where another cannot.
            surest = max((extent for _, extent in extents), key=lambda extent: extent.certain)
            if not (surest.certain or "length" in given):
                sampling.roles.refuse(
                    f"its first and last planes in {axis.name} are alike, and nothing says if "
                    "the last repeats the first",
                    "Give the period as domain.length, or add the option endpoint = true or false.",
                )
            low = min((extent.low for _, extent in extents), key=abs)
            high = low + (surest.high - surest.low)
        else:  # Staggered components reach further than each other.
            low, high = min(e.low for _, e in extents), max(e.high for _, e in extents)
        near = max(sampling.slack, 2e-6 * axis.length)
        if "origin" not in given and sampling.first is None and abs(low) > near:
            # A length that is half a cell longer at each end means the centres of cells.
            if not axis.periodic and "length" in given:
                low -= max((axis.length - high + low) / 2, 0.0)
            origins[j] = 0.0 if abs(low) <= near else low
        length = high - (low if axis.periodic else origins[j])
        if "length" not in given and abs(length - axis.length) > near:
            lengths[j] = length
    found |= {"domain.origin": origins} if origins != [*domain.origins] else {}
    return found | ({"domain.length": lengths} if lengths != [*domain.lengths] else {})


def _require_coordinates(velocity: Sequence[Roles]) -> None:
    """Refuse a measured speed on a grid whose size the file does not state."""
    for roles in filter(_is_speed, velocity):
        source = roles.source
        if None in roles.lines and not (source.units or roles.header.places):
            key = "region" if isinstance(source.domain, Spherical) else "length"
            name = source.domain.names[roles.lines.index(None)]
            roles.refuse(
                f"it has no usable coordinates along {name}",
                f"Store some that rise or fall, or give domain.{key} if the grid is even.",
            )


def _is_speed(roles: Roles) -> bool:
    return roles.source.scale is None and is_speed(roles)


def _earth(given: Mapping[str, Any]) -> dict[str, Any]:
    if "radius" in given:
        return {}
    log.info(f"The velocity has units, so the radius is the Earth's: {EARTH} m.")
    return {"domain.radius": EARTH}


def _sphere_keys(velocity: Sequence[Roles], given: Mapping[str, Any]) -> dict[str, Any]:
    found = _earth(given) if any(map(_is_speed, velocity)) else {}
    if "region" in given:
        return found
    covered = [*map(_covered, velocity)]
    lons, lats = ([ends[j] for ends in covered if ends[j]] for j in (0, 1))
    if lons or lats:
        regular = [roles for roles in velocity if not roles.header.places]
        lons = lons or [SphereAxisSamples(regular[0], 0).covered()]
        lats += [SphereAxisSamples(roles, 1).covered() for roles in regular]
        # Files may count their longitudes from different meridians.
        turns = np.round((np.mean(lons, axis=1) - np.mean(lons[0])) / 360)
        ends = [
            [each[:, 0].max(), each[:, 1].min()]
            for each in (lons - 360 * np.c_[turns], np.array(lats))
        ]
        if any(low >= high for low, high in ends):
            raise InputError(
                f"{_KEY}: its files have no region in common. Give files that overlap."
            )
        found["domain.region"] = dict(zip(("lon", "lat"), np.array(ends).tolist(), strict=True))
    return found


def _covered(roles: Roles) -> list[list[float]]:
    """Return a file's ends in longitude and latitude. It has none where it is global."""
    if places := roles.header.places:
        try:
            return enclosure(places.lon, places.lat)
        except UnusableError as error:
            roles.refuse(*error.args)
    axes = (SphereAxisSamples(roles, j) for j in (0, 1))
    return [[] if axis.is_global else axis.covered() for axis in axes]


def _other_sources(document: Document, read: FieldReader) -> Iterator[FileSource]:
    tables = {"initial": document.get("initial", {}), "functions": document.get("functions", {})}
    tables["output.averages"] = document.get("output", {}).get("averages", {})
    tables["flow"] = {key: value for key, value in document["flow"].items() if key != "velocity"}
    for path, table in tables.items():
        for name, given in table.items():
            for value in values.flattened(given):
                named = isinstance(value, str) and name not in ("run", "point", "calculus")
                plain = not (is_quantity(value) or holds_fields(value))
                if named or (isinstance(value, Mapping) and plain):
                    yield from file_sources([read.scalar(f"{path}.{name}", value)])
