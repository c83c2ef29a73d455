"""Units, and files as other programs leave them. Each run must move a wave by 360 metres."""

import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import launch

import parhalf

HOURS = "hours since 2020-01-01"


def save(path, times=(0.0, 1.0), clock=HOURS, units="m s-1", value=0.1, metres="m", **more):
    values = ("time", "x"), np.full((len(times), 16), value), {"units": units}
    x = "x", np.arange(16) * 1000.0, {"units": metres}
    time = ("time", np.array(times), {"units": clock})
    xr.Dataset({"u": values}, {"time": time, "x": x, **more}).to_netcdf(path)


def case(folder, end=1.0, **output):
    return {
        "domain": {"modes": 9, "length": 16000},
        "flow": {"velocity": [{"file": str(folder / "u.nc"), "dataset": "u"}]},
        "initial": {"density": "1 + 0.5*cos(2*pi*(x - 5000)/16000)"},
        "time": {"end": end},
        "output": {"statistics": ["mean"], **output},
    }


def moved(folder, end=1.0):
    return parhalf.run(case(folder, end), folder / "run")["mean"][-1, 0] - 5000


@pytest.mark.parametrize(
    ("units", "value"),
    [
        *((units, 0.1) for units in ("ms-1", "ms^-1", "m s**-1", "M/S", "m.s-1", "meter/sec")),
        *(("cms-1", 10), ("km/hr", 0.36), ("kph", 0.36), ("kts", 360 / 1852), ("m s^{-1}", 0.1)),
        *(("nmi/h", 360 / 1852), ("NM/h", 360 / 1852)),
    ],
)
def test_spellings_of_a_speed(tmp_path, units, value):
    save(tmp_path / "u.nc", units=units, value=value)
    assert moved(tmp_path) == pytest.approx(360)


@pytest.mark.parametrize(
    ("tick", "hour"),
    [("hrs", 1), ("Hours", 1), ("mins", 60), ("secs", 3600), ("nanoseconds", 3.6e12)],
)
def test_spellings_of_a_time(tmp_path, tick, hour):
    save(tmp_path / "u.nc", (0.0, 2.0 * hour), f"{tick} since 2020-01-01")
    assert moved(tmp_path, "2020-01-01T01:00:00") == pytest.approx(360)


@pytest.mark.parametrize("where", ["units", "metres", "clock"])
def test_units_that_are_not_understood_are_named(tmp_path, where):
    save(tmp_path / "u.nc", **{where: "furlings"})
    with pytest.raises(parhalf.InputError, match=r'"furlings" are not understood.*option scale'):
        moved(tmp_path)
    remedied = case(tmp_path)
    remedied["flow"]["velocity"][0]["scale"] = 3600
    assert parhalf.run(remedied, tmp_path / "run")["mean"][-1, 0] == pytest.approx(5360)


@pytest.mark.parametrize("units", ["s m-1", "K"])
def test_units_that_are_no_speed_are_refused(tmp_path, units):
    save(tmp_path / "u.nc", units=units)
    with pytest.raises(parhalf.InputError, match=f'"{units}"'):
        moved(tmp_path)


def test_an_offset_is_no_factor(tmp_path):
    save(tmp_path / "u.nc")
    save(tmp_path / "a.nc", [0.0], units="K", value=283.15)
    save(tmp_path / "b.nc", [1.0], units="degC", value=10.0)
    field = {"file": [str(tmp_path / "a.nc"), str(tmp_path / "b.nc")], "dataset": "u"}
    result = parhalf.run(case(tmp_path, averages={"T": field}), tmp_path / "run")
    assert result["average_T"] / result["mass"] == pytest.approx(283.15)


def test_a_notebook_may_hold_a_file_with_a_string_variable(tmp_path):
    save(tmp_path / "u.nc", version=("time", np.array(["0001", "0001"], object)))
    program = f"""if True:
        import parhalf, xarray
        with xarray.open_dataset("u.nc") as held:
            held.u[0].load()
            assert abs(parhalf.run({case(tmp_path)}, "run")["mean"][-1, 0] - 5360) < 1e-3
            held.u[1].load()
    """
    launch([sys.executable, "-c", program], cwd=tmp_path)


def test_a_model_may_be_appending_to_the_file(tmp_path):
    save(tmp_path / "u.nc")
    program = "import netCDF4; f = netCDF4.Dataset('u.nc', 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as model:
        model.stdout.readline()
        assert moved(tmp_path) == pytest.approx(360)
        model.communicate(b"\n")


@pytest.mark.parametrize("scale", [1e-4, -1e-4])
def test_a_packed_data_array_keeps_its_valid_range(tmp_path, scale):
    x = np.arange(16) / 16
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        file.createDimension("x", 16)
        file.createVariable("x", "f8", "x")[:] = x
        u = file.createVariable("u", "u2", "x", fill_value=65535)
        u.scale_factor, u.add_offset = scale, -3e4 * scale
        u.valid_range = np.array([10000, 50000], "u2")
        u[:] = 2 * np.sin(2 * np.pi * x)
    torus, held = parhalf.Torus(17), xr.load_dataset(tmp_path / "packed.nc").u
    for array in (held, held * 1.0):
        assert parhalf.HalfDensity(torus, array).at(x) == pytest.approx(held.values)
    held[3] = 2.5
    with pytest.raises(parhalf.InputError, match="masked"):
        parhalf.HalfDensity(torus, held)


def test_a_run_without_units_needs_no_cf_units(tmp_path):
    np.save(tmp_path / "u.npy", np.ones(8))
    save(tmp_path / "u.nc")
    program = f"""if True:
        import sys, parhalf, pytest
        sys.modules["cf_units"] = None
        bare = {case(tmp_path)} | {{"flow": {{"velocity": [{{"file": "u.npy"}}]}}}}
        parhalf.run(bare | {{"initial": {{"density": 1}}}}, "bare")
        with pytest.raises(parhalf.RunError, match="needs cf-units"):
            parhalf.run({case(tmp_path)}, "run")
    """
    launch([sys.executable, "-c", program], cwd=tmp_path)
