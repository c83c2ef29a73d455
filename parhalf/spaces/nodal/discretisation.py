"""A case on a product of periodic, walled and open axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.adapt.growth import Cutoff, Growth, resized
from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import NOISE, AnalysedField
from parhalf.spaces.bases import nodes_for, quick_count, wavenumber_for
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.nodal.initial import NodalInitialField
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.nodal.velocity import studied
from parhalf.spaces.protocol import Space


class NodalDiscretisation(Discretisation):
    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Real]:
        return NodalSpace.load(checkpoint, name, self.case.domain, self.comm)

    def sampled(self, space: NodalSpace, field: Field) -> tuple[Real, float]:
        time, one = self.case.start, space.constant(1.0)
        function = studied(field, self.comm, time, time)
        values = space.interpolant(function.field, time)
        exact, doubt = space.average(one[None], None, function, time)
        error = doubt + abs(exact - space.integral(values))
        return values, error / space.volume if doubt or error > 1e-3 * abs(exact) else 0.0

    def products(
        self,
        space: NodalSpace,
        field: Real,
        functions: Sequence[AnalysedField],
        growth: Growth | None,
    ) -> tuple[Space, Real, Real]:
        def on(cutoff: Cutoff) -> tuple[NodalSpace, list[tuple[Real, Real]]]:
            wider = space.with_cutoff(cutoff)
            factor = wider.take(space, field)
            return wider, [_product(wider, factor, f, self.case.start) for f in functions]

        cutoff = space.cutoff
        if growth:
            cutoff = growth.initial_cutoff(lambda c: [errors for _, errors in on(c)[1]], cutoff)
        wider, products = on(cutoff)
        return wider, np.array([row for row, _ in products]), np.array([e[0] for _, e in products])

    def _quick(self, cutoff: Cutoff, axis: int) -> int:
        return quick_count(self.case.domain.axes[axis], 2 * cutoff[axis] + 1) // 2

    def _errors(self, roots: Sequence[NodalInitialField], cutoff: Cutoff) -> list[Real]:
        space = NodalSpace(self.case.domain, resized(self.case.modes, cutoff), self.comm)
        return [space.interpolation(root)[1] for root in roots]


def _product(
    space: NodalSpace, field: Real, function: AnalysedField, time: float
) -> tuple[Real, Real]:
    """A function times a field at the nodes, and the L2 error of that: in all, then by axis."""
    axes, envelope = space.domain.axes, function.envelope
    margins = [
        min(nodes_for(a, k), 2 * n)
        for a, k, n in zip(axes, envelope.bandwidth, space.modes, strict=True)
    ]
    product = space.values(function.field, time) * field
    errors = space.misses(
        product,
        lambda finer: finer.values(function.field, time) * finer.take(space, field),
        margins,
    )
    tails = [envelope.tail(j, wavenumber_for(axes[j], margin)) for j, margin in enumerate(margins)]
    errors += (2 * np.array(tails) + NOISE * function.size) * space.norm(field)
    return product, np.append(errors.sum(), errors)
