"""Regions of the sphere, land, and files of currents as they come."""

import collections
import datetime
import math

import numpy as np
import pytest
import xarray as xr
from scipy.special import erf
from support import long

import parhalf
from parhalf.cli import main
from parhalf.io.data import snapshots
from parhalf.report import advice

EARTH = 6371e3
DRIFT = math.degrees(0.5 * 86400 / EARTH)  # Along the equator in a day, at half a metre a second.
LON, LAT = np.arange(0, 10.1, 0.25), np.arange(55, 65.1, 0.25)


def currents(lon=LON, lat=LAT, units="m s-1", speed=0.5):
    """A solid rotation about the axis, which moves every place by `DRIFT` a day."""
    u, dims = (
        speed * np.cos(np.radians(np.c_[lat])) * np.ones((2, 1, len(lon))),
        ("time", "lat", "lon"),
    )
    places = {"lat": ("lat", lat, {"units": "degrees_north"})}
    places["lon"] = "lon", lon, {"units": "degrees_east"}
    places["time"] = "time", [0.0, 4.0], {"units": "days since 2020-01-01"}
    return xr.Dataset(
        {"u": (dims, u, {"units": units}), "v": (dims, 0 * u, {"units": units})}, places
    )


def case_for(folder, data, lon=5.0, options=(), **tables):
    data.to_netcdf(folder / "uv.nc")
    case = {
        "domain": {"shape": "sphere"},
        "flow": {
            "velocity": {"file": str(folder / "uv.nc"), "dataset": ["u", "v"], **dict(options)}
        },
        "initial": {"density": f"exp(-(distance({lon}, 60)/50e3)^2)"},
        "time": {"end": 2},
        "solver": {"accuracy": 1e-2},
        "output": {"statistics": ["centre"], "points": 41},
    }
    return {name: table | tables.get(name, {}) for name, table in case.items()}


def distance(lon, lat, centre):
    lon, lat = np.radians(np.ix_(lon - centre, lat)[0]), np.radians(lat)
    cosine = np.sin(lat) * math.sin(math.pi / 3) + np.cos(lat) * 0.5 * np.cos(lon)
    return EARTH * np.arccos(cosine.clip(-1, 1))


