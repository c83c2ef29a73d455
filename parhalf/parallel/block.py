"""An array shared among the ranks, on its way to a file or to the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parhalf.parallel.box import Box
from parhalf.parallel.exchange import Exchange


@dataclass(frozen=True)
class Block:
    """This rank's part of an array of `shape`. The ranks' boxes tile it; some may be empty."""

    shape: tuple[int, ...]
    box: Box
    data: NDArray[Any]

    @staticmethod
    def on_root(array: Any, comm: MPI.Intracomm) -> Block:
        """An array or a number that rank 0 speaks for."""
        array = np.asarray(array)
        data = array if comm.rank == 0 else np.zeros((0,) * max(array.ndim, 1), array.dtype)
        return Block(array.shape, Box.of_shape(data.shape), data)

    def at_frame(self, frame: int) -> Block:
        """As a part of a dataset whose leading axis is time."""
        box = Box.of_shape((1, *self.box.shape), (frame, *self.box.start))
        return Block((frame + 1, *self.shape), box, self.data[None])

    def minus(self, other: Block, comm: MPI.Intracomm) -> Block:
        """The difference from an array that may be shared out in another way. Collective."""
        if not self.shape:
            return Block(self.shape, self.box, self.data - other.data)
        theirs = np.zeros_like(self.data)
        Exchange(
            comm,
            comm.allgather(other.box),
            comm.allgather(self.box),
            lambda box: other.data[box.slices(other.box)],
            lambda box: theirs[box.slices(self.box)],
        )()
        return Block(self.shape, self.box, self.data - theirs)

    def gathered(self, comm: MPI.Intracomm) -> NDArray[Any]:
        """The whole array on every rank. Collective."""
        whole = np.zeros(self.shape, self.data.dtype)
        whole[self.box.slices()] = self.data
        comm.Allreduce(MPI.IN_PLACE, whole)
        return whole
