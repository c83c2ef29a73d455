"""The sphere through the commands: refusals, restarts, pictures, exports, and winds from files."""

import re

import h5py
import numpy as np
import pytest
import tomli_w
import xarray
from support import PARHALF, ROOT, launch, make_case

import parhalf
from parhalf.cli import main

EARTH, DAY = 6371000.0, 86400.0
CASE = {
    "domain": {"shape": "sphere", "degree": 12},
    "flow": {"velocity": ["-z*x - y*t", "x*t - z*y", "1 - z^2"]},
    "initial": {"density": "exp(x)"},
    "time": {"end": 0.5},
    "output": {"points": [8, 5], "statistics": ["mean"]},
}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"flow.velocity": ["-y", "x", "0.1*(z > 0.9)"]}, r"not tangent.* lat = [6-9]\d"),
        ({"flow.velocity": ["1 + z", 0]}, "not continuous at the north pole"),
        ({"flow.velocity": [0, "1 - z"]}, "not continuous at the south pole"),
        ({"flow.velocity": ["lon*cos(lat)", 0]}, "date line.*lon = 0"),
        ({"flow.velocity": ["atan2(y, x)*cos(lat)", 0]}, "date line.*lon = 180"),
        ({"flow.velocity": [1]}, r"\[east, north\]"),
        ({"flow.diffusivity": [1, 2]}, "one diffusivity"),
        ({"domain.modes": 33}, "domain.modes: the sphere"),
        ({"domain.shape": "box"}, "domain.degree: only the sphere"),
        ({"domain.degree": 10**6}, "domain.degree.*GB"),
        ({"parameters.z": 1}, "parameters.z"),
    ],
)
def test_refusals(tmp_path, settings, words):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(CASE, tmp_path, settings=settings)


def test_faults_that_come_later_or_only_cost_accuracy(tmp_path, caplog):
    late = {"flow.velocity": ["-y", "x", "z*(t > 0.3)"], "output.every": 0.25}
    with pytest.raises(parhalf.RunError, match=r"not tangent.*2 frame"):
        parhalf.run(CASE, tmp_path / "late", settings=late)
    parhalf.run(CASE, tmp_path / "torn", settings={"initial.density": "exp(-lon^2)*cos(lat)^2"})
    assert (
        "not continuous across the date line" in caplog.text and "solver.accuracy=" in caplog.text
    )


@pytest.mark.long
def test_restarts_on_other_ranks_and_degrees(tmp_path):
    case = CASE | {"solver": {"tolerance": 1e-6}}
    whole = parhalf.run(case, tmp_path / "whole")
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    for ranks in 3, 2:
        launch([*PARHALF, "run", path, "-o", tmp_path / "parts", "--wall-time", "0s"], ranks, 75)
    parts = parhalf.run(path, tmp_path / "parts")
    for name in "density_lon_lat", "error_bound", "degree":
        assert parts[name] == pytest.approx(whole[name], abs=1e-12)

    parhalf.run(CASE, tmp_path / "half", settings={"time.end": 0.25, "domain.degree": 24})
    later = {"initial.run": tmp_path / "half", "domain.degree": 30}
    taken = parhalf.run(CASE, tmp_path / "later", settings=later)
    assert taken["density_lon_lat"][-1] == pytest.approx(whole["density_lon_lat"][-1], abs=1e-5)
    with pytest.raises(parhalf.InputError, match="radius 1"):
        parhalf.run(CASE, tmp_path / "wider", settings=later | {"domain.radius": 2})
    with pytest.raises(parhalf.InputError, match="on a sphere"):
        parhalf.run(
            make_case([1, 1], 1, 5, 1),
            tmp_path / "box",
            settings={"initial.run": tmp_path / "half"},
        )


def test_the_commands(tmp_path, capsys):
    settings = {"domain.radius": 3, "output.marginals": [["lon", "lat"], ["lat"]]}
    result, folder = parhalf.run(CASE, tmp_path, settings=settings), str(tmp_path)
    assert main(["check", "globe"]) == main(["check", "spin"]) == main(["info", folder]) == 0
    assert all(word in capsys.readouterr().out for word in ["mean_z"])
    assert result.plot().axes[0].name == "mollweide" and len(result.plot("density_lat").axes) == 2
    assert parhalf.Density(parhalf.Sphere(4), "2 + x").plot().axes[0].name == "mollweide"
    assert main(["export", folder, "-o", f"{folder}/a.xdmf"]) == 0
    text = (tmp_path / "a.xdmf").read_text()
    assert re.search('3DSMesh" Dimensions="1 5 9"', text)
    with h5py.File(tmp_path / "a.xdmf.h5") as file:
        points, values = file["lon_lat/xyz"][()], file["density_lon_lat/0"][()].ravel()
    assert values == pytest.approx(np.exp(points[:, 0] / 3), abs=1e-9)
    assert np.linalg.norm(points, axis=1) == pytest.approx(3)


