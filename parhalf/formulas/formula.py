"""Formulas as data: postfix programs that NumPy, or another arithmetic, evaluates."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from parhalf.formulas import phases
from parhalf.formulas.functions import OPERATIONS

# A number, a variable, or an operation with the number of its arguments.
Instruction = float | str | tuple[str, int]
Postfix = tuple[Instruction, ...]
T = TypeVar("T")


def coordinate(axis: int) -> str:
    """The variable for the offset along an axis. No definition can have its name."""
    return str(axis)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, its constants folded. Equal programs are the same formula.

    The `definitions` are programs that run first, in order, each to set a variable.
    """

    program: Postfix
    definitions: tuple[tuple[str, Postfix], ...] = ()

    @staticmethod
    def of(program: Postfix, definitions: Sequence[tuple[str, Postfix]]) -> Formula:
        """Return the formula of a program, with only the definitions that it needs."""
        used, needed = set(program), []
        for name, defining in reversed(definitions):
            if name in used:
                used.update(defining)
                needed.append((name, defining))
        return Formula(program, tuple(reversed(needed)))

    @property
    def steady(self) -> bool:
        return "t" not in self._last_use

    def varies_along(self, axis: int) -> bool:
        return coordinate(axis) in self._last_use

    def __call__(self, *arguments: Any) -> Any:
        """Return the formula's value at an offset along each axis, and a time."""
        if not np.ndim(arguments[-1]) and abs(arguments[-1]) > phases.LATE and not self.steady:
            apart = [phases.Phase.of(argument) for argument in arguments]
            return self.interpret(apart, phases.RULES, phases.Phase).value
        return self.interpret(arguments, OPERATIONS, np.float64)

    def interpret(
        self,
        arguments: Sequence[T],
        operations: Mapping[str, Callable[..., T]],
        constant: Callable[[float], T],
    ) -> T:
        """Return the formula's value in the arithmetic of some `operations`."""
        variables = {coordinate(j): x for j, x in enumerate(arguments[:-1])} | {"t": arguments[-1]}
        for target, program in (*self.definitions, ("", self.program)):
            stack: list[T] = []
            for instruction in program:
                if isinstance(instruction, tuple):
                    name, count = instruction
                    stack[-count:] = [operations[name](*stack[-count:])]
                elif isinstance(instruction, str):
                    stack.append(variables[instruction])
                else:
                    stack.append(constant(instruction))
            variables[target] = stack[0]
            if target:  # A long chain of definitions should not hold all its arrays.
                for spent in program:
                    if isinstance(spent, str) and self._last_use[spent] == target:
                        variables.pop(spent, None)
        return variables[""]

    def parts(self, most: int) -> list[Formula]:
        """Return at most that many formulas, which share out this one's terms, without signs."""
        programs = _terms(self.program)
        for name, defining in reversed(self.definitions):
            if (name,) in programs:
                programs = [*(p for p in programs if p != (name,)), *_terms(defining)]
        groups = (programs[first::most] for first in range(min(most, len(programs))))
        sums = ((*itertools.chain(*g), *[("+", 2)] * (len(g) - 1)) for g in groups)
        return [Formula.of(program, self.definitions) for program in sums]

    @functools.cached_property
    def _last_use(self) -> dict[str, str]:
        """For each variable, the last definition that reads it, or "" for the formula itself."""
        programs = (*self.definitions, ("", self.program))
        return {v: name for name, program in programs for v in program if isinstance(v, str)}


def _terms(program: Postfix) -> list[Postfix]:
    stack: list[tuple[int, list[slice]]] = []  # Where each operand starts, and its terms.
    for index, instruction in enumerate(program):
        name, count = instruction if isinstance(instruction, tuple) else ("", 0)
        operands = [stack.pop() for _ in range(count)][::-1]
        start = operands[0][0] if operands else index
        terms = [term for _, own in operands for term in own]
        stack.append((start, terms if name in ("+", "-") else [slice(start, index + 1)]))
    return [program[term] for term in stack[0][1]]
