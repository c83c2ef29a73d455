"""Where a velocity's file has sea: the samples that its first snapshot does not mask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from parhalf.arrays import Real

if TYPE_CHECKING:
    from parhalf.io.data.grid import GridFile


class SeaGrid:
    """A `SampleGrid` that is 1 at sea and 0 on land."""

    times: Real | None = None
    epsilon, quantum = 0.0, 0.0

    def __init__(self, velocity: GridFile) -> None:
        self.dim, self.points, self.offsets = velocity.dim, velocity.points, velocity.offsets
        self._sea = ~velocity.masked(0)

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        return self._sea[tuple(block)].astype(float)

    def bracket(self, time: float) -> tuple[int, float]:
        return 0, 0.0

    def in_use(self, start: float, end: float) -> range:
        return range(1)
