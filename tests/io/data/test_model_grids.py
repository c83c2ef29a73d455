"""Curved, projected and staggered grids, with their edges, and formulas of several files."""

import math
from types import SimpleNamespace

import model_files
import numpy as np
import pyproj
import pytest
import xarray as xr
from model_files import EARTH, EAST, NORTH
from scipy.special import ndtr
from support import long

import parhalf
from parhalf.evaluation.program import PointField
from parhalf.io.case.load import load_case
from parhalf.io.data.maps import crs_of, unprojected
from parhalf.report.quality import meets_goal


@pytest.mark.parametrize("seed", [1, 2, 5, 6, *long(0, 3, 4, *range(7, 40))])
def test_one_flow_however_a_model_writes_it(tmp_path, seed):
    found = model_files.outcome(seed, tmp_path)
    assert isinstance(found, str) or found < 5


def diamond(folder, speed=1.0, **attributes):
    """A square of 100 km at the equator, turned by 45 degrees, with a current to the north-east."""
    i, j = np.meshgrid(*[np.linspace(-5e4, 5e4, 21)] * 2)
    lon, lat = np.degrees([i - j, i + j]) / math.sqrt(2) / EARTH
    speeds = {
        name: (("y", "x"), value + 0 * i, {"units": "m s-1"} | attributes)
        for name, value in zip("uv", (speed, 0.0), strict=True)
    }
    places = {"lon": (("y", "x"), lon, EAST), "lat": (("y", "x"), lat, NORTH)}
    xr.Dataset(speeds, places).to_netcdf(folder / "uv.nc")
    velocity = {"file": str(folder / "uv.nc"), "dataset": ["u", "v"], "components": "grid"}
    return {
        "domain": {"shape": "sphere"},
        "flow": {"velocity": velocity},
        "initial": {"density": "exp(-(distance(0, 0)/5e3)^2/2) / (2*pi*25e6)"},
        "time": {"end": 5.2e4},
        "solver": {"accuracy": 1e-2},
        "output": {"marginals": []},
    }


@pytest.mark.mpi
@pytest.mark.quick_ranks(1)
def test_what_leaves_a_curved_grid_is_absorbed(comm, folder):
    case = comm.bcast(None if comm.rank else diamond(folder))
    result = parhalf.run(case, folder / "run")
    assert meets_goal(result)
    assert result["mass"][-1] == pytest.approx(ndtr(-0.4), abs=1e-2)
    assert result["absorbed"][-1, :, 1].sum() == pytest.approx(ndtr(0.4), abs=1e-2)
    flux = math.exp(-0.08) / math.sqrt(2 * math.pi) / 5e3
    assert result["outflux"][-1].sum() == pytest.approx(flux, rel=1e-2)


@pytest.mark.long
def test_particles_diffuse_out_of_a_curved_grid(tmp_path):
    case, orders = diamond(tmp_path, 0.0), np.arange(1, 20, 2)
    case["flow"]["diffusivity"], case["initial"] = 2e4, {"point": [0, 0]}
    case["solver"]["accuracy"], case["time"]["end"] = 0.2, 2e4
    case["solver"]["particles"] = 1 << 13
    result = parhalf.run(case, tmp_path / "run")
    series = np.sin(orders * np.pi / 2) / orders * np.exp(-0.04 * (orders * np.pi) ** 2)
    assert result.attributes["method"] == "particles"
    assert result["mass"][-1] == pytest.approx((4 / np.pi * series.sum()) ** 2, abs=0.02)


def test_elements_serve_a_region_within_a_curved_grid(tmp_path):
    case = diamond(tmp_path, 0.1)
    case["domain"]["region"] = {"lon": [-0.3, 0.3], "lat": [-0.3, 0.3]}
    case["flow"]["diffusivity"], case["output"]["statistics"] = 100, ["centre"]
    result = parhalf.run(case, tmp_path / "run")
    assert result.attributes["method"] == "elements"
    assert result["centre"][-1] == pytest.approx(np.degrees(5.2e3 / EARTH / 2**0.5), rel=1e-2)


def test_a_polar_map_carries_mass_past_the_pole(tmp_path):
    x = np.linspace(-5e5, 5e5, 26)
    mapping = {"grid_mapping_name": "polar_stereographic", "earth_radius": EARTH}
    mapping |= {"straight_vertical_longitude_from_pole": 0.0, "standard_parallel": 90.0}
    data = xr.Dataset({"crs": ((), 0, mapping | {"latitude_of_projection_origin": 90.0})})
    for name, axis, speed in (("u", "x", 1.0), ("v", "y", 0.0)):
        data.coords[axis] = axis, x, {"units": "m"}
        attributes = {"units": "m s-1", "grid_mapping": "crs", "standard_name": f"{axis}_wind"}
        data[name] = ("y", "x"), np.full((26, 26), speed), attributes
    case = diamond(tmp_path)
    data.to_netcdf(tmp_path / "uv.nc")
    case["initial"]["density"], case["time"]["end"] = "exp(-(distance(-45, 89)/5e3)^2)", 1.5725e5
    result = parhalf.run(case, tmp_path / "run", settings={"output.statistics": ["centre"]})
    assert result["centre"][-1] == pytest.approx([45, 89], abs=0.03)


