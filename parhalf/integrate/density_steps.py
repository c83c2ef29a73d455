"""Steps for the density itself: a Faber series where that is exact and cheaper, or else a rule."""

from __future__ import annotations

import functools
import math

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import StepController
from parhalf.integrate.exponential_rk import INTERVALS, ExponentialRungeKutta, Mending
from parhalf.integrate.faber import Propagator
from parhalf.integrate.nodes import CHECKS, PAIR, Nodes, rounded_jump
from parhalf.integrate.step import Step
from parhalf.problem.schedule import even_step, just_after
from parhalf.spaces.operator import DENSITY, Poll
from parhalf.spaces.terms import DensityEquation

_SERIES_SHARE = 0.05  # Of a step's allowance, what its series may leave out.
# The rule's products for each unit of time and speed, and the tolerance from which they rise.
_RULE_PACE, _RULE_TOLERANCE = 4.0, 1e-3


class DensitySteps:
    """An `Integrator` for one density, whose L1 norm is `size` at the start.

    Errors are L1 norms over the root of the volume. Residuals are measured if they are `bounded`.
    """

    def __init__(self, equation: DensityEquation, size: float, poll: Poll, bounded: bool) -> None:
        self.generator, self._equation, self._space = equation.generator, equation, equation.space
        self._size, self._poll, self._bounded = size / math.sqrt(self._space.volume), poll, bounded
        self._mending = Mending(equation, self._size, lambda field: field)

    def norms(self, rows: Coefficients) -> Real:
        return np.array([self._size])

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        equation, tolerance, end = self._equation, controller.tolerance, limit
        if not equation.steady:
            end = even_step(time, limit, tolerance.span / INTERVALS)
        inside = just_after(time, end)
        # A flux into a wall grows a layer from no width, whose residual needs short steps.
        layered = equation.has_walls and time - tolerance.start < tolerance.span / INTERVALS
        # What passes an open end must be seen before it comes round, so no step is long there.
        brief = layered or equation.has_open_ends
        if brief or not equation.is_constant(Nodes(time, end, limit, PAIR + CHECKS).times):
            return self._rule.step(rows, time, limit, controller)
        speed, norm = equation.speed(inside), self._space.norm(rows[0])
        if not speed:  # The rule has the exponential of a constant diffusion itself.
            return self._rule.step(rows, time, limit, controller)
        end = even_step(time, end, self.generator.at([inside]).span / speed)
        allowed = _SERIES_SHARE * controller.allowance(time, end) * self._size / (norm or 1.0)
        propagator = Propagator(equation, inside, end - time, min(allowed, 1e-5), self._poll)
        rule_pace = _RULE_PACE * max((_RULE_TOLERANCE / tolerance.tolerance) ** 0.25, 1.0)
        if equation.has_walls:  # The layers settle, and the rule's steps then grow to its limit.
            rule_pace = _RULE_PACE
        if propagator.ellipse.pace > rule_pace * max(speed, INTERVALS / tolerance.span):
            return self._rule.step(rows, time, limit, controller)
        end = even_step(time, end, propagator.ellipse.longest)
        field, mass = np.empty_like(rows[0]), self._mending.mass(rows[0])
        errors = propagator(rows[0], end - time, field, self._bounded)
        field, _, change = self._mending.mended(field, mass)
        errors.time += (
            change + rounded_jump(self.generator, rows, [DENSITY], time, limit, tolerance)[0]
        )
        amplification = math.exp(min(equation.growth(inside) * (end - time), 700.0))
        residence = self._residence(propagator, rows[0], end - time)
        return Step(end, field[None], [errors], controller.size, amplification, residence)

    def _residence(self, propagator: Propagator, field: Coefficients, span: float) -> float:
        if self._equation.keeps_mass:
            return 0.0
        if (rate := self._equation.uniform_rate) is None:
            return self._space.integral(propagator.integral(field, span))
        return self._space.integral(field) * math.expm1(min(rate * span, 700.0)) / rate

    @functools.cached_property
    def _rule(self) -> ExponentialRungeKutta:
        return ExponentialRungeKutta(self._equation, self._size, self._poll, self._bounded)
