"""Gridded copies of formulas, in each format and storage order."""

import h5py
import netCDF4
import numpy as np
import pytest
from support import grid, make_case

import parhalf
from parhalf.io.data.grid import GridFile

LENGTHS = [2 * np.pi] * 2
VELOCITY, DENSITY = ["sin(y + 1) + 0.3*cos(x)", "0.5*sin(x - y)"], "(2 + cos(x + 0.3)*sin(y + 2))^2"


def sample(points=(12, 9), origin=(0, 0), endpoint=False):
    x, y = np.ix_(
        *(o + np.arange(n + endpoint) * 2 * np.pi / n for n, o in zip(points, origin, strict=True))
    )
    u = np.array([np.sin(y + 1) + 0.3 * np.cos(x), 0.5 * np.sin(x - y)])
    return u, (2 + np.cos(x + 0.3) * np.sin(y + 2)) ** 2, x.ravel(), y.ravel()


def answer(folder, velocity, density, **tables):
    case = make_case(velocity, density, [17, 15], 0.5, **tables)
    return parhalf.run(case, folder / "run", overwrite=True)["density_xy"]


def store(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return {name: {"file": str(path), "dataset": name} for name in arrays}


def netcdf(path, kind="f8", fill=None, x_scale=1.0, packed=False):
    u, rho, x, y = sample()
    with netCDF4.Dataset(path, "w") as file:
        for name, values in (("x", x * x_scale), ("y", y)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        for name, values in {"u": u[0], "v": u[1], "rho": rho}.items():
            variable = file.createVariable(name, kind, ("y", "x"), fill_value=fill)
            if packed:
                variable.scale_factor, variable.add_offset = (
                    np.ptp(values) / 6e4,
                    np.ptp(values) / 2 + values.min(),
                )
            variable[:] = np.ma.masked_where(
                (values == values.max()) & (fill is not None), values
            ).T
    u, v, rho = ({"file": str(path), "dataset": n, "axes": "yx"} for n in ("u", "v", "rho"))
    return [u, v], rho


def as_hdf5(folder, options=None, kind=float, **layout):
    u, rho, *_ = sample(**layout)
    fields = store(folder / "a.h5", u=u.astype(kind), rho=rho.astype(kind))
    return [fields[name] | (options or {}) for name in ("u", "rho")]


def as_npy(folder):
    u, rho, *_ = sample((7, 16))
    np.save(folder / "u.npy", np.asfortranarray(u.transpose(0, 2, 1)))
    np.save(folder / "rho.npy", rho.astype(">f8"))
    return {"file": str(folder / "u.npy"), "axes": "yx"}, {"file": str(folder / "rho.npy")}


FORMS = {
    "hdf5": (as_hdf5, 1e-12),
    "finer than the modes": (lambda f: as_hdf5(f, points=(50, 67)), 1e-12),
    "endpoint": (lambda f: as_hdf5(f, {"endpoint": True}, endpoint=True), 1e-12),
    "origin": (lambda f: as_hdf5(f, {"origin": ["-pi", 0.2]}, origin=(-np.pi, 0.2)), 1e-12),
    "float32": (lambda f: as_hdf5(f, kind="f4"), 1e-5),
    "npy": (as_npy, 1e-12),
    "netcdf": (lambda f: netcdf(f / "a.nc"), 1e-12),
    "netcdf, packed": (lambda f: netcdf(f / "a.nc", "i2", packed=True), 2e-3),
}


@pytest.mark.mpi
@pytest.mark.parametrize("form", FORMS)
def test_a_gridded_copy_gives_the_answer_of_its_formula(comm, folder, form):
    write, tolerance = FORMS[form]
    fields = comm.bcast(write(folder) if comm.rank == 0 else None)
    assert answer(folder, *fields) == pytest.approx(
        answer(folder, VELOCITY, DENSITY), abs=tolerance
    )


@pytest.mark.mpi
@pytest.mark.parametrize("axes", ["xyz", "zyx", "yzx"])
def test_storage_orders_in_three_dimensions(comm, folder, axes, monkeypatch):
    x, y, z = grid((8, 6, 10), [2 * np.pi] * 3)
    u = np.array([np.sin(z + 1), np.cos(x + 2) + np.sin(y + 1), np.sin(x + y - z)])
    u = u.transpose(0, *(1 + "xyz".index(axis) for axis in axes))
    source = comm.bcast(store(folder / "a.h5", u=u)["u"] if comm.rank == 0 else None)
    sizes, read = [], GridFile.read
    monkeypatch.setattr(GridFile, "read", lambda *a: sizes.append(read(*a).size) or read(*a))
    monkeypatch.setattr(
        "parhalf.methods.spectral.measured._MOST_SAMPLES", 0
    )  # As for a large file.
    results = []
    for velocity in (
        source | {"axes": axes},
        ["sin(z + 1)", "cos(x + 2) + sin(y + 1)", "sin(x + y - z)"],
    ):
        case = make_case(velocity, "2 + cos(x)", 9, 0.5, output={"marginals": ["xyz"]})
        results.append(parhalf.run(case, folder / "run", overwrite=True)["density_xyz"])
    assert results[0] == pytest.approx(results[1], abs=1e-12)
    # Each reads its part, for a checksum and to run. For a single rank the two are the same.
    assert comm.allreduce(sum(sizes)) == min(comm.size, 2) * u.size


@pytest.mark.parametrize("span", [{"start": 0.0, "end": 0.5}, {"start": 0.5, "end": 0.1}])
def test_snapshots_are_linear_in_time(tmp_path, span):
    u = sample()[0]
    fields = store(tmp_path / "a.h5", u=[u, 2 * u, -u], time=[0, 0.2, 0.5])
    factor = "where(t < 0.2, 1 + 5*t, 4 - 10*t)"
    expected = answer(
        tmp_path, [f"{factor}*({v})" for v in VELOCITY], DENSITY, time=span | {"breaks": [0.2]}
    )
    gridded = answer(tmp_path, fields["u"] | {"times": "time"}, DENSITY, time=span)
    assert gridded == pytest.approx(expected, abs=1e-8)


def test_round_off_in_float32_does_not_cost_positivity(tmp_path, caplog):
    rho = np.maximum(sample()[1] - 2, -1e-7).astype("f4")
    assert answer(tmp_path, VELOCITY, store(tmp_path / "a.h5", rho=rho)["rho"]).min() >= 0
    assert "set to zero" in caplog.text


def test_files_are_compared_by_checksum(tmp_path):
    case = make_case(*as_hdf5(tmp_path), 9, 0.1)
    parhalf.run(case, tmp_path / "run")
    (tmp_path / "a.h5").rename(tmp_path / "b.h5")
    moved = {"flow.velocity.file": tmp_path / "b.h5", "initial.density.file": tmp_path / "b.h5"}
    assert parhalf.run(case, tmp_path / "run", settings=moved).status == "complete"
    as_hdf5(tmp_path, points=(8, 8))
    with pytest.raises(parhalf.InputError, match=r"flow.velocity \(its file\)"):
        parhalf.run(case, tmp_path / "run")


def with_nan(folder):
    u = sample()[0]
    u[1, 7, 5] = np.nan
    return store(folder / "a.h5", u=u)["u"], DENSITY


def too_early(folder):
    fields = store(folder / "a.h5", u=[sample()[0]] * 2, time=[0, 0.4])
    return fields["u"] | {"times": "time"}, DENSITY


FAULTS = {
    "flow.velocity.*NaN or masked": with_nan,
    r"flow.velocity\[0\].*NaN or masked": lambda f: netcdf(f / "a.nc", fill=-999.0),
    "flow.velocity: no file": lambda f: ({"file": str(f / "none.h5"), "dataset": "u"}, DENSITY),
    "initial.density: no file": lambda f: (VELOCITY, {"file": str(f / "none.npy")}),
    "no dataset 'rh'. Did you mean 'rho'": lambda f: as_hdf5(f, {"dataset": "rh"}),
    "equals the first.*endpoint = true": lambda f: as_hdf5(f, endpoint=True),
    "endpoint = true, but": lambda f: as_hdf5(f, {"endpoint": True}),
    "do not cover the run": too_early,
    "coordinates in x": lambda f: netcdf(f / "a.nc", x_scale=2.0),
    "axis y where the case expects x": lambda f: (VELOCITY, netcdf(f / "a.nc")[1] | {"axes": "xy"}),
    "initial.density: shape": lambda f: (VELOCITY, as_hdf5(f)[0]),
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", FAULTS)
def test_refusals(comm, folder, message):
    fields = comm.bcast(FAULTS[message](folder) if comm.rank == 0 else None)
    with pytest.raises(parhalf.InputError, match=message):
        answer(folder, *fields)
    assert not (folder / "run").exists()