def changed(folder, change):
    case = diamond(folder)
    change(xr.load_dataset(folder / "uv.nc")).to_netcdf(folder / "uv.nc")
    return case


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data.stack(node=("x", "y"), create_index=False), "triangles"),
        (lambda data: data.assign_coords(lon=0 * data.lon, lat=0 * data.lat), "unusable"),
        (lambda data: data.isel(y=slice(None, None, -1)), "mirrored"),
        (lambda data: data.rename(x="a", y="b"), "which is x"),
        (lambda data: data.isel(x=np.roll(np.arange(21), 7)), "smaller domain.region"),
        (
            lambda data: data.drop_vars(["lon", "lat"]).assign_coords(x=range(21), y=range(21)),
            "indices",
        ),
        (
            lambda data: data.assign(u=data.u.assign_attrs(standard_name="eastward_wind")),
            "contradicts",
        ),
    ],
)
def test_a_grid_that_cannot_be_taken_is_refused_with_its_cause(tmp_path, change, words):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(changed(tmp_path, change), tmp_path / "run")


def test_the_angle_of_roms_shows_a_grid_that_was_turned_round(tmp_path):
    def reversed_with_angle(data):
        data = data.isel(x=slice(None, None, -1), y=slice(None, None, -1))
        return data.assign(angle=(("y", "x"), np.full((21, 21), np.pi / 4)))

    case = changed(tmp_path, reversed_with_angle)
    result = parhalf.run(
        case, tmp_path / "run", settings={"time.end": 1e4, "output.statistics": ["centre"]}
    )
    assert result["centre"][-1] == pytest.approx(np.degrees(1e4 / EARTH / 2**0.5), rel=1e-2)


def test_a_current_and_a_wind_on_two_grids_and_clocks(tmp_path):
    case, hours = diamond(tmp_path, 0.2), np.array([0.0, 12, 24])
    lon, lat = np.arange(0, 360, 10.0), np.arange(-90, 91, 10.0)
    wind = hours[:, None, None] * np.cos(np.radians(lat))[:, None] * np.ones(36)
    places = {"time": ("time", hours, {"units": "hours since 2020-01-01"}), "lat": lat, "lon": lon}
    xr.Dataset({"w": (("time", "lat", "lon"), wind, {"units": "km h-1"})}, places).to_netcdf(
        tmp_path / "w.nc"
    )
    case["definitions"] = {name: case["flow"]["velocity"] | {"dataset": name} for name in "uv"}
    case["definitions"]["w"] = {"file": str(tmp_path / "w.nc"), "dataset": "w"}
    case["flow"]["velocity"], case["output"]["statistics"] = ["u - 0.03*w", "v"], ["centre"]
    case["time"] = {"start": "2020-01-01", "end": "2020-01-02"}
    drift = 0.2 * 86400 / 2**0.5
    expected = np.degrees(np.array([drift - 0.03 * 12e3 * 24, drift]) / EARTH)
    assert parhalf.run(case, tmp_path / "run")["centre"][-1] == pytest.approx(expected, abs=3e-4)


def test_a_start_and_a_weight_on_a_curved_grid_are_zero_off_it(tmp_path):
    case = diamond(tmp_path)
    ones = {"file": str(tmp_path / "uv.nc"), "dataset": "u"}
    case["initial"], case["output"]["averages"] = {"density": ones}, {"one": ones}
    case["flow"]["velocity"], case["time"]["end"] = [0, 0], 1
    case["domain"] |= {"radius": EARTH, "region": {"lon": [-1, 1], "lat": [-1, 1]}}
    result = parhalf.run(case, tmp_path / "run")
    # Each sample stands for the half cell beyond it too.
    assert [result["mass"][-1], result["average_one"][-1]] == pytest.approx(
        [1.05e5**2] * 2, rel=1e-2
    )


def eastward(case, place):
    case = load_case(case)
    offsets = np.c_[np.radians(place) - case.domain.origins]
    return PointField.of(case.problem.velocity[0])(offsets, 0.0).item()


