"""The bytes that the sphere takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.problem.domain import Kept
from parhalf.problem.fields import Gridded
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.sphere import cost
from parhalf.spaces.velocity import VelocityField

_MOST_DEGREE = 8192  # Where growth ends by default.


class SphereFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return (min(self.ranks, cutoff[0] + 1),)

    def most_modes(self) -> list[int]:
        return [2 * _MOST_DEGREE + 1]

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return cost.state_bytes(cutoff[0])

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        way = velocity.apply_cost(cutoff) if velocity else cost.apply_cost(cutoff[0], 0, True)
        return way.memory

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        longitudes, latitudes = request.points
        return 8.0 * max(latitudes, 2 * cutoff[0]) * (4 * longitudes + 6 * cutoff[0])

    def statistics_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 120 * cost.state_bytes(cutoff[0])

    def file_bytes(self, fields: Sequence[Gridded]) -> float:
        """Every rank expands whole snapshots."""
        return self.ranks * sum(80.0 * math.prod(field.source.grid.points) for field in fields)
