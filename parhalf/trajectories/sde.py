"""Paths of dx = X dt + sqrt(2 D) dW, reflected at walls: the particles that match diffusion."""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.schedule import just_after
from parhalf.trajectories.chart import Chart

_FEWEST_STEPS = 25  # Between two stops.


def sde_steps(
    chart: Chart,
    points: Real,
    start: float,
    end: float,
    random: np.random.Generator,
) -> Real:
    """Half of the noise, a step of the classical rule, and the other half: weak order 2 inside."""
    velocity, points = chart.velocity, chart.lift(points)

    def slope(points: Real, time: float) -> Real:
        return chart.rates(points, min(max(time, first), last))

    def diffused(points: Real, h: float) -> Real:
        return chart.diffused(points, h / 2, random)

    velocity.require_bounded(start, end)
    while start != end:
        stop = velocity.breaks.next_stop(start, end)
        first, last = just_after(start, stop), just_after(stop, start)
        velocity.require_tangent((start + stop) / 2)
        steps = max(math.ceil((stop - start) * chart.pace()), _FEWEST_STEPS)
        h = (stop - start) / steps
        for time in start + h * np.arange(steps):
            k1 = slope(points := diffused(points, h), time)
            k2 = slope(points + h / 2 * k1, time + h / 2)
            k3 = slope(points + h / 2 * k2, time + h / 2)
            k4 = slope(points + h * k3, time + h)
            points = diffused(points + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h)
        start = stop
    return chart.lower(points)
