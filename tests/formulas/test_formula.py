import numpy as np
import pytest
from support import parse

from parhalf import InputError
from parhalf.formulas.functions import power

X = np.linspace(0.05, 0.95, 7)


def value(text, **parameters):
    return parse("key", text, ("x", "t"), parameters)(X, 0.5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2 * x", 512 * X),
        ("2*x^2", 2 * X**2),
        ("2**-x", 2**-X),
        ("1 - x - t", 0.5 - X),
        ("1/x/2", 0.5 / X),
        ("\u22122\u00d7x\u00b7\u03c0", -2 * X * np.pi),
        ("(0.2 < x <= 0.7) + (x > t)", 1.0 * ((X > 0.2) & (X <= 0.7)) + (X > 0.5)),
        ("where(x > t, 1e-1, .5)", np.where(X > 0.5, 0.1, 0.5)),
        ("min(x, t, 0.3) + max(x, t)", np.minimum(X, 0.3) + np.maximum(X, 0.5)),
        ("mod(-x, 0.4) + floor(3*x) + abs(-x)", -X % 0.4 + np.floor(3 * X) + X),
        ("atan2(x, t) * asin(x) * e", np.arctan2(X, 0.5) * np.arcsin(X) * np.e),
        ("x" + " + x" * 2999, 3000 * X),
    ],
    ids=range(13),
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


def test_a_parameter_may_be_a_python_keyword():
    assert value("lambda * x", **{"lambda": 2.0}) == pytest.approx(2 * X)


@pytest.mark.parametrize("sigma", [0.05, 0.6, 0.8, 5.0])
def test_the_wrapped_gaussian_is_the_sum_of_its_images(sigma):
    images = np.exp(-0.5 * ((X[:, None] + 2 * np.arange(-99, 100)) / sigma) ** 2).sum(axis=1)
    expected = images / (sigma * np.sqrt(2 * np.pi))
    assert value(f"wrapped_gaussian(x + 8, {sigma}, 2)") == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "Did you mean 'sin'"),
        ("sin(y)", "no axis y"),
        ("2x", "no operator"),
        ("0,5*x", "decimal comma"),
        ("sin(0,5*x)", "decimal comma"),
        ("(x", "unbalanced"),
        ("", "the end"),
        ("9**9**9**9", "constant comes to inf"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected"),
        ("(" * 100 + "x" + ")" * 100, "limit of 64"),
        ("x+" * 10_001, "limit of 20000"),
    ],
    ids=range(12),
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        value(text)


def test_logic_gets_its_own_hint():
    hints = {"x > 0 and y > 0": "multiply tests", "(x > 0) | y": "max", "not x": "from 1"}
    for text, hint in hints.items():
        with pytest.raises(InputError, match=f"is no operator.*{hint}"):
            parse("f", text, "xyt", {})


@pytest.mark.parametrize(
    "text", ["sin(2*(x - t/3)) - x", "mod(t - x*4, 3)*cos(-(x + t))", "exp((x + t)/50)^2/(1 + x)"]
)
def test_a_late_time_is_held_apart_without_changing_the_value(text):
    formula, x = parse("f", text, "xt", {}), np.linspace(0.01, 1, 7)
    assert formula(x, 100.0) == pytest.approx(formula(x, np.full(7, 100.0)), abs=1e-12)


@pytest.mark.parametrize("exponent", [-3, -2, -1, 0, 1, 2, 3, 0.5, np.inf, np.nan])
def test_a_power_is_numpys_for_every_kind_of_base(exponent):
    bases = np.array([-np.inf, -2.5, -1, -0.0, 0, 1e-200, 1, 3, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(bases, exponent), np.power(bases, exponent), rtol=1e-15)
