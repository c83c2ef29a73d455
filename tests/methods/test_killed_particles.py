"""Particles follow the whole equation, and so check the elements."""

import numpy as np
import pytest
from support import long

import parhalf

FLOWS = {
    "line": {
        "domain": {"boundary": [["wall", "absorbing"]]},
        "flow": {"velocity": ["0.5 - x"], "noise": "0.4 + 0.3*x", "calculus": "stratonovich"}
        | {"decay": "x", "source": "exp(-20*x^2)"},
        "initial": {"point": [0.4]},
    },
    "plane": {
        "domain": {"boundary": ["absorbing", "wall"]},
        "flow": {"velocity": ["y - 0.5", "cos(3*t)/2"], "noise": [["0.3 + 0.1*y", 0], [0.2, 0.3]]},
        "initial": {"density": "sin(pi*x)^4"},
    },
    "sphere": {
        "domain": {"shape": "sphere"},
        "flow": {"velocity": ["cos(lat)", 0], "diffusivity": "0.3 + 0.2*x", "source": "1 + z"},
        "initial": {"density": "exp(2*y)"},
    },
}


@pytest.mark.parametrize("name", ["line", *long("plane", "sphere")])
def test_particles_agree_with_elements_within_their_estimates(tmp_path, name):
    output = {"points": 5, "sampling": "cells", "statistics": ["mean"], "times": [0.5]}
    case = FLOWS[name] | {"time": {"end": 0.5}, "output": output}
    exact = parhalf.run(case | {"solver": {"accuracy": 1e-3}}, tmp_path / "elements")
    solver = {"method": "particles", "particles": 200_000 if name == "plane" else 100_000}
    result = parhalf.run(case | {"solver": solver}, tmp_path / "particles")
    names = [name.removeprefix("estimate_") for name in result.names if "estimate_" in name]
    assert {"mass", "mean"} < set(names)
    for name in names:
        size = np.abs(exact[name]).max()
        estimate = result[f"estimate_{name}"].max() * (size if "density" in name else 1)
        assert np.abs(result[name] - exact[name]).max() <= 2 * estimate + 2e-3 * size, name
        assert estimate < 0.2 * size, name
