"""What a run on the sphere costs in time and memory."""

from __future__ import annotations

from parhalf.spaces.velocity import ApplyCost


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
        memory=grids * (14 if steady else 26) + 26 * state_bytes(degree),
    )
