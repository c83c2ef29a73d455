"""Arithmetic that keeps a large time apart from the coordinates that it is added to.

At t = 1e9 the sum x - t has lost seven digits of x, and a wave looks like noise. Held apart, the
time's share is reduced by the period first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parhalf.formulas.functions import OPERATIONS

LATE = 16.0  # Times from which the rounding would near that which a survey takes for noise.


class Phase(NamedTuple):
    """The sum of one number and of something that varies over the box."""

    offset: Any
    rest: Any = 0.0

    @staticmethod
    def of(value: Any) -> Phase:
        return Phase(0.0, value) if np.ndim(value) else Phase(value)

    @property
    def uniform(self) -> bool:
        return not np.ndim(self.rest)

    @property
    def value(self) -> Any:
        return self.offset + self.rest if self.offset or self.uniform else self.rest


def _rule(name: str) -> Callable[..., Phase]:
    operation = OPERATIONS[name]

    def rule(*arguments: Phase) -> Phase:
        a, b = arguments[0], arguments[-1]
        if not all(argument.uniform for argument in arguments):
            if name in ("+", "-", "negate"):
                return Phase(*map(operation, *arguments))
            if name in ("*", "/") and b.uniform and np.isfinite(operation(a.offset, b.value)):
                return Phase(operation(a.offset, b.value), operation(a.rest, b.value))
            if name == "*" and a.uniform:
                return rule(b, a)
            if name in ("sin", "cos", "tan"):
                a = a._replace(offset=np.arctan2(np.sin(a.offset), np.cos(a.offset)))
            elif name in ("mod", "wrapped_gaussian") and b.uniform:
                a = a._replace(offset=np.mod(a.offset, b.value))
        return Phase.of(operation(a.value, *(other.value for other in arguments[1:])))

    return rule


RULES = {name: _rule(name) for name in OPERATIONS}
