"""The bytes that one kind of space takes. `adapt/memory.py` adds them up for a run. No MPI."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.fields import Gridded
from parhalf.spaces.velocity import VelocityField

_STATISTICS = 1 << 22  # Points that any run can spare for statistics.
_MOST_MODES = 131_073  # Where growth ends by default, on an axis that memory would not limit.
_SNAPSHOTS = 13  # Of an unsteady file: three snapshots, the times of a step, and their blend.


class Footprint(abc.ABC):
    """Memory over all ranks, for a box with a `cutoff`, or for `stored` modes in it."""

    def __init__(self, domain: Domain, ranks: int) -> None:
        self.domain, self.ranks = domain, ranks

    @abc.abstractmethod
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        """Return the mesh of ranks."""

    @abc.abstractmethod
    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float: ...

    @abc.abstractmethod
    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        """Return the operator's bytes. Without a velocity, it is the least that any needs."""

    @abc.abstractmethod
    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        """Return the bytes for one frame, which has a dataset on each of the `grids` of axes."""

    def most_modes(self) -> list[int]:
        return [_MOST_MODES] * self.domain.dim

    def statistics_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        modes = [2 * k + 1 for k in cutoff]
        points = statistics_points(modes, stored or math.prod(modes))
        return 60.0 * min(points, 3.0 ** len(modes) * math.prod(modes))

    def file_bytes(self, fields: Sequence[Gridded]) -> float:
        """Return the bytes of the files' series, their snapshots and blends, and one transform."""
        total = largest = 0.0
        for field in fields:
            size = 8.0 * math.prod(field.source.grid.points)
            total += size * (2 if field.steady else _SNAPSHOTS)
            largest = max(largest, size)
        return total + 5 * largest


def statistics_points(modes: Sequence[int], stored: int) -> float:
    """The most points in the grid of a frame's statistics. A set never builds its box."""
    whole = math.prod(map(float, modes))
    if 2 * stored < whole:
        return max(_STATISTICS, 1.0 * stored)
    return max(_STATISTICS, 1.25 ** len(modes) * whole)
