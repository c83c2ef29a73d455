"""Snapshots that are read ahead of their use."""

import h5py
import numpy as np
import pytest
import xarray as xr
from support import make_case

import parhalf
from parhalf.io.case.load import load_case


def test_any_order_of_snapshots_and_blocks_gives_the_files_values(tmp_path):
    random = np.random.default_rng(0)
    values = random.normal(size=(20, 6, 8))
    for n, part in enumerate(np.split(values, [7, 8])):
        np.save(tmp_path / f"u{n}.npy", part)
    u = {"file": str(tmp_path / "u?.npy"), "times": np.linspace(0, 1, 20), "scale": 3}
    case = make_case([u | {"endpoint": False}, 0], 1, 5, 1.0)
    grid, snapshot, block = load_case(case).problem.velocity[0].source.grid, 0, (slice(None),) * 2
    for stride in np.repeat(random.choice([-1, -1, 0, 1, 1, 5], 60), 5):
        snapshot = (snapshot + int(stride)) % 20
        if random.random() < 0.1:
            block = (slice(int(random.integers(3)), 6), slice(0, int(random.integers(4, 9))))
        found = grid.read(snapshot, block)
        assert np.array_equal(found, 3 * values[snapshot][block])
        found[...] = np.nan  # It is the caller's own.


def test_damage_past_the_end_of_a_run_is_not_its_concern(tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        u = file.create_dataset("u", data=np.ones((9, 8, 8)), chunks=(1, 8, 8), fletcher32=True)
        u.id.write_direct_chunk((5, 0, 0), bytes(range(256)) * 2 + b"oops")
    u = {"file": str(tmp_path / "u.h5"), "dataset": "u", "times": [*range(9)], "endpoint": False}
    result = parhalf.run(make_case([u, 0], "(2 + cos(x))^2", 9, 3.0), tmp_path / "early")
    exact = (2 + np.cos(np.arange(16) * np.pi / 8 - 3)) ** 2
    assert result["density_xy"][-1, :, 0] == pytest.approx(exact, abs=1e-12)
    with pytest.raises(parhalf.InputError, match="cannot read"):
        parhalf.run(make_case([u, 0], 1, 9, 6.0), tmp_path / "late")


@pytest.mark.mpi
def test_a_callable_beside_snapshots_fails_on_all_ranks_together():
    """It is NaN on one rank's nodes alone, in a velocity that goes by the nodal form."""

    def u(x, y, t):
        return np.where((np.abs(y - 2 * np.pi / 105) < 1e-9) & (t > 0.06), np.nan, np.sin(y))

    torus, noise = parhalf.Torus([105, 105], 2 * np.pi), np.random.default_rng(0).normal
    x = np.arange(48) * np.pi / 24
    v = xr.DataArray(1e-2 * noise(size=(3, 48, 48)), {"time": [0, 0.05, 0.1], "x": x, "y": x})
    with pytest.raises(parhalf.InputError, match="NaN"):
        parhalf.Flow(torus, [u, v]).advect(parhalf.Density(torus, "2 + cos(x)"), 0.1)
