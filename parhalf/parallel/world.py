"""Starting MPI safely, and failing on all ranks together."""

from __future__ import annotations

import array
import contextlib
import contextvars
import functools
import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar

from parhalf.errors import InputError, RunError
from parhalf.launcher import launched, prepare_environment

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

_ALONE = contextvars.ContextVar("alone", default=False)


@functools.cache
def world() -> Intracomm:
    """Start MPI. From here on only rank 0 logs, and an uncaught exception ends all ranks."""
    prepare_environment()
    from mpi4py import MPI

    comm = MPI.Intracomm(MPI.COMM_WORLD.Dup())  # No message of the user's may pass for ours.
    if comm.size == 1 and launched()[1] > 1:
        library = MPI.Get_library_version().split(",")[0].splitlines()[0]
        raise InputError(
            f"the launcher started {launched()[1]} ranks, but each sees only itself: it belongs "
            f"to another MPI than mpi4py's ({library}). Use that MPI's mpirun, or srun --mpi=pmix."
        )
    if os.environ.get("PARHALF_CHECK_COLLECTIVES"):
        from parhalf.parallel.checked import CheckedComm

        comm = CheckedComm(comm)
    if comm.rank > 0:
        logging.getLogger("parhalf").addFilter(lambda _: False)
    if comm.size > 1:
        report = sys.excepthook

        def abort(
            kind: type[BaseException], error: BaseException, at: TracebackType | None
        ) -> None:
            report(kind, error, at)
            sys.stderr.flush()
            comm.Abort(getattr(error, "exit_status", 1))

        sys.excepthook = abort
    return comm


def on_root(comm: Intracomm, action: Callable[[], T]) -> T:
    """What `action` returns or raises on rank 0, on every rank. Collective."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


@contextlib.contextmanager
def together(comm: Intracomm | None) -> Iterator[None]:
    """Raise on every rank the first exception that any raises inside. Collective.

    The body must not communicate, since a rank that fails leaves it early. So within another
    such block, or within `alone`, it does nothing.
    """
    if comm is None or comm.size == 1 or _ALONE.get():
        yield
        return
    from mpi4py import MPI

    failure = None
    try:
        with alone():
            yield
    except Exception as error:
        failure = error
    first = array.array("i", [comm.size if failure is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)  # A fifth of the cost of pickling.
    if first[0] == comm.size:
        return
    if failure is not None and first[0] == comm.rank:
        comm.bcast(_portable(failure), root=comm.rank)
        raise failure
    raise comm.bcast(None, root=first[0])


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Mark work that each rank does by itself, and that other ranks need not do at all."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def failing_together(function: Callable[..., T]) -> Callable[..., T]:
    """Return a user's callable, made to raise on every rank if it raises on one.

    Work that the ranks share out lies within `together` already. Any other call is one that all
    of them repeat.
    """

    @functools.wraps(function)
    def guarded(*arguments: object) -> T:
        with together(world()):
            return function(*arguments)

    return guarded


def _portable(error: Exception) -> Exception:
    """Return the exception if it survives pickling, and otherwise one with its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return error
