"""How much memory a run on a product of axes needs."""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.adapt.memory import Budget
from parhalf.spaces.bases import MOST_GAUSS
from parhalf.spaces.nodal import cost
from parhalf.spaces.nodal.velocity import NodalVelocity

_FEWEST_STATES = 20  # That any velocity needs, besides the fields.


class ProductBudget(Budget[NodalVelocity]):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return cost.choose_mesh([2 * k + 1 for k in cutoff], self.ranks)

    def _most_modes(self) -> Sequence[int]:
        most = zip(super()._most_modes(), self.case.domain.boundaries, strict=True)
        return [MOST_GAUSS if boundary == "wall" else n for n, boundary in most]

    def _stepping_bytes(
        self, cutoff: Sequence[int], velocity: NodalVelocity | None, rows: int, stored: int | None
    ) -> float:
        case, state = self.case, 8.0 * self._nodes(cutoff)
        modes = [2 * k + 1 for k in cutoff]
        margins = velocity.margins(modes) if velocity else [0] * case.dim
        matrices = self.ranks * cost.matrix_bytes(case.domain, modes, margins)
        if velocity is None:
            return _FEWEST_STATES * state + matrices
        if case.solver.method == "half-density" and case.functions:
            rows += len(case.functions) + 1
        copies = (2 if velocity.steady else 4) + 0.6 * case.solver.estimate
        return velocity.apply_cost(cutoff).memory + matrices + copies * rows * state

    def _output_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        """Each rank sums a whole marginal, and holds a part of a full field."""
        case, modes = self.case, [2 * k + 1 for k in cutoff]
        most = [max(pair) for pair in zip(modes, case.output.points, strict=True)]
        grids = [8.0 * self._nodes(cutoff) * bool(case.output.averages)]
        for kept in (*case.output.marginals.values(), *[range(case.dim)] * bool(case.functions)):
            copies = 1 if len(kept) == case.dim else self.ranks
            grids.append(5.0 * copies * math.prod(most[j] for j in kept))
        return 8 * max(grids)

    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        return max(rows, len(self.case.functions)) * self._nodes(cutoff)

    def _nodes(self, cutoff: Sequence[int]) -> int:
        return math.prod(2 * int(k) + 1 for k in cutoff)
