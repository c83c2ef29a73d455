"""Filling a stencil's halo: with neighbours' rows, and below plane zero with mirror images."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parhalf.case.fields import Real
from parhalf.parallel.box import Box
from parhalf.spaces.stencil.layout import Layout
from parhalf.spaces.stencil.native import c_arguments, compiled

_Starts = NDArray[np.int64]
_HUGE_PAGE = 1 << 18  # Doubles.


class Halo:
    """For the two terms of the recurrence, `terms[0]` and `terms[1]`. One message a neighbour.

    Rows are mirrored by the rank that holds them, as they are packed.
    """

    def __init__(self, layout: Layout, terms: Real, comm: MPI.Intracomm) -> None:
        self._layout, self._terms, self._comm = layout, terms, comm
        self._copy = compiled("copy_rows")
        self.sends: list[tuple[int, Real]] = []
        self.receives: list[tuple[int, Real]] = []
        self._before: list[list[object]] = []
        self._meanwhile: list[list[object]] = []
        self._after: list[list[object]] = []
        self._alive: list[_Starts] = []
        me, lanes = comm.rank, layout.count + 2 * layout.rim
        _, mirrored = layout.shared(me, me)
        self._plan(
            self._meanwhile, terms, self._starts(mirrored), terms, self._images(mirrored), lanes
        )
        for peer in set(range(comm.size)) - {me}:
            plain, mirrored = layout.shared(me, peer)
            if plain.size + mirrored.size:
                buffer, slots = self._buffer(self.sends, peer, plain.size + mirrored.size)
                self._plan(
                    self._before, buffer, slots[: 2 * plain.size], terms, self._starts(plain)
                )
                self._plan(
                    self._before,
                    buffer,
                    slots[2 * plain.size :],
                    terms,
                    self._images(mirrored),
                    lanes,
                )
            plain, mirrored = layout.shared(peer, me)
            if plain.size + mirrored.size:
                buffer, slots = self._buffer(self.receives, peer, plain.size + mirrored.size)
                starts = np.concatenate([self._starts(plain), self._starts(mirrored)])
                self._plan(self._after, terms, starts, buffer, slots)

    def fill(self) -> None:
        """Collective."""
        requests = [self._comm.Irecv(buffer, peer) for peer, buffer in self.receives]
        for arguments in self._before:
            self._copy(*arguments)
        requests += [self._comm.Isend(buffer, peer) for peer, buffer in self.sends]
        for arguments in self._meanwhile:
            self._copy(*arguments)
        MPI.Request.Waitall(requests)
        for arguments in self._after:
            self._copy(*arguments)

    def _starts(self, box: Box) -> _Starts:
        """Where the rows of a box start in both terms."""
        stored = self._layout.stored
        plane, row = (k - first for k, first in zip(box.indices(), stored.start, strict=True))
        return (
            np.add.outer([0, stored.size], plane * stored.shape[1] + row).ravel()
            * 2
            * self._layout.width
        )

    def _images(self, box: Box) -> _Starts:
        return self._starts(-box).reshape(2, -1)[:, ::-1].ravel()

    def _buffer(
        self, messages: list[tuple[int, Real]], peer: int, rows: int
    ) -> tuple[Real, _Starts]:
        messages.append((peer, _message(4 * rows * self._layout.width)))
        return messages[-1][1], np.arange(2 * rows) * 2 * self._layout.width

    def _plan(
        self,
        copies: list[list[object]],
        target: Real,
        to: _Starts,
        source: Real,
        at: _Starts,
        lanes: int = 0,
    ) -> None:
        if len(to):
            self._alive += [to, at]
            copies.append(c_arguments(target, source, to, at, len(to), self._layout.width, lanes))


def _message(size: int) -> Real:
    """Zeros, on huge pages if they are many: within a node, MPI pins each page that it copies."""
    if 2 * size < _HUGE_PAGE:
        return np.zeros(size)
    memory = np.empty(size + 2 * _HUGE_PAGE)  # NumPy asks for huge pages from this size on.
    first = -memory.ctypes.data // 8 % _HUGE_PAGE
    memory[first : first + size] = 0  # Mirrored rows leave their padding unwritten.
    return memory[first : first + size]