@pytest.mark.parametrize(
    "attributes",
    [
        {"standard_name": "grid_eastward_wind"},
        {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1},
    ],
)
def test_a_wind_that_is_called_eastward_may_lie_along_the_grid(tmp_path, attributes):
    def named(data):
        north = {"standard_name": attributes["standard_name"].replace("east", "north")}
        return data.assign(
            u=data.u.assign_attrs(attributes), v=data.v.assign_attrs(attributes | north)
        )

    case = changed(tmp_path, named)
    del case["flow"]["velocity"]["components"]
    assert eastward(case, [0, 0]) == pytest.approx(0.5**0.5, rel=1e-4)


CONE = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 25.0}
CONE |= {"latitude_of_projection_origin": 40.0, "longitude_of_central_meridian": -95.0}
POLE = {"grid_mapping_name": "polar_stereographic", "longitude_of_projection_origin": 10.0}
POLE |= {"latitude_of_projection_origin": 90.0, "scale_factor_at_projection_origin": 1.0}
BELOW_THE_POLE = 90 - 2 * math.degrees(math.atan(2e6 / 2 / EARTH))


@pytest.mark.parametrize(
    ("mapping", "middle"),
    [
        (CONE, [-95, 40]),
        (POLE | {"false_northing": 2e6, "semi_major_axis": EARTH}, [10, BELOW_THE_POLE]),
        (POLE | {"earth_radius": 6371.0}, "radius"),
        (POLE | {"standard_parallel": -60.0}, "hemispheres"),
        ({"grid_mapping_name": "mercator", "standard_parallel": 0.0}, "has no longitude"),
        ({k: v for k, v in CONE.items() if "origin" not in k}, [-95, 25]),
        (POLE | {"grid_mapping_name": "oblique_mercator"}, "turned"),
        (
            {"grid_mapping_name": "orthographic", "longitude_of_projection_origin": 1.0},
            "no latitude",
        ),
    ],
)
def test_no_part_of_a_map_is_left_to_a_default(tmp_path, mapping, middle):
    def mapped(data):
        line = np.linspace(-1e3, 1e3, 21)
        data = data.drop_vars(["lon", "lat"])
        data.u.attrs["grid_mapping"] = data.v.attrs["grid_mapping"] = "crs"
        lines = {name: (name, line, {"units": "m"}) for name in "xy"}
        return data.assign(crs=((), 0, mapping)).assign_coords(lines)

    case = changed(tmp_path, mapped)
    if isinstance(middle, str):
        with pytest.raises(parhalf.InputError, match=middle):
            load_case(case)
    else:
        axes = load_case(case).domain.shown
        assert [a.origin + a.length / 2 for a in axes] == pytest.approx(middle, abs=1e-3)


def test_the_remedies_for_a_grid_of_unknown_order_or_a_mirrored_one_work(tmp_path):
    case = changed(tmp_path, lambda data: data.rename(x="a", y="b"))
    case["flow"]["velocity"]["axes"] = ["lat", "lon"]
    assert eastward(case, [0, 0]) == pytest.approx(0.5**0.5, rel=1e-4)
    indices, backward = {"x": range(21), "y": range(21)}, slice(None, None, -1)
    case = changed(tmp_path, lambda data: data.assign_coords(indices).isel(x=backward))
    assert eastward(case, [0, 0]) == pytest.approx(0.5**0.5, rel=1e-4)


TRANSVERSE = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 0.0}
TRANSVERSE |= {"latitude_of_projection_origin": 0.0, "scale_factor_at_central_meridian": 1.0}
ALBERS = CONE | {"grid_mapping_name": "albers_conical_equal_area", "earth_radius": EARTH}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371000 +towgs84=0,0,0"


@pytest.mark.parametrize(
    ("mapping", "place", "latitude"),
    [
        ({"crs_wkt": pyproj.CRS(27572).to_wkt()}, (6e5, 2.2e6), 46.8),  # Its angles are in grads.
        ({"crs_wkt": pyproj.CRS(ROTATED).to_wkt()}, (0, 0), 50),
        (
            TRANSVERSE | {"earth_radius": 6e6, "horizontal_datum_name": "WGS84"},
            (0, 6e6),
            math.degrees(1),
        ),
        # The meridian's arc from the equator to 45 degrees, on WGS 84.
        (
            TRANSVERSE | {"semi_major_axis": 6378137.0, "reference_ellipsoid_name": "WGS 84"},
            (0, 4984944.4),
            45,
        ),
        # An equal-area cone that touches a parallel is true to scale there.
        (
            ALBERS | {"latitude_of_projection_origin": 25.0},
            (0, 1e4),
            25 + math.degrees(1e4 / EARTH),
        ),
    ],
)
def test_a_map_means_what_its_attributes_say(mapping, place, latitude):
    crs = crs_of(SimpleNamespace(attrs=mapping), 1.0)
    found = unprojected(crs, *(np.full(2, float(x)).tobytes() for x in place))[1]
    assert found == pytest.approx(latitude, abs=1e-5)
