"""How much memory a run on a periodic box needs."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.adapt.memory import Budget
from parhalf.parallel.mesh import choose_mesh
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.grids import sums_directly
from parhalf.spaces.fourier.velocity import FourierVelocity


class TorusBudget(Budget[FourierVelocity]):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return choose_mesh(cutoff, self.ranks)

    def _stepping_bytes(
        self, cutoff: Sequence[int], velocity: FourierVelocity | None, rows: int, stored: int | None
    ) -> float:
        case, box = self.case, cost.state_bytes(cutoff)
        if velocity is None:
            return 5.0 * box
        state = 16 * stored if stored else box
        # The companion's work arrays take turns with the run's.
        fixed = 0.6 * rows * state * case.solver.estimate
        if state < box:
            return cost.set_bytes(cutoff, state // 16, rows, velocity.steady, self.ranks) + fixed
        if case.solver.method == "half-density" and case.functions:
            rows += len(case.functions) + 1
        return cost.peak_bytes(cutoff, velocity.apply_cost(cutoff), rows, velocity.steady) + fixed

    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        if stored:
            return 2 * rows * stored
        return max(rows, len(self.case.functions)) * cost.state_bytes(cutoff) // 8

    def _output_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        """The last axis needs no grid unless it is kept."""
        case, grids, box = self.case, [0.0], cost.state_bytes(cutoff)
        if stored and 16 * stored < box:  # A set is folded onto the points, a part at a time.
            averages = (6e8 + 64 * stored) * bool(case.output.averages)
            return 240.0 * self._widest_marginal() + averages
        for kept in (*case.output.marginals.values(), *[range(case.dim)] * bool(case.functions)):
            modes = [2 * k + 1 for k in cutoff]
            if len(kept) == case.dim and sums_directly(modes, case.output.points):
                grids.append(60.0 * self.ranks * math.prod(case.output.points))
                continue
            axes = enumerate(zip(case.output.points, modes, strict=True))
            grid = [p * -(-n // p) if j in kept else n for j, (p, n) in axes]
            grids.append(30.0 * math.prod(grid if case.dim - 1 in kept else [*grid[:-1], 8]))
        if case.solver.method == "half-density" and (case.output.averages or case.functions):
            grids.append(6.0 * box)
        return max(grids)
