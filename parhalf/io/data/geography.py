"""Each sample's longitude and latitude, where a file has them in two dimensions or by a map."""

from __future__ import annotations

import functools
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.arrays import Array, text_of
from parhalf.io.data.formats import Contents
from parhalf.io.data.names import direction_along, is_angle, standard_name
from parhalf.io.data.source import Source
from parhalf.io.data.units import in_degrees, ratio
from parhalf.problem.sphere import Spherical

REGRID = (
    "Interpolate it to a grid of longitudes and latitudes, as scipy.interpolate.griddata does, and "
    "store that."
)
_PLAIN = "latitude_longitude"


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
                if np.ptp(table, axis=1 - along).max() <= rounding < np.ptp(table):
                    found[self.dims[along]] = n, table.take(0, 1 - along)
        return found if len(found) == 2 else {}


def stated_places(
    contents: Contents, array: Array, source: Source, beside: Sequence[Array]
) -> Places | None:
    """Return those that the file has in two dimensions. Refuse those that lie on no such grid."""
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
    """Return the array that describes its map or its rotated pole, if it has one."""
    name = re.split(r"[:\s]", array.text("grid_mapping"))[0]
    folder = posixpath.dirname(array.name.strip("/"))
    found = contents.get(posixpath.join(folder, name)) if name else None
    return found if found and found.text("grid_mapping_name") != _PLAIN else None


def mapped_places(
    source: Source, contents: Contents, mapping: Array, lines: Mapping[int, Array]
) -> Places | None:
    """Return those of a map's coordinates, which are given by their dimensions.

    There are none if the map is one of true longitudes and latitudes.
    """
    import pyproj

    directed = {direction_along(line): d for d, line in lines.items()}
    if not {"x", "y"} <= directed.keys():
        cause = f"it has the grid_mapping {mapping.name}, but no coordinates x and y on that map"
        source.refuse(contents.path, cause, "Store those, or the longitudes and latitudes.")
    x, y = lines[directed["x"]], lines[directed["y"]]
    if _is_geographic(x, source) and x.units.lower() != "degrees" and x.units:
        return None
    attributes = {str(name): _attribute(value) for name, value in mapping.attrs.items()}
    metres = ratio(source.key, x.units or "1", "m") or 1.0
    for name in {"false_easting", "false_northing"} & attributes.keys():
        attributes[name] *= metres  # CF has them in the coordinates' units, and pyproj in metres.
    try:
        crs = pyproj.CRS.from_cf(attributes)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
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
    lon, lat = _unprojected(crs, *values)
    dims = directed["x"], directed["y"]
    if dims[0] > dims[1]:
        dims, lon, lat = dims[::-1], lon.T, lat.T
    return Places(dims, ("lon", "lat"), lon, lat, max(x.epsilon, y.epsilon))


def require_true_degrees(source: Source, contents: Contents, lines: Mapping[int, Array]) -> None:
    """Refuse coordinates on the sphere that are a map's, or indices, with nothing to place them."""
    for line in lines.values():
        name, values = posixpath.basename(line.name), line.read().ravel()
        counts = values[0] in (0, 1) and np.all(np.diff(values) == 1) and len(values) > 1
        index = "grid_index" in standard_name(line) or (
            counts and not (line.units or is_angle(name))
        )
        if direction_along(line) in ("x", "y") and (index or _is_rotated(line)):
            source.refuse(
                contents.path,
                f"its coordinates {name} are {'indices' if index else 'rotated'}, and it has "
                "neither true longitudes and latitudes nor a grid_mapping",
                'Store either. If they are true degrees, give them the units "degrees_east" and '
                '"degrees_north".',
            )


@functools.lru_cache(4)
def _unprojected(crs: Any, x: bytes, y: bytes) -> tuple[Real, Real]:
    import pyproj

    true = crs.source_crs if crs.is_geographic else crs.geodetic_crs
    transformer = pyproj.Transformer.from_crs(crs, true, always_xy=True)
    across, along = np.meshgrid(np.frombuffer(x), np.frombuffer(y), indexing="ij")
    lon, lat = transformer.transform(across, along)
    meridian = true.prime_meridian
    lon += np.degrees(meridian.longitude * meridian.unit_conversion_factor)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


def _attribute(value: Any) -> Any:
    items = np.ravel(value)
    if items.dtype.kind not in "fiu":
        return text_of(items[0]) if items.size else ""
    return items.tolist() if items.size != 1 else items.item()


def _is_rotated(array: Array) -> bool:
    named = re.match(r"s?rl(on|at)", posixpath.basename(array.name).lower())
    true = re.search(r"_?(e|n|east|north)$", array.units.lower()) and in_degrees(array.units)
    return standard_name(array).startswith("grid_l") or bool(named and not true)


def _is_geographic(array: Array, source: Source) -> bool:
    if array.kind not in "fiu" or _is_rotated(array) or direction_along(array) not in ("x", "y"):
        return False
    if in_degrees(array.units) or re.match("l(ong|at)itude", standard_name(array)):
        return True
    plain = array.units.lower().startswith("rad") or not array.units
    return (
        plain and isinstance(source.domain, Spherical) and is_angle(posixpath.basename(array.name))
    )


def _across(array: Array, free: Sequence[str]) -> list[str]:
    """Return the dimensions along which coordinates lie. Some models repeat them at each time."""
    return [name for name in free if name in array.dims][-2:]


def _table(array: Array, dims: Sequence[str]) -> Real:
    place = tuple(slice(None) if name in dims else slice(1) for name in array.dims)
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
