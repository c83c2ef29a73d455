"""mpi4py-fft's pencils on a mesh of ranks, which may leave some ranks idle."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm, Transfer

_SUBCOMMS: dict[tuple[int, tuple[int, ...]], Any] = {}


def subcomms_of(comm: MPI.Intracomm, mesh: tuple[int, ...]) -> tuple[MPI.Intracomm, ...] | None:
    """A communicator of one rank, then one along each mesh axis. None on an idle rank.

    The communicators are cached, since MPI has few to give.
    """
    key = (comm.py2f(), mesh)
    if key not in _SUBCOMMS:
        busy = comm.rank < math.prod(mesh)
        part = comm.Split(int(busy), comm.rank)
        _SUBCOMMS[key] = Subcomm(part, (1, *mesh), reorder=False) if busy else None
        part.Free()
    subcomms: tuple[MPI.Intracomm, ...] | None = _SUBCOMMS[key]
    return subcomms


def make_pencil(subcomms: Sequence[MPI.Intracomm], shape: Sequence[int], axis: int) -> Pencil:
    """A pencil that is whole along `axis`. It has a leading axis of one, to serve 1-D as well."""
    return Pencil([MPI.COMM_SELF, *subcomms], (1, *shape), axis + 1)


def make_transfer(owner: object, source: Pencil, target: Pencil, dtype: type) -> Transfer:
    """Return a transfer between two pencils. Its MPI types are freed with its `owner`."""
    transfer = source.transfer(target, dtype)
    weakref.finalize(owner, _release, transfer)
    return transfer


def _release(transfer: Transfer) -> None:
    if not MPI.Is_finalized():
        transfer.destroy()
