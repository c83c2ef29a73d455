"""A Fokker-Planck problem that has no answer is refused by its cause, and the remedy works."""

import math

import pytest
import tomli_w
from support import attempt

import parhalf
from parhalf.cli import main
from parhalf.report import advice

CASE = {
    "domain": {"origin": -2, "length": 4, "boundary": "wall"},
    "flow": {"velocity": ["-x"], "diffusivity": 0.5},
    "initial": {"density": "exp(-x^2)"},
    "time": {"end": 0.5},
    "solver": {"accuracy": 1e-2},
    "output": {"points": 9},
}
PLANE = {"flow.velocity": ["-x", "-y"]}
LIMIT = {"time.end": math.inf}
OPEN = {"domain.boundary": "open"}


def case_with(changes):
    case = {table: dict(keys) for table, keys in CASE.items()}
    for name, value in changes.items():
        table, key = name.split(".")
        case[table][key] = value
    tables = {name: {k: v for k, v in keys.items() if v is not None} for name, keys in case.items()}
    return {name: keys for name, keys in tables.items() if keys}


FAULTS = {
    "negative or indefinite at x": ({"flow.diffusivity": "1 - x"}, {"flow.diffusivity": "2 - x"}),
    "negative or indefinite": (
        {"flow.diffusivity": "1 - 2*exp(-1e6*(x - 0.3)^2)"},
        {"flow.diffusivity": "1 - 0.5*exp(-1e6*(x - 0.3)^2)"},
    ),
    "indefinite": (
        PLANE | {"flow.diffusivity": [[1, 2], [2, 1]]},
        {"flow.diffusivity": [[1, 0.5], [0.5, 1]]},
    ),
    "not symmetric": (
        PLANE | {"flow.diffusivity": [[1, 0.2], [0.1, 1]]},
        {"flow.diffusivity": [[1, 0.2], [0.2, 1]]},
    ),
    "noise.*diffusivity|diffusivity.*noise": ({"flow.noise": 1}, {"flow.diffusivity": None}),
    "flow.noise.* jumps": (
        {"flow.noise": "1 + (x > 0)", "flow.diffusivity": None},
        {"flow.noise": "1.5 + tanh(9*x)/2"},
    ),
    "initial.point.*outside": (
        {"initial.point": [3], "initial.density": None},
        {"initial.point": [1]},
    ),
    "spreads or drifts": (LIMIT | OPEN | {"flow.velocity": [0]}, {"flow.velocity": ["-x"]}),
    "drifts without bound": (LIMIT | OPEN | {"flow.velocity": [1]}, {"domain.boundary": "wall"}),
    "nothing removes the mass": (LIMIT | {"flow.source": 1}, {"flow.decay": 1}),
    "grows for ever": (LIMIT | {"flow.decay": -1}, {"flow.decay": 1}),
    "several limits": (
        LIMIT | {"flow.velocity": [0, 0], "flow.diffusivity": [1, 0], "initial.density": None},
        {"initial.density": "3 + x + y"},
    ),
    "depends on t": (LIMIT | {"flow.velocity": ["t - x"]}, {"flow.velocity": ["-x"]}),
    "needs diffusion": (LIMIT | OPEN | {"flow.diffusivity": None}, {"flow.noise": 1}),
    "characteristics.* does not take flow.diffusivity": (
        {"flow.source": 1, "solver.method": "characteristics"},
        {"solver.method": "auto"},
    ),
    "'mode' is": (
        {"domain.axes": ["mode"], "flow.velocity": [1], "initial.density": 1}
        | {"output.eigenvalues": 2},
        {"domain.axes": ["m"]},
    ),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_and_its_remedy_works(tmp_path, words):
    fault, remedy = FAULTS[words]
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(case_with(fault), tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert not advice.warnings(parhalf.run(case_with(fault | remedy), tmp_path / "run"))


def test_a_mesh_that_may_not_grow_says_that_the_accuracy_is_missed(tmp_path):
    changes = {"flow.diffusivity": "0.002 + 1e-4*x", "solver.max_modes": 25}
    result = attempt(case_with(changes | LIMIT | {"output.points": 41}), tmp_path)
    assert "was not met" in " ".join(advice.warnings(result))


@pytest.mark.parametrize("name", ["frequency", "mode", "end", "outflux"])
def test_an_axis_may_have_the_name_of_a_dataset_that_is_not_written(tmp_path, name):
    changes = {"domain.axes": [name], "flow.velocity": [1], "initial.density": 1}
    assert parhalf.run(case_with(changes), tmp_path)[name][-1] == 2


def test_output_points_that_miss_the_density_are_named_with_a_remedy(tmp_path, caplog):
    case = {
        "domain": {"origin": -2, "length": [4, 4], "boundary": "open"},
        "flow": {"velocity": ["-x", "-y"], "noise": 0.15},
        "time": {"end": math.inf},
        "output": {"points": 4},
    }
    assert attempt(case, tmp_path / "points")["estimate_density_xy"][-1] > 1e-3
    assert 'output.sampling = "cells"' in caplog.text
    cells = parhalf.run(case, tmp_path / "cells", settings={"output.sampling": "cells"})
    assert cells["estimate_density_xy"][-1] < 1e-3


@pytest.mark.parametrize(
    ("velocity", "told"),
    [
        (["-x/(3 - x^2 - y^2)", "-y"], True),
        (["-x", "1/(y - 0.3)"], True),
        (["-x", "cos(t)/(y - 0.3)"], True),
        (["-x", "1/(y - 3 + t)"], False),
        (["-x/hypot(x - 0.3, y - 0.1)^2", "-y"], True),
        (["-x/max(3 - x^2 - y^2, 0.1)", "-y"], False),
        (["1/(x + 2)", "-y"], False),
        (["sin(x - 0.3)/(x - 0.3)", "where(y < 0.3, 0, 1e6)"], False),
        (["1e6*exp(-1e6*(x - 0.3)^2)", "-y"], False),
    ],
)
def test_a_pole_inside_the_box_is_told(tmp_path, capsys, velocity, told):
    path = tmp_path / "case.toml"
    path.write_text(tomli_w.dumps(case_with({"flow.velocity": velocity})))
    assert main(["check", str(path)]) == 0
    assert ("it has no bound near" in capsys.readouterr().err) == told
