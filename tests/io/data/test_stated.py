"""What a file states is used, and what it leaves open is refused with the key that settles it."""

import math

import numpy as np
import pytest
import xarray as xr

import parhalf
from parhalf.cli import main
from parhalf.evaluation.program import PointField
from parhalf.io.case.load import load_case

HOURS = {"units": "hours since 2020-03-01"}
METRES = {"units": "m"}


def section(hours=(0.0, 1.0), x=METRES, z=METRES | {"positive": "down"}, **fields):
    """Fields that are 1, on a vertical section. Each is given by its attributes."""
    places = {"time": ("time", np.array(hours), HOURS), "z": ("z", np.linspace(0, 50, 8), z)}
    places["x"] = "x", np.linspace(0, 100, 9), x
    fields = {"u": {"units": "m s-1"}, "w": {"units": "m s-1"}} | fields
    ones = np.ones((len(hours), 8, 9))
    return xr.Dataset(
        {name: (("time", "z", "x"), ones, own) for name, own in fields.items()}, places
    )


def case_for(folder, data, options=(), **tables):
    data.to_netcdf(folder / "data.nc")
    velocity = {"file": str(folder / "data.nc"), "dataset": ["u", "w"], **dict(options)}
    case = {"domain": {"axes": ["x", "z"], "boundary": "open"}, "flow": {"velocity": velocity}}
    case |= {"initial": {"density": "exp(-(x - 30)^2 - (z - 20)^2)"}, "time": {"end": 1}}
    return {name: case.get(name, {}) | tables.get(name, {}) for name in {*case, *tables}}


def coefficients(case, time=0.0, point=(30.0, 20.0)):
    fields = load_case(case).problem.coefficients
    return [PointField.of(field)(np.c_[list(point)], time).item() for field in fields]


@pytest.mark.parametrize(
    ("positive", "attributes", "sign"),
    [
        ("down", {"standard_name": "upward_sea_water_velocity"}, -1),
        ("down", {"standard_name": "downward_air_velocity"}, 1),
        ("up", {"standard_name": "downward_air_velocity"}, -1),
        ("DOWN", {"positive": "up"}, -1),
        ("down", {}, 1),
    ],
)
def test_a_vertical_speed_points_as_its_file_says(tmp_path, positive, attributes, sign):
    data = section(z=METRES | {"positive": positive}, w={"units": "m day-1"} | attributes)
    assert coefficients(case_for(tmp_path, data)) == pytest.approx([3600, sign / 24])


def test_components_count_one_time_where_the_case_has_none(tmp_path):
    data = section(w={"units": "m day-1"}).isel(time=0, drop=True)
    assert coefficients(case_for(tmp_path, data)) == pytest.approx([1, 1 / 86400])


def test_every_coefficient_is_converted_along_each_axis(tmp_path):
    data = section(
        x={"units": "km"}, K={"units": "m2 s-1"}, k={"units": "day-1"}, s={"units": "kg m-3 s-1"}
    )
    files = {"diffusivity": "K", "decay": "k", "source": "s"}
    flow = {
        key: {"file": str(tmp_path / "data.nc"), "dataset": name} for key, name in files.items()
    }
    expected = [3.6, 3600, 3.6e-3, 3600, 1 / 24, 3600]
    assert coefficients(case_for(tmp_path, data, flow=flow)) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["valid_time", "lead", "steps"])
def test_a_forecast_counts_from_when_it_holds(tmp_path, form):
    data = section(hours=[0.0, 6, 12])
    data["u"] = data.u.copy(data=data.u.values * np.array([24.0, 30, 36])[:, None, None])
    made, lead = (
        HOURS | {"standard_name": "forecast_reference_time"},
        {"standard_name": "forecast_period"},
    )
    data.time.attrs = made
    if form == "valid_time":
        data.coords["valid_time"] = "time", data.time.values + 24, HOURS | {"standard_name": "time"}
    elif form == "lead":
        data.coords["step"] = (), 1.0, lead | {"units": "days"}
    else:
        data = data.rename(time="step").assign_coords(time=((), 24.0, made))
        data.step.attrs = lead | {"units": "hours"}
    case = case_for(tmp_path, data, time={"start": "2020-03-02", "end": "2020-03-02T12:00"})
    assert coefficients(case, 27.0)[0] == pytest.approx(27 * 3600)


