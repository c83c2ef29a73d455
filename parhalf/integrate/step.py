"""One step in time, and the interface of whatever computes one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import StepController
from parhalf.spaces.generator import Generator


@dataclass
class Errors:
    """What a span of time adds to a field's L2 error.

    `residual` is the integral of ||L psi - L_N psi||, in all and then by axis, and `rate` is that
    integrand at the end. `time` is the error of the integrator itself.
    """

    residual: Real
    rate: Real
    time: float = 0.0

    def __add__(self, later: Errors) -> Errors:
        return Errors(self.residual + later.residual, later.rate, self.time + later.time)


@dataclass(frozen=True)
class Step:
    """A step that is computed, and not yet taken. Earlier errors grow by `amplification`.

    `residence` is the integral of a decaying density's mass over the step.
    """

    end: float
    rows: Coefficients
    errors: list[Errors]
    next_size: float
    amplification: float = 1.0
    residence: float = 0.0


class Integrator(Protocol):
    """A scheme for a stack of fields on one space. Every method is collective."""

    generator: Generator

    def norms(self, rows: Coefficients) -> Real:
        """Return, for each field, what its time error is relative to."""

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        """Return one step from `time` toward `limit`, with no break between them."""


def added(first: Sequence[Errors], second: Sequence[Errors]) -> list[Errors]:
    """Return the errors of each field over two spans in a row."""
    return [a + b for a, b in zip(first, second, strict=True)]
