"""Copying boxes between ranks: one mechanism for mirror images and changes of resolution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from parhalf.parallel.index_box import IndexBox

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

View = Callable[[IndexBox], NDArray[Any]]


def exchange(
    comm: Intracomm,
    held: Sequence[IndexBox],
    wanted: Sequence[IndexBox],
    source: View,
    target: View,
    place: Callable[[NDArray[Any], NDArray[Any]], object] = np.copyto,
) -> None:
    """Deliver to each rank p the part of `wanted[p]` that any rank q has in `held[q]`. Collective.

    `source` and `target` give this rank's view of a box. `place(view, values)` stores what arrives.
    """
    me = comm.rank

    def route(boxes: Sequence[IndexBox], mine: IndexBox, view: View) -> dict[int, NDArray[Any]]:
        overlaps = [(peer, box & mine) for peer, box in enumerate(boxes) if peer != me]
        return {peer: view(box) for peer, box in overlaps if box.size}

    outgoing = {peer: part.copy() for peer, part in route(wanted, held[me], source).items()}
    parts = route(held, wanted[me], target)
    incoming = {peer: np.empty(part.shape, part.dtype) for peer, part in parts.items()}
    requests = [comm.Irecv(buffer, peer) for peer, buffer in incoming.items()]
    requests += [comm.Isend(buffer, peer) for peer, buffer in outgoing.items()]
    if (local := held[me] & wanted[me]).size:
        place(target(local), source(local))
    for request in requests:
        request.Wait()
    for peer, part in parts.items():
        place(part, incoming[peer])