WORLD = np.arange(0, 360, 2.0)
FILES = {
    "a region": (currents(), 5, None),
    "uneven, falling latitudes": (currents(lat=65 - 10 * np.linspace(0, 1, 30) ** 1.3), 5, None),
    "stored across the date line": (currents((LON + 355) % 360 - 180), 180, None),
    "the other convention": (currents(LON + 260), -95, {"lon": [-99, -91], "lat": [56, 64]}),
    "a part of a global file": (
        currents(WORLD, WORLD[:91] - 90),
        0,
        {"lon": [355, 5], "lat": [56, 64]},
    ),
    "both copies of the date line": (
        currents(np.arange(-180, 181, 2.0), WORLD[:91] - 90),
        179.5,
        {"lon": [175, -175], "lat": [56, 64]},
    ),
    "a band": (currents(WORLD), 359.5, None),
    "centimetres": (currents(units="cm/s", speed=50), 5, None),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_it_comes(tmp_path, name):
    data, lon, region = FILES[name]
    domain = {"region": region} if region else {}
    case = case_for(tmp_path, data, lon, domain=domain, output={"sampling": "points"})
    result = parhalf.run(case, tmp_path / "run")
    assert not advice.warnings(result) and result.attributes["method"] == "characteristics"
    gap = (result["centre"][-1] - [lon + 2 * DRIFT, 60] + 180) % 360 - 180
    assert np.all(np.abs(gap) < np.minimum(3 * result["estimate_centre"][-1] + 1e-6, 1e-3))
    exact = np.exp(-((distance(result["lon"], result["lat"], lon + 2 * DRIFT) / 50e3) ** 2))
    assert result["density_lon_lat"][-1] == pytest.approx(exact, abs=1e-4)
    assert result["mass"] == pytest.approx(np.pi * 50e3**2, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["characteristics", "elements", "particles"])
def test_each_method_lets_the_mass_out_by_an_edge(folder, method):
    """Along meridians at one angular speed, a density sin(lat) / cos(lat) leaves by the north."""
    case = {
        "domain": {"shape": "sphere", "radius": 2, "region": {"lon": [-20, 40], "lat": [0, 60]}},
        "flow": {"velocity": [0, 2], "decay": 0.5},
        "initial": {"density": "sin(3*lat)^4/cos(lat)"},
        "time": {"end": 0.5},
        "solver": {"method": method} | ({"particles": 40_000} if method == "particles" else {}),
        "output": {"times": [0.5], "points": 7, "marginals": [["lat"]], "sampling": "cells"},
    }
    result, t = parhalf.run(case, folder), np.linspace(0, 0.5, 2001)
    flux = 4 * np.pi / 3 * np.sin(3 * t) ** 4 * np.exp(-t / 2)
    first, left = np.pi**2 / 6, np.sum(flux[1:] + flux[:-1]) / 2 * t[1]
    mass = (
        4
        * np.pi
        / 3
        * (3 * (np.pi / 3 - 0.5) / 8 + np.sin(3) / 12 - np.sin(6) / 96)
        * np.exp(-0.25)
    )
    share = 30 if method == "particles" else 1
    assert result["absorbed"][0] == pytest.approx(np.diag([0, left]), abs=share * 1e-3 * first)
    assert result["outflux"][0, 1, 1] == pytest.approx(flux[-1], rel=share**1.5 * 1e-3)
    assert result["mass"][0] == pytest.approx(mass, abs=share * 1e-3 * first)
    # What has neither stayed nor left has decayed.
    decayed = result["residence_time"][0] * first / 2
    assert decayed == pytest.approx(first - mass - left, rel=share * 1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["half-density", "elements"])
def test_the_density_is_right_up_to_an_edge_and_within_its_bound(folder, method):
    """The same flow without its decay, whose density is shifted by t and then thinned by cos."""
    case = {
        "domain": {"shape": "sphere", "radius": 2, "region": {"lon": [-20, 40], "lat": [0, 60]}},
        "flow": {"velocity": [0, 2]},
        "initial": {"density": "sin(3*lat)^4/cos(lat)"},
        "time": {"end": 0.5},
        "solver": {"method": method},
        "output": {"times": [0.25, 0.5], "points": [3, 400]},
    }
    errors = []
    for name, settings in {"few": {"domain.degree": 2}, "many": {"solver.accuracy": 1e-3}}.items():
        with pytest.raises(parhalf.Stopped):
            parhalf.run(case, folder / name, settings=settings, wall_time="0s")
        result = parhalf.run(case, folder / name, settings=settings)
        assert result.attributes["method"] == method
        density, lat = result["density_lon_lat"][-1, 1], np.radians(result["lat"])
        total = result["mass"] + result["absorbed"].sum((1, 2))
        assert total == pytest.approx(np.pi**2 / 6, rel=1e-6) and density.min() >= 0
        gaps = np.abs(density * np.cos(lat) - np.sin(3 * (lat - 0.5).clip(0)) ** 4)
        errors.append(gaps.mean() / (3 / 8))
        assert errors[-1] < result["error_bound"][-1]
    assert gaps.max() < 1e-3 and errors[0] > 1e-2


@pytest.mark.parametrize("method", ["elements", *long("particles")])
def test_a_diffusivity_with_units_spreads_a_blob(tmp_path, method):
    flow = {"diffusivity": {"value": 2000, "units": "m2 s-1"}}
    output = {"statistics": ["centre", "covariance"], "points": 11}
    case = case_for(tmp_path, currents(), flow=flow, solver={"method": method}, output=output)
    case["solver"]["accuracy"] = 3e-2 if method == "particles" else 1e-3
    result = parhalf.run(case, tmp_path / "run")
    spread = np.trace(result["covariance"][-1]) * EARTH**2
    assert spread == pytest.approx(50e3**2 + 4 * 2000 * 2 * 86400, rel=case["solver"]["accuracy"])
    assert result["centre"][-1] == pytest.approx(
        [5 + 2 * DRIFT, 60], abs=case["solver"]["accuracy"]
    )


def with_a_dyke():
    """One sample wide, on the meridian at 6 degrees."""
    data = currents(speed=4.0)
    return data.where(data.lon != 6)


@pytest.mark.parametrize(
    ("method", "diffusivity"),
    [
        ("auto", 0),
        ("particles", 0),
        ("half-density", 0),
        pytest.param("particles", 2e8, marks=pytest.mark.long),
        ("auto", 2e9),
    ],
)
def test_no_mass_crosses_a_coast(tmp_path, method, diffusivity):
    output = {"marginals": [["lon"]], "times": [0.4], "sampling": "cells"}
    tables = {"flow": {"diffusivity": diffusivity}, "output": output, "time": {"end": 0.4}}
    tables["initial"] = {"density": "exp(-(distance(5, 60)/14e3)^2)"}
    case = case_for(tmp_path, with_a_dyke(), options={"missing": "land"}, **tables)
    case["solver"] = {"method": method} | ({} if method == "particles" else {"accuracy": 0.03})
    result = parhalf.run(case, tmp_path / "run")
    shares = result["density_lon"][-1] / result["density_lon"][-1].sum()
    assert shares[result["lon"] > 6].sum() < (1e-3 if diffusivity else 1e-6)
    assert 5.5 < result["centre"][-1, 0] < 6  # Without the dyke it would be at 6.24.
    assert np.array_equal(result["land"].all(axis=1), result["lon"] == 6)


def test_an_island_that_is_never_reached_changes_nothing(tmp_path):
    data = currents()
    island = data.where(np.hypot(data.lon - 9, data.lat - 56) > 0.6)
    with pytest.raises(parhalf.InputError, match='missing = "land"'):
        parhalf.run(case_for(tmp_path, island), tmp_path / "run")
    case = case_for(tmp_path, island, options={"missing": "land"}, solver={"accuracy": 1e-3})
    result = parhalf.run(case, tmp_path / "run")
    assert result["centre"][-1] == pytest.approx([5 + 2 * DRIFT, 60], abs=1e-3)
    assert result["estimate_density_lon_lat"].max() < 1e-4
    run = str(tmp_path / "run")
    for words in ["info"], ["plot"], ["plot", "--data", "centre"], ["plot", "--data", "passage"]:
        assert main([words[0], run, *words[1:]]) == 0
    for suffix in ("csv", "npz", "xdmf"):
        assert main(["export", run, "-o", f"{run}/out.{suffix}"]) == 0
    assert result.to_xarray().land.sum() > 10


def test_a_run_reads_each_snapshot_once(tmp_path, monkeypatch):
    """They are too large to be kept by the reader, and its checksums still see a change."""
    data = currents(np.linspace(0, 10, 400), np.linspace(55, 65, 400))
    data = data.interp(time=np.linspace(0, 4, 9))
    case, reads, read = case_for(tmp_path, data), collections.Counter(), snapshots.read_blocks

    def counted(roles, indices, block):
        blocks = read(roles, indices, block)
        if blocks[0].size > 1:  # One sample only shows that a snapshot is not empty.
            reads.update((roles.source.dataset, index) for index in indices)
        return blocks

    monkeypatch.setattr(snapshots, "read_blocks", counted)
    parhalf.run(case, tmp_path / "run")
    assert [reads["u", index] for index in range(1, 9)] == [1] * 4 + [0] * 4
    parhalf.run(case, tmp_path / "run")
    data["u"][3, 7, 7] += 1e-3
    with pytest.raises(parhalf.InputError, match="its file"):
        parhalf.run(case_for(tmp_path, data), tmp_path / "run")


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "half-density", "particles"])
def test_a_mask_in_a_late_snapshot_is_refused_before_any_work(comm, folder, method):
    data = currents().interp(time=np.linspace(0, 4, 9))
    data["u"][3, 40, 40] = np.nan
    solver = {"solver": {"method": method}}
    case = comm.bcast(case_for(folder, data, **solver) if comm.rank == 0 else None)
    with pytest.raises(parhalf.InputError, match='missing = "land"'):
        parhalf.run(case, folder / "run")
    assert not (folder / "run").exists()


