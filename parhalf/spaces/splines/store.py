"""A field's snapshots: reading them, and keeping the fitted ones that trajectories pass again."""

from __future__ import annotations

import mmap
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import IO

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.problem.fields import Gridded

OVERRUN = 2  # Numbers past a snapshot's end that a kernel may load, and then ignores.
_MEMORY = 1 << 22  # Bytes of the latest snapshots.
_FEWEST = 3


class SnapshotStore:
    """The latest snapshots stay in memory, and the others wait in a temporary file.

    So each is read and fitted once, and the memory does not grow with their number. One that the
    disk has no room for is forgotten.
    """

    def __init__(self) -> None:
        self._latest = LRUCache[int, Real](_FEWEST)
        self._mapped = LRUCache[int, Real](2)
        self._shape: tuple[int, ...] = ()
        self._file: IO[bytes] | None = None
        self._places: dict[int, int] = {}  # In the file, by snapshot.
        self._reserve = 0

    def get(self, index: int) -> Real | None:
        flat = self._latest.get(index, self._mapped.get(index))
        if flat is None and index in self._places:
            assert self._file is not None
            size = 8 * (int(np.prod(self._shape)) + OVERRUN)
            # Only the pages that the trajectories touch are then read.
            place = self._places[index]
            pages = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=place)
            flat = self._mapped[index] = np.frombuffer(pages)
        return None if flat is None else flat[:-OVERRUN].reshape(self._shape)

    def add(self, index: int, values: Real) -> Real:
        """Keep a contiguous copy, and return it."""
        if not self._shape:
            self._shape = values.shape
            self._latest = LRUCache(max(_MEMORY // values.nbytes, _FEWEST))
        flat = np.empty(values.size + OVERRUN)
        copy = flat[:-OVERRUN].reshape(values.shape)
        copy[...], flat[-OVERRUN:] = values, 0.0
        if len(self._latest) == self._latest.maxsize:
            self._set_aside(*self._latest.popitem())
        self._latest[index] = flat
        return copy

    def _set_aside(self, index: int, flat: Real) -> None:
        try:
            free = shutil.disk_usage(tempfile.gettempdir()).free
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._reserve = free // 2  # For whatever else uses the disk, other ranks too.
            if free - flat.nbytes < self._reserve:
                return
            pages = -(-flat.nbytes // mmap.ALLOCATIONGRANULARITY)
            place = self._file.seek(len(self._places) * pages * mmap.ALLOCATIONGRANULARITY)
            self._file.write(flat.data)
            self._file.flush()
        except OSError:
            return
        self._places[index] = place


def read_samples(field: Gridded, snapshot: int, block: Sequence[slice] = ()) -> Real:
    """Return a block of a snapshot, by default all of it, after the field's `pointwise` map."""
    grid = field.source.grid
    block = block or [slice(None)] * grid.dim
    values = grid.read(snapshot, block)
    offsets = np.ix_(*(x[part] for x, part in zip(grid.offsets, block, strict=True)))
    return field.pointwise(values, offsets) if field.pointwise else values
