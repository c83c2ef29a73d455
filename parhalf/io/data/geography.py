"""Each sample's longitude and latitude, where a file has them in two dimensions or by a map."""

from __future__ import annotations

import functools
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.arrays import Array
from parhalf.io.data.formats import Contents
from parhalf.io.data.maps import crs_of, unprojected
from parhalf.io.data.names import direction_along, is_angle, standard_name
from parhalf.io.data.source import Source
from parhalf.io.data.units import in_degrees, ratio
from parhalf.problem.sphere import Spherical

REGRID = (
    "Interpolate it to a grid of longitudes and latitudes, as scipy.interpolate.griddata does, and "
    "store that."
)
_PLAIN = "latitude_longitude"
_ANGLES = ("longitude", "latitude")


@dataclass(frozen=True, eq=False)
class Places:
    """Degrees along two of an array's dimensions, `dims`, which are in the array's order.

    Rounding has moved them by up to `epsilon` times their size. `angle` is that from east to the
    grid's x in its middle, in radians, if the file states it.
    """

    dims: tuple[int, int]
    names: tuple[str, str]
    lon: Real
    lat: Real
    epsilon: float
    angle: float | None = None

    @functools.cached_property
    def lines(self) -> dict[int, tuple[int, Real]]:
        """If each varies along one dimension alone: by that, 0 for lon or 1, and its values."""
        found = {}
        for n, table in enumerate((self.lon, self.lat)):
            rounding = max(4 * self.epsilon * np.abs(table).max(), 1e-6 * np.ptp(table))
            for along in (0, 1):
                if np.ptp(table) > rounding and np.ptp(table, axis=1 - along).max() <= rounding:
                    found[self.dims[along]] = n, table.take(0, 1 - along)
        return found if len(found) == 2 else {}


def stated_places(
    contents: Contents, array: Array, source: Source, beside: Sequence[Array]
) -> Places | None:
    """Return the longitudes and latitudes stored in two dimensions. Refuse scattered ones."""
    held = {name for name, _ in source.select}
    free = [
        d for d, n in zip(array.dims, array.shape, strict=False) if n > 1 and d not in {*held, ""}
    ]
    listed, tables = array.text("coordinates").split(), []
    for direction in "xy":
        found = [
            other
            for other in beside
            if _is_geographic(other, source)
            and direction_along(other) == direction
            and other.dims
            and {d for d, n in zip(other.dims, other.shape, strict=True) if n > 1} <= {*array.dims}
        ]
        named = [other for other in found if posixpath.basename(other.name) in listed]
        tables.append(named or found)
    spans = [[_across(other, free) for other in found] for found in tables]
    scattered = any(len(span) == 1 and span in spans[1] for span in spans[0])
    if isinstance(source.domain, Spherical) and (scattered or array.text("mesh")):
        cause = "its samples lie on triangles or at scattered places, and not in rows and columns"
        source.refuse(contents.path, cause, REGRID)
    lons, lats = (
        [other for other, span in zip(found, own, strict=True) if len(span) == 2]
        for found, own in zip(tables, spans, strict=True)
    )
    if not (lons and lats):
        return None
    dims = _across(lons[0], free)
    lon, lat = (_table(found[0], dims) for found in (lons, lats))
    for first, other in ((lon, lons[0]), (lat, lats[0])):
        if len(other.dims) > 2 and not np.array_equal(first, _table(other, dims, last=True), True):
            source.refuse(contents.path, f"its grid moves, by {other.name}", REGRID)
    for first, others in ((lon, lons[1:]), (lat, lats[1:])):
        for other in (o for o in others if _across(o, free) == dims):
            if not np.allclose(first, _table(other, dims), rtol=1e-6, equal_nan=True):
                source.refuse(
                    contents.path,
                    f"{other.name} is one of several coordinates that would fit it",
                    'Name the right ones in its attribute, as in coordinates = "lon_u lat_u".',
                )
    first_dim, second_dim = map(array.dims.index, dims)
    names = posixpath.basename(lons[0].name), posixpath.basename(lats[0].name)
    return Places((first_dim, second_dim), names, lon, lat, lons[0].epsilon, _angle(contents))


def mapping_of(contents: Contents, array: Array) -> Array | None:
    """Return the array that describes a field's map or rotated pole, if it has one."""
    name = re.split(r"[:\s]", array.text("grid_mapping"))[0]
    folder = posixpath.dirname(array.name.strip("/"))
    found = contents.get(posixpath.join(folder, name)) if name else None
    return found if found and found.text("grid_mapping_name") != _PLAIN else None


def absent_from(contents: Contents, array: Array) -> str:
    """Return the name of a map or of longitudes that an array refers to, and its file lacks."""
    named = re.split(r"[:\s]", array.text("grid_mapping"))[:1]
    named += filter(is_angle, array.text("coordinates").split())
    folder = posixpath.dirname(array.name.strip("/"))
    return next((n for n in named if n and not contents.get(posixpath.join(folder, n))), "")


