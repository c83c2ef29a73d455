"""The choice of step sizes, for every integrator.

It is the elementary controller on the error per unit step (Hairer, Norsett and Wanner, Solving
Ordinary Differential Equations I, section II.4), with that book's usual limits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from parhalf.errors import RunError
from parhalf.problem.schedule import even_step

T = TypeVar("T")

_SAFETY = 0.9
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 3.0  # By which a size changes at once.
_ROUND_OFF = 4e-16  # No step is asked for less error.


@dataclass(frozen=True)
class TimeTolerance:
    """A relative L2 error to spend on time stepping between two times."""

    tolerance: float
    start: float
    end: float

    @property
    def span(self) -> float:
        return abs(self.end - self.start)


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """A trial step. `ratio` is its error over what it was allowed, and goes as size ** `order`."""

    result: T
    ratio: float
    order: int


@dataclass
class StepController:
    """`size` is that of the next step, or zero before the first. `spent` is the error so far."""

    tolerance: TimeTolerance
    size: float = 0.0
    spent: float = 0.0

    def allowance(self, time: float, end: float) -> float:
        """Return a step's share, plus a little of the savings, to cross an undeclared jump."""
        total, start, span = self.tolerance.tolerance, self.tolerance.start, self.tolerance.span
        savings = total * (0.1 + 0.9 * abs(time - start) / span) - self.spent
        return max(0.9 * total * abs(end - time) / span + max(savings, 0.0) / 50, _ROUND_OFF)

    def step(
        self,
        attempt: Callable[[float, float], Attempt[T]],
        time: float,
        limit: float,
        longest: float,
        worth_changing: float = 1.0,
    ) -> tuple[float, T]:
        """Try ever shorter steps toward `limit`, and return the first good one with its end.

        `attempt` takes a step's end and the error that it is allowed. An integrator that pays for
        a new size keeps the old one until it could grow by the factor `worth_changing`.
        """
        span = self.tolerance.span
        # An irrational share of the span is in tune with no forcing.
        self.size = self.size or min(longest, span) / math.pi
        while True:
            end = even_step(time, limit, min(self.size, longest))
            trial = attempt(end, self.allowance(time, end))
            ratio = math.inf if math.isnan(trial.ratio) else max(trial.ratio, 1e-9)
            factor = min(max(_SAFETY * ratio ** (-1 / trial.order), _LEAST_FACTOR), _MOST_FACTOR)
            proposal = factor * abs(end - time)
            if ratio <= 1:
                break
            # So far off, a step is not in the range where its order tells anything.
            self.size = proposal if ratio < 1e3 else min(proposal, abs(end - time) / 2)
            if self.size < 4e-15 * max(abs(time), 1e-3 * span):  # The rounding of the time.
                raise RunError(
                    f"flow.velocity: no step meets solver.time_tolerance at t = {time:.9g}. If the "
                    "velocity jumps there, add that time to time.breaks. Otherwise keep it bounded."
                )
        if worth_changing > 1 and factor < worth_changing:
            return end, trial.result
        # A step that its limit has cut short says little about the next.
        self.size = max(proposal, self.size) if ratio < 0.1 else proposal
        return end, trial.result
