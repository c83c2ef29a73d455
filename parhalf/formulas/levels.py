"""The arguments of a formula's sharp operations, by which a step can tell that it nears a feature.

A pulse, a layer or a zone is a sharp function of a smooth argument: exp(-s^2), tanh(s),
1 / (1 + s^2), |s| < 1. Samples far from the feature show nothing of the function, but they show
the argument on its way to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

from parhalf.formulas.expression import Expression, apply, constant, ordered
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import TAME_DEGREE
from parhalf.formulas.primitives import RULES, Switch, logarithm, sin

_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh", "tanh", "arctan", "atan")
_DIFFERENCES = ("<", "<=", ">", ">=", "min", "max")
_Formulas = Sequence[tuple[Formula, Sequence[Expression]]]  # Each with its arguments.


class Levels(NamedTuple):
    """A formula is sharp where one of its `exponents` is within a few units of zero, where one of
    its `denominators` is small, and where one of its `kinks` changes sign. Jumps count as kinks.
    """

    exponents: list[Expression]
    denominators: list[Expression]
    kinks: list[Expression]


def levels_of(formulas: _Formulas, periods: Mapping[Expression, float]) -> Levels:
    """Return some formulas' levels, leaving out any that do not vary in space.

    A kink's level may jump at the seam of a coordinate that has one of the `periods`, and so hide a
    zone beside it. Two more kinks then lie on the seam, which no long step may cross together.
    """
    found: dict[str, dict[Expression, None]] = {kind: {} for kind in Levels._fields}
    for name, operands in _operations(formulas):
        for kind, level in _levels_in(name, operands):
            if any(_is_coordinate(node) for node in ordered([level])):
                found[kind][level] = None
    used = set(ordered([*found["kinks"]]))
    for x in (x for x in periods if x in used):
        wave = sin(math.pi / periods[x] * x)
        found["kinks"] |= dict.fromkeys([wave, -wave])
    return Levels(*(list(levels) for levels in found.values()))


def switches_of(formulas: _Formulas) -> list[Switch]:
    """Return a switch for each comparison and rounding in some formulas, where they may jump."""
    found = []
    for name, operands in _operations(formulas):
        first, last = operands[0], operands[-1]
        if name in ("<", "<=", ">", ">="):
            found.append(Switch(RULES[name](first, last), first - last))
        elif name in ("sign", "floor", "ceil"):
            found.append(Switch(RULES[name](first), first))
        elif name == "mod":
            found.append(Switch(apply("floor", first / last), first / last))
    return found


def _operations(formulas: _Formulas) -> list[tuple[str, Sequence[Expression]]]:
    """Return each operation of some formulas with its operands, in the order of evaluation."""
    found: list[tuple[str, Sequence[Expression]]] = []

    def note(name: str, *operands: Expression) -> Expression:
        found.append((name, operands))
        return RULES[name](*operands)

    for formula, arguments in formulas:
        formula.interpret(arguments, {name: partial(note, name) for name in RULES}, constant)
    return found


def _levels_in(name: str, operands: Sequence[Expression]) -> Iterator[tuple[str, Expression]]:
    """Yield the levels of one operation, each with its field in `Levels`."""
    first, last = operands[0], operands[-1]
    if name in _EXPONENTIALS:
        yield "exponents", first
    elif name == "wrapped_gaussian":
        offset, sigma, period = operands
        yield "exponents", sin(math.pi * offset / period) * period / (math.pi * sigma)
    elif name == "/" and _is_algebraic(last):
        yield "denominators", last
    elif name == "**" and not (last.is_constant() and abs(last.value) <= TAME_DEGREE):
        yield "exponents", last * logarithm(apply("abs", first) + 1e-300)
    elif name == "**" and last.value < 0 and _is_algebraic(first):
        yield "denominators", first
    elif name in _DIFFERENCES:
        for a, b in combinations(operands, 2):
            yield from (("kinks", branch) for branch in _branches(a - b))
    elif name in ("abs", "sign"):
        yield "kinks", first
    elif name in ("floor", "ceil", "mod"):
        yield "kinks", sin(math.pi * (first / last if name == "mod" else first))


def _branches(level: Expression) -> list[Expression]:
    """Return a level that has one absolute value as two, one for each sign. Else it stays.

    A step over the zone |s| < d then changes the sign of both, however near its end that lies.
    """
    nodes = ordered([level])
    folds = [node for node in nodes if node.operation == "abs"]
    if len(folds) != 1:
        return [level]
    found = []
    for sign in (1, -1):
        changed = {folds[0]: sign * folds[0].arguments[0]}
        for node in nodes:
            if node not in changed and any(one in changed for one in node.arguments):
                changed[node] = apply(node.operation, *(changed.get(a, a) for a in node.arguments))
        found.append(changed[level])
    return found


def _is_coordinate(node: Expression) -> bool:
    return node.operation.startswith("$") and node.operation != "$t"


def _is_algebraic(level: Expression) -> bool:
    """Return whether a level depends on a coordinate other than through exponentials.

    Otherwise their exponents stand in for it, which saves a step for each e-fold.
    """
    waiting, seen = [level], set[Expression]()
    while waiting:
        node = waiting.pop()
        if _is_coordinate(node):
            return True
        # A fractional power is the exponential of a logarithm.
        exponential = node.operation == "exp" and all(
            inner.operation != "log" for inner in ordered([node])
        )
        if not exponential and node not in seen:
            seen.add(node)
            waiting += node.arguments
    return False
