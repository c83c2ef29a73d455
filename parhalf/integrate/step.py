"""What every kind of step is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

from parhalf.arrays import Coefficients
from parhalf.errors import RunError
from parhalf.integrate.chebyshev import Errors


@dataclass(frozen=True)
class Step:
    """A step that is computed, and not yet taken."""

    end: float
    rows: Coefficients
    errors: list[Errors]
    next_size: float


@dataclass(frozen=True)
class TimeTolerance:
    """A relative L2 error to spend on time stepping between two times."""

    tolerance: float
    start: float
    end: float

    def allowance(self, time: float, size: float, spent: float) -> float:
        """A step's share, plus a little of the savings, which gets it across an undeclared jump."""
        span = abs(self.end - self.start)
        savings = self.tolerance * (0.1 + 0.9 * abs(time - self.start) / span) - spent
        return max(0.9 * self.tolerance * size / span + max(savings, 0.0) / 50, 4e-16)


def require_progress(size: float, time: float, span: float) -> None:
    """Refuse a step that has shrunk to the rounding of the time."""
    if size < 4e-15 * max(abs(time), 1e-3 * span):
        raise RunError(
            f"flow.velocity: no step meets solver.time_tolerance at t = {time:.9g}. If the "
            "velocity jumps there, add that time to time.breaks. Otherwise keep it bounded."
        )
