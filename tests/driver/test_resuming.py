import hashlib
import shutil

import h5py
import numpy as np
import pytest
from support import ROOT, circle_density, make_case

import parhalf
from parhalf.io.checksum import checksum
from parhalf.io.results.checkpoint import checkpoint_paths

X = np.arange(16) * 2 * np.pi / 16


def case(method="half-density", velocity="sin(y + t)", end=1.0, **tables):
    tables = {
        "output": {"every": 0.3},
        "solver": {"method": method, "time_tolerance": 1e-7},
    } | tables
    return make_case([velocity, "cos(x) + 0.3*sin(y)"], "exp(cos(x))", [11, 13], end, **tables)


def contents(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in folder.iterdir()}


def assert_same(result, expected, tolerance=1e-12):
    assert result.status == "complete" and np.array_equal(result.times, expected.times)
    for name in set(expected.names) - {"error_bound"}:
        assert result[name] == pytest.approx(expected[name], abs=tolerance), name


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["half-density", "galerkin", "particles"])
def test_every_method_goes_on_after_each_stop(folder, method):
    """With a function, the stops fall inside its journeys back and forth too."""
    functions = {} if method == "particles" else {"f": "sin(x)"}
    one, stops = case(method, "sin(y)", 0.5, functions=functions), 0
    one["solver"]["particles"] = 600
    while True:
        try:
            result = parhalf.run(one, folder / "broken", wall_time="0s", overwrite=True)
            break
        except parhalf.Stopped:
            assert parhalf.open_result(folder / "broken").status == "stopped"
            stops += 1
    assert stops >= 1 + 3 * (method == "half-density")
    assert_same(result, parhalf.run(one, folder / "whole"))


