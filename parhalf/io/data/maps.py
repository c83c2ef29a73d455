"""A CF grid mapping as pyproj's map. pyproj fills in what one lacks, so that is checked first."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.arrays import Array, text_of
from parhalf.io.data.units import LEAST_RADIUS

_ORIGIN = "longitude_of_projection_origin"
_MERIDIANS = {  # By map, the attribute that pyproj takes its central meridian from.
    "albers_conical_equal_area": "longitude_of_central_meridian",
    "lambert_conformal_conic": "longitude_of_central_meridian",
    "lambert_cylindrical_equal_area": "longitude_of_central_meridian",
    "transverse_mercator": "longitude_of_central_meridian",
    "polar_stereographic": "straight_vertical_longitude_from_pole",
    "rotated_latitude_longitude": "grid_north_pole_longitude",
}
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
        crs = pyproj.CRS.from_cf(_completed(given, kind, metres))
    if crs.ellipsoid is None or crs.ellipsoid.semi_major_metre < LEAST_RADIUS:
        raise ValueError("it gives the Earth no radius in metres")
    _transformer(crs)
    return crs


@functools.lru_cache(4)
def unprojected(crs: Any, x: bytes, y: bytes) -> tuple[Real, Real]:
    """Return the true longitudes and latitudes [x, y] of coordinates, or NaN off the map."""
    across, along = np.meshgrid(np.frombuffer(x), np.frombuffer(y), indexing="ij")
    lon, lat = _transformer(crs).transform(across, along)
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
    if not {"semi_minor_axis", "inverse_flattening"} & given.keys() and "semi_major_axis" in given:
        found["earth_radius"] = found.pop("semi_major_axis")
    parallel = given.get("standard_parallel")
    if kind == "lambert_conformal_conic" and isinstance(parallel, int | float):
        found["standard_parallel"] = [parallel] * 2  # With one, pyproj moves the origin onto it.
    origin = given.get("latitude_of_projection_origin", 0)
    if kind == "polar_stereographic" and (parallel or 0) * origin < 0:
        raise ValueError("its standard_parallel and its origin lie in different hemispheres")
    return found


def _plain(value: Any) -> Any:
    items = np.ravel(value)
    if items.dtype.kind not in "fiu":
        return text_of(items[0]) if items.size else ""
    return items.tolist() if items.size != 1 else items.item()
