"""The primitives of an expression on lanes. The C library's functions would take one at a time.

Each reduces its argument to a short interval, and there takes a Taylor series that Chebyshev
economisation has cut to the lanes' precision.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

from numpy.polynomial import Chebyshev, Polynomial

from parhalf.kernels.lanes import Lanes

_LN2 = 0.693359375, -2.1219444005469057e-4  # In two parts, of which the first has few digits.
_PI = 3.140625, 9.675025939941406e-4, 1.5099579909783765e-7
_TERMS = 24


def evaluate(operation: str, arguments: Sequence[Lanes]) -> Lanes:
    """Return a primitive of some lanes. The compiler shares the work of a sine and its cosine."""
    return _PRIMITIVES[operation](*arguments)


def exponential(x: Lanes) -> Lanes:
    kind = x.kind
    limit, bias = (87.0, 127) if kind.single else (708.0, 1023)
    n = (x * (1 / math.log(2))).intrinsic("rint")
    rest = x - n * _LN2[0] - n * _LN2[1]
    shifted = n + bias + 1.5 * 2.0**kind.mantissa  # Its last bits are the biased exponent.
    power = shifted.bitwise(("shl", kind.mantissa))
    series = _polynomial(rest, lambda k: 1 / math.factorial(k), -0.35, 0.35)
    return (x < -limit).choose(0.0, (x > limit).choose(math.inf, series * power))


def natural_log(x: Lanes) -> Lanes:
    kind = x.kind
    bias, whole = 127 if kind.single else 1023, kind.of(2.0**kind.mantissa)
    exponent = x.bitwise(("lshr", kind.mantissa), ("or_", whole)) - whole - bias
    mantissa = x.bitwise(("and_", 2**kind.mantissa - 1), ("or_", kind.of(1.0)))
    large = mantissa > math.sqrt(2)
    mantissa, exponent = large.choose(mantissa / 2, mantissa), large.choose(exponent + 1, exponent)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + s * _polynomial(s * s, lambda k: 2 / (2 * k + 1), 0, 0.03)
    special = x.equals(0.0).choose(-math.inf, (x > 0).choose(x, math.nan))
    return ((x > 0) & (x < math.inf)).choose(value, special)


def _sin(x: Lanes) -> Lanes:
    rest, sign = _half_turns(x)
    series = _polynomial(rest * rest, lambda k: (-1) ** k / math.factorial(2 * k + 1), 0, 2.48)
    return (rest * series).bitwise(("xor", sign))


def _cos(x: Lanes) -> Lanes:
    rest, sign = _half_turns(x)
    series = _polynomial(rest * rest, lambda k: (-1) ** k / math.factorial(2 * k), 0, 2.48)
    return series.bitwise(("xor", sign))


def _half_turns(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return x less a multiple of pi, and a sign bit that is set if that multiple is odd."""
    shifted = x * (1 / math.pi) + 1.5 * 2.0**x.kind.mantissa  # Its last bits are the multiple.
    n = shifted - 1.5 * 2.0**x.kind.mantissa
    for part in (_PI[0], _PI[1] + _PI[2]) if x.kind.single else _PI:
        x = x - n * part
    return x, shifted.bitwise(("shl", x.kind.bits - 1))


def _atan2(y: Lanes, x: Lanes) -> Lanes:
    small, large = abs(x).at_most(abs(y)), abs(x).at_least(abs(y))
    past = small > large * math.tan(math.pi / 8)
    z = past.choose(small - large, small) / past.choose(small + large, large)
    z = large.equals(0.0).choose(0.0, z)
    angle = z * _polynomial(z * z, lambda k: (-1) ** k / (2 * k + 1), 0, 0.172)
    angle = past.choose(angle + math.pi / 4, angle)
    angle = (abs(y) > abs(x)).choose(math.pi / 2 - angle, angle)
    angle = (x < 0).choose(math.pi - angle, angle)
    return (y < 0).choose(-angle, y.equals(y).choose(angle, y))


def horner(coefficients: Sequence[float], x: Lanes) -> Lanes:
    """Return a polynomial's value. Its coefficients start with the constant term."""
    total = x.kind.of(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _polynomial(x: Lanes, taylor: Callable[[int], float], low: float, high: float) -> Lanes:
    series = Polynomial([taylor(k) for k in range(_TERMS)])
    negligible = 1e-7 if x.kind.single else 3e-17
    short = series.convert(kind=Chebyshev, domain=[low, high]).trim(negligible)
    return horner(short.convert(kind=Polynomial).coef.tolist(), x)


_PRIMITIVES: dict[str, Callable[..., Lanes]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
    "abs": abs,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "min": Lanes.at_most,
    "max": Lanes.at_least,
    "<": lambda a, b: (a < b).choose(1.0, 0.0),
    "<=": lambda a, b: (a <= b).choose(1.0, 0.0),
    "==": lambda a, b: a.equals(b).choose(1.0, 0.0),
    "where": lambda test, a, b: test.equals(0.0).choose(b, a),
    "exp": exponential,
    "log": natural_log,
    "sin": _sin,
    "cos": _cos,
    "atan2": _atan2,
}
