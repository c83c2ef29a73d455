"""The bytes that a periodic box takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.parallel.mesh import choose_mesh
from parhalf.problem.domain import Kept
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.grids import sums_directly
from parhalf.spaces.velocity import VelocityField

_FEWEST_FIELDS = 5  # The work arrays of the smallest stencil, with a step's own.


class FourierFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return choose_mesh(cutoff, self.ranks)

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 16.0 * stored if stored else cost.state_bytes(cutoff)

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        if stored and _is_set(cutoff, stored):
            return cost.set_work_bytes(cutoff, stored, self.ranks)
        if velocity is None:
            return _FEWEST_FIELDS * cost.state_bytes(cutoff)
        return velocity.apply_cost(cutoff).memory

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        modes, points, dim = [2 * k + 1 for k in cutoff], request.points, self.domain.dim
        if stored and _is_set(cutoff, stored):  # It is folded onto the points, a part at a time.
            widest = max((math.prod(points[j] for j in kept) for kept in grids), default=0)
            return 240.0 * widest + (6e8 + 64 * stored if request.averages else 0)
        sizes = [6.0 * cost.state_bytes(cutoff) if request.averages else 0.0]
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
    return 16 * stored < cost.state_bytes(cutoff)
