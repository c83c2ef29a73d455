"""Starting MPI safely, and failing on all ranks together."""

from __future__ import annotations

import array
import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar

from parhalf.errors import InputError, ParhalfError
from parhalf.launcher import launched, prepare_environment

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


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
    """Raise on every rank the first ParhalfError that any raises inside. Collective.

    The body must not communicate: a rank that fails leaves it early.
    """
    if comm is None or comm.size == 1:
        yield
        return
    from mpi4py import MPI

    failure = None
    try:
        yield
    except ParhalfError as error:
        failure = error
    first = array.array("i", [comm.rank if failure else comm.size])
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)  # A fifth of the cost of pickling.
    if first[0] < comm.size:
        raise comm.bcast(failure, root=first[0])
