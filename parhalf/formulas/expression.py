"""Formulas as graphs of a few primitive operations, which can be differentiated and compiled.

Equal subexpressions are one object, so each is evaluated once.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.functions import OPERATIONS

T = TypeVar("T")
# A primitive with the places of its arguments. A constant's one number is its place in a table.
Step = tuple[str, tuple[int, ...]]

_KNOWN: weakref.WeakValueDictionary[object, Expression] = weakref.WeakValueDictionary()


class Expression:
    """A primitive, a "constant" with its `value`, or a variable, whose name starts with "$".

    "sample k" is the k-th field that has no formula, at its arguments, and "sample k j" is its
    derivative along axis j.
    """

    def __init__(self, operation: str, arguments: tuple[Expression, ...], value: float) -> None:
        self.operation, self.arguments, self.value = operation, arguments, value

    def is_constant(self, value: float | None = None) -> bool:
        return self.operation == "constant" and value in (None, self.value)

    def __add__(self, other: Operand) -> Expression:
        return apply("+", self, other)

    def __radd__(self, other: float) -> Expression:
        return apply("+", other, self)

    def __sub__(self, other: Operand) -> Expression:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Expression:
        return apply("-", other, self)

    def __mul__(self, other: Operand) -> Expression:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Expression:
        return apply("*", other, self)

    def __truediv__(self, other: Operand) -> Expression:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expression:
        return apply("/", other, self)

    def __neg__(self) -> Expression:
        return apply("negate", self)


Operand = Expression | float


def constant(value: float) -> Expression:
    return _unique("constant", (), float(value))


def variable(name: str) -> Expression:
    return _unique(f"${name}", (), 0.0)


def apply(operation: str, *operands: Operand) -> Expression:
    """Return a primitive of some operands, with constants folded and trivial cases dropped."""
    arguments = tuple(x if isinstance(x, Expression) else constant(x) for x in operands)
    if operation in OPERATIONS and all(x.is_constant() for x in arguments):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[operation](*(np.float64(x.value) for x in arguments)))
    a, b = arguments[0], arguments[-1]
    if operation in ("+", "-") and b.is_constant(0):
        return a
    if operation in ("+", "-") and a.is_constant(0):
        return b if operation == "+" else -b
    if operation == "*" and b.is_constant():
        a, b = arguments = (b, a)
    if operation == "*" and a.is_constant():
        if a.value in (0, 1):
            return b if a.value else a
        if b.operation == "*" and b.arguments[0].is_constant():
            return (a * b.arguments[0]) * b.arguments[1]
    if operation == "/" and a.is_constant(0):
        return a
    if operation == "/" and b.is_constant() and math.frexp(b.value)[0] == 0.5:
        return (1 / b.value) * a  # Only by a power of two, so that floor(x / b) stays exact.
    if operation == "where" and a.is_constant():
        return arguments[1] if a.value else b
    if operation == "where" and arguments[1] is b:
        return b
    return _unique(operation, arguments, 0.0)


def derivative(expression: Expression, along: Expression) -> Expression:
    """Return the derivative with respect to a variable, or to any subexpression."""
    slopes = {along: constant(1)}
    for node in ordered([expression], stop=along):
        inner = [slopes[argument] for argument in node.arguments]
        varies = not all(slope.is_constant(0) for slope in inner)
        slopes[node] = _chain_rule(node, inner) if varies else constant(0)
    return slopes[expression]


def ordered(roots: Sequence[Expression], stop: Expression | None = None) -> list[Expression]:
    """Return the subexpressions, each after its arguments. The search does not enter `stop`."""
    done: dict[Expression, None] = {}
    stack = [*reversed(roots)]
    while stack:
        node = stack[-1]
        waiting = [x for x in node.arguments if x not in done and x is not stop]
        if waiting and node is not stop:
            stack += reversed(waiting)
        elif stack.pop() is not stop:
            done[node] = None
    return [*done]


@dataclass(frozen=True)
class Program:
    """Expressions as a list of steps. It leaves their constants out, so a kernel serves any."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]

    @staticmethod
    def of(roots: Sequence[Expression]) -> tuple[Program, Real]:
        """Return the program, and the table of its constants."""
        nodes = ordered(roots)
        places = {node: n for n, node in enumerate(nodes)}
        steps = list[Step]()
        table = list[float]()
        for node in nodes:
            if node.is_constant():
                steps.append(("constant", (len(table),)))
                table.append(node.value)
            else:
                steps.append((node.operation, tuple(places[x] for x in node.arguments)))
        results = tuple(places[root] for root in roots)
        return Program(tuple(steps), results), np.array([*table, 0.0])

    def run(
        self,
        variables: Mapping[str, T],
        constants: Callable[[int], T],
        operate: Callable[[str, list[T]], T],
    ) -> list[T]:
        """Return the program's results in any arithmetic."""
        values: list[T] = []
        for operation, places in self.steps:
            if operation == "constant":
                values.append(constants(places[0]))
            elif operation.startswith("$"):
                values.append(variables[operation[1:]])
            else:
                values.append(operate(operation, [values[place] for place in places]))
        return [values[place] for place in self.results]


def _unique(operation: str, arguments: tuple[Expression, ...], value: float) -> Expression:
    return _KNOWN.setdefault((operation, arguments, value), Expression(operation, arguments, value))


def _chain_rule(node: Expression, slopes: Sequence[Expression]) -> Expression:
    a, b, da, db = node.arguments[0], node.arguments[-1], slopes[0], slopes[-1]
    match node.operation:
        case "+" | "-" | "negate":
            return apply(node.operation, *slopes)
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "sqrt":
            return da / (2 * node)
        case "exp":
            return node * da
        case "log":
            return da / a
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return apply("sin", a) * -da
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "abs":
            return apply("where", apply("<", a, 0), -da, da)
        case "min":
            return apply("where", apply("<", b, a), db, da)
        case "max":
            return apply("where", apply("<", a, b), db, da)
        case "where":
            return apply("where", a, slopes[1], db)
        case "floor" | "<" | "<=" | "==":
            return constant(0)
    total = constant(0)  # Of a sample. Its last argument is the time.
    for axis, slope in enumerate(slopes[:-1]):
        total += slope * apply(f"{node.operation} {axis}", *node.arguments)
    return total
