import sys
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image
from support import ROOT, circle_density, grid, launch, make_case

import parhalf
from parhalf.cli import main
from parhalf.io.results import reader

TITLE, NAME = "Cost in $ <b> a/b & $\\frac", "a/b $<x>$"
POINTS = (4, 5, 6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A wave at constant speed, so that every stored value is known."""
    output = {
        "marginals": ["zx", "xyz", "y"],
        "points": POINTS,
        "every": 0.5,
        "averages": {NAME: "cos(x)"},
    }
    tables = {"title": TITLE, "output": output, "functions": {NAME: "sin(y)"}}
    case = make_case([1, 0, 0], "(3 + cos(x) + sin(y + 2*z)/2)^2", 9, 1, **tables)
    return parhalf.run(case, tmp_path_factory.mktemp("run"))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(reader, "_PIECE", 50)


def exact(time):
    x, y, z = grid(POINTS, [2 * np.pi] * 3)
    return (3 + np.cos(x - time) + np.sin(y + 2 * z) / 2) ** 2


@pytest.mark.parametrize("options", [{}, {"engine": "netcdf4"}])
def test_xarray_opens_the_file_as_it_is(run, options):
    with xarray.open_dataset(run.path, **options) as data:
        assert data.density_xyz.sel(time=0.5).values == pytest.approx(exact(0.5))
        assert data.density_xz.dims == ("time", "x", "z") and data.modes.dims == ("time", "axis")
        assert data.y.values == pytest.approx(np.arange(5) * 2 * np.pi / 5)
        assert data.average_a_b___x__.long_name == NAME
        assert (data.status, data.format_version, data.ranks, data.title) == (
            "complete",
            6,
            1,
            TITLE,
        )
        assert data.parhalf_version == parhalf.__version__ and "[domain]" in data.case


def test_info(run, capsys):
    assert main(["info", str(run.path.parent)]) == 0
    text = capsys.readouterr().out
    assert "status: complete" in text and TITLE in text and "error_bound" in text
    assert text.count("9x9x9") == 3


def test_csv(run, tmp_path):
    assert (
        main(
            ["export", str(run.path.parent), "-o", str(tmp_path / "a.csv"), "--data", "density_xyz"]
        )
        == 0
    )
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", "x", "y", "z", "density_xyz") and len(table) == 360
    expected = (
        3 + np.cos(table["x"] - table["time"]) + np.sin(table["y"] + 2 * table["z"]) / 2
    ) ** 2
    assert table["density_xyz"] == pytest.approx(expected)


def test_npz(run, tmp_path):
    assert main(["export", str(run.path.parent), "-o", str(tmp_path / "a.npz")]) == 0
    stored = np.load(tmp_path / "a.npz")
    assert all(np.array_equal(stored[name], run[name]) for name in (*run.names, "time", "z"))
    assert stored["title"] == TITLE


def test_xdmf(run, tmp_path):
    assert main(["export", str(run.path.parent), "-o", str(tmp_path / "a: b.xdmf")]) == 0
    root = ElementTree.parse(tmp_path / "a: b.xdmf").getroot()
    assert root.find(".//Information").get("Value") == TITLE
    frame = root.findall(".//Grid[@Name='xyz']/Grid")[1]
    file, dataset = frame.find("Attribute[@Name='density_xyz']/DataItem").text.split(":")
    assert (
        frame.find("Time").get("Value") == "0.5"
        and frame.find("Topology").get("Dimensions") == "6 5 4"
    )
    with h5py.File(tmp_path / file) as heavy:
        assert heavy[dataset][()] == pytest.approx(exact(0.5).T)


@pytest.mark.parametrize("data", ["density_xz", "density_y", "density_xyz", "function_a_b___x__"])
def test_pictures_keep_the_title_as_text(run, tmp_path, data):
    assert main(["plot", str(run.path.parent), "-o", str(tmp_path / "a.svg"), "--data", data]) == 0
    texts = [
        "".join(e.itertext()) for e in ElementTree.parse(tmp_path / "a.svg").findall(".//{*}text")
    ]
    assert any(TITLE in text for text in texts) and {"x", "y"} & set(texts)
    assert any("error bound" in text for text in texts) == data.startswith(("density", "function"))


def test_negative_density_stands_out(tmp_path):
    counts = []
    for method in ("half-density", "galerkin"):
        parhalf.run("abc", tmp_path / method, settings={"domain.modes": 9, "solver.method": method})
        assert main(["plot", str(tmp_path / method), "--times", "1"]) == 0
        pixels = np.array(Image.open(tmp_path / method / "plot.png").convert("RGB"))
        counts.append(np.all(pixels == [0, 229, 255], axis=2).sum())
    assert counts[0] == 0 and counts[1] > 1000


def test_an_animation_has_every_frame(run, tmp_path):
    for name in ("a.gif", "a.pdf"):
        assert main(["plot", *[str(run.path.parent)] * 2, "-o", str(tmp_path / name)]) == 0
    assert Image.open(tmp_path / "a.gif").n_frames == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.gif", "a.pdf"]


@pytest.mark.parametrize(
    "words", ["plot -o a.jpg", "plot --data densty", "plot --times 7", "export -o a.txt"]
)
def test_bad_requests(run, words, capsys):
    assert main([*words.split()[:1], str(run.path.parent), *words.split()[1:]]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_a_file_from_a_later_release_is_refused(run, tmp_path):
    (tmp_path / "result.h5").write_bytes(run.path.read_bytes())
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(parhalf.InputError, match="Upgrade"):
        parhalf.open_result(tmp_path)


def test_the_scripts_that_users_copy(tmp_path):
    runs = [
        parhalf.run(
            "circle", tmp_path / str(n), settings={"domain.modes": n, "output.points": 4096}
        )
        for n in (33, 65)
    ]
    folders, texts = [run.path.parent for run in runs], {}
    for script in ("compare", "convergence", "invariants"):
        command = [
            sys.executable,
            ROOT / f"postprocess/{script}.py",
            *folders,
            "-o",
            tmp_path / f"{script}.png",
        ]
        texts[script] = launch(command).stdout
        assert Image.open(tmp_path / f"{script}.png").width > 400
    assert "| 1.5 | 33 | 1.1e+00 | 3.8e-01 |" in texts["convergence"]
    gap = (
        np.abs(runs[0]["density_x"] - runs[1]["density_x"])[-1].max()
        / runs[1]["density_x"][-1].max()
    )
    assert f"{gap:.1e} |" in texts["compare"]


def test_convergence_against_a_reference_table(tmp_path):
    settings = {"domain.modes": 33, "output.points": 64}
    result = parhalf.run("circle", tmp_path / "run", settings=settings)
    x, table = result["x"][::4], tmp_path / "exact.csv"
    exact = circle_density(x, 1.5)
    command = [sys.executable, ROOT / "postprocess/convergence.py", "run", "--reference", table]
    np.savetxt(table, np.c_[0 * x + 1.5, x, exact], delimiter=",", header="time,x,density")
    gap = np.abs(result["density_x"][-1, ::4] - exact).max() / exact.max()
    assert f"| {gap:.1e} |\n\n" in launch(command, cwd=tmp_path).stdout
    np.savetxt(table, np.c_[0 * x + 1.5, x + 0.01, exact], delimiter=",", header="time,x,density")
    assert "not on the runs' grid" in launch(command, cwd=tmp_path, status=2).stderr


def test_a_long_box_is_drawn_long_and_under_its_own_name(tmp_path):
    (tmp_path / "channel.toml").write_text(
        "[domain]\nmodes = 9\nlength = [8, 1]\n[flow]\nvelocity = [1, 0]\n"
        "[initial]\ndensity = 1\n[time]\nend = 1\n"
    )
    parhalf.run(tmp_path / "channel.toml", tmp_path)
    path = tmp_path / "plot.svg"
    assert main(["plot", str(tmp_path), "-o", str(path)]) == 0
    image = next(ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}image"))
    assert float(image.get("width")) / float(image.get("height")) == pytest.approx(8, rel=0.05)
    assert "channel (half-density" in path.read_text()


def test_a_logarithmic_axis_has_plain_labels(tmp_path):
    result = parhalf.run("circle", tmp_path, settings={"output.statistics": "mix_norm"})
    figure = result.plot("error_bound")
    figure.draw_without_rendering()
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels(which="both")]
    assert figure.axes[0].get_yscale() == "log" and any(labels) and "$" not in "".join(labels)
    figure = result.plot("mix_norm")
    figure.draw_without_rendering()
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels(which="both")]
    shown = [label for label in labels if label]
    assert len(set(shown)) == len(shown) > 1
