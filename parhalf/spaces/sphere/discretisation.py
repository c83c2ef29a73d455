"""A case on the sphere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.adapt.growth import Cutoff, Growth
from parhalf.arrays import Complex, Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import NOISE
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.protocol import Space
from parhalf.spaces.sphere.envelope import SphereField, studied
from parhalf.spaces.sphere.initial import SphereInitialField
from parhalf.spaces.sphere.space import Harmonics


class SphereDiscretisation(Discretisation):
    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Complex]:
        return Harmonics.load(checkpoint, name, self.comm)

    def sampled(self, space: Harmonics, field: Field) -> tuple[Complex, float]:
        function = studied(field, time := self.case.start)
        finer = space.with_cutoff([function.resolving(space.degree)])
        _, doubt = space.average(space.constant(1.0)[None], None, function, time)
        return space.take(finer, finer.expansion(function, time)), doubt / space.volume

    def products(
        self,
        space: Harmonics,
        field: Complex,
        functions: Sequence[SphereField],
        growth: Growth | None,
    ) -> tuple[Space, Complex, Real]:
        reach = max(function.reach(space.degree) for function in functions)
        whole, norm = space.with_cutoff([space.degree + reach]), space.norm(field)
        factor = whole.take(space, field)[None]
        products = np.array([whole.multiplier(f, self.case.start)(factor)[0] for f in functions])
        unseen = [(2 * f.envelope.tail(0, reach) + NOISE * f.size) * norm for f in functions]

        def on(cutoff: Cutoff) -> tuple[Harmonics, Complex, Real]:
            wider = space.with_cutoff(cutoff)
            return wider, *wider.adopt(whole, products)  # type: ignore[return-value]

        cutoff = space.cutoff
        if growth:
            cutoff = growth.initial_cutoff(
                lambda c: [np.array([e + u, e]) for e, u in zip(on(c)[2], unseen, strict=True)],
                cutoff,
            )
        wider, rows, lost = on(cutoff)
        return wider, rows, np.add(lost, unseen)

    def _errors(self, roots: Sequence[SphereInitialField], cutoff: Cutoff) -> list[Real]:
        space = self.least(len(roots)).with_cutoff(cutoff)
        assert isinstance(space, Harmonics)
        return [space.projection(root)[1] for root in roots]
