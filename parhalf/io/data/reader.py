"""Reading snapshots a few at a time, since opening a file can cost more than a snapshot does."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence

from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data.snapshots import SnapshotIndex

_VALUES, _SNAPSHOTS = 1 << 17, 64  # The most that are read at once.
_KEPT = 3 * _VALUES // 2  # So that a small file is read only once.


class Reader:
    """A reader of blocks, which reads ahead once one is wanted of two snapshots in a row."""

    def __init__(self, stack: SnapshotIndex) -> None:
        self._index = stack
        self._last = LRUCache[str, int](8)  # The snapshot, by block.
        self._kept = LRUCache[tuple[int, str], Real](_KEPT, getsizeof=lambda part: part.size + 64)

    def __call__(self, snapshot: int, block: Sequence[slice]) -> Real:
        """The block's slices have a start and a stop. The array is the caller's own."""
        name, size = repr(block), math.prod(part.stop - part.start for part in block)
        direction, self._last[name] = snapshot - self._last.get(name, snapshot), snapshot
        if size > _VALUES:
            return self._index.read([snapshot], block)[0]
        if (snapshot, name) not in self._kept and abs(direction) == 1:
            coming = self._coming(snapshot, direction, min(_VALUES // max(size, 1), _SNAPSHOTS))
            with contextlib.suppress(InputError):  # The damage may lie past the run's end.
                keys = ((n, name) for n in coming)
                self._kept.update(zip(keys, self._index.read(coming, block), strict=True))
        if (snapshot, name) not in self._kept:
            self._kept[snapshot, name] = self._index.read([snapshot], block)[0]
        return self._kept[snapshot, name].copy()

    def _coming(self, snapshot: int, direction: int, count: int) -> list[int]:
        places = self._index.places
        run = range(len(places))[snapshot::direction][:count]
        return [*itertools.takewhile(lambda n: places[n][0] == places[snapshot][0], run)]
