"""Asking for an accuracy: it is met or the run says not, by whichever method."""

import logging
import re
import shlex

import numpy as np
import oracles
import pytest
from random_boxes import RandomBox
from support import (
    ABC,
    GAUSSIAN,
    PARHALF,
    TRIALS,
    attempt,
    circle_density,
    l1_error,
    launch,
    long,
    make_case,
)

import parhalf
from parhalf.io.case.document import read_setting
from parhalf.report import advice, quality, report

CIRCLE = {
    "domain": {"length": "2*pi"},
    "flow": {"velocity": ["-sin(2*x)"]},
    "initial": {"density": 1},
    "time": {"end": 1.0},
    "output": {"every": 0.5, "points": 32},
}
SLOTTED = {
    "domain": {"boundary": "open"},
    "flow": {"velocity": ["0.5 - y", "x - 0.5"]},
    "initial": {"density": "(hypot(x - 0.5, y - 0.7) < 0.15)*(abs(x - 0.5) > 0.03)"},
    "time": {"end": 1.0},
    "output": {"points": 24},
}


def circle_error(result):
    exact = circle_density(result["x"], result.times[:, None])
    return (np.abs(result["density_x"] - exact).max(axis=1) / exact.max(axis=1)).max()


@pytest.mark.parametrize("seed", [*range(TRIALS // 4), 55, *long(68)])
def test_a_random_problem_meets_its_accuracy_and_knows_its_error(seed, tmp_path):
    problem = oracles.drawn(seed)
    result = parhalf.run(problem.case, tmp_path)
    assert quality.meets_goal(result)
    for name, (error, estimate) in oracles.errors_of(problem, result).items():
        assert error <= problem.accuracy and error <= max(3 * estimate, 1e-6), name


def test_a_case_that_says_nothing_gets_an_accuracy_and_half_densities_win_a_tie(tmp_path, caplog):
    caplog.set_level(logging.INFO, "parhalf")
    result = parhalf.run(CIRCLE, tmp_path)
    assert result.attributes["method"] == "half-density" and circle_error(result) < 1e-3
    assert ", since " in caplog.messages[0] and caplog.messages[1].startswith("Forecast: ")


@pytest.mark.parametrize("method", ["half-density", "characteristics"])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-8])
def test_either_method_meets_any_accuracy(method, accuracy, tmp_path):
    settings = {"solver.method": method, "solver.accuracy": accuracy}
    result = parhalf.run(CIRCLE, tmp_path, settings=settings)
    assert circle_error(result) <= min(accuracy, 3 * result["estimate_density_x"].max())
    assert result.attributes["method"] == method and ("error_bound" in result) == (method[0] == "h")


@pytest.mark.parametrize("method", ["half-density", "characteristics", "particles"])
def test_cells_are_means_over_cells(method, tmp_path):
    accuracy = 2e-2 if method == "particles" else 1e-5
    settings = {"solver.method": method, "solver.accuracy": accuracy, "output.sampling": "cells"}
    result = parhalf.run(CIRCLE, tmp_path, settings=settings)
    edges = (np.arange(33) - 0.5) * np.pi / 16
    mass_below = np.unwrap(np.arctan2(np.exp(2) * np.sin(edges), np.cos(edges)))
    exact = np.diff(mass_below) * 16 / np.pi
    assert np.abs(result["density_x"][-1] - exact).max() < accuracy * exact.max()
    assert result.to_xarray()["density_x"].attrs["cell_methods"] == "x: mean"


def test_a_density_that_points_would_miss_is_written_as_cells(tmp_path, caplog):
    caplog.set_level(logging.WARNING, "parhalf")  # As a script has it.
    result = parhalf.run(CIRCLE, tmp_path, settings={"time.end": 6.0, "output.every": 6.0})
    assert "holds means over cells" in caplog.text
    assert "density_x (means over cells)" in report.info(result)
    assert result["density_x"][-1].sum() * np.pi / 16 == pytest.approx(2 * np.pi, rel=2e-3)


def test_a_miss_starts_the_run_again_with_more_modes(tmp_path, caplog):
    """These points lie in a tail, where the first modes leave an error that is large beside it."""
    caplog.set_level(logging.INFO, "parhalf")
    solver = {"accuracy": 1e-3, "method": "half-density"}
    case = make_case(["1"], "exp(8*cos(x - pi/2))", 9, "pi", solver=solver, output={"points": 2})
    result = parhalf.run(case, tmp_path)
    assert "starts again" in caplog.text and np.abs(result["density_x"] - 1).max() < 1e-3


def test_auto_changes_method_when_modes_cannot_do_it_and_resumes_so(tmp_path, caplog):
    caplog.set_level(logging.INFO, "parhalf")
    solver = {"accuracy": 1e-4, "max_modes": 41}
    output = {"points": 2, "every": "pi", "sampling": "points"}
    case = make_case(["1"], "exp(25*cos(x - pi/2))", 9, "pi", solver=solver, output=output)
    assert "error_bound" in parhalf.run(case, tmp_path) and "Changing the method" in caplog.text
    result = parhalf.run(case, tmp_path, settings={"time.end": "2*pi"})
    assert result.attributes["method"] == "characteristics" and result.finished == 3
    assert np.abs(result["density_x"] - 1).max() < 1e-4


def test_an_accuracy_that_is_missed_ends_with_status_3_and_names_the_output(tmp_path):
    flags = ["solver.method=half-density", "solver.accuracy=1e-6", "solver.max_modes=33"]
    flags = [word for flag in ["domain.modes=9", *flags] for word in ("--set", flag)]
    done = launch([*PARHALF, "run", "circle", "-o", tmp_path, *flags], status=3)
    assert "was not met by density_x" in done.stderr
    assert parhalf.open_result(tmp_path).status == "complete"


@pytest.mark.parametrize("method", ["characteristics", *long("particles")])
def test_mass_that_leaves_every_bound_is_reported(method, tmp_path, caplog):
    """Under dx/dt = x^2, what starts past 1 is at infinity by t = 1."""
    case = {
        "domain": {"origin": -4, "length": 8, "boundary": "open"},
        "flow": {"velocity": ["x^2"]},
        "initial": {"density": "exp(-x^2/2)"},
        "time": {"end": 1.0},
        "solver": {"method": method, "accuracy": 1e-2, "particles": 4096},
    }
    result = attempt(case, tmp_path)
    assert result["lost"][-1] == pytest.approx(0.1587, abs=0.015)
    assert "left every bound" in caplog.text and not quality.meets_goal(result)


@pytest.mark.parametrize("method", ["characteristics", "particles"])
def test_a_narrow_start_in_six_dimensions_is_found(method, tmp_path):
    axes = list("abcdfg")
    squares = " + ".join(f"({x} - 0.{j + 2}3)^2" for j, x in enumerate(axes))
    case = {
        "domain": {"axes": axes},
        "flow": {"velocity": ["0.1"] * 6},
        "initial": {"density": f"exp(-({squares})/(2*0.004^2))"},
        "time": {"end": 1.0},
        "solver": {"method": method},
        "output": {"marginals": [], "statistics": ["mean"]},
    }
    result = parhalf.run(case, tmp_path)
    assert result["mass"] == pytest.approx((2 * np.pi * 0.004**2) ** 3, rel=1e-3)
    assert result["mean"][-1] == pytest.approx(0.33 + np.arange(6) / 10, abs=4e-4)


@pytest.mark.parametrize("seed", range(TRIALS))
def test_the_measured_error_is_the_true_one_within_a_factor_of_two(seed, tmp_path):
    random = np.random.default_rng(seed)
    box = RandomBox(seed, random.choice(["periodic", "wall"], 1 + seed % 2).tolist(), seed % 3 == 0)
    case = oracles.case_of(box) | {"time": {"end": 0.3}}
    case["domain"]["modes"] = int(random.integers(5, 16)) * 2 + 1
    case["solver"] = {"method": "galerkin" if seed % 4 == 3 else "half-density"}
    case["output"] = {"points": 200}
    result = parhalf.run(case, tmp_path)
    lines = [
        (result[x] - o) / n for x, o, n in zip(box.names, box.origins, box.lengths, strict=True)
    ]
    exact = box.exact(np.meshgrid(*lines, indexing="ij"), 0.3, 40)
    error = l1_error(result[report.default_dataset(result)][-1], exact)
    assert error / 2 < result["measured_error"][-1] < 2 * error


def test_characteristics_stop_and_resume_to_the_same_result(tmp_path):
    case = make_case(ABC, GAUSSIAN, 9, 0.4, 1, solver={"method": "characteristics"})
    case["output"] |= {"every": 0.1, "points": 6, "statistics": ["mean"], "sampling": "cells"}
    case["solver"]["accuracy"] = 2e-2
    with pytest.raises(parhalf.Stopped):
        parhalf.run(case, tmp_path / "stopped", wall_time="0s")
    assert 0 < parhalf.open_result(tmp_path / "stopped").finished < 5
    resumed, whole = (parhalf.run(case, tmp_path / name) for name in ("stopped", "whole"))
    for name in whole.names:
        assert resumed[name] == pytest.approx(whole[name], rel=1e-9, abs=1e-14)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"solver.method": "galerkin", "solver.accuracy": 0.1}, "galerkin.* solver.accuracy"),
        ({"solver.method": "particles", "solver.tolerance": 0.1}, "particles.* solver.tolerance"),
        ({"solver.method": "galerkn"}, "Did you mean 'galerkin'"),
        ({"solver.method": "half-density", "flow.decay": 1}, 'flow.decay. Use "modes"'),
        ({"solver.method": "characteristics", "flow.diffusivity": 0.1}, "take flow.diffusivity"),
        (
            {"solver.method": "particles", "output.sampling": "points"},
            "particles.* output.sampling",
        ),
        ({"output.sampling": "bins"}, "output.sampling"),
        ({"domain.boundary": "open"}, "does not fall off"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, words, tmp_path):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(CIRCLE, tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        (CIRCLE, {"domain.modes": 9}),
        (CIRCLE, {"domain.modes": 9, "solver.estimate": True}),
        (CIRCLE, {"domain.modes": 9, "solver.method": "galerkin"}),
        (CIRCLE, {"solver.method": "particles", "solver.particles": 300}),
        (CIRCLE, {"solver.tolerance": 1e-4, "solver.max_modes": 17}),
        (
            CIRCLE,
            {"solver.accuracy": 1e-4, "solver.max_modes": 17, "solver.method": "half-density"},
        ),
        (CIRCLE, {"solver.tolerance": 1e-3, "flow.velocity": ["1 + abs(sin(x))"]}),
        (CIRCLE, {"domain.modes": 33, "functions.f": "sin(9*x)"}),
        (SLOTTED, {"solver.tolerance": 1e-3}),
        (SLOTTED, {"domain.modes": 33}),
    ],
)
def test_the_remedy_of_a_message_works(case, settings, tmp_path):
    try:
        messages = advice.warnings(attempt(case, tmp_path / "first", settings=settings))
    except parhalf.InputError as error:
        messages = [str(error)]
    advised = re.findall(r"(?:--set [\w.]+=[\w.-]*\w ?)+", " ".join(messages))
    assert advised
    for flags in advised[:1] if "max_modes" in advised[-1] else dict.fromkeys(advised):
        remedy = dict(map(read_setting, shlex.split(flags)[1::2]))
        kept = {key: value for key, value in settings.items() if key != "solver.tolerance"}
        result = parhalf.run(case, tmp_path / "again", settings=kept | remedy, overwrite=True)
        assert quality.meets_goal(result) and not advice.warnings(result)


