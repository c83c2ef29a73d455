"""The generator L_N(t) of a velocity on the sphere."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.world import together
from parhalf.spaces.diagonal import DiagonalDiffusion
from parhalf.spaces.multiples import multiples
from parhalf.spaces.protocol import SameSpace
from parhalf.spaces.sphere import cost
from parhalf.spaces.sphere.form import Product, SphereForm
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.velocity import SphereVelocity

_KEPT = 6  # Samples, which the exponentials of one step share.


class SphereGenerator:
    """See `protocol.Generator`."""

    _operator: tuple[object, SphereForm] | None

    def __init__(self, space: Harmonics, velocity: SphereVelocity) -> None:
        self.space, self.velocity = space, velocity
        velocity.study(space.cutoff)
        # Fixed from here on, so that a restart has the same rings.
        self._padding = cost.padding(space.degree, velocity.reach(space.degree))
        self.release()

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> SphereForm:
        if self.velocity.steady:
            times, weights = [self.velocity.start], [1.0]
        mixture = tuple(times), tuple(weights)
        if self._operator is None or self._operator[0] != mixture:
            blend = functools.partial(self._blend, *mixture)
            self._operator = mixture, SphereForm(self._product(), self._finer, blend)
        return self._operator[1]

    def diffusion(self, diffusivity: Sequence[float]) -> DiagonalDiffusion:
        return DiagonalDiffusion(self, self.space, -diffusivity[0] * self.space.eigenvalues)

    def allow_aliasing(self) -> None:
        """It has some as it is."""

    def nodal_view(self) -> SameSpace:
        return SameSpace(self)

    def release(self) -> None:
        self._operator = None
        self._products: dict[int | None, Product] = {}
        self._samples: dict[tuple[Rings, float], Sequence[Real] | Real] = {}

    def seconds(self) -> float:
        return 1e-9 * self.velocity.apply_cost(self.space.cutoff).nanoseconds / self.space.comm.size

    def is_constant(self, times: Sequence[float]) -> bool:
        first = self._at(times[0])
        differing = (not np.array_equal(first, self._at(time)) for time in times[1:])
        return not any(self.space.sum(int(differs)) for differs in differing)

    def multiples(self, times: Sequence[float]) -> tuple[float, Real] | None:
        return multiples(times, lambda time: [*self._at(time)], self.space.sum)

    def jitter(self, field: Complex) -> float:
        velocity = self.velocity
        if velocity.jitter <= 4e-15 * velocity.size:
            return 0.0
        return velocity.jitter * self._sensitivity(field, 1.0, velocity.reach(self.space.degree))

    def defect(self, field: Complex) -> Real:
        size, divergence = self.velocity.dropped(self.space.degree)
        return np.full(2, self._sensitivity(field, size, divergence) if size else 0.0)

    def _sensitivity(self, field: Complex, size: float, divergence: float) -> float:
        """How fast a velocity of that size, and that divergence on the unit sphere, changes it."""
        space = self.space
        slope = math.sqrt(max(space.inner(field, space.eigenvalues * field), 0.0))
        return size * slope + divergence / (2 * space.radius) * space.norm(field)

    def _product(self) -> Product:
        if None not in self._products:
            self._products[None] = Product(self.space, self._padding)
        return self._products[None]

    def _finer(self) -> Product:
        """For the velocity as far as it is known by now."""
        if (reach := self.velocity.reach(self.space.degree)) not in self._products:
            finer = Product(self.space.with_cutoff([self.space.degree + reach]), 0)
            self._products = {None: self._product(), reach: finer}
        return self._products[reach]

    def _at(self, time: float) -> Sequence[Real] | Real:
        return self._sample(self._product().rings, time)

    def _sample(self, rings: Rings, time: float) -> Sequence[Real] | Real:
        if (rings, time) not in self._samples:
            with together(self.space.comm):
                self.velocity.visit(time)
                values = np.array(self.velocity.on(rings, time, cost.most_reach(self.space.degree)))
            self._samples = dict([*self._samples.items()][1 - _KEPT :]) | {(rings, time): values}
        return self._samples[rings, time]

    def _blend(
        self, times: Sequence[float], weights: Sequence[float], rings: Rings
    ) -> Sequence[Real] | Real:
        if weights == (1.0,):
            return self._sample(rings, times[0])
        samples = (
            np.multiply(w, self._sample(rings, t)) for t, w in zip(times, weights, strict=True)
        )
        return np.asarray(sum(samples))
