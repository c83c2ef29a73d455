"""Sums in which a far origin cancels, such as x - 1e7 in a box about 1e7.

A coordinate is its offset plus the origin, and that sum would round the offset to a few digits.
So the origin stays the last term of a sum, where the constants that follow are added to it.
"""

from __future__ import annotations

from parhalf.formulas.formula import Instruction

Program = list[Instruction]
FAR = 100.0  # Lengths from zero. A nearer origin costs two digits at most.


class Origin(float):
    """A constant that holds a far origin."""


def with_origin_last(name: str, operands: tuple[Program, ...]) -> Program | None:
    """Return the program of an operation if it is linear in a far origin, and otherwise None."""
    if len(operands) != 2 or not any(map(_has_origin, operands)):
        return None
    (left, first), (right, second) = map(_split, operands)
    if name in ("+", "-"):
        rest = [*(left or [0.0]), *right, (name, 2)] if right else left
        shift = first + second if name == "+" else first - second
    elif name == "*" and not left:
        rest, shift = [first, *right, (name, 2)], first * second
    elif name in ("*", "/") and not right and second:
        rest, shift = [*left, second, (name, 2)], first * second if name == "*" else first / second
    else:
        return None
    return [*rest, Origin(shift), ("+", 2)]


def _has_origin(program: Program) -> bool:
    return len(program) > 2 and isinstance(program[-2], Origin)


def _split(program: Program) -> tuple[Program, float]:
    """Return a program as the sum of what varies, which may be empty, and a constant."""
    if _has_origin(program):
        return program[:-2], float(program[-2])  # type: ignore[arg-type]
    if len(program) == 1 and isinstance(program[0], float):
        return [], program[0]
    return program, 0.0
