"""Filling a stencil's halo: with neighbours' rows, and below plane zero with mirror images."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.arrays import IntArray, Real
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.stencil.layout import Layout

Rows = tuple[Real, IntArray, IntArray]  # The parts of an array, and the starts and lengths in each.
Arguments = list[Any]


class Halo:
    """The halo exchange of one or both of the recurrence's `terms`, in one message a neighbour.

    MPI takes rows from where they lie and puts them where they belong, which spares two copies.
    Only mirror images pass through a buffer, on the rank that holds them.
    """

    def __init__(self, layout: Layout, terms: Real) -> None:
        self._layout, self._comm = layout, layout.shares.comm
        self._parts = parts = terms.reshape(2 * len(terms), -1)
        self.sends: list[tuple[int, MPI.Datatype]] = []
        self._receives: list[tuple[int, MPI.Datatype]] = []
        self._alive: list[object] = []
        me = self._comm.rank
        own = layout.shared(me, me)[1]
        self._own_images = self._mirror(own, parts, layout.segments(own)[0])
        self._sent_images: list[Arguments] = []
        for peer in layout.neighbours():
            plain, mirrored = layout.shared(me, peer)
            counts = layout.segments(-mirrored)[1][::-1]
            buffer = np.zeros((len(parts), counts.sum()), parts.dtype)
            self._sent_images += self._mirror(mirrored, buffer, np.cumsum(counts) - counts)
            images = buffer, np.zeros(1, np.int64), counts.sum(keepdims=True)
            self.sends += _message(peer, (parts, *layout.segments(plain)), images)
            wanted = ((parts, *layout.segments(box)) for box in layout.shared(peer, me))
            self._receives += _message(peer, *wanted)
        comm = self._comm
        self._incoming = [comm.Recv_init([MPI.BOTTOM, 1, rows], n) for n, rows in self._receives]
        self._outgoing = [comm.Send_init([MPI.BOTTOM, 1, rows], n) for n, rows in self.sends]
        self._requests = self._incoming + self._outgoing
        types = [rows for _, rows in (*self.sends, *self._receives)]
        weakref.finalize(self, _release, [*self._requests, *types])
        self._copy_rows = compiled("spaces.fourier.stencil.copies.copy_rows", layout.single)

    def fill(self) -> None:
        """Bring the terms' halos up to date. Collective."""
        MPI.Prequest.Startall(self._incoming)
        for arguments in self._sent_images:
            self._copy_rows(*arguments)
        MPI.Prequest.Startall(self._outgoing)
        MPI.Request.Waitall(self._requests)
        for arguments in self._own_images:  # Last, so that no neighbour waits for it.
            self._copy_rows(*arguments)

    def _mirror(self, box: IndexBox, target: Real, starts: IntArray) -> list[Arguments]:
        """Return the copy, if any, that puts the images of the rows that a box reflects there."""
        sources, counts = (column[::-1] for column in self._layout.segments(-box))
        if not counts.any():
            return []
        lists = [column[counts > 0] for column in (starts, sources, counts)]
        sizes = len(lists[0]), len(target), target.shape[1], self._parts.shape[1]
        self._alive += [target, lists]
        return [c_arguments(target, self._parts, *lists, *sizes, True)]


def _message(peer: int, *pieces: Rows) -> list[tuple[int, MPI.Datatype]]:
    """The MPI datatype of some rows, by their addresses, unless they are empty."""
    types, addresses = [], []
    for parts, starts, counts in pieces:
        if not counts.any():
            continue
        number = MPI.FLOAT if parts.itemsize == 4 else MPI.DOUBLE
        part = number.Create_hindexed(counts.tolist(), (parts.itemsize * starts).tolist())
        types.append(part.Create_hvector(len(parts), 1, parts.strides[0]))
        addresses.append(MPI.Get_address(parts))
        part.Free()
    if not types:
        return []
    whole = MPI.Datatype.Create_struct([1] * len(types), addresses, types).Commit()
    for one in types:
        one.Free()
    return [(peer, whole)]


def _release(handles: list[MPI.Prequest | MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for handle in handles:
            handle.Free()