def test_units_under_another_name_are_not_missed(tmp_path):
    data = currents()
    for name in data.variables:
        data[name].attrs = {"Unit": data[name].attrs["units"]}
    case = case_for(tmp_path, data)
    flat = case | {"domain": {"boundary": "open"}, "output": {}, "initial": {"density": 1}}
    with pytest.raises(parhalf.InputError, match='shape = "sphere"'):
        parhalf.run(flat, tmp_path / "run")
    assert parhalf.run(case, tmp_path / "run")["centre"][-1, 0] == pytest.approx(
        5 + 2 * DRIFT, 1e-4
    )


def test_a_time_axis_with_an_odd_name_and_no_units(tmp_path):
    data = currents().rename(time="step").assign_coords(step=[0, 96]).drop_attrs()
    with pytest.raises(parhalf.InputError, match='times = "step"'):
        parhalf.run(case_for(tmp_path, data), tmp_path / "run")
    case = case_for(tmp_path, data, options={"times": "step", "units": "m/s"}, time={"end": 48})
    with pytest.raises(parhalf.InputError, match='units = "hours"'):
        parhalf.run(case, tmp_path / "seconds")
    result = parhalf.run(case, tmp_path / "hours", settings={"time.units": "hours"})
    assert result["centre"][-1, 0] == pytest.approx(5 + 2 * DRIFT, abs=1e-3)