def mapped_places(
    source: Source, contents: Contents, mapping: Array, lines: Mapping[int, Array]
) -> Places | None:
    """Return the longitudes and latitudes of a map's coordinates, given by dimension.

    There are none if the map is one of true longitudes and latitudes.
    """
    import pyproj

    directed = {direction_along(line): d for d, line in lines.items()}
    if not {"x", "y"} <= directed.keys():
        cause = f"it has the grid_mapping {mapping.name}, but no coordinates x and y on that map"
        source.refuse(contents.path, cause, "Store those, or the longitudes and latitudes.")
    x, y = lines[directed["x"]], lines[directed["y"]]
    rotates = mapping.text("grid_mapping_name").startswith("rotated")
    if _is_geographic(x, source) and not rotates:
        return None
    if rotates and _are_true_degrees(x):
        cause = f"its coordinates {x.name} are said to be true, and {mapping.name} rotates them"
        source.refuse(contents.path, cause, "Drop the attribute grid_mapping, or correct theirs.")
    try:
        crs = crs_of(mapping, ratio(source.key, x.units or "1", "m") or 1.0)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        cause = f"its grid_mapping {mapping.name} is not understood ({error})"
        source.refuse(contents.path, cause, "Complete it, or store the longitudes and latitudes.")
    if crs.is_geographic and not crs.is_derived:
        return None
    wanted = "degree" if crs.is_geographic else f"{crs.axis_info[0].unit_conversion_factor!r} m"
    values = []
    for line in (x, y):
        units = "degree" if crs.is_geographic and in_degrees(line.units or "deg") else line.units
        if not (factor := units and ratio(source.key, units, wanted)):
            cause = f'its coordinates {line.name} are in "{line.units}", which its map is not'
            source.refuse(contents.path, cause, "Store their units, such as m or km.")
        values.append((float(factor) * line.read().ravel()).tobytes())
    lon, lat = unprojected(crs, *values)
    dims = directed["x"], directed["y"]
    if dims[0] > dims[1]:
        dims, lon, lat = dims[::-1], lon.T, lat.T
    return Places(dims, ("lon", "lat"), lon, lat, max(x.epsilon, y.epsilon))


def require_true_degrees(
    source: Source, contents: Contents, lines: Mapping[int, Array], absent: str
) -> None:
    """Refuse coordinates on the sphere that are a map's, or indices, with nothing to place them.

    The file may name something that would place them, which is `absent`.
    """
    for line in (line for line in lines.values() if direction_along(line) in ("x", "y")):
        name, standard = posixpath.basename(line.name), standard_name(line)
        values = line.read().ravel()
        counts = len(values) > 1 and np.all(np.abs(np.diff(values)) == 1)
        kinds = {
            "indices": "grid_index" in standard or (counts and not (line.units or is_angle(name))),
            "rotated": _is_rotated(line),
            "a map's": standard.startswith("projection_") and not line.units,
            f"to be placed by {absent}": absent
            and not is_angle(name)
            and (is_angle(absent) or not _are_true_degrees(line)),
        }
        if kind := next((kind for kind, holds in kinds.items() if holds), ""):
            source.refuse(
                contents.path,
                f"its coordinates {name} are {kind}, and it has neither true longitudes and "
                "latitudes nor a map",
                "Store either. If they are true degrees, name them lon and lat, with the units "
                '"degrees_east" and "degrees_north".',
            )


def _are_true_degrees(array: Array) -> bool:
    units = array.units.lower().removesuffix("degree")
    directed = in_degrees(array.units) and units.endswith(("e", "n", "east", "north"))
    named = standard_name(array).startswith(_ANGLES)
    return (directed or named) and not _is_rotated(array)


def _is_rotated(array: Array) -> bool:
    named = re.match(r"s?rl(on|at)", posixpath.basename(array.name).lower())
    return standard_name(array).startswith("grid_l") or bool(named and not standard_name(array))


def _is_geographic(array: Array, source: Source) -> bool:
    if array.kind not in "fiu" or _is_rotated(array) or direction_along(array) not in ("x", "y"):
        return False
    if in_degrees(array.units) or standard_name(array).startswith(_ANGLES):
        return True
    plain = array.units.lower().startswith("rad") or not array.units
    return (
        plain and isinstance(source.domain, Spherical) and is_angle(posixpath.basename(array.name))
    )


def _across(array: Array, free: Sequence[str]) -> list[str]:
    """Return the dimensions along which coordinates lie. Some models repeat them at each time."""
    return [name for name in free if name in array.dims][-2:]


def _table(array: Array, dims: Sequence[str], last: bool = False) -> Real:
    held = slice(-1, None) if last else slice(1)
    place = tuple(slice(None) if name in dims else held for name in array.dims)
    order = sorted(
        range(len(array.dims)), key=lambda d: [*dims, array.dims[d]].index(array.dims[d])
    )
    values = array.read(place).transpose(order)
    values = values.reshape(values.shape[:2])
    return np.degrees(values) if array.units.lower().startswith("rad") else values


def _angle(contents: Contents) -> float | None:
    """Return ROMS's `angle` in the middle of the grid."""
    array = contents.get("angle")
    if not array or len(array.shape) != 2 or array.kind not in "fiu":
        return None
    value = array.read(tuple(slice(n // 2, n // 2 + 1) for n in array.shape)).item()
    return float(np.radians(value) if in_degrees(array.units) else value)
