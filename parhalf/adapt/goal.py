"""The error that a run aims at, and the interface of whatever steers its space by that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from parhalf.arrays import Coefficients, Real
from parhalf.spaces.generator import Generator
from parhalf.spaces.space import Record, Space

# Of what is left of a tolerance, the part that residuals may take. The rest is for the time steps,
# and for a step that overshoots.
_STEP_SHARE = 0.8
SET_DIMENSIONS = (2, 3)  # Those in which a set of modes can follow the spectrum.
TIME_SHARE = 0.05  # Of a tolerance, the most that time stepping may take.


@dataclass(frozen=True)
class Trial:
    """A step that is computed, and not yet taken.

    By field, it has the L2 error `spent` before it, the integral of the `residual` over it, and
    the residual's `rate` at its end. The last two are given in all, then by axis.
    """

    start: float
    end: float
    fields: Coefficients
    spent: Real
    residual: Real
    rate: Real


@dataclass(frozen=True)
class Goal:
    """An error to stay below from `start` to `end`. `sensitivities` weigh each field's L2 error.

    If the start is `rough`, the first step may take a good part of it at once.
    """

    tolerance: float
    sensitivities: Real
    start: float
    end: float
    rough: bool = False

    def share(self, spent: float, start: float, stop: float) -> float:
        """The error allowed between two times, once that much is spent."""
        # Once the tolerance is lost, keep what is added of its order. Never chase round-off.
        left = self.tolerance - spent if spent < self.tolerance else self.tolerance
        part = abs((stop - start) / (self.end - start))
        if self.rough and start == self.start:
            part = max(part, 0.3)
        return max(_STEP_SHARE * left * part, 1e-15)


class Refinement(Protocol):
    """Chooses the space for one stretch of time after another. Every method is collective.

    Its choices depend on the fields and on its `record` alone, so a restart repeats them.
    """

    def plan(
        self, generator: Generator, fields: Coefficients, time: float, end: float, spent: Real
    ) -> tuple[Space, float]:
        """The space to go on with, and the time up to which it should serve, at most `end`."""

    def judge(self, space: Space, trial: Trial) -> bool:
        """Whether to take the step. If not, the next plan has a larger space."""

    def record(self) -> Record: ...
