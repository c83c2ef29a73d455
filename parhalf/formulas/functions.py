"""The functions, operators and constants that a formula may use."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np


def wrapped_gaussian(offset: Any, sigma: Any, period: Any) -> Any:
    """The normal density wrapped on a circle: it has unit mass over one period."""
    width = np.where((sigma > 0) & (period > 0), sigma / period, np.nan)
    turns = offset / period
    turns = turns - np.round(turns)
    # A few terms reach round-off: of the images when narrow, of the Fourier series when wide.
    images = sum(np.exp(-0.5 * ((turns + n) / width) ** 2) for n in range(-3, 4))
    images = images / (width * math.sqrt(2 * math.pi))
    if not np.any(width > 0.35):
        return images / period
    waves = 1 + 2 * sum(
        np.exp(-2 * (math.pi * k * width) ** 2) * np.cos(2 * math.pi * k * turns)
        for k in range(1, 7)
    )
    return np.where(width > 0.35, waves, images) / period


def power(base: Any, exponent: Any) -> Any:
    """Return `np.power`, which is a hundred times slower than this for a negative base's square."""
    if np.ndim(exponent) or not float(exponent).is_integer():
        return np.power(base, exponent)
    if exponent in (2, -1):
        return np.square(base) if exponent == 2 else np.divide(1.0, base)
    size = np.power(np.abs(base), exponent)
    return np.copysign(size, base) if exponent % 2 else size


def _where(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def _comparison(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    # One or zero, so that tests add and multiply; a NaN must not pass for "false".
    def compared(a: Any, b: Any) -> Any:
        found = np.asarray(compare(a, b), float)
        found[np.isnan(a) | np.isnan(b)] = np.nan
        return found

    return compared


CONSTANTS = {"pi": math.pi, "e": math.e}

_UNARY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sqrt", "cbrt", "abs", "sign", "floor", "ceil"),
)

# name: (function, number of arguments); None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    **{"a" + name[3:]: (getattr(np, name), 1) for name in _UNARY if name.startswith("arc")},
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
    "where": (_where, 3),
    "wrapped_gaussian": (wrapped_gaussian, 3),
}

COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": power,
    "negate": np.negative,
    **COMPARISONS,
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}
