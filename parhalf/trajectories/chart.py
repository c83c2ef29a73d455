"""The coordinates in which points follow a velocity. In a box, they are its own offsets."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.spaces.velocity import VelocityField

# Differences of order 4: a cubic in the offset, for the weight of each point in the slope there.
OFFSETS = np.c_[-2.0:3.0]
SLOPES = np.linalg.inv(OFFSETS ** np.arange(5)).T[:, 1:] * np.arange(1, 5)
SHARE = 0.02  # Of the velocity's finest scale, or of a walled axis: how far a noisy step may go.


class Chart:
    """Points are arrays (coordinate, point), and `scales` has each coordinate's range."""

    def __init__(self, velocity: VelocityField, diffusivity: Sequence[float]) -> None:
        self.velocity, self.scales, self.diffusivity = velocity, velocity.lengths, diffusivity

    def lift(self, offsets: Real) -> Real:
        """From the domain's offsets."""
        return offsets

    def lower(self, points: Real) -> Real:
        return points

    def rates(self, points: Real, time: float) -> Real:
        return np.array([part.at(points, time) for part in self.velocity.components])

    def frequency(self, cutoff: Sequence[int], points: Real, time: float) -> float:
        """The largest of a wave within that cutoff, at those points."""
        kappa = 2 * np.pi * np.divide(cutoff, self.scales)
        return float((kappa @ np.abs(self.rates(points, time))).max())

    def divergence(self, points: Real, time: float) -> Real:
        total = np.zeros(points.shape[1])
        for axis, component in enumerate(self.velocity.components):
            wavenumber = max(component.envelope.bandwidth[axis], 1)
            step = 1e-3 * self.scales[axis] / (2 * np.pi * wavenumber**0.75)
            line, weights = self.velocity.domain.axes[axis], SLOPES[:, :1]
            centres = points[axis]
            if line.boundary == "wall":  # The stencil stays inside, and leans toward the point.
                centres = np.clip(centres, 2 * step, line.length - 2 * step)
                weights = SLOPES @ ((points[axis] - centres) / step) ** np.c_[:4]
            shifted = [centres + step * OFFSETS if j == axis else x for j, x in enumerate(points)]
            total += (weights * component.at(shifted, time)).sum(axis=0) / step
        return total

    def diffused(self, points: Real, time: float, random: np.random.Generator) -> Real:
        """After diffusion alone for that long, reflected at the walls."""
        axes = self.velocity.domain.axes
        spreads = np.sqrt(np.c_[list(self.diffusivity)])
        points = points + spreads * math.sqrt(2 * time) * random.standard_normal(points.shape)
        for j in self.velocity.domain.having("wall"):
            points[j] = axes[j].length - np.abs(points[j] % (2 * axes[j].length) - axes[j].length)
        return points

    def pace(self) -> float:
        """The noisy steps that a unit of time needs."""
        rates, components = [0.0], self.velocity.components
        for j, axis in enumerate(self.velocity.domain.axes):
            waves = max(int(np.sum(c.envelope.amplitudes[j] > 0.01 * c.size)) for c in components)
            reach = SHARE * axis.length / max(waves / 3, 1)
            spread = reach * (1 if axis.boundary == "wall" else 5)
            rates += [components[j].size / reach, 2 * self.diffusivity[j] / spread**2]
        return max(rates)