def winds(path, lon, lat, dtype=float):
    """A turn in four days about an axis near the equator, that speeds up; and a drift north."""
    phi, lam = np.radians(lat)[:, None], np.radians(lon)
    speed = 2 * np.pi * EARTH / (4 * DAY) * np.array([0.5, 1.5])[:, None, None]
    u = speed * (0.3 * np.cos(phi) - np.sin(phi) * np.cos(lam))
    v = speed * (np.sin(lam) + 0.2 * np.cos(phi))
    times = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    dims, units = ("time", "latitude", "longitude"), {"units": "m s**-1"}
    data = {"u": (dims, u, units), "v": (dims, v, units)}
    data["smoke"] = (dims[1:], np.exp(np.cos(phi) * np.sin(lam) + np.sin(phi)))
    grid = {"longitude": np.array(lon, dtype), "latitude": np.array(lat, dtype)}
    xarray.Dataset(data, grid | {"time": times}).to_netcdf(
        path, encoding={"time": {"units": "hours since 2020-01-01"}}
    )
    case = CASE | {"domain": {"shape": "sphere", "degree": 20, "radius": EARTH}}
    case |= {
        "flow": {"velocity": {"file": str(path), "dataset": ["u", "v"]}},
        "time": {"end": "2020-01-02"},
    }
    return case | {"initial": {"density": {"file": str(path), "dataset": "smoke"}}}


GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0]))
GRIDS = {
    "falling, with the poles": (np.arange(0, 360, 7.5), np.linspace(90, -90, 25)),
    "centres from -180": (np.arange(-176.25, 180, 7.5), np.arange(-86.25, 90, 7.5)),
    "Gaussian and rounded": (np.arange(0, 360, 7.5), GAUSSIAN[::-1], np.float32),
    "no poles, closed": (np.linspace(-180, 180, 49), np.arange(-84, 90, 6)),
    "one pole": (np.arange(0, 360, 8), np.arange(-90, 90, 6)),
}


@pytest.mark.ranks(2)
@pytest.mark.mpi
@pytest.mark.parametrize("grid", GRIDS)
def test_winds_as_people_save_them(comm, tmp_path, folder, grid):
    case = comm.bcast(winds(tmp_path / "winds.nc", *GRIDS[grid]) if comm.rank == 0 else None)
    result = parhalf.run(case, folder / "run", settings={"solver.time_tolerance": 1e-7})
    velocity = ["pi/2*(0.3*cos(lat) - z*cos(lon))", "pi/2*(sin(lon) + 0.2*cos(lat))"]
    lon, lat = np.radians(result["lon"])[:, None], np.radians(result["lat"])
    exact = parhalf.Flow(parhalf.Sphere(1), velocity).density_at("exp(y + z)", lon, lat, end=1)
    assert result["density_lon_lat"][-1] == pytest.approx(exact, abs=1e-6)
    assert result["error_bound"][-1] < 1e-5


def test_particles_check_and_refusals_with_winds(tmp_path, capsys):
    case = winds(tmp_path / "winds.nc", *GRIDS["falling, with the poles"])
    spectral = parhalf.run(case, tmp_path / "a")
    particles = parhalf.run(
        case, tmp_path / "b", settings={"solver.method": "particles", "solver.time_tolerance": 1e-4}
    )
    assert particles["mean"] == pytest.approx(spectral["mean"], abs=0.04)
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    assert main(["check", str(path), "--set", "domain.radius=6371"]) == 2
    assert "in metres" in capsys.readouterr().err and main(["check", str(path)]) == 0
    assert "25 samples from -90 to 90" in capsys.readouterr().out
    for lon, lat in (
        (np.arange(0, 90, 5), np.arange(-90, 91, 10)),
        (np.arange(0, 360, 20), np.arange(-60, 61, 5)),
    ):
        case = winds(tmp_path / f"{len(lat)}.nc", lon, lat)
        case["domain"]["region"] = {"lon": [0, 360], "lat": [-90, 90]}
        with pytest.raises(parhalf.InputError, match="regional"):
            parhalf.run(case, tmp_path / "c")


def test_winds_that_are_swapped_or_have_no_units(tmp_path, caplog):
    case = winds(path := tmp_path / "winds.nc", *GRIDS["falling, with the poles"])
    settings = {"domain.degree": 4, "time.end": 1, "flow.diffusivity": 1}
    caplog.set_level("INFO", "parhalf")
    parhalf.run(case, tmp_path / "a", settings=settings)
    levels = {record.message: record.levelname for record in caplog.records}
    assert {level for text, level in levels.items() if "converted from" in text} == {"INFO"}
    assert levels['flow.diffusivity is not converted: it counts "m" squared over "hours".'] == (
        "WARNING"
    )
    assert main(["plot", str(tmp_path / "a"), "--times", "2020-01-01T01:00", "0"]) == 0
    with pytest.raises(parhalf.InputError, match="length of time"):
        parhalf.run(case, tmp_path / "b", settings={"time.end": "24h"})
    data = xarray.load_dataset(path)
    for attributes, words in (({"standard_name": "northward_wind"}, "along lon"), ({}, "no units")):
        data["u"].attrs = attributes
        data.to_netcdf(path)
        with pytest.raises(parhalf.InputError, match=words):
            parhalf.run(case, tmp_path / "b", settings=settings)


def test_a_cartesian_callable_is_refused():
    with pytest.raises(parhalf.InputError, match=r"\(lon, lat, t\)"):
        parhalf.Density(parhalf.Sphere(3), lambda x, y, z: 2 + x)


@pytest.mark.parametrize("script", ["convergence", "invariants", "compare"])
def test_the_scripts(tmp_path, script):
    for degree in 4, 8:
        settings = {"domain.degree": degree, "solver.time_tolerance": 1e-3}
        parhalf.run(CASE, tmp_path / str(degree), settings=settings)
    launch([PARHALF[0], ROOT / f"postprocess/{script}.py", "4", "8", "-o", "a.png"], cwd=tmp_path)
    assert (tmp_path / "a.png").stat().st_size > 5000