def test_diffusion_meets_an_accuracy(tmp_path):
    case = make_case(["1"], "2 + cos(x) + sin(7*x)", 3, 1.0, solver={"accuracy": 1e-5})
    case["flow"]["diffusivity"], case["output"]["averages"] = 0.02, {"f": "cos(x)"}
    result = parhalf.run(case, tmp_path)
    x = result["x"] - 1
    exact = 2 + np.exp(-0.02) * np.cos(x) + np.exp(-0.98) * np.sin(7 * x)
    assert quality.meets_goal(result) and np.abs(result["density_x"][-1] - exact).max() < 3e-5
    assert result["average_f"][-1] == pytest.approx(np.pi * np.exp(-0.02) * np.cos(1), abs=8e-5)


def test_the_box_that_is_advised_holds_a_density_that_diffuses(tmp_path, caplog):
    domain, solver = {"origin": -3, "boundary": "open"}, {"accuracy": 1e-4}
    solver["method"] = "modes"  # Elements would follow it out of the box.
    case = make_case(["4"], "exp(-4*x^2)", 9, 2.0, 6, domain=domain, solver=solver)
    case["flow"]["diffusivity"] = 0.2
    attempt(case, tmp_path / "small", settings={"solver.max_modes": 65})
    box = re.search(r"domain.origin = \[(.*?)\] and domain.length = \[(.*?)\]", caplog.text)
    caplog.clear()
    settings = {"domain.origin": box[1], "domain.length": box[2], "output.points": 64}
    result = parhalf.run(case, tmp_path / "wide", settings=settings)
    exact = np.exp(-((result["x"] - 8) ** 2) / 1.85) / np.sqrt(7.4)
    assert not caplog.text and np.abs(result["density_x"][-1] - exact).max() < 1e-4 * exact.max()


def test_a_sheet_that_no_sample_meets_is_not_taken_for_a_smooth_density(tmp_path):
    output = {"times": [4], "marginals": [], "statistics": ["entropy"]}
    settings = {f"output.{key}": value for key, value in output.items()} | {"time.end": 4}
    result = parhalf.run("lorenz", tmp_path, settings=settings)
    assert result.attributes["method"] == "characteristics"
    assert result["entropy"] == pytest.approx(1.5 * np.log(8 * np.pi * np.e) - 4 * 41 / 3, abs=0.03)


def test_mass_that_goes_far_from_the_box_and_returns_is_found(tmp_path):
    case = make_case(["100*cos(t)"], "exp(-9*(x - 1)^2)", 9, "pi", 2, domain={"boundary": "open"})
    result = parhalf.run(case, tmp_path, settings={"solver.accuracy": 1e-5})
    assert result["density_x"][-1] == pytest.approx(np.exp(-9 * (result["x"] - 1) ** 2), abs=1e-5)