def with_attributes(data, name, **attributes):
    data[name].attrs = attributes
    return data


EMPTY = section(range(5)).where(lambda data: data.time != 1)
REFUSED = {
    "an empty snapshot": (EMPTY, {"missing": "land"}, {"gaps": "interpolate"}),
    "a missing day": (section([-2, -1, 0, 24, 25]), {}, {"gaps": "interpolate"}),
    "two missing days": (section([-3, -2, -1, 0, 24, 48, 49, 50]), {}, {"gaps": "interpolate"}),
    "no way up": (
        section(z=METRES, w={"units": "m s-1", "standard_name": "upward_air_velocity"}),
        {},
        {"scale": 1},
    ),
    "no lengths": (section(x={}, z={}), {}, {"scale": 1}),
    "no speeds": (section(u={}, w={}), {}, {"units": "m s-1"}),
    "only a reference time": (
        with_attributes(section(), "time", standard_name="forecast_reference_time", **HOURS),
        {},
        {"times": "time"},
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_a_key_that_settles_it(tmp_path, name):
    data, options, remedy = REFUSED[name]
    with pytest.raises(parhalf.InputError, match=next(iter(remedy))):
        load_case(case_for(tmp_path, data, options))
    assert all(coefficients(case_for(tmp_path, data, options | remedy), 1.0))


@pytest.mark.parametrize(
    "data", [EMPTY, section([-30, 2, 3, 4, 40]), section([1, 2, 3, 9, 15, 21])]
)
def test_gaps_outside_the_run_and_a_change_of_schedule_do_not_matter(tmp_path, data):
    case = case_for(tmp_path, data, {"missing": "land"}, time={"start": 2, "end": 4})
    assert coefficients(case, 3.0) == pytest.approx([3600, 3600])


def test_the_coast_follows_each_snapshot_of_each_component(tmp_path):
    """The water stands while either component is masked, which is until the third hour."""
    data = section(range(7), u={"units": "m hour-1"}, w={"units": "mm year-1"})
    data["u"] = data.u.where((data.time > 0) | (data.x > 70))
    data["w"] = data.w.where((data.time == 0) | (data.time > 2) | (data.x > 70))
    output = {"statistics": ["mean"], "marginals": [], "times": [2, 3, 6]}
    case = case_for(tmp_path, data, {"missing": "land"}, time={"start": 1, "end": 6}, output=output)
    x = parhalf.run(case, tmp_path / "run")["mean"][:, 0]
    assert x[0] == pytest.approx(30, abs=1e-2) and x[2] - x[1] == pytest.approx(3, abs=1e-2)


@pytest.mark.parametrize("levels", [5, 40])
def test_stretched_levels_keep_their_own_knots(tmp_path, levels):
    z = np.geomspace(1, 5000, levels) - 1
    profile = (lambda z: np.exp(-z / 15)) if levels > 5 else (lambda z: (z / 3000) ** 4 + 1)
    places = {"z": z, "x": np.linspace(0, 100, 9)}
    speeds = {
        "u": (("z", "x"), np.outer(profile(z), np.ones(9))),
        "w": (("z", "x"), np.zeros((levels, 9))),
    }
    case = case_for(tmp_path, xr.Dataset(speeds, places), time={"end": 10})
    field, points = (
        PointField.of(load_case(case).problem.velocity[0]),
        np.array([z[1:], 0.9 * z[1:]]),
    )
    for values in (
        field(points, 0.0),
        field(points, 0.0, fast=True),
        field.on_grid(np.ix_([1.0], points[1]), 0.0)[0],
    ):
        assert values == pytest.approx(profile(points[1]), abs=2e-5)


@pytest.mark.parametrize("tick", ["weeks", "Hour", "hrs", "months"])
def test_any_unit_of_time_decodes_and_a_limit_has_no_date(tmp_path, tick):
    case = {"domain": {"boundary": "wall"}, "flow": {"velocity": [0], "diffusivity": 1}}
    case |= {
        "initial": {"density": "x"},
        "output": {"times": [1], "sampling": "cells", "points": 5},
    }
    case["time"] = {"end": math.inf, "units": f"{tick} since 2020-1-1 0:0"}
    result = parhalf.run(case, tmp_path)
    hours = {"weeks": 168, "months": 730.4842}.get(tick, 1)
    for data in (xr.load_dataset(result.path), result.to_xarray()):
        elapsed = (data.time.values - np.datetime64("2020-01-01")) / np.timedelta64(1, "h")
        assert elapsed == pytest.approx([hours, math.nan], nan_ok=True)
    assert result.times.tolist() == [1, math.inf] and "x_bounds" not in result.names
    assert result["x_bounds"][:2].tolist() == [[0, 0.125], [0.125, 0.375]]


def wave(folder):
    x = np.arange(16) / 16
    xr.Dataset({"f": ("x", np.sin(2 * np.pi * x))}, {"x": x}).to_netcdf(folder / "f.nc")
    return {"f": {"file": str(folder / "f.nc"), "dataset": "f"}}


@pytest.mark.parametrize("method", ["half-density", "characteristics", "elements"])
def test_a_start_and_a_weight_may_be_formulas_of_a_file(tmp_path, method):
    case = {"definitions": wave(tmp_path), "flow": {"velocity": [1]}, "time": {"end": 0.5}}
    case |= {"initial": {"density": "2 + f"}, "output": {"averages": {"a": "2*f"}}}
    case["solver"] = {"method": method, "accuracy": 1e-3}
    assert parhalf.run(case, tmp_path / "run")["average_a"] == pytest.approx([1, -1], abs=2e-3)


@pytest.mark.parametrize("diffusivity", [0, 1e-6])
def test_a_flow_in_python_may_be_a_formula_of_a_file(tmp_path, diffusivity):
    circle = parhalf.Box([33], definitions=wave(tmp_path))
    flow = parhalf.Flow(circle, ["0.1*f"], diffusivity=diffusivity)
    density = flow.advect(parhalf.Density(circle, 1), 1, accuracy=1e-3)
    assert density.at(0.0) == pytest.approx(math.exp(-0.2 * math.pi), abs=2e-3)


def test_a_result_with_land_is_drawn_once_its_file_is_gone(tmp_path):
    case = case_for(
        tmp_path, section(u={"units": "m hour-1"}, w={"units": "m day-1"}), {"missing": "land"}
    )
    parhalf.run(case, tmp_path / "run", settings={"output.points": 9, "solver.accuracy": 0.1})
    (tmp_path / "data.nc").unlink()
    assert main(["plot", str(tmp_path / "run")]) == 0 == main(["info", str(tmp_path / "run")])


def test_milliseconds_do_not_pass_for_seconds_on_coordinates_without_units(tmp_path):
    data = section(x={}, z={}).isel(time=0, drop=True)
    with pytest.raises(parhalf.InputError, match="cannot be matched"):
        load_case(case_for(tmp_path, data, time={"units": "ms"}))
    assert coefficients(case_for(tmp_path, data, time={"units": "s"})) == pytest.approx([1, 1])


def test_radians_on_the_sphere_must_be_stated(tmp_path):
    lon, lat = np.arange(16) * np.pi / 8, np.linspace(-np.pi / 2, np.pi / 2, 9)
    wind = ("lat", "lon"), np.cos(lat)[:, None] * np.ones(16)
    data = xr.Dataset({"u": wind, "w": (wind[0], 0 * wind[1])}, {"lon": lon, "lat": lat})
    sphere = {"domain": {"shape": "sphere"}, "initial": {"density": 1}}
    with pytest.raises(parhalf.InputError, match='"radians" or "degrees"'):
        load_case(case_for(tmp_path, data) | sphere)
    data.lon.attrs["units"] = data.lat.attrs["units"] = "radians"
    assert load_case(case_for(tmp_path, data) | sphere).domain.lengths[0] == 2 * np.pi
