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


class Exchange:
    """Delivers to each rank p the part of `wanted[p]` that any rank q holds in `held[q]`.

    `source` and `target` give this rank's view of a box; `place(view, values)` stores what
    arrives.
    """

    def __init__(
        self,
        comm: Intracomm,
        held: Sequence[IndexBox],
        wanted: Sequence[IndexBox],
        source: View,
        target: View,
        *,
        place: Callable[[NDArray[Any], NDArray[Any]], object] = np.copyto,
    ) -> None:
        self._comm, self._place, me = comm, place, comm.rank

        def route(
            boxes: Sequence[IndexBox], mine: IndexBox, view: View
        ) -> list[tuple[int, Any, Any]]:
            overlaps = [(peer, box & mine) for peer, box in enumerate(boxes) if peer != me]
            views = [(peer, view(box)) for peer, box in overlaps if box.size]
            return [(peer, part, np.empty(part.shape, part.dtype)) for peer, part in views]

        self.sends = route(wanted, held[me], source)
        self.receives = route(held, wanted[me], target)
        local = held[me] & wanted[me]
        self._local = [(target(local), source(local))] if local.size else []

    def __call__(self) -> None:
        """Collective."""
        requests = [self._comm.Irecv(buffer, peer) for peer, _, buffer in self.receives]
        for peer, part, buffer in self.sends:
            np.copyto(buffer, part)
            requests.append(self._comm.Isend(buffer, peer))
        for part, values in self._local:
            self._place(part, values)
        for request in requests:
            request.Wait()
        for _, part, buffer in self.receives:
            self._place(part, buffer)