def test_one_snapshot_counts_in_the_velocitys_own_time(tmp_path):
    data = currents(units="cm s-1", speed=50).isel(time=[0])
    case = case_for(tmp_path, data.assign_coords(time=("time", [1], {"units": "Month"})))
    result = parhalf.run(case, tmp_path / "run", settings={"time.end": 86400})
    assert result["centre"][-1, 0] == pytest.approx(5 + DRIFT, abs=1e-3)


@pytest.mark.parametrize("domain", [{"shape": "sphere"}, {"boundary": "open"}])
def test_a_grid_without_usable_coordinates_is_refused(tmp_path, domain):
    data = currents().drop_vars(["lon", "lat"]).rename(lon="xi_u", lat="eta_u")
    case = case_for(tmp_path, data) | {"domain": domain, "output": {}, "initial": {"density": 1}}
    with pytest.raises(parhalf.InputError, match="no usable coordinates"):
        parhalf.run(case, tmp_path / "run")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("domain.region", {"lon": [-5, 8], "lat": [56, 64]}, "does not cover"),
        ("domain.region", {"lon": [1, 8], "lat": [64, 56]}, "does not rise"),
        ("domain.region", {"lon": [1, 8], "lat": [56, 90]}, "reaches a pole"),
        ("domain.region", {"lon": [1, 8]}, "both lon and lat"),
        ("flow.diffusivity", {"value": 1, "units": "m/s"}, "is no diffusivity"),
        ("initial.density", "distance(60, 100)", "longitude first"),
        ("output.statistics", ["mix_norm"], "no mix_norm"),
    ],
)
def test_bad_input(tmp_path, key, value, words):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(case_for(tmp_path, currents()), tmp_path / "run", settings={key: value})


def test_a_global_wind_keeps_what_its_latitudes_resolve(tmp_path):
    """It has few longitudes, of which the last repeats the first but for 1%."""
    lat = np.linspace(-90, 90, 91)
    data = currents(np.linspace(-180, 180, 9), lat)
    data["u"] *= np.cos(np.radians(12 * data.lat)) * xr.where(data.lon == 180, 1.01, 1)
    data.u.attrs = data.v.attrs
    case = case_for(tmp_path, data, initial={"density": "exp(-(distance(5, 60)/5e3)^2)"})
    result = parhalf.run(
        case | {"output": {"statistics": ["centre"], "marginals": []}}, tmp_path / "a"
    )
    assert result["centre"][-1] == pytest.approx([5 + 2 * DRIFT, 60], abs=1e-3)


def test_from_python_with_a_dataset_and_dates():
    data = xr.decode_cf(currents())
    region = parhalf.Sphere(region={"lon": [0, 6], "lat": [57, 63]})
    flow = parhalf.Flow(region, [data.u, data.v])
    first = parhalf.Density(region, "exp(-(distance(5, 60)/20e3)^2)")
    rho = flow.advect(first, datetime.datetime(2020, 1, 1, 12), accuracy=1e-2)
    assert rho.statistics("centre")["centre"] == pytest.approx([5 + DRIFT / 2, 60], abs=2e-3)
    rho = flow.advect(first, np.datetime64("2020-01-04"), start="2020-01-02", accuracy=1e-2)
    share = (1 + erf((2 * DRIFT - 1) * math.radians(EARTH / 2) / 20e3)) / 2
    assert rho.absorbed[0, 1] == pytest.approx(share * np.pi * 20e3**2, rel=2e-2)
    rho = flow.advect(first, 0.5, accuracy=1e-2, method="half-density")
    assert rho.method == "half-density"
    assert rho.statistics("centre")["centre"] == pytest.approx([5 + DRIFT / 2, 60], abs=2e-3)
