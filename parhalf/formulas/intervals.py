"""Interval arithmetic on a formula: its range on a cell, and how much of that samples can miss.

An operation is *tame* on a cell if its argument varies by less than the operation's own scale:
the distance to a jump, a kink or a singularity, or a few e-folds. A few samples then show all
that it does there. Sines are always tame, since they hide nothing in one place.
Rounding is not directed, so the results are sure to round-off only.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from parhalf.formulas.formula import Formula
from parhalf.formulas.functions import COMPARISONS, OPERATIONS, power, wrapped_gaussian

_FOLDS = 4.0  # That an exponential may span, and be tame.
TAME_DEGREE = 8  # Up to which a power is tame everywhere.


class Interval(NamedTuple):
    """Arrays that broadcast together. `rough` is the part of the width that is not tame."""

    low: Any
    high: Any
    rough: Any = 0.0

    @property
    def width(self) -> Any:
        return np.where(self.low == self.high, 0.0, self.high - self.low)

    @property
    def nearest(self) -> Any:
        """The value nearest to zero."""
        return np.clip(0.0, self.low, self.high)

    @property
    def largest(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))


def enclose(formula: Formula, *arguments: Interval) -> Interval:
    """The formula on cells of its arguments. Where it is undefined, nothing is rough."""
    with np.errstate(all="ignore"):
        return formula.interpret(arguments, _RULES, _constant)


def _constant(value: float) -> Interval:
    return Interval(*[np.float64(value)] * 2)


def _hull(values: Sequence[Any], rough: Any = np.inf) -> Interval:
    """The interval around some values, with that roughness at most."""
    hull = Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))
    if not np.any(rough):
        return hull._replace(rough=np.zeros(np.shape(hull.low)))
    return hull._replace(rough=np.where(np.isnan(hull.low), 0.0, np.fmin(rough, hull.width)))


def _image(values: Sequence[Any], tame: Any, *arguments: Interval) -> Interval:
    """Return the hull of some values. A `tame` operation passes on its arguments' rough share."""
    shares = (np.where(a.rough > 0, a.rough / a.width, 0.0) for a in arguments)
    share = np.where(tame, functools.reduce(np.maximum, shares), 1.0)
    hull = _hull(values)
    return _hull(hull[:2], np.where(share == 0, 0.0, share * hull.width))


