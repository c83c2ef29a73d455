"""A CF grid mapping as pyproj's map. pyproj fills in what one lacks, so that is checked first."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.arrays import Array, text_of
from parhalf.io.data.units import LEAST_RADIUS

_ORIGIN, _LATITUDE = "longitude_of_projection_origin", "latitude_of_projection_origin"
_MERIDIANS = {  # By map, the attribute that pyproj takes its central meridian from.
    "albers_conical_equal_area": "longitude_of_central_meridian",
    "lambert_conformal_conic": "longitude_of_central_meridian",
    "lambert_cylindrical_equal_area": "longitude_of_central_meridian",
    "transverse_mercator": "longitude_of_central_meridian",
    "polar_stereographic": "straight_vertical_longitude_from_pole",
    "rotated_latitude_longitude": "grid_north_pole_longitude",
}
_CONES = "albers_conical_equal_area", "lambert_conformal_conic"
_WITH_A_LATITUDE = (
    *_CONES,
    *("azimuthal_equidistant", "lambert_azimuthal_equal_area", "orthographic", "stereographic"),
    *("transverse_mercator", "vertical_perspective"),
)
_NAMES = {"reference_ellipsoid_name", "horizontal_datum_name", "geographic_crs_name"}
_FIGURES = {"earth_radius", "semi_major_axis", "reference_ellipsoid_name", "horizontal_datum_name"}


def crs_of(mapping: Array, metres: float) -> Any:
    """Return a grid mapping's CRS, for coordinates whose unit is that many metres."""
    import pyproj

    given = {str(name): _plain(value) for name, value in mapping.attrs.items()}
    kind = given.get("grid_mapping_name", "")
    strings = [text for name, text in given.items() if name.startswith("proj4")]
    if {"crs_wkt", "spatial_ref"} & given.keys():
        crs = pyproj.CRS.from_cf(given)
    elif strings and not (_FIGURES & given.keys() or kind.startswith("rotated")):
        crs = pyproj.CRS.from_proj4(strings[0])
    else:
        crs = pyproj.CRS.from_cf(_with_one_figure(_completed(given, kind, metres)))
    if crs.is_bound and crs.source_crs:  # A shift to another datum would hide a rotated pole.
        crs = crs.source_crs
    if crs.ellipsoid is None or crs.ellipsoid.semi_major_metre < LEAST_RADIUS:
        raise ValueError("it gives the Earth no radius in metres")
    _transformer(crs)
    return crs


@functools.lru_cache(4)
def unprojected(crs: Any, x: bytes, y: bytes) -> tuple[Real, Real]:
    """Return the true longitudes and latitudes [x, y] of coordinates, or NaN off the map."""
    across, along = np.meshgrid(np.frombuffer(x), np.frombuffer(y), indexing="ij")
    lon, lat = _transformer(crs).transform(across, along)
    degrees = np.degrees(_transformer(crs).target_crs.axis_info[0].unit_conversion_factor)
    if not math.isclose(degrees, 1.0):  # Some old systems have grads.
        lon, lat = degrees * lon, degrees * lat
    lon += np.degrees(crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


@functools.lru_cache(4)
def _transformer(crs: Any) -> Any:
    import pyproj

    true = (crs.source_crs or crs) if crs.is_geographic else crs.geodetic_crs
    return pyproj.Transformer.from_crs(crs, true, always_xy=True)


def _completed(given: dict[str, Any], kind: str, metres: float) -> dict[str, Any]:
    found, meridian = dict(given), _MERIDIANS.get(kind, _ORIGIN)
    for name in {"false_easting", "false_northing"} & given.keys():
        found[name] = metres * float(given[name])  # CF has them in the coordinates' units.
    if meridian not in given:
        if _ORIGIN not in given:
            raise ValueError(f"it has no {meridian}")
        found[meridian] = given[_ORIGIN]
    if kind == "oblique_mercator":
        raise ValueError("its attributes do not say how far the grid is turned, as crs_wkt would")
    parallel = given.get("standard_parallel")
    if kind in _CONES and isinstance(parallel, int | float):
        # With one, pyproj moves Lambert's origin onto it, and takes the equator for Albers's other.
        found["standard_parallel"] = [parallel] * 2
        if kind == "lambert_conformal_conic":
            found.setdefault(_LATITUDE, parallel)
    if kind in _WITH_A_LATITUDE and _LATITUDE not in found:
        raise ValueError(f"it has no {_LATITUDE}")
    origin = given.get(_LATITUDE, 0)
    if kind == "polar_stereographic" and (parallel or 0) * origin < 0:
        raise ValueError("its standard_parallel and its origin lie in different hemispheres")
    return found


def _with_one_figure(given: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes with the Earth's figure in numbers if they are complete, or by name."""
    found, names = dict(given), _NAMES & given.keys()
    flattened = {"semi_minor_axis", "inverse_flattening"} & given.keys()
    if "semi_major_axis" in given and not flattened:
        radius = found.pop("semi_major_axis")
        if all(given[name] == "unknown" for name in names):
            found["earth_radius"] = radius
    if {"earth_radius", "semi_major_axis"} & found.keys():
        found = {name: value for name, value in found.items() if name not in _NAMES}
    return found


def _plain(value: Any) -> Any:
    items = np.ravel(value)
    if items.dtype.kind not in "fiu":
        return text_of(items[0]) if items.size else ""
    return items.tolist() if items.size != 1 else items.item()
