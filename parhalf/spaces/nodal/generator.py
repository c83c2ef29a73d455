"""The generator L_N(t) of a velocity on a nodal space."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.spaces.generator import Generator
from parhalf.spaces.nodal.diffusion import NodalDiffusion
from parhalf.spaces.nodal.form import NodalForm
from parhalf.spaces.nodal.mixture import Mixture, NodalSamples
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.nodal.velocity import NodalVelocity
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import BoxVelocity, Dropped


class NodalGenerator(Generator):
    """The generator at nodes. A periodic box brings its own way to take the `samples`."""

    space: NodalSpace
    velocity: BoxVelocity
    _operator: tuple[Mixture, NodalForm] | None

    def __init__(
        self,
        space: NodalSpace,
        velocity: BoxVelocity,
        samples: Callable[[BoxVelocity], NodalSamples] = NodalSamples,
    ) -> None:
        self.space, self.velocity, self._make_samples = space, velocity, samples
        self._margins = functools.partial(velocity.margins, space.modes)
        velocity.study(space.cutoff)
        self._finer = functools.partial(_finer, self._margins, functools.cache(space.finer))
        self.release()

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> NodalForm:
        if self.velocity.steady:
            times, weights = [self.velocity.start], [1.0]
        mixture = Mixture(self._samples, tuple(times), tuple(weights))
        if self._operator is None or self._operator[0] != mixture:
            self._operator = None  # Free its arrays first.
            self._operator = mixture, NodalForm(self.space, mixture, self._finer)
        return self._operator[1]

    def with_diffusion(self, diffusivity: Sequence[float]) -> NodalDiffusion:
        velocity, samples = self.velocity, self._samples

        def at(time: float) -> Mixture:
            return Mixture(samples, (velocity.start if velocity.steady else time,), (1.0,))

        return NodalDiffusion(self.space, diffusivity, at, self._margins)

    def release(self) -> None:
        self._samples = self._make_samples(self.velocity)
        self._operator = None

    def seconds(self) -> float:
        way = self.velocity.apply_cost(self.space.cutoff)
        return 1e-9 * way.nanoseconds / math.prod(self.space.mesh)

    def samples(self, time: float) -> list[Real]:
        return Mixture(self._samples, (time,), (1.0,)).at_nodes(self.space)

    def dropped(self) -> Dropped:
        return expect(NodalVelocity, self.velocity).dropped(self.space.modes)

    def _dropped_by_axis(self, field: Real, dropped: Dropped) -> Real:
        """Count the dropped part only where the field is, if a component knows where it is fine."""
        velocity, space = expect(NodalVelocity, self.velocity), self.space
        seen, rates = velocity.seen(space.modes), np.zeros(space.dim)
        for c in np.flatnonzero(dropped.sizes.any(axis=0)).tolist():
            component, blocks = velocity.components[c], (space.slope(field, c), space.block(field))
            for j in np.flatnonzero(dropped.sizes[:, c]).tolist():
                squares = [
                    component.under_tail(j, seen[j], block.data, space.offsets(block.box))
                    for block in blocks
                ]
                slope, norm = np.sqrt(space.sum(squares))
                rates[j] += dropped.sizes[j, c] * slope + component.tail_slope(j, seen[j], c) * norm
        return rates

    def wavenumber(self) -> float:
        return float(2 * np.pi * np.divide(self._margins(), self.velocity.lengths).sum())


def _finer(
    margins: Callable[[], Sequence[int]], make: Callable[[int, int], NodalSpace]
) -> dict[int, NodalSpace]:
    """Return the spaces that show the residual, for the velocity as far as it is known by now."""
    return {j: make(j, margin) for j, margin in enumerate(margins()) if margin}
