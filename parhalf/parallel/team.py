"""Independent tasks, shared among the ranks or done by one process."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.parallel.journal import Journal, key_of
from parhalf.parallel.world import alone, on_root, together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")
Pause = Callable[[bool], None]  # Told whether the journal has gained anything since the last one.

_BETWEEN_POLLS = 0.3  # Seconds. A rank seldom waits for another, and a stop is still prompt.


@dataclass(frozen=True)
class Team:
    """The ranks of a communicator, or else this process alone. Every method is collective.

    `poll` may raise, to stop the work. Long work notes its progress in the `journal`, if there is
    one, and then calls `observe`, which may write a checkpoint.
    """

    comm: Intracomm | None = None
    poll: Callable[[], None] = lambda: None
    journal: Journal | None = None
    observe: Callable[[], None] = lambda: None

    @property
    def size(self) -> int:
        return self.comm.size if self.comm else 1

    @property
    def rank(self) -> int:
        return self.comm.rank if self.comm else 0

    def recall(self, *key: object) -> Any:
        """Return what the journal holds under a key, or None. This is not collective."""
        if self.journal is None or not self.journal.entries:
            return None
        return self.journal.entries.get(key_of(*key))

    def note(self, value: Any, *key: object) -> None:
        """Put a value in the journal. A checkpoint takes the first rank's. Not collective."""
        if self.journal is not None:
            self.journal.entries[key_of(*key)] = value

    def pause(self, progressed: bool) -> None:
        """Let the run save its state if that has `progressed`, and stop if it is asked to."""
        if progressed and self.journal is not None:
            self.observe()
        self.poll()

    def share(
        self,
        tasks: range,
        work: Callable[[int], None],
        done: Real | None = None,
        keep: Callable[[Real], None] | None = None,
    ) -> None:
        """Do each task on one rank, which is the same rank whenever that task comes up.

        Args:
            done: 1 for each task that was finished before a stop, and otherwise 0.
            keep: Notes the work so far, given such an array. It is collective, and is called
                before each checkpoint, and at the end of work that has lasted.
        """
        before = np.zeros(len(tasks)) if done is None else done
        mine = [n for n in reversed(tasks) if n % self.size == self.rank]
        mine, finished = [n for n in mine if not before[n - tasks.start]], 0 * before
        journal, lasting = self.journal if keep else None, False
        if journal and keep:
            journal.unfinished = lambda: keep(before + self.sum(finished))
        while True:
            with together(self.comm):
                deadline = time.monotonic() + _BETWEEN_POLLS
                late = False
                while mine and not late:
                    work(task := mine.pop())
                    finished[task - tasks.start], late = 1, time.monotonic() > deadline
            left, late = self.sum(np.array([len(mine), late]))
            lasting |= bool(late)
            self.pause(lasting and journal is not None)
            if not left:
                break
        if journal and journal.unfinished:
            if lasting:
                journal.unfinished()
            journal.unfinished = None

    def map(
        self,
        work: Callable[[slice], Real],
        count: int,
        chunk: int,
        rows: int = 1,
        key: tuple[object, ...] = (),
    ) -> Real:
        """Return an array (row, item) on every rank. `work` gives its part for some items.

        With a `key` that says all that the work depends on, it survives a stop.
        """
        result, (done, earlier) = np.zeros((rows, count)), self.recall(*key, chunk) or (None, 0.0)

        def fill(task: int) -> None:
            part = slice(task * chunk, (task + 1) * chunk)
            result[:, part] = work(part)

        def keep(finished: Real) -> None:
            self.note((finished, earlier + self.sum(result)), *key, chunk)

        self.share(range(-(-count // chunk)), fill, done, keep if key else None)
        return earlier + self.sum(result)

    def sum(self, local: NDArray[Any]) -> NDArray[Any]:
        if self.comm is None:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(np.ascontiguousarray(local), total)
        return total

    def on_root(self, action: Callable[[], T]) -> T:
        """Return what the first rank makes of a short piece of work, so that all ranks agree."""
        return on_root(self.comm, action) if self.comm and self.size > 1 else action()

    def led(self, work: Callable[[Pause], T]) -> T:
        """Return what the first rank makes of some work alone. The others join in its pauses."""
        if self.comm is None or self.comm.size == 1:
            return work(self.pause)
        comm, context = self.comm, contextvars.copy_context()
        last, news, stopped = time.monotonic(), False, False

        def meet(message: bool | None) -> bool:
            """The first rank says whether its work has progressed, or None at its end."""
            if (progressed := comm.bcast(message)) is not None:
                self.pause(progressed)
            return progressed is not None

        def pause(progressed: bool) -> None:
            nonlocal last, news, stopped
            news |= progressed
            if time.monotonic() > last + _BETWEEN_POLLS:
                stopped = True  # If this raises, it does so on every rank.
                context.run(meet, news)
                last, news, stopped = time.monotonic(), False, False

        if comm.rank > 0:
            while meet(None):
                pass
            return on_root(comm, lambda: work(pause))
        outcome: list[T] = []
        try:
            with alone():
                outcome.append(work(pause))
        except Exception as error:
            if stopped:
                raise
            failure = error
        meet(None)

        def result() -> T:
            if not outcome:
                raise failure
            return outcome[0]

        return on_root(comm, result)
