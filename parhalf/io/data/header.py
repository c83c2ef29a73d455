"""What one file says of one array: its dimensions, and the coordinates that go with them."""

from __future__ import annotations

import contextlib
import math
import posixpath
import re
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data import geography, hdf5, names
from parhalf.io.data.arrays import Array, text_of
from parhalf.io.data.clock import Clock
from parhalf.io.data.formats import Contents, opened
from parhalf.io.data.geography import Places
from parhalf.io.data.names import Heading, direction_along, direction_of, standard_name
from parhalf.io.data.source import Source
from parhalf.io.data.units import Conversion, conversion, in_degrees, ratio
from parhalf.problem.sphere import Spherical

MADE, _LEAD = "forecast_reference_time", "forecast_period"
_CALENDARS = {"": "standard", "gregorian_proleptic": "proleptic_gregorian", "360": "360_day"}
_INDICES = {"x": r"n?i(_\w+)?|nlon", "y": r"n?j(_\w+)?|nlat"}  # Names on a curved grid alone.


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Coordinates. They hold `labels` if they are text, and are `curved` if they have two axes.

    `upward` is 1 or -1 for vertical ones that say which way they count.
    """

    name: str
    values: Real
    epsilon: float = 0.0
    units: str = ""
    calendar: str = ""
    direction: str = ""
    labels: tuple[str, ...] = ()
    curved: bool = False
    standard: str = ""
    upward: int = 0

    @property
    def falls(self) -> bool:
        return bool(self.values[0] > self.values[-1])

    @property
    def clock(self) -> Clock | None:
        calendar = self.calendar.lower()
        return Clock(self.units, _CALENDARS.get(calendar, calendar)) if self.units else None


@dataclass(frozen=True)
class Dimension:
    """On a curved grid a dimension is taken to lie `along` x or y, whatever its name."""

    name: str
    size: int
    line: Coordinate | None = None
    along: str = ""

    @property
    def names(self) -> list[str]:
        return [name for name in (self.name, self.line and self.line.name) if name]

    @property
    def direction(self) -> str:
        stated = self.line.direction if self.line else ""
        return self.along or stated or direction_of(self.name)


@dataclass(frozen=True)
class Header:
    """`loose` are the coordinates beside the array that no dimension claims.

    Rounding in the file moves a value by up to `quantum`, plus `epsilon` times its size.
    A grid is `turned` if its rows do not run east. On the sphere it then has `places`, and is
    `directed` if the file or the case says which of its dimensions is x.
    """

    path: Path
    dims: tuple[Dimension, ...]
    loose: tuple[Coordinate, ...]
    units: str
    epsilon: float
    quantum: float
    backward: bool
    heading: Heading
    turned: bool = False
    places: Places | None = None
    directed: bool = True

    @property
    def shape(self) -> str:
        parts = (f"{d.name} = {d.size}" if d.name else str(d.size) for d in self.dims)
        return f"({', '.join([*parts][:: -1 if self.backward else 1])})"


def read_header(source: Source, path: Path) -> Header:
    with opened(source.key, path, source.dataset) as contents:
        array = contents.require(f"{source.key}.dataset", source.dataset)
        if array.kind not in "fiub":
            source.refuse(path, f"the data has type {array.data.dtype}", "Store real numbers.")
        if 0 in array.shape:
            source.refuse(path, f"shape {array.shape} has an empty axis", "Store some samples.")
        if isinstance(array.data, h5py.Dataset):
            hdf5.require_whole(array.data)
        beside = _beside(contents, array, source)
        labels = array.dims or ("",) * len(array.shape)
        own = {d: found for d in range(len(labels)) if (found := _own(contents, array, d, beside))}
        places = geography.stated_places(contents, array, source, beside)
        lines = [
            _valid_times(array, d, beside, source, own.get(d))
            or (_line(own[d]) if d in own else None)
            or (None if places and d in places.dims else _auxiliary(array, d, beside))
            for d in range(len(labels))
        ]
        claimed = {line.name for line in lines if line}
        loose = [_line(other) for other in beside if _is_vector(other)]
        header = Header(
            path,
            tuple(map(Dimension, labels, array.shape, lines)),
            tuple(_at_valid_time([line for line in loose if line.name not in claimed], source)),
            _units(source, path, array.units),
            array.epsilon,
            array.quantum,
            contents.backward,
            names.heading_of(array),
        )
        mapping = None if places else geography.mapping_of(contents, array)
        absent = "" if places else geography.absent_from(contents, array)
        if not isinstance(source.domain, Spherical):
            return _in_a_box(source, header, places, bool(mapping or absent))
        numbers = {d: line for d, line in own.items() if line.kind in "fiu"}
        if mapping:
            places = geography.mapped_places(source, contents, mapping, numbers)
        if places is None:
            geography.require_true_degrees(source, contents, numbers, absent)
        return _on_the_sphere(source, header, places) if places else header


def _in_a_box(source: Source, header: Header, places: Places | None, mapped: bool) -> Header:
    """A map's own coordinates serve, if they state their units. Indices do not."""
    if places is None:
        level = [d.line for d in header.dims if d.line and d.direction in ("x", "y")]
        angles = all(in_degrees(x.units) or names.is_angle(x.name) for x in level)
        return replace(header, turned=mapped and not angles)
    if all((line := header.dims[d].line) and line.units not in ("", "1") for d in places.dims):
        return replace(header, turned=not places.lines)
    if not places.lines:
        source.refuse(
            header.path,
            f"its coordinates {' and '.join(places.names)} are curvilinear",
            'Put shape = "sphere" under [domain] in place of the box, and select one level.',
        )
    return _with_lines(header, places)


