"""What each way of applying the generator costs in time and memory, and so which to take."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.grids import product_points
from parhalf.spaces.velocity import ApplyCost

LANES = 8
MAX_POINTS = 1024
DEPTH = 9  # Sweeps for one trip through memory, where the halos allow.
_FEWEST_SHELLS = 8


def state_bytes(cutoff: Sequence[int]) -> int:
    return 16 * IndexBox.half_spectrum(cutoff).size


def shell_rows(state: int, shell: int) -> int:
    """How many copies of a shell of that many bytes a stencil may hold, as sums of its series."""
    return int(min(max(max(state // 2, 1 << 25) // max(shell, 1), _FEWEST_SHELLS), 512))


def stencil_cost(cutoff: Sequence[int], reach: Sequence[int], points: int) -> ApplyCost:
    outer = IndexBox.half_spectrum([k + m for k, m in zip(cutoff, reach, strict=True)])
    vectors = -(-outer.shape[0] // LANES) if len(cutoff) > 1 else 1
    rows = outer.size // (outer.shape[0] if len(cutoff) > 1 else 1)
    halo = math.prod(1 + 2 * m / n for m, n in zip(reach[1:], outer.shape[1:], strict=True))
    shell = 16 * outer.size - state_bytes(cutoff)
    return ApplyCost(
        "stencil",
        f"stencil of {points} point{'s' * (points != 1)}",
        nanoseconds=rows * (points + 3) * (1.0 * vectors + 1.5),
        memory=3 * 16 * LANES * vectors * rows * halo
        + (1.5 * shell_rows(state_bytes(cutoff), shell) + 2 * len(cutoff)) * shell,
    )


def transform_cost(cutoff: Sequence[int], reach: Sequence[int]) -> ApplyCost:
    dim, points = len(cutoff), product_points(cutoff, reach)
    wide = product_points([k + m for k, m in zip(cutoff, reach, strict=True)], reach)
    return ApplyCost(
        "transforms",
        f"transforms on a grid of {' x '.join(map(str, points))}",
        nanoseconds=(2 * dim + 2) * (3.0 * math.prod(points) + 5000 * dim),
        memory=8.0 * (2 * dim + 5) * (math.prod(points) + math.prod(wide))
        + 10 * state_bytes(cutoff),
    )


def cheaper_cost(cutoff: Sequence[int], reach: Sequence[int], points: int | None) -> ApplyCost:
    """For a velocity with modes up to `reach`; `points` counts them, unless they are too many."""
    paths = [transform_cost(cutoff, reach)]
    if points is not None and points <= MAX_POINTS:
        paths.append(stencil_cost(cutoff, reach, points))
    return min(paths, key=lambda path: path.nanoseconds)


def set_work_bytes(cutoff: Sequence[int], stored: int, ranks: int) -> float:
    """Return those of a set's three arrays with their halos, its shell's sums, and its tables."""
    halo = min(0.1 * ranks**0.5, 1.0)
    tables = 100.0 * IndexBox.half_spectrum(cutoff[1:]).size * (ranks + 1)
    return 16 * stored * (3 * (1 + halo) + 0.7) + tables + (1 << 25)
