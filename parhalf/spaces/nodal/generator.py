"""The generator L_N(t) of a velocity on a nodal space."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.spaces.multiples import multiples
from parhalf.spaces.nodal.diffusion import NodalDiffusion
from parhalf.spaces.nodal.form import NodalForm
from parhalf.spaces.nodal.mixture import Mixture, Samples
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.nodal.velocity import NodalVelocity
from parhalf.spaces.protocol import SameSpace


class NodalGenerator:
    """See `protocol.Generator`. A torus lends it a velocity of its own, with its `samples`."""

    _operator: tuple[Mixture, NodalForm] | None

    def __init__(
        self, space: NodalSpace, velocity: Any, samples: Callable[[Any], Samples] = Samples
    ) -> None:
        self.space, self.velocity, self._make_samples = space, velocity, samples
        velocity.study(space.cutoff)
        self._finer = functools.partial(_finer, velocity, functools.cache(space.finer), space.modes)
        self.release()

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> NodalForm:
        if self.velocity.steady:
            times, weights = [self.velocity.start], [1.0]
        mixture = Mixture(self._samples, tuple(times), tuple(weights))
        if self._operator is None or self._operator[0] != mixture:
            self._operator = None  # Free its arrays first.
            self._operator = mixture, NodalForm(self.space, mixture, self._finer)
        return self._operator[1]

    def diffusion(self, diffusivity: Sequence[float]) -> NodalDiffusion:
        velocity, samples, modes = self.velocity, self._samples, self.space.modes

        def at(time: float) -> Mixture:
            return Mixture(samples, (velocity.start if velocity.steady else time,), (1.0,))

        return NodalDiffusion(self.space, diffusivity, at, lambda: velocity.margins(modes))

    def allow_aliasing(self) -> None:
        """It has some as it is."""

    def nodal_view(self) -> SameSpace:
        return SameSpace(self)

    def release(self) -> None:
        self._samples = self._make_samples(self.velocity)
        self._operator = None

    def seconds(self) -> float:
        return (
            1e-9
            * self.velocity.apply_cost(self.space.cutoff).nanoseconds
            / math.prod(self.space.mesh)
        )

    def is_constant(self, times: Sequence[float]) -> bool:
        first = self._at(times[0])
        return all(
            not self.space.sum(
                sum(not np.array_equal(*pair) for pair in zip(first, self._at(time), strict=True))
            )
            for time in times[1:]
        )

    def multiples(self, times: Sequence[float]) -> tuple[float, Real] | None:
        shapes = [x.shape for x in self._at(times[0])]

        def sample(time: float) -> list[Real] | None:
            components = self._at(time)  # A callable's shape can change with the time.
            return (
                None if self.space.sum(int([x.shape for x in components] != shapes)) else components
            )

        return multiples(times, sample, self.space.sum)

    def jitter(self, field: Real) -> float:
        velocity, space = self.velocity, self.space
        if velocity.jitter <= 4e-15 * max(c.size for c in velocity.components):
            return 0.0
        bend = np.pi * np.divide(velocity.margins(space.modes), velocity.lengths).sum()
        return velocity.jitter * (space.slopes(field).sum() + bend * space.norm(field))

    def defect(self, field: Real) -> Real:
        (sizes, divergence), removed = (
            self.velocity.dropped(self.space.modes),
            self.velocity.removed,
        )
        if not (sizes.any() or removed.any()):
            return np.zeros(self.space.dim + 1)
        slopes, norm = self.space.slopes(field), self.space.norm(field)
        rates = sizes @ slopes + divergence / 2 * norm
        walls = removed @ (slopes + norm / np.array(self.velocity.lengths))
        return np.append(rates.sum() + walls, rates)

    def _at(self, time: float) -> list[Real]:
        return Mixture(self._samples, (time,), (1.0,)).at_nodes(self.space)


def _finer(
    velocity: NodalVelocity, make: Callable[[int, int], NodalSpace], modes: Sequence[int]
) -> dict[int, NodalSpace]:
    """The spaces that show the residual of the velocity, as far as it is known by now."""
    return {j: make(j, margin) for j, margin in enumerate(velocity.margins(modes)) if margin}
