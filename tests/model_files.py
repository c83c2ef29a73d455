"""One known flow, written at random as a model might write it.

The flow turns the sphere about a tilted axis, ever faster, so a blob's centre is known exactly.
The grids' formulas are from Snyder's "Map Projections: A Working Manual" (1987), without pyproj.

    python tests/model_files.py FIRST STOP
"""

import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

import parhalf

EARTH, DAY = 6371e3, 86400.0
KINDS = ("lines", "tables", "curved", "graded", "sheared", "rotated", "polar", "conic")
SPEEDS = {"m s-1": 1, "meter second-1": 1, "cm/s": 100, "km day-1": 86.4, "knot": 3600 / 1852}
TICKS = {"seconds": 1, "hours": 3600, "days": DAY}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def vectors(lon, lat):
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(x):
    return np.degrees([np.arctan2(x[..., 1], x[..., 0]), np.arcsin(x[..., 2])])


@dataclass
class Grid:
    """`place` takes indices from the middle to degrees. A map has coordinates and attributes."""

    place: object
    coordinates: object = None
    mapping: dict | None = None


def grid_of(kind, lon, lat, random):
    cell, turn = random.uniform(1e-3, 2e-3), np.exp(2j * np.pi * random.random())
    if kind in ("lines", "tables"):
        return Grid(
            lambda i, j: (lon + 90 * cell * i + 0 * j, lat + 55 * cell * (j + j * j / 150) + 0 * i)
        )
    if kind in ("curved", "graded", "sheared"):

        def place(i, j):
            i = 8 * np.sinh(i / 11) if kind == "graded" else i + 0.3 * j * (kind == "sheared")
            w = cell * turn * (i + 1j * j)
            w = (w + 2 * w**2) / np.cos(np.radians(lat))
            north = np.arcsinh(np.tan(np.radians(lat))) + w.imag
            return lon + np.degrees(w.real), np.degrees(np.arctan(np.sinh(north)))

        return Grid(place)
    if kind == "rotated":
        pole = lon + 180 + random.uniform(-30, 30), np.clip(90 - lat + random.uniform(-9, 9), 5, 85)
        frame = Rotation.from_euler("yz", [pole[1] - 90, pole[0] + 180], degrees=True).as_matrix()
        x, y = degrees(vectors(lon, lat) @ frame)
        step = np.degrees(cell)
        mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
        mapping |= {"grid_north_pole_longitude": pole[0], "grid_north_pole_latitude": pole[1]}
        lines = lambda i, j: (x + step * i, y + step * j)  # noqa: E731
        return Grid(lambda i, j: degrees(vectors(*lines(i, j)) @ frame.T), lines, mapping)
    # A polar stereographic map is the conformal conic one that touches the pole.
    meridian, parallel = lon + random.uniform(-70, 70), 90.0 if kind == "polar" else 50.0
    cone, colatitude = np.sin(np.radians(parallel)), np.radians(90 - parallel)
    size = (
        2 * EARTH
        if kind == "polar"
        else EARTH * np.tan(colatitude) / np.tan(colatitude / 2) ** cone
    )
    origin, radius = (size * np.tan(np.radians(90 - a) / 2) ** cone for a in (parallel, lat))
    middle = 1j * origin - 1j * radius * np.exp(1j * cone * np.radians(lon - meridian))
    false = random.choice([0.0, 2e5])

    def unprojected(i, j):
        w = 1j * (middle + EARTH * cell * (i + 1j * j) - 1j * origin)
        north = 90 - 2 * np.degrees(np.arctan((np.abs(w) / size) ** (1 / cone)))
        return meridian + np.degrees(np.angle(w)) / cone, north

    mapping = {
        "earth_radius": EARTH,
        "latitude_of_projection_origin": parallel,
        "false_easting": false,
    }
    if kind == "polar":
        mapping |= {
            "grid_mapping_name": "polar_stereographic",
            "scale_factor_at_projection_origin": 1.0,
        }
        mapping["straight_vertical_longitude_from_pole"] = meridian
    else:
        mapping |= {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": parallel}
        mapping["longitude_of_central_meridian"] = meridian
    lines = lambda i, j: (false + middle.real + EARTH * cell * i, middle.imag + EARTH * cell * j)  # noqa: E731
    return Grid(unprojected, lines, mapping)


def components(grid, i, j, spin, along_grid):
    """Return the flow's two components in metres a second, at some indices."""
    here = vectors(*grid.place(i, j))
    ahead = [
        vectors(*grid.place(i + a, j + b)) - vectors(*grid.place(i - a, j - b))
        for a, b in 1e-3 * np.eye(2)
    ]
    if not along_grid:
        ahead = [east := np.cross([0, 0, 1], here), np.cross(here, east)]
    units = np.stack([x / np.linalg.norm(x, axis=-1, keepdims=True) for x in ahead], axis=-1)
    return np.moveaxis(
        (np.linalg.pinv(units) @ np.cross(EARTH * spin, here)[..., None])[..., 0], -1, 0
    )


@dataclass
class Model:
    """A `case`, and where its centre ends. A case that states too little must be `refused`."""

    kind: str
    case: dict
    centre: np.ndarray
    refused: str


def drawn(seed, folder, samples=36, snapshots=3):
    random = np.random.default_rng(seed)
    pick = lambda items: [*items][random.integers(len(items))]  # noqa: E731
    kind, lon, lat = (
        KINDS[seed % len(KINDS)],
        pick([0, 180, random.uniform(-180, 180)]),
        random.uniform(25, 70),
    )
    grid, start = grid_of(kind, lon, lat, random), vectors(lon, lat)
    spin = random.normal(size=3)
    spin *= 0.4 / EARTH / np.linalg.norm(np.cross(spin, start))
    spin += 4e-6 * vectors(lon + 0.3, lat + 0.2)  # So that it varies much from place to place.
    turned = kind not in ("lines", "tables")
    along_grid, staggered = turned and random.random() < 0.6, random.random() < 0.5
    stating = pick(["names", "names", "option", "nothing"])
    if stating == "nothing" and staggered and turned:
        along_grid = True
    tick, tabled = pick(TICKS), kind != "lines" and (not grid.mapping or random.random() < 0.3)
    seconds, single = np.linspace(0, DAY, snapshots), random.random() < 0.5
    lengths, indexed = pick([("m", 1), ("km", 1e-3)]), random.random() < 0.5
    data = xr.Dataset(
        coords={"time": ("time", seconds / TICKS[tick], {"units": f"{tick} since 2021-05-01"})}
    )
    labels, west, encoding = pick([("x", "y"), ("xi_", "eta_"), ("i", "j")]), pick([-180, 0]), {}
    for n, name in enumerate("uv"):
        tag = f"_{name}" if staggered else "_t"
        dims = [label.rstrip("_") + tag for label in (("x", "y") if grid.mapping else labels)]
        lines = [
            np.arange(samples + 2 * k - staggered * (k == n)) + 0.5 * staggered * (k == n)
            for k in (0, 1)
        ]
        lines = [(line - samples / 2) * 36 / samples for line in lines]
        i, j = np.meshgrid(*lines, indexing="ij")
        lons, lats = (x.astype("f4" if single else "f8") for x in grid.place(i, j))
        lons, attributes = (lons - west) % 360 + west, {"units": pick(SPEEDS)}
        if kind == "lines":
            data.coords[dims[0]], data.coords[dims[1]] = (
                (dims[0], lons[:, 0], EAST),
                (dims[1], lats[0], NORTH),
            )
        elif grid.mapping:
            units, factor = ("degrees", 1) if kind == "rotated" else lengths
            words = (
                ["grid_longitude", "grid_latitude"]
                if kind == "rotated"
                else [f"projection_{a}_coordinate" for a in "xy"]
            )
            for dim, line, word in zip(dims, grid.coordinates(*lines), words, strict=True):
                data.coords[dim] = dim, line * factor, {"units": units, "standard_name": word}
            false = (
                {"false_easting": factor * grid.mapping["false_easting"]}
                if kind != "rotated"
                else {}
            )
            data["crs"], attributes["grid_mapping"] = ((), 0, grid.mapping | false), "crs"
        elif indexed:
            data.coords.update(
                {dim: np.arange(len(line)) for dim, line in zip(dims, lines, strict=True)}
            )
        if tabled:
            data.coords[f"lon{tag}"], data.coords[f"lat{tag}"] = (
                (dims, lons, EAST),
                (dims, lats, NORTH),
            )
        if stating == "names":
            attributes["standard_name"] = (["x", "y"] if along_grid else ["eastward", "northward"])[
                n
            ] + "_wind"
        values = components(grid, i, j, spin, along_grid)[n] * SPEEDS[attributes["units"]]
        values = np.multiply.outer(
            0.5 + seconds / DAY, np.where((i < -14) & (j > 12), np.nan, values)
        )
        data[name] = ("time", *dims), values, attributes
        packed = {
            "dtype": "i2",
            "scale_factor": np.nanmax(np.abs(values)) / 3e4,
            "_FillValue": -32767,
        }
        encoding[name] = pick([{}, {"dtype": "f4"}, packed])
    for dim in [*data.dims]:
        if dim in data.coords and dim != "time" and random.random() < 0.3:
            data = data.isel({dim: slice(None, None, -1)})
    data.transpose(*random.permutation([*data.dims]).tolist()).to_netcdf(
        folder / "uv.nc", encoding=encoding
    )
    velocity = {"file": str(folder / "uv.nc"), "dataset": ["u", "v"], "missing": "land"}
    if stating == "option":
        velocity["components"] = "grid" if along_grid else "east-north"
    case = {
        "domain": {"shape": "sphere"},
        "flow": {"velocity": velocity},
        "initial": {"density": f"exp(-(distance({lon}, {lat})/3e3)^2)"},
        "time": {"end": DAY / TICKS[tick]},
        "solver": {"accuracy": 1e-2},
        "output": {"statistics": ["centre"], "marginals": []},
    }
    if random.random() < 0.3:
        case["definitions"] = {name: velocity | {"dataset": name} for name in "uv"}
        case["flow"]["velocity"] = ["u", "2*v - v"]
    unsaid = turned and stating == "nothing" and not staggered
    return Model(kind, case, Rotation.from_rotvec(spin * DAY).apply(start), "components" * unsaid)


def outcome(seed, folder):
    """Return the centre's error in metres, or the refusal that was due. It moves about 40 km."""
    model = drawn(seed, folder)
    try:
        result = parhalf.run(model.case, folder / "run")
    except parhalf.InputError as error:
        if model.refused and model.refused in str(error):
            return str(error)
        raise
    assert not model.refused
    return EARTH * np.linalg.norm(vectors(*result["centre"][-1]) - model.centre)


if __name__ == "__main__":
    errors, failed = [], 0
    for seed in range(*map(int, sys.argv[1:3])):
        begun = time.monotonic()
        with tempfile.TemporaryDirectory() as scratch:
            try:
                found = outcome(seed, Path(scratch))
            except parhalf.ParhalfError as error:
                print(seed, "FAILED", error, flush=True)
                failed += 1
                continue
        errors += [] if isinstance(found, str) else [found]
        failed += not isinstance(found, str) and not found < 5
        print(
            seed,
            KINDS[seed % len(KINDS)],
            f"{found!s:.8}",
            f"{time.monotonic() - begun:.1f} s",
            flush=True,
        )
    print(f"{len(errors)} answers, off by up to {max(errors):.3g} m. {failed} failed.")
    sys.exit(bool(failed))
