"""Explicit steps that a stiff diffusion does not hold back.

They need no solves, and each value depends only on those near it, so a tail keeps its digits.
"""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.stepping import Stepper, noise_on, spectral_radius
from parhalf.errors import RunError
from parhalf.integrate.stabilised import longest_for, rule_with, stages_for

_MARGIN = 1.15  # On the power method's radius, which is too small.
_ROUNDS = 12  # Of that method, from a new vector.
_MOST_REJECTIONS = 100


class StabilisedStepper(Stepper):
    """Each step has as many stages as the spectral radius asks for."""

    _steps_a_look, _damps_stiff_modes = 8, True

    def _begin(self, y: Real, time: float, stack: contextlib.ExitStack) -> None:
        noise = self._part.of(noise_on(self._system))
        self._radius, self._mode = spectral_radius(self._part, self._time(time), noise, _ROUNDS)

    def _step(
        self, y: Real, time: float, step: float, tolerance: float, depth: float, peak: float
    ) -> tuple[Real, float, float]:
        part, floors, left = self._part, peak * depth * self._scales, self._span - time
        for rejections in range(_MOST_REJECTIONS):
            step = min(step, self._longest, longest_for(tolerance) / (self._radius or 1e-300))
            step = left if left < 1.01 * step else min(step, left / 2)
            rule = rule_with(stages_for(_MARGIN * step * self._radius_until(time + step)))
            with np.errstate(over="ignore", invalid="ignore"):
                new, errors = rule.step(functools.partial(self._slope, time, step), y)
                sizes = floors + np.maximum(np.abs(y), np.abs(new))
                excess = part.largest(np.abs(errors) / sizes) / tolerance
            factor = 0.85 * (excess + 1e-9) ** -0.25 if np.isfinite(excess) else 0.0
            if excess <= 1:
                reached = self._span if step == left else time + step
                return new, reached, step * min(factor, 1.0 if rejections else 4.0)
            if rejections and excess < 1e100:  # The error may hold a mode that is unstable.
                radius, mode = spectral_radius(part, self._time(time + step), errors, _ROUNDS)
                if radius > self._radius:
                    self._radius, self._mode = radius, mode
            step *= max(factor, 0.1)
        raise RunError("a time step failed: no step meets the tolerance.")

    def _radius_until(self, elapsed: float) -> float:
        """Return the larger of the last spectral radius and that at a later time."""
        before = self._radius
        if not self._system.problem.steady:
            self._radius, self._mode = spectral_radius(
                self._part, self._time(elapsed), self._mode, 1
            )
        return max(before, self._radius)

    def _slope(self, time: float, step: float, share: float, y: Real) -> Real:
        part, past = self._part, time + share * step - self._span
        slope = part.slope(self._time(time + share * step), y)
        if past > 0 and not self._system.problem.steady:  # The last stage lies past its step.
            slope += slope - part.slope(self._time(self._span - past), y)
        slope *= step
        return slope