def _on_the_sphere(source: Source, header: Header, places: Places) -> Header:
    stated = []
    for dim in (header.dims[d] for d in places.dims):
        index = (d for d, pattern in _INDICES.items() if re.fullmatch(pattern, dim.name.lower()))
        stated.append(dim.direction if dim.direction in ("x", "y") else next(index, ""))
    order = "xy" if stated[0] == "x" or stated[1] == "y" else "yx"
    frame = source.components or header.heading.frame
    if places.lines:
        plain = True
        for d, direction in zip(places.dims, order, strict=True):
            (n, values), own = places.lines[d], header.dims[d].line
            falls = own is not None and own.falls
            rises = (np.diff(values[:2]).item() % 360 < 180) != falls
            plain &= ("xy"[n] == direction or not any(stated)) and (rises or frame != "grid")
        if plain or frame == "east-north":
            return _with_lines(header, places)
    dims = [*header.dims]
    for d, direction in zip(places.dims, order, strict=True):
        dims[d] = replace(dims[d], along=direction if any(stated) or not source.axes else "")
    directed = any(stated) or bool(source.axes)
    return replace(header, dims=tuple(dims), turned=True, places=places, directed=directed)


def _with_lines(header: Header, places: Places) -> Header:
    """Return a header whose coordinates are longitudes and latitudes of one dimension each."""
    dims = [*header.dims]
    for d, (n, values) in places.lines.items():
        units, values = ("degrees_north", values) if n else ("degrees_east", _unwrapped(values))
        line = Coordinate(places.names[n], values, places.epsilon, units, direction="xy"[n])
        dims[d] = replace(dims[d], line=line)
    return replace(header, dims=tuple(dims))


def _units(source: Source, path: Path, stated: str) -> str:
    """Return a field's units. The case's stand in if the file's are absent or not understood."""
    if source.units and stated:
        try:
            differ = conversion(source.key, stated, source.units) != Conversion()
        except InputError:
            differ = False
        if differ:
            cause = f'the option units contradicts its own, "{stated}"'
            source.refuse(path, cause, "Drop the option, or give a factor with the option scale.")
    return source.units or stated


def _beside(contents: Contents, array: Array, source: Source) -> list[Array]:
    """Return the arrays that may be an array's coordinates."""
    group, listed = posixpath.dirname(array.name.strip("/")), array.text("coordinates").split()
    known = {name.lower() for name in (*source.domain.names, *array.dims, *listed)}
    found = []
    if isinstance(source.times, str):
        found.append(contents.require(f"{source.key}.times", source.times))
    for name in contents.names():
        folder, base = posixpath.split(name)
        likely = base.lower() in known or direction_of(base)
        if folder == group and name != array.name.strip("/") and likely:
            found += filter(None, [contents.get(name)])
    return found


