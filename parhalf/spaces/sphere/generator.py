"""The generator L_N(t) of a velocity on the sphere."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.parallel.world import together
from parhalf.spaces.generator import DiagonalDiffusion, Generator
from parhalf.spaces.sphere import cost
from parhalf.spaces.sphere.form import RingTransport, SphereForm
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.velocity import SphereVelocity
from parhalf.spaces.velocity import Dropped

_KEPT = 6  # Samples, which the exponentials of one step share.


class SphereGenerator(Generator):
    space: Harmonics
    velocity: SphereVelocity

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

    def with_diffusion(self, diffusivity: Sequence[float]) -> DiagonalDiffusion:
        return DiagonalDiffusion(self, -diffusivity[0] * self.space.eigenvalues)

    def release(self) -> None:
        self._operator = None
        self._products: dict[int | None, RingTransport] = {}
        self._samples = LRUCache[tuple[Rings, float], Real](_KEPT)

    def seconds(self) -> float:
        return 1e-9 * self.velocity.apply_cost(self.space.cutoff).nanoseconds / self.space.comm.size

    def samples(self, time: float) -> list[Real]:
        return [*self._sample(self._product().rings, time)]

    def dropped(self) -> Dropped:
        return self.velocity.dropped(self.space.degree)

    def wavenumber(self) -> float:
        return self.velocity.reach(self.space.degree) / self.space.radius

    def _product(self) -> RingTransport:
        if None not in self._products:
            self._products[None] = RingTransport(self.space, self._padding)
        return self._products[None]

    def _finer(self) -> RingTransport:
        """The product that shows the residual, for the velocity as far as it is known by now."""
        if (reach := self.velocity.reach(self.space.degree)) not in self._products:
            finer = RingTransport(self.space.with_cutoff([self.space.degree + reach]), 0)
            self._products = {None: self._product(), reach: finer}
        return self._products[reach]

    def _sample(self, rings: Rings, time: float) -> Real:
        if (rings, time) not in self._samples:
            with together(self.space.comm):
                self.velocity.visit(time)
                values = np.array(self.velocity.on(rings, time, cost.most_reach(self.space.degree)))
            self._samples[rings, time] = values
        return self._samples[rings, time]

    def _blend(self, times: Sequence[float], weights: Sequence[float], rings: Rings) -> Real:
        if weights == (1.0,):
            return self._sample(rings, times[0])
        pairs = zip(times, weights, strict=True)
        return np.asarray(sum(weight * self._sample(rings, time) for time, weight in pairs))
