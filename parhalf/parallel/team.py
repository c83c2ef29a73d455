"""Independent tasks, shared among the ranks or done by one process."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.parallel.world import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_BETWEEN_POLLS = 0.3  # Seconds. A rank seldom waits for another, and a stop is still prompt.


@dataclass(frozen=True)
class Team:
    """Without a communicator it is this process alone. Every method is collective."""

    comm: Intracomm | None = None
    poll: Callable[[], None] = lambda: None

    @property
    def size(self) -> int:
        return self.comm.size if self.comm else 1

    def share(self, tasks: range, work: Callable[[int], None]) -> None:
        """Do each task on one rank, which is the same rank whenever that task comes up."""
        rank = self.comm.rank if self.comm else 0
        mine = [task for task in reversed(tasks) if task % self.size == rank]
        while True:
            with together(self.comm):
                deadline = time.monotonic() + _BETWEEN_POLLS
                while mine and time.monotonic() < deadline:
                    work(mine.pop())
            self.poll()
            if not self.sum(np.array([len(mine)]))[0]:
                return

    def map(self, work: Callable[[slice], Real], count: int, chunk: int, rows: int = 1) -> Real:
        """Return an array (row, item) on every rank. `work` gives its part for some items."""
        result = np.zeros((rows, count))

        def fill(task: int) -> None:
            part = slice(task * chunk, (task + 1) * chunk)
            result[:, part] = work(part)

        self.share(range(-(-count // chunk)), fill)
        return self.sum(result)

    def sum(self, local: NDArray[Any]) -> NDArray[Any]:
        if self.comm is None:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(np.ascontiguousarray(local), total)
        return total
