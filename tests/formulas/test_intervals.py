import numpy as np
import pytest
from support import parse

from parhalf.formulas.functions import COMPARISONS, FUNCTIONS
from parhalf.formulas.intervals import Interval, enclose

FORMULAS = [
    *(f"{name}({', '.join('xyz'[: count or 3])})" for name, (_, count) in FUNCTIONS.items()),
    *(f"x {operator} y" for operator in (*COMPARISONS, "+", "-", "*", "/", "^")),
    *(f"x^{power}" for power in (0, 2, 3, -1, -2, 0.5, -1.5, 30)),
    *("-x", "2^x", "(-1)^floor(x)", "where(x > 0, y, z)", "wrapped_gaussian(x, 0.1, 2)"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_an_interval_holds_every_value(text):
    random, formula = np.random.default_rng(0), parse("f", text, "xyzt", {})
    low = random.normal(size=(4, 3000)) * 2
    width = 10 ** random.uniform(-3, 0.7, low.shape)
    if text == "wrapped_gaussian(x, y, z)":
        low = np.abs(low)
    found = enclose(formula, *map(Interval, low, low + width))
    with np.errstate(all="ignore"):
        values = formula(*(low + width * random.random((40, *low.shape))).swapaxes(0, 1))
    margin = 1e-12 * np.abs(values)
    outside = ~((found.low - margin <= values) & (values <= found.high + margin))
    assert np.isfinite(values).mean() > 0.1 and not (outside & np.isfinite(values)).any()


@pytest.mark.parametrize(
    ("text", "rough"),
    [
        ("sin(1000*x)^2 * exp(x)", 0),
        ("sin(x) + 0.01*(x > 0.5)", 0.01),
        ("x + exp(-1e6*(x - 0.31)^2)", 1),
        ("where(x < 2, x, floor(9*x))", 0),
    ],
)
def test_only_what_samples_can_miss_is_rough(text, rough):
    found = enclose(parse("f", text, "xt", {}), Interval(0.0, 1.0), Interval(0.0, 0.0))
    assert found.rough == pytest.approx(rough)
