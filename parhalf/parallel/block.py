"""An array shared among the ranks, on its way to a file or to the user."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from parhalf.parallel.exchange import exchange
from parhalf.parallel.index_box import IndexBox, share_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class Block:
    """This rank's part of an array of `shape`. The ranks' boxes tile it; some may be empty."""

    shape: tuple[int, ...]
    box: IndexBox
    data: NDArray[Any]

    @staticmethod
    def on_root(array: Any, comm: Intracomm) -> Block:
        """An array or a number that rank 0 speaks for."""
        array = np.asarray(array)
        data = array if comm.rank == 0 else np.zeros((0,) * max(array.ndim, 1), array.dtype)
        return Block(array.shape, IndexBox.of_shape(data.shape), data)

    def at_frame(self, frame: int) -> Block:
        """Return this block as a part of a dataset whose leading axis is time."""
        box = IndexBox.of_shape((1, *self.box.shape), (frame, *self.box.start))
        return Block((frame + 1, *self.shape), box, self.data[None])

    def minus(self, other: Block, comm: Intracomm) -> Block:
        """The difference from an array that may be shared out in another way. Collective."""
        if not self.shape:
            return Block(self.shape, self.box, self.data - other.data)
        return Block(self.shape, self.box, self.data - other.moved(self.box, comm).data)

    def moved(self, box: IndexBox, comm: Intracomm) -> Block:
        """Return the array shared out so that this rank holds `box`. May be a view. Collective."""
        held, wanted = zip(*comm.allgather((self.box, box)), strict=True)
        if held == wanted:
            return self
        data = np.empty(box.shape, self.data.dtype)
        exchange(
            comm,
            held,
            wanted,
            lambda part: self.data[part.slices(self.box)],
            lambda part: data[part.slices(box)],
        )
        return Block(self.shape, box, data)

    def mapped(
        self, axis: int, count: int, function: Callable[[Any], Any], comm: Intracomm
    ) -> Block:
        """Return the array with each line along an axis mapped to `count` values. Collective."""
        block = self
        if comm.allreduce(self.box.size and self.box.shape[axis] < self.shape[axis]):
            others = [j for j in range(len(self.shape)) if j != axis]
            block = self.moved(share_of(self.shape, others, comm.rank, comm.size), comm)
        shape = (*self.shape[:axis], count, *self.shape[axis + 1 :])
        if not block.box.size:
            return Block(shape, block.box, block.data)
        return Block(shape, block.box.along(axis, 0, count), function(block.data))

    def gathered(self, comm: Intracomm) -> NDArray[Any]:
        """The whole array on every rank. Collective."""
        from mpi4py import MPI

        whole = np.zeros(self.shape, self.data.dtype)
        if self.data.size:
            whole[self.box.slices()] = self.data
        comm.Allreduce(MPI.IN_PLACE, whole)
        return whole
