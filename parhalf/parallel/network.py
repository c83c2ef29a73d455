"""How long the ranks take to hear from each other."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TRIALS = 5
_LONG = 1 << 18  # Bytes, for the time of each.


class Network(NamedTuple):
    """The seconds that a message takes to start, and those for each of its bytes."""

    latency: float = 0.0
    per_byte: float = 0.0


_known: dict[int, Network] = {}  # By the count of ranks.


def network_of(comm: Intracomm) -> Network:
    """Return what a message to the opposite rank takes, at the worst. Collective.

    It is measured once. Only the cost of a run may depend on it, and never a result.
    """
    if comm.size > 1 and comm.size not in _known:
        short, long = (_seconds(comm, size) for size in (8, _LONG))
        _known[comm.size] = Network(short, max(long - short, 0.0) / _LONG)
    return _known.get(comm.size, Network())


def _seconds(comm: Intracomm, size: int) -> float:
    half, seconds, (sent, received) = comm.size // 2, [], np.zeros((2, size), np.uint8)
    target, source = (comm.rank + half) % comm.size, (comm.rank - half) % comm.size
    for _ in range(_TRIALS):
        begun = time.perf_counter()
        for there, back in ((target, source), (source, target)):
            comm.Sendrecv(sent, there, recvbuf=received, source=back)
        seconds.append((time.perf_counter() - begun) / 2)
    return float(comm.allreduce(min(seconds), op=max))
