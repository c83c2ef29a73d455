"""A communicator for tests, which ends the job when its ranks make different collective calls.

Such calls often match by chance, and give a wrong sum instead of a hang.
`PARHALF_CHECK_COLLECTIVES=1` turns it on.
"""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

_COLLECTIVES = (
    *("Allgather", "Allreduce", "Alltoallv", "Barrier", "Bcast", "Split"),
    *("allgather", "allreduce", "alltoall", "bcast", "gather"),
)


class CheckedComm(MPI.Intracomm):
    """Before each collective call, the ranks compare the functions through which they came."""


def _callers() -> list[str]:
    """Return the package's functions on the stack, from the innermost outward."""
    names = []
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("parhalf.") and module != __name__:
            names.append(f"{module}.{frame.f_code.co_qualname}")
            if frame.f_code.co_qualname == "Team.led.<locals>.meet":
                break  # The first rank comes there from its work, and the others from waiting.
    return names


def _checked(name: str) -> Callable[..., Any]:
    collective = getattr(MPI.Intracomm, name)

    def checked(comm: CheckedComm, *arguments: Any, **options: Any) -> Any:
        calls = MPI.Intracomm.allgather(comm, [name, *_callers()])
        if any(call != calls[0] for call in calls):
            lines = [f"  rank {rank}: {' < '.join(call)}" for rank, call in enumerate(calls)]
            print("The ranks make different collective calls:", *lines, sep="\n", file=sys.stderr)
            sys.stderr.flush()
            comm.Abort(1)
        return collective(comm, *arguments, **options)

    return checked


for _name in _COLLECTIVES:
    setattr(CheckedComm, _name, _checked(_name))
