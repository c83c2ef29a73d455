"""Points follow a velocity on the sphere as unit vectors, which have no poles."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.sphere import SphereDomain, chart_of, unit_vectors
from parhalf.spaces.space import expect
from parhalf.spaces.sphere.velocity import SphereVelocity
from parhalf.trajectories.chart import OFFSETS, SHARE, SLOPES, Chart


class Embedding(Chart):
    """Off the sphere the velocity is that of the point below, which keeps its divergence."""

    velocity: SphereVelocity

    def __init__(self, velocity: SphereVelocity, diffusivity: Sequence[float]) -> None:
        super().__init__(velocity, diffusivity)
        self.scales, self._radius = (2.0,) * 3, expect(SphereDomain, velocity.domain).radius
        self._diffusivity = diffusivity[0] / self._radius**2

    def lift(self, offsets: Real) -> Real:
        return unit_vectors(*offsets)

    def lower(self, points: Real) -> Real:
        return chart_of(points)

    def rates(self, points: Real, time: float) -> Real:
        lon, offset = chart_of(points)
        return self.velocity.cartesian(lon, offset, time) / self._radius

    def frequency(self, cutoff: Sequence[int], points: Real, time: float) -> float:
        return cutoff[0] * float(np.linalg.norm(self.rates(points, time), axis=0).max())

    def divergence(self, points: Real, time: float) -> Real:
        step = 1e-3 / max(*(c.degree for c in self.velocity.components), 1) ** 0.75
        shifted = points[:, None, None] + step * np.eye(3)[:, :, None, None] * OFFSETS
        return np.einsum("jjkp,k->p", self.rates(shifted, time), SLOPES[:, 0]) / step

    def diffused(self, points: Real, time: float, random: np.random.Generator) -> Real:
        """Along a great circle, by a Gaussian step in the tangent plane."""
        points = points / np.linalg.norm(points, axis=0)
        # The factor makes the mean decay rightly to second order in time.
        variance = 2 * self._diffusivity * time * (1 - self._diffusivity * time / 3)
        step = math.sqrt(variance) * random.standard_normal(points.shape)
        step -= (step * points).sum(axis=0) * points
        angle = np.linalg.norm(step, axis=0)
        return np.asarray(np.cos(angle) * points + np.sinc(angle / np.pi) * step)

    def pace(self) -> float:
        size, components = self.velocity.size, self.velocity.components
        waves = max(int(np.sum(c.envelope.amplitudes[0] > 0.01 * size)) for c in components)
        reach = SHARE * 2 * np.pi / max(waves / 3, 1)
        return max(size / self._radius / reach, 2 * self._diffusivity / (3 * reach) ** 2)
