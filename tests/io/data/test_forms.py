"""One velocity, saved in the ways that people save it: listed ones, and random mixes."""

import datetime

import cftime
import data_files
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from support import TRIALS, make_case

import parhalf
import parhalf.cli
from parhalf.io.case.load import load_case

_CLEAN = []


@pytest.mark.mpi
@pytest.mark.parametrize("name", [name for name in data_files.FORMS if name != "clean"])
def test_the_listed_forms(comm, folder, name):
    def run(name):
        path = comm.bcast(data_files.write(name, folder) if comm.rank == 0 else None)
        return parhalf.run(path, path.parent / "run", settings=quick)["density_xy"]

    _, within, message, status = data_files.FORMS[name]
    quick = {"domain.modes": 5, "solver.time_tolerance": 1e-4}
    if status:
        with pytest.raises(parhalf.InputError, match=message):
            run(name)
    else:
        _CLEAN[:] = _CLEAN or [run("clean")]
        assert np.abs(run(name) - _CLEAN[0]).max() <= within * _CLEAN[0].max()


X_NAMES = ["x", "X", "xF", "xC", "lon", "longitude", "x_rho", "XG", "nav_lon"]
Y_NAMES = ["y", "Y", "yC", "yF", "lat", "latitude", "y_rho", "YG", "nav_lat"]
LENGTHS, HOURS = (6000.0, 4000.0), np.array([0.0, 1.5, 3.0, 6.0])


def true_velocity(t, x, y):
    """In metres an hour, at t hours past the start."""
    p, q = 2 * np.pi * x / LENGTHS[0], 2 * np.pi * y / LENGTHS[1]
    return [(300 + 40 * t) * np.sin(q + 1) + 90 * np.cos(p), (200 - 30 * t) * np.cos(p + 2 * q)]


def save_matlab73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, data):
    with h5py.File(path, "w") as file:
        for name, array in data.variables.items():
            file[name] = array.values
            file[name].attrs.update(array.attrs)
            for dimension, label in zip(file[name].dims, array.dims, strict=True):
                dimension.label = label


