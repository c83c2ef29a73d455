"""What a run on the sphere costs in time and memory."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.problem.domain import Kept
from parhalf.problem.fields import Gridded
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.velocity import ApplyCost, VelocityField

_MOST_DEGREE = 8192  # Where growth ends by default.


def most_reach(degree: int) -> int:
    """The highest degree of a velocity whose residual is measured. The rest count as dropped."""
    return max(degree, 32)


def padding(degree: int, reach: int) -> int:
    """The velocity's degrees whose products are exact. The bound counts what the rest alias."""
    return min(reach, max(degree // 4, 16))


def state_bytes(degree: int) -> float:
    return 8.0 * (degree + 2) ** 2


def apply_cost(degree: int, reach: int, steady: bool) -> ApplyCost:
    rings = degree + padding(degree, reach) // 2 + 1
    grids = 16.0 * (rings**2 + (degree + reach) ** 2)
    return ApplyCost(
        "harmonics",
        f"transforms on {rings} Gauss rings",
        nanoseconds=rings * degree * (0.2 * degree + 60) + 1e5,
        memory=grids * (14 if steady else 26) + 26 * state_bytes(degree),
    )


class SphereFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return (min(self.ranks, cutoff[0] + 1),)

    def most_modes(self) -> list[int]:
        return [2 * _MOST_DEGREE + 1]

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return state_bytes(cutoff[0])

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        way = velocity.apply_cost(cutoff) if velocity else apply_cost(cutoff[0], 0, True)
        return way.memory

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        longitudes, latitudes = request.points
        return 8.0 * max(latitudes, 2 * cutoff[0]) * (4 * longitudes + 6 * cutoff[0])

    def statistics_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 120 * state_bytes(cutoff[0])

    def file_bytes(self, fields: Sequence[Gridded]) -> float:
        """Every rank expands whole snapshots."""
        return self.ranks * sum(80.0 * math.prod(field.source.grid.points) for field in fields)
