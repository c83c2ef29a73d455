"""Runge-Kutta steps for an unsteady velocity whose products cost far more than sums of fields.

They take about a quarter of the products of Magnus steps. The rule is Dormand and Prince's of order
8, which is stable far up the imaginary axis. It is not unitary, so each step is scaled back to the
norm that it began with. Its error is taken to be that of its embedded rule of order 5.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.chebyshev import Errors
from parhalf.integrate.dormand_prince import ERROR, FRACTIONS, STAGES, WEIGHTS
from parhalf.integrate.nodes import Window
from parhalf.integrate.step import Step, TimeTolerance, require_progress
from parhalf.problem.schedule import even_step
from parhalf.spaces.protocol import HALF_DENSITY, NodalView, Poll

_STABLE = 5.9  # Time times speed. Up to there a wave's error is under half of the estimate.
_AT_A_JUMP = 15.0  # The most by which the estimate misses a jump in time that nobody has found.
_STRETCHES = 16  # The fewest in a run. The residual is measured at the ends of each.
_NOISE = 12.0  # The most that the estimate makes of the noise in its samples.
_ROUNDING = 2e-15


class Explicit:
    """For half-densities, whose errors are bounded. Collective."""

    def __init__(self, staging: NodalView, accuracy: TimeTolerance, poll: Poll) -> None:
        self._staging, self._generator, self._accuracy = staging, staging.generator, accuracy
        self._space, self._poll = staging.generator.space, poll
        self._margin = _AT_A_JUMP if self._generator.velocity.sampled else 1.0
        self._rates: tuple[float, Real] | None = None
        self._slopes = self._space.zeros(1 + len(WEIGHTS))  # After the field itself.

    def step(
        self, rows: Coefficients, time: float, limit: float, size: float, spent: float
    ) -> Step:
        """As `Propagator.step`: as many steps as may lie between two measures of the residual."""
        generator, accuracy, space, start = self._generator, self._accuracy, self._space, time
        self._window = Window(time, limit, accuracy)
        rows, span = self._staging.enter(rows), abs(accuracy.end - accuracy.start)
        norms = np.array([space.norm(row) for row in rows])
        scales, estimates = np.where(norms, norms, 1.0), np.zeros(len(rows))
        noise = _NOISE * self._margin * max(map(float, [*map(generator.jitter, rows)] / scales))
        first = (
            self._rates[1]
            if self._rates and self._rates[0] == time
            else self._residuals(rows, time)
        )
        size = size or span / (16 * math.pi)  # Irrational, so in tune with no forcing.
        while time != limit:
            operator = generator.at([self._window.inside(time)])
            speed = operator.speed or 1e-300
            interval = min(operator.span / operator.nodes(operator.span) / speed, span / _STRETCHES)
            end = even_step(time, limit, min(size, _STABLE / speed, interval))
            if time != start and abs(end - start) > 1.01 * interval:
                break
            trial, errors = self._attempt(rows, time, end)
            allowed = accuracy.allowance(time, tau := abs(end - time), spent) + noise * tau
            ratio = np.nan_to_num((errors / scales).max() / allowed, nan=1e9)
            proposal = tau * min(max(0.93 * max(ratio, 1e-9) ** -0.2, 0.2), 3.0)
            if ratio > 1:
                require_progress(size := proposal, time, span)
                continue
            # Scaling moves a field by less than its error, and toward the truth.
            for row, norm in zip(trial, norms, strict=True):
                space.make_real(row)
                row *= norm / (space.norm(row) or 1.0)
            rows, time, size = trial, end, max(proposal, size) if ratio < 0.1 else proposal
            estimates += errors + _ROUNDING * norms
            spent += float((errors / scales).max())
        last = self._residuals(rows, time)
        self._rates = (time, last) if time != limit or time in generator.velocity.knots else None
        residuals = abs(time - start) * (first + last) / 2
        found = [Errors(*parts) for parts in zip(residuals, last, estimates.tolist(), strict=True)]
        return Step(time, self._staging.leave(rows), found, size)

    def _attempt(self, rows: Coefficients, time: float, end: float) -> tuple[Coefficients, Real]:
        """The fields at the end, and their errors."""
        h, trial, errors = end - time, np.empty_like(rows), np.zeros(len(rows))
        slopes, flat = self._slopes, self._slopes.reshape(len(self._slopes), -1).view(float)

        def combined(first: float, weights: Real) -> Coefficients:
            total = np.append(first, -h * weights) @ flat[: 1 + len(weights)]
            return total.view(rows.dtype).reshape(rows.shape[1:])

        for index, slopes[0] in enumerate(rows):
            for stage, fraction in enumerate(FRACTIONS.tolist()):
                self._poll()
                operator = self._generator.at(*self._window.mixture(time, fraction * h))
                operator.apply(combined(1.0, STAGES[stage]), HALF_DENSITY, slopes[1 + stage])
            trial[index] = combined(1.0, WEIGHTS)
            errors[index] = self._margin * self._space.norm(combined(0.0, ERROR))
        return trial, errors

    def _residuals(self, rows: Coefficients, time: float) -> Real:
        operator = self._generator.at([self._window.inside(time)])
        return np.array([operator.residual(row, HALF_DENSITY) for row in rows])