def described(random, folder):
    """With names, coordinates and units. Returns the options, the tables, and the error."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    which, unit = random.integers(len(X_NAMES)), pick(("m", 1), ("km", 1e3))
    calendar, tick = (
        pick("standard", "noleap", "360_day", "julian"),
        pick("hours", "days", "seconds"),
    )
    names, lines = ["time", X_NAMES[which], Y_NAMES[which]], [HOURS]
    repeats = []
    for length in LENGTHS:
        count = random.integers(7, 13)
        repeats.append(pick(0, 1))
        line = (np.arange(count + repeats[-1]) + pick(0, 0.5, -3)) * length / count
        lines.append(line[:: pick(1, -1)])
    speed, factor = pick(("m s-1", 3600), ("cm/s", 36), ("km/h", 1000), ("m s**-1", 3600))
    parts = true_velocity(*np.meshgrid(*lines, indexing="ij"))
    coords = {
        n: (n, x / unit[1], {"units": unit[0]}) for n, x in zip(names[1:], lines[1:], strict=True)
    }
    data = xr.Dataset(
        {n: (names, v / factor, {"units": speed}) for n, v in zip("uv", parts, strict=True)}, coords
    )
    options, error = {"dataset": ["u", "v"]}, 1e-12
    if depths := pick(0, 1, 3):
        data = xr.concat([data, *[data + 1] * (depths - 1)], "depth", combine_attrs="override")
        options |= {"select": {"depth": 0}} if depths > 1 else {}
    data = data.transpose(*random.permutation([*data.dims]))
    if packed := pick(False, False, True):
        error = 1e-4
        for name in "uv":
            scale, attrs = float(np.abs(data[name]).max()) / 32000, data[name].attrs
            data[name] = (
                (data[name] / scale).round().astype("i2").assign_attrs(attrs, scale_factor=scale)
            )
    start = cftime.datetime(2021, 2, 28, 22, calendar=calendar)
    dates = [start + datetime.timedelta(hours=hours) for hours in HOURS]
    pieces, form = (
        pick([[0, 1, 2, 3]], [[3, 2, 1, 0]], [[2, 3], [0, 1]], [[0], [1], [2], [3]]),
        pick("NETCDF4", "NETCDF3_CLASSIC", "hdf5"),
    )
    for n, piece in enumerate(pieces):
        units = f"{tick} since 2021-02-{random.integers(1, 28):02d}"
        times = np.asarray(cftime.date2num([dates[i] for i in piece], units, calendar), float)
        part = data.isel(time=piece).assign_coords(
            time=("time", times, {"units": units, "calendar": calendar})
        )
        path = folder / f"uv_{n}.nc"
        save_hdf5(path, part) if form == "hdf5" else part.to_netcdf(path, format=form)
    tables = {"time": {"start": "2021-02-28T22:00:00", "end": dates[-1].isoformat()}}
    if pick(False, True) or any(repeats):
        tables["domain"] = {"origin": 0, "length": [x / unit[1] for x in LENGTHS]}
    return options | {"file": str(folder / "uv_*.nc")}, tables, unit[1], error * (1 + packed)


def bare(random, folder):
    """In metres and hours, with the order in an option."""
    order, ends = random.permutation([*"tcxy"]), random.integers(0, 2, 2)
    lines = [np.arange(9 + end) * length / 9 for end, length in zip(ends, LENGTHS, strict=True)]
    values = np.array(true_velocity(*np.meshgrid(HOURS, *lines, indexing="ij")))
    values = values.transpose([*map("ctxy".index, order)])
    options = {
        "axes": "".join(order),
        "endpoint": [bool(end) for end in ends],
        "dataset": "uv",
        "times": "time",
    }
    arrays, form = (
        {"uv": values.copy(order=random.choice(["C", "F"])), "time": HOURS},
        random.integers(5),
    )
    path = folder / ["a.npz", "a.npz", "a.mat", "a.mat", "a.npy"][form]
    if form == 4:
        np.save(path, arrays["uv"])
        options["times"] = HOURS.tolist()
    else:
        savers = [np.savez, np.savez_compressed, scipy.io.savemat, save_matlab73]
        savers[form](path, **arrays) if form < 2 else savers[form](path, arrays)
    tables = {"time": {"end": 6}, "domain": {"length": list(LENGTHS)}}
    return options | {"file": str(path)}, tables, 1, 1e-12


@pytest.mark.parametrize("trial", sorted({*range(3 * TRIALS), 73, 1865}))
def test_a_random_mix_gives_the_clean_field(tmp_path, trial, caplog):
    random = np.random.default_rng(trial)
    velocity, tables, metres, error = (bare if trial % 3 == 0 else described)(random, tmp_path)
    document = {"flow": {"velocity": velocity}, "initial": {"density": 1}} | tables
    document["domain"] = document.get("domain", {}) | {"modes": 7}
    case = load_case(document)
    assert np.multiply(case.domain.lengths, metres) == pytest.approx(LENGTHS, rel=1e-12)
    assert not caplog.records  # A conversion is no cause for a warning.

    # The whole way: a density that the run carries, against the same under the formula.
    per_hour = (case.problem.end - case.problem.start) / 6
    box = {"length": list(LENGTHS), "origin": np.multiply(case.domain.origins, metres).tolist()}
    flow = parhalf.Flow(
        parhalf.Box(7, **box), [lambda x, y, t, j=j: true_velocity(t, x, y)[j] for j in (0, 1)]
    )
    for j, field in enumerate(case.problem.velocity):
        grid = field.source.grid
        assert (grid.times - case.problem.start) / per_hour == pytest.approx(HOURS, abs=1e-9)
        places = np.ix_(
            *(metres * (o + x) for o, x in zip(case.domain.origins, grid.offsets, strict=True))
        )
        for n, hours in enumerate(HOURS):
            values = grid.read(n, [slice(None)] * 2) * metres * per_hour
            assert values == pytest.approx(true_velocity(hours, *places)[j], abs=1000 * error)
    if trial < 6:
        result = parhalf.run(document, tmp_path / "run", settings={"solver.time_tolerance": 1e-8})
        clean = flow.advect(parhalf.Density(flow.domain, 1), 6).marginal("xy", 128)
        assert result["density_xy"][-1] == pytest.approx(clean, abs=30 * error + 1e-6)


@pytest.mark.parametrize("repeats", [0, 1])
@pytest.mark.parametrize("cells", [15, 16, 33])
@pytest.mark.parametrize("shift", [0, 0.5, 0.123])
def test_a_period_is_never_guessed_from_equal_ends(tmp_path, cells, repeats, shift):
    """Its ends may be equal with no repeat, and its first step may be zero with one."""
    steps = np.arange(cells + repeats)
    for n, places in enumerate([steps - steps.mean(), steps - 0.5, steps + 0.5, steps]):
        values = np.exp(np.cos(2 * np.pi * places / cells))
        data = xr.Dataset({"u": ("x", values)}, {"x": 3 * (places + shift) / cells})
        data.to_netcdf(path := tmp_path / f"{n}.nc")
        case = {"flow": {"velocity": [{"file": str(path), "dataset": "u"}]}, "time": {"end": 1}}
        case["initial"] = {"density": 1}
        if abs(values[-1] - values[0]) < 1e-9:
            with pytest.raises(parhalf.InputError, match="endpoint"):
                load_case(case)
            case["flow"]["velocity"][0]["endpoint"] = bool(repeats)
        lengths = load_case(case).domain.lengths
        assert lengths == pytest.approx([3], rel=1e-9)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_unwritten_values_of_every_type(tmp_path, kind, form):
    with netCDF4.Dataset(tmp_path / "rho.nc", "w", format=form) as file:
        file.createDimension("x", 16)
        file.createVariable("rho", kind, "x")[:15] = np.round(
            20 + 10 * np.sin(np.arange(15) * np.pi / 8)
        )
    density = {"file": str(tmp_path / "rho.nc"), "dataset": "rho"}
    if kind in ("i1", "u1"):
        with pytest.raises(parhalf.InputError, match="_FillValue"):
            parhalf.Density(parhalf.Torus(17), density | {"missing": 16})
        with xr.open_dataset(tmp_path / "rho.nc") as data:
            data.rho.attrs["_FillValue"] = data.rho.values[-1]
            data.to_netcdf(tmp_path / "filled.nc")
        density["file"] = str(tmp_path / "filled.nc")
    with pytest.raises(parhalf.InputError, match="masked"):
        parhalf.Density(parhalf.Torus(17), density)
    assert parhalf.Density(parhalf.Torus(17), density | {"missing": 16}).at(
        15 / 16
    ) == pytest.approx(16)


def test_a_byte_may_use_its_whole_range(tmp_path):
    values = np.round(200 + 55 * np.cos(np.arange(16) * np.pi / 8))
    with netCDF4.Dataset(tmp_path / "rho.nc", "w") as file:
        file.createDimension("x", 16)
        file.createVariable("rho", "u1", "x")[:] = values
    density = {"file": tmp_path / "rho.nc", "dataset": "rho"}
    with pytest.raises(parhalf.InputError, match="valid_range"):
        parhalf.Density(parhalf.Torus(17), density)
    with netCDF4.Dataset(tmp_path / "rho.nc", "a") as file:
        file["rho"].valid_range = np.array([0, 255], "u1")
    assert parhalf.Density(parhalf.Torus(17), density).at(0.0) == pytest.approx(255)


def test_matlabs_meshgrid_is_told_by_its_coordinates(tmp_path):
    x, y = np.arange(8) / 8, np.arange(6) / 6
    rho = (2 + np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y[:, None])) ** 2
    for n, save in enumerate((scipy.io.savemat, save_matlab73)):
        save(path := tmp_path / f"{n}.mat", {"rho": rho, "x": x, "y": y})
        density = parhalf.Density(parhalf.Torus([9, 9]), {"file": path, "dataset": "rho"})
        assert density.at(x, y[:, None]) == pytest.approx(rho)


def test_a_box_and_dates_from_the_file(tmp_path):
    data = data_files.field(x=data_files.GRID - np.pi).assign_coords(y=data_files.GRID.round(4))
    data.time.attrs["units"] = "days since 2020-03-01"
    data.u.attrs["units"], data.x.attrs["units"] = "radian/day", "radian"
    data.to_netcdf(tmp_path / "uv.nc")
    case = make_case({"file": tmp_path / "uv.nc", "dataset": ["u", "v"]}, 1, 5, 1)
    case["time"] = {"start": datetime.date(2020, 3, 2), "end": "2020-03-02T14:00:00+02:00"}
    case["domain"], case["output"] = {"modes": 5}, {"every": "6h", "points": 2}
    result = parhalf.run(case, tmp_path / "run")
    assert [*result["x"]] == [-np.pi, 0] and [*result["y"]] == [0, np.pi]
    assert [*result.times] == [1, 1.25, 1.5]
    with xr.open_dataset(result.path) as opened:
        assert opened.time[-1] == np.datetime64("2020-03-02T12:00")
    (tmp_path / "uv.nc").unlink()
    assert parhalf.cli.main(["plot", str(tmp_path / "run")]) == 0