def test_a_complete_run_is_left_alone(tmp_path):
    parhalf.run(case(), tmp_path)
    before = contents(tmp_path)
    same = {"title": "Another", "output.checkpoint_every": "1s", "initial.density": "exp( cos(x) )"}
    assert parhalf.run(case(), tmp_path, settings=same).status == "complete"
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "settings",
    [
        {"domain.modes": 9, "initial.density": 1},
        {"time.end": 0.5},
        {"time.end": -2},
        {"output.every": 0.1},
        {"solver.method": "galerkin"},
        {"output.averages.a": "x"},
    ],
)
def test_another_case_is_refused_by_its_keys(tmp_path, settings):
    parhalf.run(case(), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(
        parhalf.InputError, match=f"differs in {', '.join(settings)}\\. .*--overwrite"
    ):
        parhalf.run(case(), tmp_path, settings=settings)
    assert contents(tmp_path) == before


def test_overwriting_replaces_only_the_run_and_only_for_a_good_case(tmp_path):
    parhalf.run(case(), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(parhalf.InputError):
        parhalf.run(case(velocity="x"), tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    assert parhalf.run("circle", tmp_path, overwrite=True).names[0] == "density_x"
    assert (tmp_path / "notes.txt").read_text() == "mine" and len(checkpoint_paths(tmp_path)) == 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", ["half-density", "galerkin", "particles"])
def test_a_later_end_extends_a_run(tmp_path, method, sign):
    first = parhalf.run(case(method, end=sign * 0.5), tmp_path / "run")["density_xy"]
    result = parhalf.run(case(method, end=sign * 1.0), tmp_path / "run")
    assert np.array_equal(result["density_xy"][:3], first)
    times = [sign * time for time in (0, 0.3, 0.5, 0.6, 0.9, 1)]
    whole = parhalf.run(case(method, end=sign * 1.0, output={"times": times}), tmp_path / "whole")
    assert_same(result, whole, 1e-6)
    before = contents(tmp_path / "run")
    parhalf.run(case(method, end=sign * 1.0), tmp_path / "run")
    assert contents(tmp_path / "run") == before


def test_a_run_starts_from_another_at_another_resolution(tmp_path):
    def circle(name, modes, end, **tables):
        return parhalf.run(make_case(["-sin(2*x)"], 1, modes, end, **tables), tmp_path / name)

    first, origin = circle("first", 65, 0.3), {"run": str(tmp_path / "first")}
    finer, coarser = (
        circle("finer", 257, 0.8, initial=origin),
        circle("coarser", 9, 0.4, initial=origin),
    )
    assert finer.times.tolist() == [0.3, 0.8]
    assert finer["error_bound"][0] == pytest.approx(first["error_bound"][-1])
    assert finer["density_x"][-1] == pytest.approx(circle_density(X, 0.8), abs=1e-6)
    assert coarser["error_bound"][0] > 1e-2
    shutil.rmtree(tmp_path / "first")
    assert circle("finer", 257, 0.9, initial=origin).times.tolist() == [0.3, 0.8, 0.9]


def flip_a_coefficient(path):
    with h5py.File(path, "r+") as file:
        file["coefficients"][0, 3, 2] *= -1


def flip_a_digit(path):
    path.write_bytes(path.read_bytes().replace(b'"time": 0.', b'"time": 1.'))


DAMAGE = [
    flip_a_coefficient,
    flip_a_digit,
    lambda p: p.write_bytes(p.read_bytes()[:3000]),
    lambda p: p.write_bytes(b""),
]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_falls_back(tmp_path, caplog, damage, count):
    caplog.set_level("INFO", "parhalf")
    for _ in range(2):
        with pytest.raises(parhalf.Stopped):
            parhalf.run(case(velocity="sin(y)"), tmp_path / "run", wall_time="0s")
    for path in checkpoint_paths(tmp_path / "run")[:count]:
        damage(path)
    result = parhalf.run(case(velocity="sin(y)"), tmp_path / "run")
    assert caplog.text.count("is damaged") == count
    assert caplog.text.rpartition("Resuming from t = ")[2].startswith(
        "0.3," if count == 1 else "0,"
    )
    assert_same(result, parhalf.run(case(velocity="sin(y)"), tmp_path / "whole"))


def test_the_checksum_is_as_documented_however_it_is_cut():
    array = np.random.default_rng(0).normal(size=(2, 5, 8)).view(complex)
    words = array.view(np.uint64).ravel().tolist()
    expected = sum((w ^ w >> 32) * (2 * n + 1) for n, w in enumerate(words)) % 2**64
    parts = (
        checksum(array[..., :3], (0, 0, 0), array.shape),
        checksum(array[..., 3:], (0, 0, 3), array.shape),
    )
    assert sum(parts) % 2**64 == expected


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["half-density", "galerkin", "particles"])
def test_files_of_format_1_open_and_resume(comm, folder, method):
    """Stopped runs of a wave at constant speed, as the first release stored them."""
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/data/format-1" / method, folder / "run")
    comm.barrier()
    stored = parhalf.open_result(folder / "run")
    assert stored.status == "stopped" and stored.attributes["format_version"] == 1
    assert stored.finished >= 1 and np.isnan(stored["mass"][-1])
    import logging

    notices = []
    logging.getLogger("parhalf").addFilter(
        note := lambda record: notices.append(record.msg) or True
    )
    result = parhalf.run(folder / "run/case.toml", folder / "run")
    logging.getLogger("parhalf").removeFilter(note)
    assert not any("damaged" in notice for notice in notices)
    assert len(checkpoint_paths(folder / "run")) == 2  # It kept the one that it began from.
    moment = 8 * np.pi**2 * np.cos(result.times)
    assert result["average_c"] == pytest.approx(moment, abs=15 if method == "particles" else 1e-11)


@pytest.mark.parametrize("kind", ["steered", "characteristics"])
def test_format_3_resumes_with_its_method_and_its_cells(tmp_path, kind, caplog):
    stopped = shutil.copytree(ROOT / "tests/data/format-3" / kind, tmp_path / kind)
    with caplog.at_level("INFO", "parhalf"):
        resumed = parhalf.run(stopped / "case.toml", stopped)
    assert "Resuming from t = 0" in caplog.text
    assert resumed.attributes["method"] == kind.replace("steered", "half-density")
    edges, squeeze = (np.arange(17) - 0.5) * np.pi / 8, np.exp(2 * resumed.times[:, None])
    exact = np.diff(np.unwrap(np.arctan2(squeeze * np.sin(edges), np.cos(edges)))) * 8 / np.pi
    assert resumed["density_x"] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(("kind", "error"), [("elements", 1e-6), ("particles", 0.1)])
def test_format_4_resumes_with_what_was_absorbed(tmp_path, kind, error, caplog):
    stopped = shutil.copytree(ROOT / "tests/data/format-4" / kind, tmp_path / kind)
    with caplog.at_level("INFO", "parhalf"):
        resumed = parhalf.run(stopped / "case.toml", stopped)
    assert "Resuming from t = 0." in caplog.text
    exact = -np.expm1(-(np.pi**2) * resumed.times) / np.pi
    assert resumed["absorbed"][:, 0] == pytest.approx(np.c_[exact, exact], abs=error / 2)


@pytest.mark.parametrize(
    ("kind", "name", "exact", "error"),
    [
        ("sets", "absorbed_target", -np.expm1(-(np.pi**2) / 4) * 2 / np.pi, 1e-5),
        ("particles", "mass", 2 / np.pi + 2, 0.1),
        ("modes", "decay_rate", 0.5, 1e-5),
    ],
)
def test_format_6_resumes(tmp_path, kind, name, exact, error, caplog):
    stopped = shutil.copytree(ROOT / "tests/data/format-6" / kind, tmp_path / kind)
    with caplog.at_level("INFO", "parhalf"):
        resumed = parhalf.run(stopped / "case.toml", stopped)
    assert "Resuming from t = " in caplog.text
    assert resumed[name][-1] == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("kind", ["nodes", "sphere", "diffusion"])
def test_format_2_resumes_on_every_kind_of_space(tmp_path, kind, caplog):
    stopped = shutil.copytree(ROOT / "tests/data/format-2" / kind, tmp_path / kind)
    with caplog.at_level("INFO", "parhalf"):
        resumed = parhalf.run(stopped / "case.toml", stopped)
    assert "Resuming from t = 0." in caplog.text
    fresh = parhalf.run(stopped / "case.toml", tmp_path / "fresh")
    for name in ("density_lon_lat" if kind == "sphere" else "density_xy", "mass"):
        assert resumed[name] == pytest.approx(fresh[name], abs=1e-6)