def _own(contents: Contents, array: Array, axis: int, beside: list[Array]) -> Array | None:
    """Return the coordinates that are attached to a dimension, or have its name."""
    if axis in array.scales and (scale := contents.get(array.scales[axis])):
        return scale if _is_vector(scale) else None
    name, shape = array.dims[axis] if array.dims else "", (array.shape[axis],)
    return next((o for o in beside if (posixpath.basename(o.name), o.shape) == (name, shape)), None)


def _auxiliary(array: Array, axis: int, beside: list[Array]) -> Coordinate | None:
    """Return the coordinates that only that dimension can have."""
    if not (name := array.dims[axis] if array.dims else ""):
        return None
    lines = [_line(other) for other in beside if other.dims == (name,)]
    for other in beside:
        # Lengths on two axes, say. They serve the one along which they vary most.
        spatial = other.kind in "fiu" and direction_along(other) in ("x", "y", "z")
        if (
            spatial
            and len(other.dims) == 2
            and name in other.dims
            and set(other.dims) <= {*array.dims}
        ):
            table = np.moveaxis(other.read(), other.dims.index(name), 0)
            along, across = (np.nan_to_num(np.ptp(table, axis=j)).max() for j in (0, 1))
            if along > across:
                lines.append(_line(other, table[:, 0], across > 1e-6 * along))
    return min(lines, key=lambda line: (line.standard == MADE, not line.direction), default=None)


def _valid_times(
    array: Array, axis: int, beside: list[Array], source: Source, own: Array | None
) -> Coordinate | None:
    """Return the times at which forecasts hold, along a dimension of their starts or leads."""
    if own is None or standard_name(own) not in (MADE, _LEAD):
        return None
    if source.times == posixpath.basename(own.name):
        return None
    name, selected = array.dims[axis], dict(source.select)
    if name in selected:
        return None
    held = selected | {d: 0 for d, n in zip(array.dims, array.shape, strict=True) if n < 2}
    if array.shape[axis] < 2 and any(
        o.dims and o.dims[0] not in held and standard_name(o) in (MADE, _LEAD) for o in beside
    ):
        return replace(_line(own), direction="z")  # The other of the two has the snapshots.
    found = {}
    for other in (o for o in beside if o.kind in "fiu" and {*o.dims} <= {name, *held}):
        place = tuple(slice(None) if d == name else held[d] for d in other.dims)
        with contextlib.suppress(IndexError):  # A wrong index has its own message.
            values = np.broadcast_to(other.read()[place], array.shape[axis])
            found[standard_name(other)] = _line(other, values)
    lines = _at_valid_time([*found.values()], source)
    return next((line for line in lines if line.standard == "time"), None)


def _at_valid_time(lines: list[Coordinate], source: Source) -> list[Coordinate]:
    """Return coordinates with a forecast's valid time first, if its start and lead give that."""
    named = {line.standard: line for line in lines}
    if "time" not in named and {MADE, _LEAD} <= named.keys():
        made, lead = named[MADE], named[_LEAD]
        if made.clock and (factor := ratio(source.key, lead.units or "1", made.clock.tick)):
            valid = replace(made, values=made.values + factor * lead.values, standard="time")
            lines = [valid, *lines]
    return sorted(lines, key=lambda line: (line.standard != "time", line.standard == MADE))


def _is_vector(array: Array) -> bool:
    return math.prod(array.shape) == max(array.shape, default=1)


def _line(array: Array, values: Real | None = None, curved: bool = False) -> Coordinate:
    name, labels = posixpath.basename(array.name), tuple[str, ...]()
    if array.kind not in "fiu":
        with contextlib.suppress(ValueError, TypeError):
            labels = tuple(text_of(label).lower() for label in np.ravel(array.data[()]))
        return Coordinate(name, np.full(math.prod(array.shape), np.nan), labels=labels)
    values = array.read().ravel() if values is None else values
    units, direction = array.units, direction_along(array)
    if direction == "x" and (in_degrees(units) or (not units and names.is_angle(name))):
        values = _unwrapped(values)
    return Coordinate(
        name,
        values,
        array.epsilon,
        units,
        array.text("calendar"),
        direction,
        curved=curved,
        standard=standard_name(array),
        upward=names.upward_sign(array),
    )


def _unwrapped(longitudes: Real) -> Real:
    """Return longitudes without their one jump at the date line or at Greenwich, if any."""
    jumps = np.abs(np.diff(longitudes)) > 180
    return np.unwrap(longitudes, period=360) if jumps.sum() == 1 and len(jumps) > 1 else longitudes
