"""Runge-Kutta steps for an unsteady velocity whose products cost far more than sums of fields.

They take about a quarter of the products of Magnus steps. The rule is Dormand and Prince's of order
8, which is stable far up the imaginary axis. It is not unitary, so each step is scaled back to the
norm that it began with. Its error is taken to be that of its embedded rule of order 5.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import Attempt, StepController
from parhalf.integrate.dormand_prince import ERROR, FRACTIONS, STAGES, WEIGHTS
from parhalf.integrate.nodes import Window
from parhalf.integrate.step import Errors, Step
from parhalf.problem.schedule import even_step
from parhalf.spaces.generator import NodalView
from parhalf.spaces.operator import HALF_DENSITY, Poll

_STABLE = 5.9  # Time times speed. Up to there a wave's error is under half of the estimate.
_AT_A_JUMP = 15.0  # The most by which the estimate misses a jump in time that nobody has found.
_INTERVALS = 16  # The fewest in a run. The residual is measured at the ends of each.
_NOISE = 12.0  # The most that the estimate makes of the noise in its samples.
_ROUNDING = 2e-15


class RungeKutta:
    """Runge-Kutta steps for half-densities whose errors are bounded. Collective."""

    def __init__(self, view: NodalView, poll: Poll) -> None:
        self.generator, self._space = view.generator, view.generator.space
        self._view, self._poll = view, poll
        self._margin = _AT_A_JUMP if self.generator.velocity.sampled else 1.0
        self._last_residuals: tuple[float, Real] | None = None
        self._stages = self._space.zeros(1 + len(WEIGHTS))  # The field, then each slope.

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        """Return as many steps as may lie between two measures of the residual, as one."""
        generator, space, start = self.generator, self._space, time
        self._window = Window(time, limit, controller.tolerance)
        rows = self._view.enter(rows)
        norms, estimates = np.array([space.norm(row) or 1.0 for row in rows]), np.zeros(len(rows))
        rounding = np.array([generator.rounding_rate(row) for row in rows])
        noise = _NOISE * self._margin * float((rounding / norms).max())
        known = self._last_residuals
        first = known[1] if known and known[0] == time else self._residuals(rows, time)
        longest_interval = controller.tolerance.span / _INTERVALS
        controller.size = controller.size or longest_interval / math.pi

        while time != limit:
            operator = generator.at([self._window.inside(time)])
            speed = operator.speed or 1e-300
            interval = min(operator.span / operator.nodes(operator.span) / speed, longest_interval)
            longest = min(_STABLE / speed, interval)
            ahead = even_step(time, limit, min(controller.size, longest))
            if time != start and abs(ahead - start) > 1.01 * interval:
                break
            attempt = functools.partial(self._attempt, rows, norms, noise, time)
            time, (rows, errors) = controller.step(attempt, time, limit, longest)
            # Scaling moves a field by less than its error, and toward the truth.
            for row, norm in zip(rows, norms, strict=True):
                space.make_real(row)
                row *= norm / (space.norm(row) or 1.0)
            estimates += errors + _ROUNDING * norms
            controller.spent += float((errors / norms).max())

        last = self._residuals(rows, time)
        continuous = time != limit or time in generator.velocity.knots
        self._last_residuals = (time, last) if continuous else None
        integrals = abs(time - start) * (first + last) / 2
        found = [Errors(*parts) for parts in zip(integrals, last, estimates.tolist(), strict=True)]
        return Step(time, self._view.leave(rows), found, controller.size)

    def _attempt(
        self, rows: Coefficients, norms: Real, noise: float, time: float, end: float, allowed: float
    ) -> Attempt[tuple[Coefficients, Real]]:
        """Return the fields at the end of one step, and their errors."""
        h, trial, errors = end - time, np.empty_like(rows), np.zeros(len(rows))
        stages = self._stages
        flat = stages.reshape(len(stages), -1).view(float)

        def combined(first: float, weights: Real) -> Coefficients:
            total = np.append(first, -h * weights) @ flat[: 1 + len(weights)]
            return total.view(rows.dtype).reshape(rows.shape[1:])

        for index, row in enumerate(rows):
            stages[0] = row
            for stage, fraction in enumerate(FRACTIONS.tolist()):
                self._poll()
                operator = self.generator.at(*self._window.mixture(time, fraction * h))
                operator.apply(combined(1.0, STAGES[stage]), HALF_DENSITY, stages[1 + stage])
            trial[index] = combined(1.0, WEIGHTS)
            errors[index] = self._margin * self._space.norm(combined(0.0, ERROR))
        return Attempt((trial, errors), (errors / norms).max() / (allowed + noise * abs(h)), 5)

    def _residuals(self, rows: Coefficients, time: float) -> Real:
        operator = self.generator.at([self._window.inside(time)])
        return np.array([operator.residual(row, HALF_DENSITY) for row in rows])
