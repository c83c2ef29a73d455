"""Steps for pure transport: by whichever scheme suits the velocity, with all of their errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import StepController
from parhalf.integrate.magnus import FEWEST_SAMPLED, Magnus
from parhalf.integrate.nodes import Nodes, rounded_jump
from parhalf.integrate.runge_kutta import RungeKutta
from parhalf.integrate.step import Step
from parhalf.problem.schedule import even_step
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import HALF_DENSITY, Poll


class Transport:
    """An `Integrator` for fields with the given thetas.

    If they are `bounded`, they are half-densities, and every step gives their errors.
    """

    def __init__(
        self, generator: Generator, thetas: Sequence[float], poll: Poll, bounded: bool
    ) -> None:
        assert not bounded or set(thetas) == {HALF_DENSITY}
        self.generator, self.thetas, self._poll, self._bounded = generator, thetas, poll, bounded
        self._magnus = Magnus(generator, thetas, poll, bounded)
        self._runge_kutta: RungeKutta | None = None

    def norms(self, rows: Coefficients) -> Real:
        return self._magnus.norms(rows)

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        step = self._scheme(time, limit, controller).step(rows, time, limit, controller)
        if not self._bounded:
            return step
        generator = self.generator
        jumps = rounded_jump(generator, rows, self.thetas, time, limit, controller.tolerance)
        for errors, before, after, jump in zip(step.errors, rows, step.rows, jumps, strict=True):
            dropped = np.maximum(generator.dropped_rate(before), generator.dropped_rate(after))
            errors.time += jump
            errors.residual = errors.residual + abs(step.end - time) * dropped
            errors.rate = errors.rate + dropped
        return step

    def _scheme(self, time: float, limit: float, controller: StepController) -> Magnus | RungeKutta:
        """Return Runge-Kutta steps where they pay. They do not if the velocity keeps its shape."""
        if self.generator.velocity.steady or not self._bounded:
            return self._magnus
        if (view := self.generator.nodal_view()) is None:
            return self._magnus
        ahead = max(controller.size, controller.tolerance.span / FEWEST_SAMPLED)
        nodes = Nodes(time, even_step(time, limit, ahead), limit, (0.0, 0.37, 1.0))
        if self.generator.multiples(nodes.times):
            return self._magnus
        self._runge_kutta = self._runge_kutta or RungeKutta(view, self._poll)
        return self._runge_kutta
