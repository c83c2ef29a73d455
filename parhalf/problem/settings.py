"""How a problem is to be solved."""

from __future__ import annotations

from dataclasses import dataclass

AUTO = "auto"
SIGNED = ("shift", "split")
ACCURACY = 1e-3  # For a case that says nothing of its resolution.
_TIME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Solver:
    """The keys under [solver], and the `modes` of the domain, which are empty if it gives none.

    A method fills in its own defaults, and turns an `accuracy` into a first `tail` or a first
    count of `particles`.
    """

    modes: tuple[int, ...] = ()
    method: str = AUTO
    signed: str = SIGNED[0]
    time_tolerance: float | None = None
    tolerance: float | None = None
    max_modes: tuple[int, ...] | None = None
    particles: int | None = None
    seed: int = 0
    tail: float | None = None
    estimate: bool = False
    accuracy: float | None = None
    memory_share: float = 1.0  # Not a key: an estimate's companion takes less.

    @property
    def cutoff(self) -> tuple[int, ...]:
        return tuple(count // 2 for count in self.modes)

    @property
    def estimates(self) -> bool:
        """Whether every output gets an estimate of its error."""
        return self.estimate or self.accuracy is not None

    @property
    def goal(self) -> str:
        """The key that makes the modes grow."""
        return "accuracy" if self.accuracy else "tail" if self.tail else "tolerance"

    @property
    def grows(self) -> bool:
        return bool(self.tolerance or self.tail)

    @property
    def target(self) -> float:
        """The error bound that growth aims at, or zero. A root's relative error counts twice."""
        return self.tolerance or 2 * (self.tail or 0.0)

    def time_error(self, share: float | None = None) -> float:
        """Return the least of `time_tolerance` and a goal's `share`, or else the default."""
        return min(filter(None, (self.time_tolerance, share)), default=_TIME_TOLERANCE)


def by_accuracy(solver: Solver) -> str:
    """Return the flags that leave the method and the resolution to the run."""
    accuracy = solver.accuracy or min(solver.tolerance or solver.tail or ACCURACY, 0.1)
    return f"--set solver.method=auto --set solver.accuracy={accuracy:g}"
