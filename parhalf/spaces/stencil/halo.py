"""Filling a stencil's halo: with neighbours' rows, and below plane zero with mirror images."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.case.fields import Real
from parhalf.parallel.box import Box
from parhalf.spaces.fields.series import Modes
from parhalf.spaces.native.cache import c_arguments, compiled
from parhalf.spaces.stencil.layout import Layout

_HUGE_PAGE = 1 << 18  # Doubles.


class Halo:
    """For the two terms of the recurrence, `terms[0]` and `terms[1]`. One message a neighbour.

    Rows are mirrored by the rank that holds them, as they are packed.
    """

    def __init__(self, layout: Layout, terms: Real) -> None:
        self._layout, self._comm = layout, layout.shares.comm
        self.sends: list[tuple[int, Real]] = []
        self.receives: list[tuple[int, Real]] = []
        self._before: list[list[Any]] = []
        self._after: list[list[Any]] = []
        self._alive: list[Modes] = []
        me, parts = self._comm.rank, terms.reshape(4, -1)
        mirrored = layout.shared(me, me)[1]
        self._meanwhile = self._copies(
            parts, layout.segments(mirrored)[0], parts, *self._images(mirrored), True
        )
        for peer in set(range(self._comm.size)) - {me}:
            plain, mirrored = layout.shared(me, peer)
            (starts, counts), (images, more) = layout.segments(plain), self._images(mirrored)
            buffer, slots = self._buffer(self.sends, peer, np.append(counts, more))
            self._before += self._copies(buffer, slots[: len(counts)], parts, starts, counts)
            self._before += self._copies(buffer, slots[len(counts) :], parts, images, more, True)

            starts, counts = np.hstack([layout.segments(box) for box in layout.shared(peer, me)])
            buffer, slots = self._buffer(self.receives, peer, counts)
            self._after += self._copies(parts, starts, buffer, slots, counts)

    def fill(self) -> None:
        """Collective."""
        copy = compiled("stencil.kernel.copy_rows")
        requests = [self._comm.Irecv(buffer, peer) for peer, buffer in self.receives]
        for arguments in self._before:
            copy(*arguments)
        requests += [self._comm.Isend(buffer, peer) for peer, buffer in self.sends]
        for arguments in self._meanwhile:
            copy(*arguments)
        MPI.Request.Waitall(requests)
        for arguments in self._after:
            copy(*arguments)

    def _images(self, box: Box) -> tuple[Modes, Modes]:
        """The segments that mirror those of a box, in its order."""
        starts, counts = self._layout.segments(-box)
        return starts[::-1], counts[::-1]

    def _buffer(
        self, messages: list[tuple[int, Real]], peer: int, counts: Modes
    ) -> tuple[Real, Modes]:
        buffer = _message(4 * int(counts.sum())).reshape(4, -1)
        if buffer.size:
            messages.append((peer, buffer))
        return buffer, np.cumsum(counts) - counts

    def _copies(
        self,
        target: Real,
        to: Modes,
        source: Real,
        at: Modes,
        counts: Modes,
        mirrored: bool = False,
    ) -> list[list[Any]]:
        """The arguments of one call of `copy_rows`, or of none."""
        if not counts.any():
            return []
        self._alive += (lists := [column[counts > 0] for column in (to, at, counts)])
        sizes = len(lists[0]), len(target), target.shape[1], source.shape[1]
        return [c_arguments(target, source, *lists, *sizes, mirrored)]


def _message(size: int) -> Real:
    """Zeros, on huge pages if they are many: within a node, MPI pins each page that it copies."""
    if 2 * size < _HUGE_PAGE:
        return np.zeros(size)
    memory = np.empty(size + 2 * _HUGE_PAGE)  # NumPy asks for huge pages from this size on.
    first = -memory.ctypes.data // 8 % _HUGE_PAGE
    memory[first : first + size] = 0
    return memory[first : first + size]
