"""Points follow a velocity on the sphere as unit vectors, which have no poles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.sphere import SphereDomain, chart_of, unit_vectors
from parhalf.trajectories.chart import OFFSETS, SHARE, SLOPES, Chart

if TYPE_CHECKING:
    from parhalf.spaces.sphere.velocity import SphereVelocity


class Embedding(Chart):
    """Off the sphere the velocity is that of the point below, which keeps its divergence."""

    motion: SphereVelocity

    def __init__(self, motion: SphereVelocity) -> None:
        assert isinstance(motion.domain, SphereDomain)
        self.motion, self.scales, self._radius = motion, (2.0,) * 3, motion.domain.radius
        self._diffusivity = motion.domain.axes[0].diffusivity / self._radius**2

    def lift(self, offsets: Real) -> Real:
        return unit_vectors(*offsets)

    def lower(self, points: Real) -> Real:
        return chart_of(points)

    def rates(self, points: Real, time: float) -> Real:
        lon, offset = chart_of(points)
        return self.motion.cartesian(lon, offset, time) / self._radius

    def frequency(self, cutoff: Sequence[int], points: Real, time: float) -> float:
        return cutoff[0] * float(np.linalg.norm(self.rates(points, time), axis=0).max())

    def divergence(self, points: Real, time: float) -> Real:
        step = 1e-3 / max(*(c.degree for c in self.motion.components), 1) ** 0.75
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
        size, components = self.motion.size, self.motion.components
        waves = max(int(np.sum(c.envelope.amplitudes[0] > 0.01 * size)) for c in components)
        reach = SHARE * 2 * np.pi / max(waves / 3, 1)
        return max(size / self._radius / reach, 2 * self._diffusivity / (3 * reach) ** 2)
