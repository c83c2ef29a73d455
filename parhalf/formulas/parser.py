"""From a formula's text to its program.

Python's own parser is not used: it rejects a parameter called `lambda`, and recurses on long sums.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from parhalf.errors import InputError, suggest
from parhalf.formulas.formula import Formula, Instruction, Postfix, coordinate
from parhalf.formulas.functions import COMPARISONS, CONSTANTS, FUNCTIONS
from parhalf.formulas.origins import with_origin_last

MAX_LENGTH = 20_000
MAX_NESTING = 64
NAME = r"[^\W\d]\w*"
DECIMAL_COMMA = "If a comma there is a decimal comma, write a point instead: 0.5."

_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|\S")
_PASTED = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u00f7": "/"}
    | {"\u03c0": " pi ", "\u2264": "<=", "\u2265": ">=", "^": "**"}
)
_DISTANCE = (
    "2*radius*asin(sqrt(min(sin((lat - b)/2)^2 + abs(cos(lat)*cos(b))*sin((lon - a)/2)^2, 1)))"
)
_LOGIC = {
    **dict.fromkeys(("and", "&"), "multiply tests, each in parentheses: (x > 0) * (y > 0)"),
    **dict.fromkeys(("or", "|"), "take the largest: max(x > 0, y > 0)"),
    **dict.fromkeys(("not", "~", "!"), "subtract it from 1: 1 - (x > 0)"),
    "if": "choose with where(x > 0, a, b)",
}


class Scope:
    """The names that formulas may use: parameters, and with `origins`, axes, t and definitions.

    On a sphere of some `radius`, the function `distance` is known too.
    """

    def __init__(
        self,
        parameters: Mapping[str, float],
        origins: Mapping[str, float] | None = None,
        radius: float | None = None,
    ) -> None:
        self.constants, self.radius = {**CONSTANTS, **parameters}, radius
        self.variables: dict[str, Postfix] = {}
        for axis, (name, origin) in enumerate((origins or {}).items()):
            offset = coordinate(axis)
            self.variables[name] = (offset, origin, ("+", 2)) if origin else (offset,)
        if origins:
            self.variables["t"] = ("t",)
        self.axes, self.coming = list(origins or ()), set[str]()
        self._definitions: dict[str, Postfix] = {}

    def define(self, key: str, name: str, text: str) -> None:
        """Add a definition. Later formulas refer to it by name, and do not repeat it."""
        program = self._program(key, text)
        if len(program) > 1:
            self._definitions[name], program = program, (name,)
        self.variables[name] = program

    def parse(self, key: str, text: str) -> Formula:
        """Return the formula of the text that stands under `key`."""
        return Formula.of(self._program(key, text), [*self._definitions.items()])

    def _program(self, key: str, text: str) -> Postfix:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"{key}: the formula has {len(text)} characters, past the limit of {MAX_LENGTH}. "
                "Shorten it, or give the field on a grid."
            )
        parser = _Parser(key, text, self)
        program = parser.comparison()
        parser.expect("")
        return tuple(program)


class _Parser:
    """Recursive descent, one method for each level of precedence, the loosest first."""

    def __init__(self, key: str, text: str, scope: Scope) -> None:
        self.key, self.text, self.scope = key, text, scope
        self.variables, self.constants = scope.variables, scope.constants
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_PASTED)))]
        self.has_decimal_comma = bool(re.search(r"\d,\d", text))
        self.nesting = 0

    def comparison(self) -> list[Instruction]:
        left = self.sum()
        chain: list[Instruction] = []
        while name := self.accept(*COMPARISONS):
            right = self.sum()
            link = self.apply(name, left, right)
            chain, left = self.apply("*", chain, link) if chain else link, right
            if len(chain) > 2 * MAX_LENGTH:  # Each link repeats its middle term.
                self.fail("too many chained comparisons", "Multiply single comparisons instead.")
        return chain or left

    def sum(self) -> list[Instruction]:
        program = self.product()
        while name := self.accept("+", "-"):
            program = self.apply(name, program, self.product())
        return program

    def product(self) -> list[Instruction]:
        program = self.power()
        while name := self.accept("*", "/"):
            program = self.apply(name, program, self.power())
        return program

    def power(self) -> list[Instruction]:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(f"nesting past the limit of {MAX_NESTING} levels", "Flatten the formula.")
        if sign := self.accept("+", "-"):
            program = self.apply("negate", self.power()) if sign == "-" else self.power()
        else:
            program = self.atom()
            if self.accept("**"):
                program = self.apply("**", program, self.power())
        self.nesting -= 1
        return program

    def atom(self) -> list[Instruction]:
        token = self.tokens.pop()
        if token == "(":
            program = self.comparison()
            self.expect(")")
            return program
        if re.match(r"\.?[0-9]", token):
            return [self.finite(float(token))]
        if token not in self.constants and token not in self.variables:
            self.refuse_logic(token)
        if not re.fullmatch(NAME, token):
            found = f"'{token}'" if token else "the end"
            self.fail(f"found {found} where a value belongs", "Put a number, a name or '(' there.")
        if token in self.variables:
            return [*self.variables[token]]
        if token in self.constants:
            return [self.constants[token]]
        if self.accept("("):
            return self.call(token)
        if token in FUNCTIONS:
            self.fail(f"'{token}' is a function", f"Write {token}(...).")
        if token in self.scope.coming:
            what = "itself" if self.key.endswith(f".{token}") else f"'{token}', which comes later,"
            self.fail(f"it uses {what}", "A definition may use only those above it.")
        if token in ("x", "y", "z", "t"):
            if not self.variables:
                self.fail(f"a constant cannot depend on {token}", "Use numbers and parameters.")
            self.fail(f"the case has no axis {token}", f"Use {', '.join(self.scope.axes)}, t.")
        if token in ("rho", "density"):
            cause = f"it uses '{token}', but the equation is linear"
            self.fail(cause, "No coefficient may depend on the density.")
        remedy = suggest(token, [*self.variables, *self.constants])
        self.fail(f"unknown name '{token}'", f"{remedy} Constants go under [parameters].")

    def call(self, name: str) -> list[Instruction]:
        if name == "distance" and not self.scope.radius:
            self.fail("distance needs the sphere", 'Add shape = "sphere", or use hypot in a box.')
        if name not in FUNCTIONS and name != "distance":
            self.fail(f"unknown function '{name}'", suggest(name, FUNCTIONS))
        arguments = [self.comparison()]
        while self.accept(","):
            arguments.append(self.comparison())
        self.expect(")")
        wanted, given = FUNCTIONS[name][1] if name in FUNCTIONS else 2, len(arguments)
        if given > (wanted or 2) and self.has_decimal_comma:
            self.fail(f"{name} is given {given} arguments", f"{DECIMAL_COMMA} Else add a space.")
        if given != (wanted or max(given, 2)):
            self.fail(f"{name} is given {given} argument(s)", f"Give it {wanted or '2 or more'}.")
        return self.apply(name, *arguments) if name in FUNCTIONS else self.distance(*arguments)

    def distance(self, lon: list[Instruction], lat: list[Instruction]) -> list[Instruction]:
        """Return the program of the distance from a place in degrees, by the haversine formula."""
        if len(lat) == 1 and isinstance(lat[0], float) and abs(lat[0]) > 90:
            self.fail(f"distance is given a latitude of {lat[0]:g}", "Give the longitude first.")
        scope = Scope({"radius": self.scope.radius or 0.0})
        scope.variables = {name: self.variables[name] for name in self.scope.axes}
        for name, degrees in (("a", lon), ("b", lat)):
            scope.variables[name] = tuple(self.apply("*", degrees, [math.pi / 180]))
        return [*scope._program(self.key, _DISTANCE)]

    def apply(self, name: str, *arguments: list[Instruction]) -> list[Instruction]:
        if name == "negate" and (negated := with_origin_last("-", ([0.0], *arguments))):
            return negated
        if linear := with_origin_last(name, arguments):
            return linear
        program = [*(step for argument in arguments for step in argument), (name, len(arguments))]
        if all(isinstance(step, float) for step in program[:-1]):
            with np.errstate(all="ignore"):
                return [self.finite(float(Formula(tuple(program))(0.0)))]
        return program

    def finite(self, value: float) -> float:
        if not math.isfinite(value):
            self.fail(f"a constant comes to {value}", "Keep every constant real and below 1e308.")
        return value

    def accept(self, *tokens: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in tokens else ""

    def expect(self, wanted: str) -> None:
        token = self.tokens.pop()
        if token == wanted:
            return
        if token == ",":
            self.fail("unexpected comma", DECIMAL_COMMA)
        if token in ("", ")"):
            self.fail("unbalanced parentheses", "Match every '(' with a ')'.")
        self.refuse_logic(token)
        if re.match(r"[\w(]", token):
            self.fail(f"no operator before '{token}'", "Write products with '*', as in 2*pi*x.")
        self.fail(f"unexpected '{token}'", "The operators are + - * / ** ^ < <= > >= == !=.")

    def refuse_logic(self, token: str) -> None:
        if token.lower() in _LOGIC:
            self.fail(f"'{token}' is no operator", f"A test is 1 or 0, so {_LOGIC[token.lower()]}.")

    def fail(self, cause: str, remedy: str) -> NoReturn:
        shown = " ".join(self.text.split())
        shown = shown if len(shown) <= 70 else shown[:67] + "..."
        raise InputError(f'{self.key}: {cause} in "{shown}". {remedy}')
