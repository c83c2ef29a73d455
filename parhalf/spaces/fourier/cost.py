"""What a periodic box costs in time and memory, by each way of applying the generator."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.mesh import choose_mesh
from parhalf.problem.domain import Kept
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.fourier.grids import product_points, sums_directly
from parhalf.spaces.velocity import ApplyCost, VelocityField

LANES = 8
MAX_POINTS = 1024
DEPTH = 9  # Sweeps for one trip through memory, where the halos allow.
_FEWEST_SHELLS = 8
_FEWEST_FIELDS = 5  # The work arrays of the smallest stencil, with a step's own.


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
        "stencil of 1 point" if points == 1 else f"stencil of {points} points",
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


class FourierFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return choose_mesh(cutoff, self.ranks)

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 16.0 * stored if stored else state_bytes(cutoff)

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        if stored and _is_set(cutoff, stored):
            # Three arrays with their halos, the shell's sums, and the tables.
            halo = min(0.1 * self.ranks**0.5, 1.0)
            tables = 100.0 * IndexBox.half_spectrum(cutoff[1:]).size * (self.ranks + 1)
            return 16 * stored * (3 * (1 + halo) + 0.7) + tables + (1 << 25)
        if velocity is None:
            return _FEWEST_FIELDS * state_bytes(cutoff)
        return velocity.apply_cost(cutoff).memory

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        modes, points, dim = [2 * k + 1 for k in cutoff], request.points, self.domain.dim
        if stored and _is_set(cutoff, stored):  # It is folded onto the points, a part at a time.
            widest = max((math.prod(points[j] for j in kept) for kept in grids), default=0)
            return 240.0 * widest + (6e8 + 64 * stored if request.averages else 0)
        sizes = [6.0 * state_bytes(cutoff) if request.averages else 0.0]
        for kept in grids:
            if len(kept) == dim and sums_directly(modes, points):
                sizes.append(60.0 * self.ranks * math.prod(points))
                continue
            grid = list(modes)
            for j in kept:
                grid[j] = points[j] * math.ceil(modes[j] / points[j])
            if dim - 1 not in kept:
                grid[-1] = 8  # The last axis is then summed a few planes at a time.
            sizes.append(30.0 * math.prod(grid))
        return max(sizes)


def _is_set(cutoff: Sequence[int], stored: int) -> bool:
    return 16 * stored < state_bytes(cutoff)