def _choose(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(*(np.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.rough)


def _add(a: Interval, b: Interval) -> Interval:
    return _hull([a.low + b.low, a.high + b.high], a.rough + b.rough)


def _subtract(a: Interval, b: Interval) -> Interval:
    return _add(a, _negate(b))


def _multiply(a: Interval, b: Interval) -> Interval:
    rough = sum(np.where(x.rough > 0, x.rough * y.largest, 0.0) for x, y in ((a, b), (b, a)))
    return _hull([x * y for x in a[:2] for y in b[:2]], rough)


def _power(a: Interval, b: Interval) -> Interval:
    exponents = b[:1] if b.low is b.high else b[:2]
    values = [power(x, y) for x in (a.low, a.nearest, a.high) for y in exponents]
    polynomial = (b.width == 0) & (b.low % 1 == 0) & (b.low >= 0) & (b.low <= TAME_DEGREE)
    if np.ndim(polynomial) == 0 and polynomial:
        return _image(values, True, a)
    # Across zero, or between whole exponents of a negative base, either sign can turn up.
    signed = (a.low < 0) & ((b.width > 0) | ((a.high >= 0) & (b.low < 0) & (b.low % 2 == 1)))
    most = _hull([power(np.abs(x), y) for x in (a.nearest, a.largest) for y in exponents]).high
    values += [np.where(signed, most, np.nan), np.where(signed, -most, np.nan)]
    gentle = (a.width * np.maximum(b.largest / _FOLDS, 1.0) <= np.abs(a.nearest)) & ~signed
    gentle = gentle & ~(b.width * np.abs(np.log(a.largest)) > _FOLDS)
    return _image(values, polynomial | gentle, a, b)


def _divide(a: Interval, b: Interval) -> Interval:
    return _multiply(a, _power(b, _constant(-1.0)))


def _sine(a: Interval, name: str = "sin") -> Interval:
    crest = np.pi / 2 if name == "sin" else 0.0
    values = [OPERATIONS[name](a.low), OPERATIONS[name](a.high)]
    for value, place in ((1.0, crest), (-1.0, crest + np.pi)):
        inside = np.floor((a.high - place) / (2 * np.pi)) >= np.ceil((a.low - place) / (2 * np.pi))
        values.append(np.where(inside, value, np.nan))
    return _hull(values, a.rough)


def _monotone(
    name: str, scale: Callable[[Interval], Any], domain: tuple[float, float] = (-np.inf, np.inf)
) -> Callable[[Interval], Interval]:
    """Return the rule of a function monotone on either side of zero, and tame within `scale`."""

    def rule(a: Interval) -> Interval:
        values = [OPERATIONS[name](np.clip(x, *domain)) for x in (a.low, a.nearest, a.high)]
        return _image(values, a.width <= scale(a), a)

    return rule


def _comparison(name: str) -> Callable[[Interval, Interval], Interval]:
    def rule(a: Interval, b: Interval) -> Interval:
        gap = _subtract(a, b)
        return _hull([OPERATIONS[name](x, 0.0) for x in (gap.low, gap.nearest, gap.high)])

    return rule


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    either = _hull([*a[:2], *b[:2]])
    return _choose(test.nearest != 0, a, _choose(test.largest == 0, b, either))


def _maximum(*arguments: Interval) -> Interval:
    def larger(a: Interval, b: Interval) -> Interval:
        either = _hull([np.maximum(a.low, b.low), np.maximum(a.high, b.high)])
        return _choose(a.low >= b.high, a, _choose(b.low >= a.high, b, either))

    return functools.reduce(larger, arguments)


def _mod(a: Interval, b: Interval) -> Interval:
    turns = _hull([np.floor(x / y) for x in a[:2] for y in b[:2]])
    within = (turns.width == 0) & (b.nearest != 0)
    return _choose(within, _subtract(a, _multiply(b, turns)), _hull([0.0, b.low, b.high]))


def _hypot(a: Interval, b: Interval) -> Interval:
    least = np.hypot(a.nearest, b.nearest)
    return _image([least, np.hypot(a.largest, b.largest)], a.width + b.width <= least, a, b)


def _arctan2(y: Interval, x: Interval) -> Interval:
    cut = (x.low <= 0) & (y.nearest == 0) & (x.width + y.width > 0)
    values = [np.arctan2(b, a) for a in x[:2] for b in y[:2]]
    values += [np.where(cut, np.pi, np.nan), np.where(cut, -np.pi, np.nan)]
    return _image(values, ~cut & (x.width + y.width <= np.hypot(x.nearest, y.nearest)), x, y)


def _wrapped_gaussian(offset: Interval, sigma: Interval, period: Interval) -> Interval:
    turns = _divide(offset, period)
    cosine = _sine(_multiply(turns, _constant(2 * np.pi)), "cos")
    ends = _hull([np.abs(x - np.round(x)) for x in turns[:2]])
    near = np.where(cosine.high == 1, 0.0, ends.low)
    far = np.where(cosine.low == -1, 0.5, ends.high)
    width = _divide(sigma, period)
    # Apart from the factor 1 / width, the curve rises with its width everywhere.
    ratio = width.high / width.low
    least = wrapped_gaussian(far, width.low, 1.0) / (ratio * period.high)
    most = wrapped_gaussian(near, width.high, 1.0) * ratio / period.low
    return _image([least, most], turns.width + width.width <= width.low, offset, sigma, period)


_ONE = (-1.0, 1.0)
_POSITIVE = (0.0, np.inf)
_RULES: dict[str, Callable[..., Interval]] = {
    "+": _add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "**": _power,
    "negate": _negate,
    **{name: _comparison(name) for name in COMPARISONS},
    "sin": _sine,
    "cos": lambda a: _sine(a, "cos"),
    "tan": lambda a: _divide(_sine(a), _sine(a, "cos")),
    **{name: _monotone(name, lambda a: _FOLDS) for name in ("exp", "expm1", "sinh", "cosh")},
    **{
        name: _monotone(name, lambda a: 1 + np.abs(a.nearest))
        for name in ("tanh", "arctan", "atan", "arcsinh", "asinh")
    },
    **{
        name: _monotone(name, lambda a: 1 - a.largest, _ONE)
        for name in ("arcsin", "asin", "arccos", "acos", "arctanh", "atanh")
    },
    **{name: _monotone(name, lambda a: a.low - 1, (1.0, np.inf)) for name in ("arccosh", "acosh")},
    **{
        name: _monotone(name, lambda a: a.low, _POSITIVE)
        for name in ("log", "log2", "log10", "sqrt")
    },
    "log1p": _monotone("log1p", lambda a: 1 + a.low, (-1.0, np.inf)),
    "cbrt": _monotone("cbrt", lambda a: np.abs(a.nearest)),
    "abs": _monotone("abs", lambda a: np.where((a.low < 0) & (a.high > 0), 0.0, np.inf)),
    **{name: _monotone(name, lambda a: 0.0) for name in ("sign", "floor", "ceil")},
    "atan2": _arctan2,
    "arctan2": _arctan2,
    "hypot": _hypot,
    "mod": _mod,
    "max": _maximum,
    "min": lambda *arguments: _negate(_maximum(*map(_negate, arguments))),
    "where": _where,
    "wrapped_gaussian": _wrapped_gaussian,
}
