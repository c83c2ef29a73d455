"""An output that no right answer could have gets an error as large as its breach."""

import math

import numpy as np
import pytest

from parhalf.io.case.load import load_case
from parhalf.outputs.checks import checked
from parhalf.outputs.estimated import Estimated

CASE = load_case(
    {
        "domain": {"boundary": "wall"},
        "flow": {"velocity": [0]},
        "initial": {"density": 1},
        "time": {"end": 1},
        "output": {"points": 5, "averages": {"p": "x > 0.5"}},
    },
    [],
)
RIGHT = {"mass": 1.0, "average_p": 0.5, "mean": [0.5], "covariance": [[1 / 12]]}
RIGHT["density_x"] = np.ones(5)


def errors(changes, signed=False):
    from dataclasses import replace

    outputs = {
        n: Estimated(np.array(v), np.zeros(()), np.ones(())) for n, v in (RIGHT | changes).items()
    }
    output = replace(CASE.request, cells=frozenset(["density_x"]))
    found = checked(outputs, CASE.domain, output, 1.0, signed)
    return {name: one.relative for name, one in found.items() if one.relative}


def test_a_right_answer_keeps_its_errors():
    assert errors({}) == {}


@pytest.mark.parametrize(
    ("name", "value", "blamed", "breach"),
    [
        ("average_p", 1.25, "average_p", 0.25),
        ("average_p", -0.125, "average_p", 0.125),
        ("covariance", [[-0.5]], "covariance", 0.5),
        ("density_x", np.full(5, 0.5), "density_x", 0.5),
        ("mean", [0.875], "density_x", 0.25),
    ],
)
def test_a_breach_is_an_error(name, value, blamed, breach):
    assert errors({name: value}) == pytest.approx({blamed: breach})
    assert errors({name: value}, signed=True) == {}


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_average_that_is_not_finite_has_no_digits(value):
    assert errors({"average_p": value}, signed=True)["average_p"] > 1
