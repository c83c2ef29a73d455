"""Stored fields at scattered points: against their formulas, and read only once."""

import collections
import shutil

import numpy as np
import pytest
import xarray as xr

import parhalf
from parhalf.evaluation.program import PointField
from parhalf.io.data.grid import GridFile
from parhalf.spaces.splines import store


def wave(x, y):
    return np.sin(2 * np.pi * (3 * x + y)) + np.cos(4 * np.pi * y)


@pytest.mark.parametrize("shape", [(24, 17), (600, 512)], ids=["refined", "as sampled"])
@pytest.mark.parametrize("origin", [0.0, 0.013])
def test_a_periodic_field(shape, origin):
    samples = wave(*np.ix_(*(origin + np.arange(n) / n for n in shape)))
    field = parhalf.Torus([5, 5])._field("f", {"file": samples, "origin": origin})
    points = np.random.default_rng(0).random((2, 300))
    points[:, :2] = [[0, 1 - 1e-12], [1 - 1e-12, 0]]
    for fast in (False, True):
        assert PointField.of(field)(points, 0.0, fast) == pytest.approx(wave(*points), abs=1e-9)


@pytest.mark.parametrize("poles", [True, False])
def test_a_fine_global_wind_turns_a_blob_over_a_pole(poles):
    lon, lat = np.arange(720) / 2 - 180, np.linspace(-90, 90, 361)
    lat = lat if poles else lat[1:] - 0.25
    x, y = np.radians(lon), np.radians(lat)[:, None]
    east, north = (
        xr.DataArray(v + 0 * y, {"lat": lat, "lon": lon}, ("lat", "lon"))
        for v in (np.sin(y) * np.cos(x), -np.sin(x))  # A rotation about the x axis.
    )
    points = np.random.default_rng(0).uniform([0, -np.pi / 2], [2 * np.pi, np.pi / 2], (50, 2)).T
    sphere = parhalf.Sphere(4)
    stored, exact = (
        parhalf.Flow(sphere, wind, time_tolerance=1e-8).density_at("exp(2*y + z)", *points, end=1)
        for wind in ([east, north], ["sin(lat)*cos(lon)", "-sin(lon)"])
    )
    assert stored == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("room", [True, False])
def test_characteristics_fit_each_snapshot_once_if_the_disk_has_room(tmp_path, monkeypatch, room):
    times, reads, read = np.linspace(0, 1, 12), collections.Counter(), GridFile.read
    np.save(tmp_path / "u.npy", np.multiply.outer(times, np.ones((9, 8))))

    def counted(grid, snapshot, block):
        reads[snapshot] += 1
        return read(grid, snapshot, block)

    def no_room(_):
        raise OSError("no temporary folder")

    monkeypatch.setattr(GridFile, "read", counted)
    monkeypatch.setattr(store, "_MEMORY", 0)
    if not room:
        monkeypatch.setattr(shutil, "disk_usage", no_room)
    flow = parhalf.Flow(parhalf.Torus([5, 5]), [{"file": tmp_path / "u.npy", "times": times}, 0])
    start = parhalf.Density(parhalf.Torus(length=[1, 1]), "2 + cos(2*pi*x)")
    later = flow.advect(start, 1, accuracy=1e-6, method="characteristics")
    x = np.linspace(0, 1, 7)
    assert later.at(x, 0.3) == pytest.approx(2 - np.cos(2 * np.pi * x), abs=1e-6)
    assert (reads[6] == 1) == room
