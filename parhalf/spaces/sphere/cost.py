"""What a run on the sphere costs in time and memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from parhalf.adapt.memory import Budget
from parhalf.io.case.case import gridded_fields
from parhalf.spaces.fourier.cost import ApplyCost

if TYPE_CHECKING:
    from parhalf.spaces.sphere.velocity import SphereVelocity

_MOST_DEGREE = 8192  # Where growth ends by default.
_FEWEST_STATES = 40


def most_reach(degree: int) -> int:
    """Of a velocity, whose residual is measured. Its higher degrees count as dropped."""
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
        memory=grids * (14 if steady else 26) + 24 * state_bytes(degree),
    )


class SphereBudget(Budget["SphereVelocity"]):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return (min(self.ranks, cutoff[0] + 1),)

    def _most_modes(self) -> Sequence[int]:
        return [2 * _MOST_DEGREE + 1]

    def _stepping_bytes(
        self, cutoff: Sequence[int], velocity: SphereVelocity | None, rows: int, stored: int | None
    ) -> float:
        state = state_bytes(cutoff[0])
        if velocity is None:
            return _FEWEST_STATES * state
        rows += len(self.case.functions) + bool(self.case.functions)
        return (
            velocity.apply_cost(cutoff).memory
            + (4 + 0.6 * self.case.solver.estimate) * rows * state
        )

    def _output_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        longitudes, latitudes = self.case.output.points
        return 8.0 * max(latitudes, 2 * cutoff[0]) * (4 * longitudes + 6 * cutoff[0])

    def _statistics_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 120 * state_bytes(cutoff[0])

    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        return max(rows, len(self.case.functions)) * int(state_bytes(cutoff[0])) // 8

    def _gridded_bytes(self) -> float:
        """Every rank expands whole snapshots."""
        counts = (field.source.grid.points for field in gridded_fields(self.case))
        return self.ranks * sum(80.0 * longitudes * latitudes for longitudes, latitudes in counts)
