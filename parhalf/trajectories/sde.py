"""Paths of dx = X dt + sqrt(2 D) dW, reflected at walls: the particles that match diffusion."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.trajectories.engine import Bundle, Effort, Engine

_FEWEST_STEPS = 25  # Between two stops.
_SHARE = 0.02  # Of the velocity's finest scale, or of a walled axis: how far a step may go.
# The flow's tolerance, far below the splitting's error. At a tighter one, a particle that the flow
# holds on a jump would chatter until it is lost.
_TOLERANCE = 1e-6


class NoisyPaths:
    """Half of the noise, the flow, and the other half. That has weak order 2 away from walls."""

    def __init__(self, engine: Engine, diffusion: Diffusion, least_pace: float = 0.0) -> None:
        self._engine, self._domain, self._least_pace = engine, engine.domain, least_pace
        self._diffusivity = np.array(diffusion.constants)

    def advance(
        self, bundle: Bundle, start: float, end: float, effort: Effort, random: np.random.Generator
    ) -> Bundle:
        effort = replace(effort, tolerance=max(effort.tolerance, _TOLERANCE), volumes=False)
        steps = max(math.ceil((end - start) * max(self._pace(), self._least_pace)), _FEWEST_STEPS)
        times, half = np.linspace(start, end, steps + 1).tolist(), (end - start) / steps / 2
        for first, last in itertools.pairwise(times):
            bundle = self._engine.advance(self._diffused(bundle, half, random), first, last, effort)
            bundle = self._diffused(bundle, half, random)
        return bundle

    def _diffused(self, bundle: Bundle, time: float, random: np.random.Generator) -> Bundle:
        state, domain = bundle.state.copy(), self._domain
        points = state[: self._engine.coordinates]
        noise = random.standard_normal(points.shape)
        if isinstance(
            domain, SphereDomain
        ):  # Along a great circle, by a step in the tangent plane.
            points /= np.linalg.norm(points, axis=0)
            spread = self._diffusivity[0] * time / domain.radius**2
            # The second factor makes the mean decay rightly to second order in time.
            step = math.sqrt(2 * spread * (1 - spread / 3)) * (
                noise - (noise * points).sum(axis=0) * points
            )
            angle = np.linalg.norm(step, axis=0)
            points[...] = np.cos(angle) * points + np.sinc(angle / np.pi) * step
            return Bundle(self._engine, state)
        points += np.sqrt(2 * time * self._diffusivity)[:, None] * noise
        for j in domain.having("wall"):
            length = domain.lengths[j]
            points[j] = length - np.abs(points[j] % (2 * length) - length)
        return Bundle(self._engine, state)

    def _pace(self) -> float:
        """Return the steps that a unit of time needs."""
        velocity, domain = self._engine.velocity, self._domain

        def reach(j: int, length: float) -> float:
            amplitudes = (c.envelope.amplitudes[j] for c in velocity.components)
            waves = max(int(np.sum(a > 0.01 * velocity.size)) for a in amplitudes)
            return _SHARE * length / max(waves / 3, 1)

        if isinstance(domain, SphereDomain):
            far = reach(0, 2 * np.pi * domain.radius)
            return float(max(velocity.size / far, 2 * self._diffusivity[0] / (3 * far) ** 2))
        rates = [0.0]
        for j, axis in enumerate(domain.axes):
            far = reach(j, axis.length)
            spread = far if axis.boundary == "wall" else 5 * far
            rates += [velocity.components[j].size / far, 2 * self._diffusivity[j] / spread**2]
        return float(max(rates))
