"""What one file says of one array: its dimensions, and the coordinates that go with them."""

from __future__ import annotations

import contextlib
import math
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data import hdf5
from parhalf.io.data.arrays import Array, text_of
from parhalf.io.data.clock import Clock
from parhalf.io.data.formats import Contents, opened
from parhalf.io.data.source import Source
from parhalf.io.data.units import Conversion, conversion, in_degrees

# Names for the directions, as the usual models and archives have them.
_STAGGERED = r"([fcgtuvwqhs]|_?\d|p1|_\w+|[\u1d9c\u1da0\u1d43_]+)?"
_DIRECTIONS = {
    "x": rf"((n|dim_?|grid_)?x[tu]?|(\w+_|[rgx])?lon(g|s|gitudes?)?){_STAGGERED}|xi_\w+"
    r"|(west_)?east\w*",
    "y": rf"((n|dim_?|grid_)?y[tu]?|(\w+_|[rgx])?lat(s|itudes?)?){_STAGGERED}|eta_\w+"
    r"|(south_)?north\w*",
    "z": rf"n?z{_STAGGERED}|depth\w*|p?lev(el)?\d*|\w*_level|height\w*|alt(itude)?|bottom_top\w*",
    "t": r"t|nt|(\w+_)?times?(_\w+|\d)?",
}
_STANDARD = {
    "longitude|_x_": "x",
    "latitude|_y_": "y",
    "^(depth|height|altitude)": "z",
    "^time$": "t",
}


def direction_of(name: str) -> str:
    """One of x, y, z and t, or nothing."""
    return next((d for d, names in _DIRECTIONS.items() if re.fullmatch(names, name.lower())), "")


def is_angle(name: str) -> bool:
    """Return whether it names a longitude or a latitude."""
    return direction_of(name) in ("x", "y") and bool(re.search("lon|lat", name.lower()))


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Coordinates. They hold `labels` if they are text, and are `curved` if they have two axes."""

    name: str
    values: Real
    epsilon: float = 0.0
    units: str = ""
    calendar: str = ""
    direction: str = ""
    labels: tuple[str, ...] = ()
    curved: bool = False

    @property
    def clock(self) -> Clock | None:
        return Clock(self.units, self.calendar.lower() or "standard") if self.units else None


@dataclass(frozen=True)
class Dimension:
    name: str
    size: int
    line: Coordinate | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.name, self.line and self.line.name) if name]

    @property
    def direction(self) -> str:
        return (self.line and self.line.direction) or direction_of(self.name)


@dataclass(frozen=True)
class Header:
    """`loose` are the coordinates beside the array that no dimension claims.

    Rounding in the file moves a value by up to `quantum`, plus `epsilon` times its size.
    `heading` is x or y for a component that names its direction.
    """

    path: Path
    dims: tuple[Dimension, ...]
    loose: tuple[Coordinate, ...]
    units: str
    epsilon: float
    quantum: float
    backward: bool
    heading: str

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
        names = array.dims or ("",) * len(array.shape)
        lines = [_attached(contents, array, axis, beside) for axis in range(len(names))]
        dims = tuple(map(Dimension, names, array.shape, lines))
        claimed = {line.name for line in lines if line}
        loose = [_line(other) for other in beside if _is_vector(other)]
        loose = [line for line in loose if line.name not in claimed]
        return Header(
            path,
            dims,
            tuple(loose),
            _units(source, path, array.units),
            array.epsilon,
            array.quantum,
            contents.backward,
            _heading(array),
        )


def _units(source: Source, path: Path, stated: str) -> str:
    """The case's stand in for those that a file lacks, or that are not understood."""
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
    """The arrays that may be its coordinates."""
    group, listed = posixpath.dirname(array.name.strip("/")), array.text("coordinates").split()
    known = {name.lower() for name in (*source.domain.names, *array.dims, *listed)}
    found = (
        [contents.require(f"{source.key}.times", source.times)]
        if isinstance(source.times, str)
        else []
    )
    for name in contents.names():
        folder, base = posixpath.split(name)
        likely = base.lower() in known or direction_of(base)
        if folder == group and name != array.name.strip("/") and likely:
            found += filter(None, [contents.get(name)])
    return found


def _attached(
    contents: Contents, array: Array, axis: int, beside: list[Array]
) -> Coordinate | None:
    """A dimension's own coordinates, or else those that only it can have."""
    if axis in array.scales and (scale := contents.get(array.scales[axis])):
        return _line(scale) if _is_vector(scale) else None
    if not (name := array.dims[axis] if array.dims else ""):
        return None
    size = array.shape[axis]
    for other in beside:
        if posixpath.basename(other.name) == name and other.shape == (size,):
            return _line(other)
    lines = [_line(other) for other in beside if other.dims == (name,)]
    for other in (other for other in beside if len(other.dims) == 2 and name in other.dims):
        # Longitudes on two axes, say. They serve the one along which they vary most.
        if (
            other.kind in "fiu"
            and _direction(other) in ("x", "y", "z")
            and set(other.dims) <= {*array.dims}
        ):
            table = np.moveaxis(other.read(), other.dims.index(name), 0)
            along, across = (np.nan_to_num(np.ptp(table, axis=j)).max() for j in (0, 1))
            if along > across:
                lines.append(_line(other, table[:, 0], across > 1e-6 * along))
    return min(lines, key=lambda line: not line.direction, default=None)


def _is_vector(array: Array) -> bool:
    return math.prod(array.shape) == max(array.shape, default=1)


def _line(array: Array, values: Real | None = None, curved: bool = False) -> Coordinate:
    name, labels = posixpath.basename(array.name), tuple[str, ...]()
    if array.kind not in "fiu":
        with contextlib.suppress(ValueError, TypeError):
            labels = tuple(text_of(label).lower() for label in np.ravel(array.data[()]))
        return Coordinate(name, np.full(math.prod(array.shape), np.nan), labels=labels)
    values = array.read().ravel() if values is None else values
    units, calendar = array.units, array.text("calendar")
    if _direction(array) == "x" and (in_degrees(units) or (not units and is_angle(name))):
        values = _unwrapped(values)
    return Coordinate(
        name, values, array.epsilon, units, calendar, _direction(array), curved=curved
    )


def _unwrapped(longitudes: Real) -> Real:
    """Return them without their one jump at the date line or at Greenwich, if they have it."""
    jumps = np.abs(np.diff(longitudes)) > 180
    return np.unwrap(longitudes, period=360) if jumps.sum() == 1 < len(jumps) else longitudes


def _heading(array: Array) -> str:
    words = array.text("standard_name").lower().split("_")
    return "x" if {"eastward", "x"} & {*words} else "y" * bool({"northward", "y"} & {*words})


def _direction(array: Array) -> str:
    units, standard = array.units.lower(), array.text("standard_name").lower()
    found = [
        array.text("axis").lower()[:1].strip(),
        *(direction for words, direction in _STANDARD.items() if re.search(words, standard)),
        "t" * (" since " in units),
        {"e": "x", "n": "y"}.get((re.findall(r"^degrees?_?([en])", units) or [""])[0], ""),
        direction_of(posixpath.basename(array.name)),
    ]
    return next((direction for direction in found if direction in _DIRECTIONS), "")
