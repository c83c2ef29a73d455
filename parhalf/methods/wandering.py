"""Paths of dx = X dt + sqrt(2 D) dW, reflected at walls: the particles that match diffusion."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from parhalf.case.fields import Real
from parhalf.spaces.fields.motion import Motion, just_after

_FEWEST_STEPS = 25  # Between two stops.
_SHARE = 0.02  # Of the velocity's finest scale, or of a walled axis: how far a step may go.


def wander(
    velocity: Motion[Any], points: Real, start: float, end: float, random: np.random.Generator
) -> Real:
    """Half of the noise, a step of the classical rule, and the other half: weak order 2 inside."""
    axes = velocity.domain.axes
    spreads = np.sqrt(np.c_[[axis.diffusivity for axis in axes]])

    def slope(points: Real, time: float) -> Real:
        return np.array(
            [part.at(points, min(max(time, first), last)) for part in velocity.components]
        )

    def shaken(points: Real, h: float) -> Real:
        points = points + spreads * math.sqrt(h) * random.standard_normal(points.shape)
        for j in velocity.domain.having("wall"):
            points[j] = axes[j].length - np.abs(points[j] % (2 * axes[j].length) - axes[j].length)
        return points

    velocity.require_bounded(start, end)
    while start != end:
        stop = velocity.breaks.next_stop(start, end)
        first, last = just_after(start, stop), just_after(stop, start)
        velocity.require_tangent((start + stop) / 2)
        steps = max(math.ceil((stop - start) * _rate(velocity)), _FEWEST_STEPS)
        h = (stop - start) / steps
        for time in start + h * np.arange(steps):
            k1 = slope(points := shaken(points, h), time)
            k2 = slope(points + h / 2 * k1, time + h / 2)
            k3 = slope(points + h / 2 * k2, time + h / 2)
            k4 = slope(points + h * k3, time + h)
            points = shaken(points + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h)
        start = stop
    return points


def _rate(velocity: Motion[Any]) -> float:
    """Steps in a unit of time."""
    rates = [0.0]
    for j, axis in enumerate(velocity.domain.axes):
        waves = max(
            int(np.sum(c.profile.amplitudes[j] > 0.01 * c.size)) for c in velocity.components
        )
        reach = _SHARE * axis.length / max(waves / 3, 1)
        rates.append(velocity.components[j].size / reach)
        rates.append(2 * axis.diffusivity / (reach * (1 if axis.boundary == "wall" else 5)) ** 2)
    return max(rates)
