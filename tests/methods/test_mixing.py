"""Variance, spectra, exponents and dispersion against exact cases, and studies of several runs."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import quad, simpson
from scipy.linalg import expm
from support import PARHALF, launch, long

import parhalf
from parhalf.driver.check import check
from parhalf.errors import Stopped
from parhalf.io.case.load import load_case
from parhalf.report.plot import picture

RING = parhalf.Torus(length=["2*pi", "2*pi"])


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["modes", "elements"])
def test_variance_falls_at_the_rate_of_dissipation(method):
    flow = parhalf.Flow(RING, ["sin(y)", "cos(x)"], diffusivity=[0.2, 0.1])
    keys = {"statistics": ["scalar_variance", "dissipation"], "marginals": [], "accuracy": 1e-6}
    result = flow.solve("2 + sin(x)", 0.2, every=0.05, method=method, **keys)
    variance, dissipation = result["scalar_variance"], result["dissipation"]
    assert (variance[0], dissipation[0]) == pytest.approx((0.5, 0.2), rel=1e-6)
    assert variance[0] - variance[-1] == pytest.approx(
        simpson(dissipation, x=result.times), rel=1e-6
    )


@pytest.mark.mpi
@pytest.mark.parametrize("diffusivity", [0, 0.1])
def test_the_spectrum_and_a_slice_of_waves_that_drift(diffusivity):
    box = parhalf.Torus(length=["4*pi", "2*pi", "2*pi"])
    flow = parhalf.Flow(box, [1, 0, 2], diffusivity=diffusivity)
    keys = {
        "power_spectrum": True,
        "slice": {"y": 1},
        "marginals": [],
        "points": 6,
        "accuracy": 1e-6,
    }
    result = flow.solve("3 + cos(x/2) + sin(y + z)", 1, **keys)
    a, b = np.exp(-diffusivity * np.array([0.25, 2]))
    assert result["power_spectrum"][-1, :5] == pytest.approx(
        [0, a**2 / 2, 0, b**2 / 2, 0], abs=1e-6
    )
    x, z = np.ix_(result["x"], result["z"])
    assert result["slice_xz"][-1] == pytest.approx(
        3 + a * np.cos((x - 1) / 2) + b * np.sin(z - 1), abs=1e-5
    )


def test_the_spectrum_beside_floquet_exponents_comes_from_elements():
    flow = parhalf.Flow(parhalf.Torus(length=["4*pi", "2*pi"]), ["sin(t)", 0], diffusivity=0.5)
    keys = {"power_spectrum": True, "eigenvalues": 2, "marginals": [], "period": "2*pi"}
    result = flow.solve("3 + cos(x/2) + sin(x + y)", 1, **keys)
    exact = [0, math.exp(-0.25) / 2, 0, math.exp(-2) / 2, 0]
    assert result.method == "elements"
    assert result["power_spectrum"][-1, :5] == pytest.approx(exact, abs=3e-4)


def test_the_rates_and_coherent_sets_of_several_runs(tmp_path):
    keys = {"eigenvalues": 2, "coherent_sets": 2, "points": 8}
    for value in (0.5, 1):
        flow = parhalf.Flow(parhalf.Torus(length="2*pi"), 1, diffusivity=value)
        flow.solve(1, 1, folder=tmp_path / str(value), **keys)
    data = "--data", "spectrum", "--data", "singular_value"
    launch([*PARHALF, "export", "0.5", "1", *data, "-o", "a.csv"], cwd=tmp_path)
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table["decay_rate"] == pytest.approx([0, 0.5, 0, 1], abs=1e-3)
    assert table["singular_value"] == pytest.approx(np.exp(-table["decay_rate"]), abs=1e-3)
    assert table["estimate_decay_rate"].max() < 1e-3
    results = [parhalf.open_result(tmp_path / name) for name in ("0.5", "1")]
    assert len(picture(results, "coherent_start", ()).subfigs) == 4
    assert picture(results, "decay_rate", ()).axes[0].get_xlabel() == "flow.diffusivity"


def test_a_start_in_two_halves_has_its_variance_and_its_coarse_entropy():
    flow = parhalf.Flow(parhalf.Box(boundary="wall"), 0, diffusivity=1)
    keys = {"statistics": ["scalar_variance", "coarse_entropy"], "points": 3}
    result = flow.solve("x < 0.5", 0.05, **keys)
    n = np.arange(1, 99, 2)
    left = np.sum(2 / (np.pi * n) ** 2 * np.exp(-0.1 * (np.pi * n) ** 2))
    assert result["scalar_variance"] == pytest.approx([0.25, left], rel=1e-3)
    assert result["coarse_entropy"][0] == pytest.approx(-math.log(2) / 2, abs=1e-3)
    assert "cell_methods" not in result.to_xarray()["density_x"].attrs


@pytest.mark.mpi
@pytest.mark.parametrize("end", [3, -2, *long(300)])
def test_the_exponents_of_a_linear_flow(end):
    matrix = np.array([[0.02, 2], [-0.5, -0.01]])
    plane = parhalf.Box(length=[2, 2], origin=-1, boundary="open")
    flow = parhalf.Flow(plane, ["0.02*x + 2*y", "-0.5*x - 0.01*y"], noise=3 * (end > 0))
    result = flow.solve(None, end, ftle=True, marginals=[], points=3, accuracy=1e-6)
    first = np.linalg.eigvalsh(np.sign(end) * (matrix + matrix.T) / 2).max()
    last = math.log(np.linalg.norm(expm(end * matrix), 2)) / abs(end)
    assert result["ftle"][0] == pytest.approx(first, rel=1e-6)
    assert result["ftle"][1] == pytest.approx(last, rel=1e-6)


@pytest.mark.parametrize("region", [None, {"lon": [0, 360], "lat": [-60, 60]}])
def test_the_exponents_of_a_shear_on_the_sphere(region):
    flow = parhalf.Flow(parhalf.Sphere(radius=2, region=region), ["2*cos(lat)*z", 0])
    result = flow.solve(None, 3, times=[3], ftle=True, marginals=[], points=[4, 7], accuracy=1e-6)
    shear = 3 * np.cos(np.radians(result["lat"])) ** 2
    assert result["ftle"][0] == pytest.approx(np.tile(np.arcsinh(shear / 2) / 3, (4, 1)), abs=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["modes", "elements"])
def test_the_dispersion_of_a_shear(method):
    flow = parhalf.Flow(RING, ["1 + 3*sin(2*y)", 0], diffusivity=[0.2, 0.1])
    result = flow.solve(effective_diffusivity=True, marginals=[], accuracy=1e-6, method=method)
    assert result["effective_drift"] == pytest.approx([1, 0], abs=1e-6)
    assert result["effective_diffusivity"] == pytest.approx(np.diag([0.2 + 9 / 0.8, 0.1]), abs=1e-5)


@pytest.mark.parametrize("walls", ["ends", "sets"])
def test_taylors_dispersion_between_walls(walls):
    box = parhalf.Box(
        length=[1, 2 if walls == "ends" else 3], origin=[0, -1], boundary=["periodic", "wall"]
    )
    sets = {"wall": {"where": "y > 1", "boundary": "wall"}} if walls == "sets" else None
    flow = parhalf.Flow(box, ["1.5*(1 - y^2)", 0], diffusivity=0.05, sets=sets)
    result = flow.solve(effective_diffusivity=True, marginals=[], accuracy=1e-6)
    assert result["effective_drift"] == pytest.approx([1, 0], abs=1e-6)
    assert result["effective_diffusivity"] == pytest.approx(
        np.diag([0.05 + 2 / 105 / 0.05, 0]), abs=4e-7
    )


@pytest.mark.parametrize(
    ("method", "tilt", "heat"),
    [("modes", 0.8, 0.3), ("elements", 0.8, 0.3), ("elements", 0.2, 0.05)],
)
def test_a_tilted_washboard(method, tilt, heat):
    """By the formulas of Reimann and others (2001)."""
    x = np.arange(200) * np.pi / 100

    def waiting(x, sign):
        def boltzmann(y):
            return np.exp((sign * (np.cos(x - sign * y) - np.cos(x)) - tilt * y) / heat)

        return quad(boltzmann, 0, 2 * np.pi, epsabs=0, epsrel=1e-11)[0] / heat

    ahead, behind = (np.array([waiting(one, sign) for one in x]) for sign in (1, -1))
    flow = parhalf.Flow(parhalf.Torus(length="2*pi"), f"{tilt} - sin(x)", diffusivity=heat)
    result = flow.solve(effective_diffusivity=True, marginals=[], accuracy=1e-6, method=method)
    drift = -math.expm1(-2 * np.pi * tilt / heat) / ahead.mean()
    assert result["effective_drift"] == pytest.approx([drift], rel=1e-6, abs=0)
    exact = heat * np.mean(ahead**2 * behind) / ahead.mean() ** 3
    assert result["effective_diffusivity"].item() == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"slice": {"y": 9}, "ftle": True}, "lies outside the box"),
        ({"slice": {"x": 0, "y": 0}}, "must leave one free"),
        ({"power_spectrum": True}, "needs a periodic box"),
        ({"effective_diffusivity": True}, 'needs a box with a "periodic" axis'),
        ({"ftle": True, "velocity": ["sign(y - 0.5)*x*(1 - x)", 0]}, "needs a continuous flow"),
    ],
)
def test_refusals(keys, words):
    flow = parhalf.Flow(parhalf.Box(length=[1, 1], boundary="wall"), [0, 0], diffusivity=1)
    with pytest.raises(parhalf.InputError, match=words):
        flow.solve(1, 1, **keys)


def test_a_study_is_one_table_with_a_label_for_each_run(tmp_path):
    case = {"domain": {"length": "2*pi"}, "flow": {"velocity": ["-1"], "diffusivity": 1}}
    case |= {"initial": {"density": "2 + sin(x)"}, "time": {"end": 1}}
    case |= {"output": {"points": 8, "statistics": ["scalar_variance"]}}
    changes = [{}, {"flow.diffusivity": 0.5, "time.end": 2, "initial.density": "-sin(x) + 2"}]
    folders = [
        parhalf.run(case, tmp_path / f"{n}/run", settings=c).folder for n, c in enumerate(changes)
    ]
    study = parhalf.open_results(folders)
    assert study["flow.diffusivity"].values.tolist() == [1, 0.5]
    exact = np.array([[1, math.exp(-2), np.nan], [1, np.nan, math.exp(-2)]]) / 2
    assert study["scalar_variance"].values == pytest.approx(exact, rel=1e-3, nan_ok=True)
    launch([*PARHALF, "export", *folders, "-o", "a.csv", "--data", "scalar_variance"], cwd=tmp_path)
    rows = (tmp_path / "a.csv").read_text().splitlines()
    assert len(rows) == 5 and "flow.diffusivity" in rows[0] and ",'-sin(x) + 2" in rows[-1]
    launch([*PARHALF, "plot", *folders, "-o", "a.svg"], cwd=tmp_path)
    drawn = (tmp_path / "a.svg").read_text()
    assert "flow.diffusivity = 0.5" in drawn and "t = 1," in drawn and "no frame" not in drawn
    other = {"output": {"marginals": [], "averages": {"f": "x"}}}
    with pytest.raises(parhalf.InputError, match="share no dataset"):
        parhalf.open_results([folders[0], parhalf.run(case | other, tmp_path / "other").folder])


def test_check_foresees_the_modes_of_a_stirred_scalar(tmp_path):
    def foreseen(settings):
        report = check(load_case("abc-mixing", settings.items()), 2)
        modes = re.search(r"about (\d+) x (\d+) x (\d+) in the end", report).groups()
        return np.array(modes, int), float(re.search(r"memory: +about (\S+)", report)[1])

    settings = {"flow.diffusivity": 0.02, "output.points": 8}
    modes, memory = foreseen(settings)
    found = parhalf.run("abc-mixing", tmp_path, settings=settings)["modes"][-1]
    assert modes == pytest.approx(found, rel=0.4)
    # Batchelor's scale goes as the root of the diffusivity.
    finer, more = foreseen(settings | {"flow.diffusivity": 2e-4})
    assert finer / modes == pytest.approx([7] * 3, rel=0.4)
    assert more > 10 * memory


@pytest.mark.long
def test_a_search_goes_on_through_grids_that_gain_nothing():
    velocity = ["sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", "0.3*sin(2*x)"]
    flow = parhalf.Flow(parhalf.Box(length=[2 * math.pi] * 3), velocity, diffusivity=0.005)
    loose, tight = (flow.solve(eigenvalues=3, marginals=[], accuracy=a) for a in (1e-3, 1e-4))
    assert loose["decay_rate"] == pytest.approx(tight["decay_rate"], rel=1e-3)


@pytest.mark.mpi
def test_a_dispersion_that_is_stopped_after_each_grid_ends_the_same(folder):
    case = {
        "domain": {"length": "2*pi"},
        "flow": {"velocity": ["sin(z) + cos(y)", "sin(x)", "cos(x)"], "diffusivity": 0.05},
        "time": {"end": math.inf},
        "output": {"marginals": [], "effective_diffusivity": True},
        "solver": {"accuracy": 1e-5},
    }
    whole, stops = parhalf.run(case, folder / "whole"), 0
    while True:
        try:
            resumed = parhalf.run(case, folder / "resumed", wall_time="0s")
            break
        except Stopped:
            stops += 1
    assert stops > 1
    for name in ("effective_diffusivity", "estimate_effective_diffusivity"):
        assert resumed[name] == pytest.approx(whole[name], rel=1e-9, abs=1e-13)
