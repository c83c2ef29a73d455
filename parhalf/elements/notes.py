"""How a long piece of work on elements saves its progress, and lets the run stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from parhalf.arrays import Real
from parhalf.parallel.team import Pause, Team

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


@dataclass(frozen=True)
class Notes:
    """The journal's entries for one piece of work, which has that `key`."""

    team: Team
    key: tuple[object, ...]
    pause: Pause
    comm: Intracomm | None = None

    @staticmethod
    def none() -> Notes:
        return Notes(Team(), (), lambda _: None)

    def recall(self, *name: object) -> Any:
        return self.team.recall(*self.key, *name)

    def note(self, value: Any, *name: object) -> None:
        """Keep a value, and let the run write a checkpoint or stop."""
        self.team.note(value, *self.key, *name)
        self.pause(True)

    def agreed(self, value: T) -> T:
        """Return the value of the first rank among those that share the work."""
        return self.comm.bcast(value) if self.comm else value

    def poll(self) -> None:
        self.pause(False)


@dataclass(frozen=True)
class Stride:
    """How far time stepping has come: y after the time `elapsed`.

    `error` is the sum of the steps' relative errors, and `step` the next to try, or zero.
    `passed` has y at each of some times that were asked for, as far as they have come.
    """

    y: Real
    elapsed: float = 0.0
    error: float = 0.0
    step: float = 0.0
    passed: Real | None = None


Observe = Callable[[Real, Real, Stride], None]  # Of some times, y at each, and the latest stride.
