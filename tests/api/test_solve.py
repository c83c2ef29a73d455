"""`Flow.solve`, and its agreement with a case."""

import math
import pickle

import noisy_oracles
import numpy as np
import oracles
import pytest
import tomli_w
import xarray
from support import TRIALS, circle_density

import parhalf
from parhalf import AccuracyError, Box, Density, Flow, InputError, Torus
from parhalf.cli import main

LINE = Box(length=2, origin=-1, boundary="absorbing")
CIRCLE = Torus(length="2*pi")


def solved_in_python(case):
    domain = Box(**case["domain"], **{k: case[k] for k in {"parameters", "definitions"} & {*case}})
    initial = case["initial"]
    start = Density(domain, initial.get("density"), point=initial.get("point"))
    keys = case["time"] | case["solver"] | case["output"]
    return Flow(domain, **case["flow"]).solve(start, **keys)


@pytest.mark.parametrize("seed", range(TRIALS // 6))
@pytest.mark.parametrize("kind", [oracles, noisy_oracles], ids=["without noise", "with noise"])
def test_three_ways_in_give_the_same_numbers(tmp_path, kind, seed):
    case = kind.drawn(3 * seed + 5).case
    case["domain"].setdefault("axes", [*"xyz"[: len(case["flow"]["velocity"])]])
    (tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    assert main(["run", str(tmp_path / "case.toml"), "-o", str(tmp_path / "command")]) == 0
    expected = parhalf.open_result(tmp_path / "command")
    for result in parhalf.run(case, tmp_path / "run"), solved_in_python(case):
        assert (result.method, result.names) == (expected.method, expected.names)
        for name in expected.names:
            np.testing.assert_array_equal(result[name], expected[name], name)


@pytest.mark.parametrize(
    ("velocity", "terms", "density", "method"),
    [
        (["-sin(2*x)"], {}, "1", "half-density"),
        (["sin(y)", "sin(x)"], {}, "sin(x) > 0.5", "characteristics"),
        (["-sin(2*x)"], {"noise": "1 + cos(x)/2"}, "1", "elements"),
        (["sin(y + t)", "sin(x)"], {"diffusivity": 0.1}, "2 + cos(x)", "modes"),
    ],
)
def test_advect_chooses_as_a_case_does(velocity, terms, density, method):
    torus = Torus(length=["2*pi"] * len(velocity))
    flow, start = Flow(torus, velocity, **terms), Density(torus, density)
    result, rho = flow.solve(start, 1, times=[1]), flow.advect(start, 1)
    expected = result[f"density_{''.join(torus.axes)}"][-1]
    assert result.method == rho.method == method
    assert rho.marginal(torus.axes) == pytest.approx(expected, abs=2e-3 * expected.max())


def exact_outflux(drift, times):
    """Of a drifting Brownian motion from 0, at the ends -1 and 1, by the method of images."""
    images = np.c_[4 * np.arange(-9, 10) + 1]
    even = (images * np.exp(-(images**2) / (2 * times))).sum(0) / np.sqrt(2 * np.pi * times**3)
    return np.c_[even * np.exp(-(drift**2) * times / 2)] * np.exp([-drift, drift])


@pytest.mark.mpi
@pytest.mark.parametrize("earliest", [1e-3, 0.1])
def test_the_outflux_at_many_times(earliest):
    times = np.sort(np.random.default_rng(0).uniform(earliest, 3, 500))
    flow = Flow(LINE, lambda x, t: 0.7 + 0 * x, noise=1, steady=True)
    result = flow.solve(Density(LINE, point=[0]), 3, times=times, accuracy=1e-6, marginals=[])
    exact = exact_outflux(0.7, times)
    error = np.abs(result["outflux"][:, 0] - exact).max()
    assert error < 1e-6 * exact.max() and error < 3 * result["estimate_outflux"].max()
    assert result.path is None and result.status == "complete" and result.finished == 500
    assert result.to_xarray()["mass"].shape == (500,) and result.plot("passage").axes


def test_times_out_of_order_are_told_of(caplog):
    result = Flow(LINE, 0.7, noise=1).solve(1, 1, times=[0.5, 0.2, 0.7, 0.2])
    assert result.times.tolist() == [0.2, 0.5, 0.7] and "return_inverse" in caplog.text


def test_keywords_override_the_flow_and_a_limit_needs_no_start():
    box = Box(length=8, origin=-4, boundary="open")
    flow = Flow(box, "-x", diffusivity=5)
    result = flow.solve(noise=2, averages={"square": lambda x, t: x**2}, accuracy=1e-6)
    assert result["average_square"] == pytest.approx([2], rel=1e-6)
    with pytest.raises(InputError, match="Did you mean 'accuracy'"):
        flow.solve(acuracy=1e-3)
    with pytest.raises(InputError, match="needs a folder"):
        flow.solve(wall_time="1m")


def test_a_start_keeps_its_time_and_its_own_parameters():
    first = Flow(CIRCLE, "-sin(2*x)").advect(Density(CIRCLE, 1), 0.5, accuracy=1e-6)
    result = Flow(CIRCLE, "-sin(2*x)").solve(first, 1, points=16, sampling="points", accuracy=1e-4)
    exact = circle_density(result["x"], np.c_[[0.5, 1]])
    assert result["density_x"] == pytest.approx(exact, abs=1e-4 * exact.max())
    one, other = (Torus(length="2*pi", parameters={"a": a}) for a in (1, 2))
    with pytest.raises(InputError, match="means something else"):
        Flow(other, "a").solve(Density(one, "a"), 1)
    assert Flow(other, "a").solve(Density(one, 3), 1)["mass"] == pytest.approx(6 * math.pi)


@pytest.mark.mpi
def test_a_folder_resumes_callables_and_arrays_and_knows_when_they_change(folder):
    x = np.arange(32) * np.pi / 16
    torus, samples = Torus(65, "2*pi"), xarray.DataArray(1 + 0 * x, {"x": x})

    def solved(strength=1.0, width=1e-9, scale=1, **options):
        flow = Flow(torus, lambda x, t: -strength * np.sin(2 * x) + (abs(x - 1) < width))
        return flow.solve(scale * samples, 0.3, every=0.1, folder=folder, **options)

    with pytest.raises(parhalf.Stopped):
        solved(wall_time="0s")
    for change in {"strength": 1.1}, {"width": 2e-9}, {"scale": 2}:
        with pytest.raises(InputError, match=r"differs in \S+ \(its (callable|file)\)"):
            solved(**change)
    result = solved()
    assert result["density_x"][-1] == pytest.approx(circle_density(result["x"], 0.3), abs=1e-6)
    assert result.plot().axes and "callable" in parhalf.open_result(folder).case


def test_a_stored_callable_cannot_be_run(tmp_path):
    text = Flow(CIRCLE, lambda x, t: np.sin(x)).solve(1, 0.1).case
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match="names the callable"):
        parhalf.run(tmp_path / "case.toml", tmp_path / "run")


def test_a_miss_raises_with_what_was_computed(tmp_path):
    flow, start = Flow(CIRCLE, "-sin(2*x)"), Density(CIRCLE, 1)
    with pytest.raises(AccuracyError, match="not met by density_x") as missed:
        flow.solve(start, 1.5, method="half-density", accuracy=1e-4, max_modes=17)
    for error in missed.value, pickle.loads(pickle.dumps(missed.value)):
        assert error.result["estimate_density_x"][-1] > 1e-4 and error.exit_status == 3
    settings = {"solver.tolerance": 1e-6, "domain.modes": 9, "solver.max_modes": 17}
    for _ in range(2):  # The second finds the run complete.
        with pytest.raises(AccuracyError, match="tolerance"):
            parhalf.run("circle", tmp_path, settings=settings)
    line = Box(length=8, origin=-4, boundary="open")
    rho = Flow(line, "-2*x/(1 + x^2)", diffusivity=1).stationary()
    with pytest.raises(AccuracyError, match=r"covariance.* may be infinite") as missed:
        rho.statistics("covariance")
    assert missed.value.result["covariance"] > 10
    assert rho.average("x > 1") == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("diffusivity", [0, 0.1])
def test_a_loop_of_calls_with_an_accuracy_and_then_another_flow(diffusivity):
    torus = Torus(length=["2*pi"] * 2)
    flow = Flow(torus, ["cos(t)", 0], diffusivity=diffusivity)
    rho = Density(torus, "3 + cos(x) + cos(3*y)")
    for end in (0.3, 0.6, 0.9):
        rho = flow.advect(rho, end, accuracy=1e-5)
    rho = Flow(torus, [0, "2*t"], diffusivity=diffusivity).advect(rho, 1.0, accuracy=1e-4)
    exact = 3 + np.exp(-diffusivity * np.array([1, 9])) @ np.cos([1 - np.sin(0.9), 3 * (2 - 0.19)])
    assert rho.at(1, 2) == pytest.approx(exact, abs=4e-4)


def test_a_reactivity_may_vary_in_time_and_not_be_negative():
    """The density exp(-t) cos x meets a reactivity of tan x."""
    box = Box(boundary=[["wall", {"reactivity": lambda x, t: np.tan(x)}]])
    result = Flow(box, 0, diffusivity=1).solve("cos(x)", 1, accuracy=1e-6)
    assert result["absorbed"][-1, 0, 1] == pytest.approx(math.sin(1) * (1 - 1 / math.e), rel=1e-6)
    with pytest.raises(InputError, match="negative"):
        Flow(Box(boundary={"reactivity": -1}), 0, diffusivity=1).solve(1, 1)
