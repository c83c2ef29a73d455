"""Where a velocity's files have sea: the samples that each snapshot does not mask."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.problem.fields import SampleSource

if TYPE_CHECKING:
    from parhalf.io.data.grid import GridFile


class Sea:
    """A field that is 1 where all of some files on one grid have data, and else 0.

    It is both a `SampleSource` and its `SampleGrid`.
    """

    epsilon, quantum = 0.0, 0.0
    direction = None
    terms = wind = ()
    has_land = False

    def __init__(self, files: Sequence[GridFile]) -> None:
        self._files, first, self.grid = files, files[0], self
        self.key, self.domain, self.chart = first.source.key, first.source.domain, first.chart
        self.dim, self.points, self.offsets = first.dim, first.points, first.offsets
        self.times, self.bracket, self.in_use = first.times, first.bracket, first.in_use
        self._originals: dict[int, int] = {}
        self._by_digest: dict[bytes, int] = {}
        self._latest = -1, np.ones((), bool)

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        return self._sea(snapshot)[tuple(block)].astype(float)

    def original(self, snapshot: int) -> int:
        """Most coasts never move, and are then fitted once."""
        if snapshot not in self._originals:
            digest = hashlib.sha256(np.packbits(self._sea(snapshot)).tobytes()).digest()
            self._originals[snapshot] = self._by_digest.setdefault(digest, snapshot)
        return self._originals[snapshot]

    def sea_among(self, sources: Sequence[SampleSource]) -> None:
        return None

    def _sea(self, snapshot: int) -> NDArray[np.bool_]:
        if self._latest[0] != snapshot:
            land = np.any([file.masked(snapshot) for file in self._files], axis=0)
            self._latest = snapshot, ~land
        return self._latest[1]
