"""Reading snapshots a few at a time, since opening a file can cost more than a snapshot does."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data.snapshots import SnapshotIndex, read_blocks

_VALUES, _SNAPSHOTS = 1 << 19, 6  # The most that are read at once.


class Reader:
    """It reads ahead once it is asked for the same block of two snapshots in a row."""

    def __init__(self, stack: SnapshotIndex) -> None:
        self._index = stack
        self._last: tuple[int, Sequence[slice]] = (0, ())
        self._ahead: dict[int, Real] = {}

    def __call__(self, snapshot: int, block: Sequence[slice]) -> Real:
        """The block's slices have a start and a stop. The array is the caller's own."""
        (earlier, same), self._last = self._last, (snapshot, block)
        if block != same or snapshot not in self._ahead:
            self._ahead = {}
            if block == same and abs(snapshot - earlier) == 1:
                with contextlib.suppress(InputError):  # The damage may lie past the run's end.
                    self._ahead = self._read(self._coming(snapshot, snapshot - earlier), block)
        return (self._ahead or self._read([snapshot], block)).pop(snapshot)

    def _coming(self, snapshot: int, direction: int) -> list[int]:
        places, size = self._index.places, math.prod(p.stop - p.start for p in self._last[1])
        count = min(_VALUES // max(size, 1) + 1, _SNAPSHOTS)
        run = range(len(places))[snapshot::direction][:count]
        return [*itertools.takewhile(lambda n: places[n][0] == places[snapshot][0], run)]

    def _read(self, snapshots: list[int], block: Sequence[slice]) -> dict[int, Real]:
        stack = self._index
        files, indices = zip(*(stack.places[n] for n in snapshots), strict=True)
        blocks = read_blocks(stack.source, stack.files[files[0]], indices, block)
        return dict(zip(snapshots, blocks, strict=True))
