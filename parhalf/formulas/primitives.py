"""Every function of a formula, in terms of the primitives of an `Expression`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from parhalf.formulas.expression import Expression, apply, constant
from parhalf.formulas.formula import Formula

_SMALL = 0.01  # Below it a short series is exact, where a difference would lose digits.
_SERIES = 8  # Its terms.
_MOST_WHOLE = 64  # The largest power that is taken by multiplying.


class Switch(NamedTuple):
    """A surface on which a smooth `level` has some value, and across which `side` changes."""

    side: Expression
    level: Expression


def expression_of(formula: Formula, arguments: Sequence[Expression]) -> Expression:
    """Return a formula of an offset along each axis, and a time."""
    return formula.interpret(arguments, RULES, constant)


def _primitive(name: str) -> Callable[..., Expression]:
    return functools.partial(apply, name)


sqrt, exp, logarithm, sin, cos = map(_primitive, ("sqrt", "exp", "log", "sin", "cos"))
_atan2, _abs, _floor, _where, _less = map(_primitive, ("atan2", "abs", "floor", "where", "<"))


def clipped_to(x: Expression, low: float, high: float) -> Expression:
    return apply("min", apply("max", x, low), high)


def _power(base: Expression, exponent: Expression) -> Expression:
    n = exponent.value
    if not (exponent.is_constant() and 2 * n % 1 == 0 and abs(n) <= _MOST_WHOLE):
        if exponent.is_constant() and n % 1 == 0:
            size = exp(exponent * logarithm(_abs(base)))
            return _sign(base) * size if n % 2 else size
        return exp(exponent * logarithm(base))
    if n < 0:
        return 1 / _power(base, -exponent)
    if n % 1:
        return sqrt(base) * _power(base, exponent - 0.5)
    if n < 2:
        return base if n else constant(1)
    half = _power(base, constant(n // 2))
    return half * half * base if n % 2 else half * half


def _near_zero(x: Expression, coefficients: Sequence[float], otherwise: Expression) -> Expression:
    series = constant(0)
    for coefficient in reversed(coefficients):
        series = (series + coefficient) * x
    return _where(_less(_abs(x), _SMALL), series, otherwise)


def _expm1(x: Expression) -> Expression:
    return _near_zero(x, [1 / math.factorial(n + 1) for n in range(_SERIES)], exp(x) - 1)


def _log1p(x: Expression) -> Expression:
    return _near_zero(x, [(-1) ** n / (n + 1) for n in range(_SERIES)], logarithm(1 + x))


def _sinh(x: Expression) -> Expression:
    return _near_zero(x, [1, 0, 1 / 6, 0, 1 / 120, 0, 1 / 5040], (exp(x) - exp(-x)) / 2)


def _tanh(x: Expression) -> Expression:
    rise = _expm1(2 * clipped_to(x, -20, 20))  # Past there it is 1 to round-off.
    return rise / (rise + 2)


def _asinh(x: Expression) -> Expression:
    size = _log1p(_abs(x) + x * x / (1 + sqrt(1 + x * x)))
    return _where(_less(x, 0), -size, size)


def _sign(x: Expression) -> Expression:
    return _less(0, x) - _less(x, 0)


def _wrapped_gaussian(offset: Expression, sigma: Expression, period: Expression) -> Expression:
    """Return the wrapped normal density. A constant width drops the terms below round-off."""
    width, turns = sigma / period, offset * (1 / period)
    turns -= _floor(turns + 0.5)
    images, waves = constant(0), constant(1)
    for n in range(-3, 4):
        if not width.is_constant() or (abs(n) - 1) * abs(n) < 75 * width.value**2:
            images += exp(-0.5 / (width * width) * _power(turns + n, constant(2)))
    for k in range(1, 7):
        amplitude = 2 * exp(-2 * (math.pi * k) ** 2 * width * width)
        if not amplitude.is_constant() or amplitude.value > 1e-17:
            waves += amplitude * cos(2 * math.pi * k * turns)
    images *= 1 / (width * math.sqrt(2 * math.pi))
    return _where(_less(0.35, width), waves, images) * (1 / period)


_INVERSES: dict[str, Callable[..., Expression]] = {
    "sin": lambda x: _atan2(x, sqrt((1 - x) * (1 + x))),
    "cos": lambda x: _atan2(sqrt((1 - x) * (1 + x)), x),
    "tan": lambda x: _atan2(x, 1),
    "tan2": _atan2,
    "sinh": _asinh,
    "cosh": lambda x: logarithm(x + sqrt((x - 1) * (x + 1))),
    "tanh": lambda x: _log1p(2 * x / (1 - x)) / 2,
}
RULES: dict[str, Callable[..., Expression]] = {
    **{name: _primitive(name) for name in ("+", "-", "*", "/", "negate", "<", "<=", "==", "where")},
    **{name: _primitive(name) for name in ("sqrt", "exp", "log", "sin", "cos", "abs", "floor")},
    **{prefix + name: rule for name, rule in _INVERSES.items() for prefix in ("a", "arc")},
    "**": _power,
    ">": lambda a, b: _less(b, a),
    ">=": lambda a, b: apply("<=", b, a),
    "!=": lambda a, b: 1 - apply("==", a, b),
    "tan": lambda x: sin(x) / cos(x),
    "sinh": _sinh,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": _tanh,
    "expm1": _expm1,
    "log1p": _log1p,
    "log2": lambda x: logarithm(x) / math.log(2),
    "log10": lambda x: logarithm(x) / math.log(10),
    "cbrt": lambda x: _sign(x) * exp(logarithm(_abs(x)) / 3),
    "sign": _sign,
    "ceil": lambda x: -_floor(-x),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "mod": lambda a, b: a - b * _floor(a / b),
    "min": lambda *values: functools.reduce(_primitive("min"), values),
    "max": lambda *values: functools.reduce(_primitive("max"), values),
    "wrapped_gaussian": _wrapped_gaussian,
}
