"""The bytes that a product of axes takes in nodal form."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.outputs.request import Request
from parhalf.problem.domain import Kept
from parhalf.problem.ends import Wall
from parhalf.spaces.bases import MOST_GAUSS
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.nodal import cost
from parhalf.spaces.nodal.velocity import NodalVelocity
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import VelocityField

_FEWEST_FIELDS = 20  # The terms and sums of a series, which any velocity needs.


class NodalFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return cost.choose_mesh([2 * k + 1 for k in cutoff], self.ranks)

    def most_modes(self) -> list[int]:
        most = zip(super().most_modes(), self.domain.axes, strict=True)
        return [MOST_GAUSS if axis.ends == (Wall, Wall) else count for count, axis in most]

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 8.0 * math.prod(2 * int(k) + 1 for k in cutoff)

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        modes = [2 * k + 1 for k in cutoff]
        if velocity is None:
            arrays, margins = _FEWEST_FIELDS * self.field_bytes(cutoff, None), (0,) * len(modes)
        else:
            arrays = velocity.apply_cost(cutoff).memory
            margins = expect(NodalVelocity, velocity).margins(modes)
        return arrays + self.ranks * cost.matrix_bytes(self.domain, modes, margins)

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        """Each rank sums a whole marginal, and holds a part of a full field."""
        most = [max(2 * k + 1, count) for k, count in zip(cutoff, request.points, strict=True)]
        sizes = [8 * self.field_bytes(cutoff, None) if request.averages else 0.0]
        for kept in grids:
            copies = 1 if len(kept) == self.domain.dim else self.ranks
            sizes.append(40.0 * copies * math.prod(most[j] for j in kept))
        return max(sizes)
