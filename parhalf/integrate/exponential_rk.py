"""Steps for the density itself, by Krogstad's exponential Runge-Kutta rule of order 4.

Diffusion is diagonal in the space's eigenbasis and is integrated exactly: it never limits a step.
Errors here are L1 norms over the root of the volume. No L2 norm is smaller than that.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.controller import Attempt, StepController
from parhalf.integrate.nodes import CHECKS, PAIR, Nodes, Window, roughness, rounded_jump
from parhalf.integrate.step import Errors, Step
from parhalf.problem.schedule import even_step
from parhalf.spaces.operator import DENSITY, Poll
from parhalf.spaces.terms import DensityEquation

INTERVALS = 32  # In a run. Each is one step for PETSc, and for a refinement to judge.
_DOUBLING = 3.0  # Order 4 would allow 15, but a flux into a wall lowers the order.
_STABLE = 5.0  # Time times speed, for a pair of steps. The classical rule allows 2.8 for each.
_UNMEASURED = 8  # The most pairs between two measures of the residual.
# The trapezoid rule overrates a residual that falls by more than this factor in one pair.
_STEEPEST = 3.0
_WORTH_CHANGING = 1.5  # A new size needs new weights, which cost about as much as a pair of steps.
_ROUND_OFF = 2e-15  # Of the gap between two steps, relative to the field.
_NOISE = 40.0  # The most that an error estimate makes of the noise in its samples.
_TERMS = 14  # Of the series for the phi functions, below a size of 1/2.


def phi(z: Real) -> list[Real]:
    """exp z, and phi_k(z) = (phi_(k-1)(z) - 1 / (k - 1)!) / z for k up to 3."""
    small = np.abs(z) < 0.5
    near, far, series = np.where(small, z, 0.0), np.where(small, 1.0, z), np.zeros(())
    for n in range(_TERMS + 2, 2, -1):
        series = series * near + 1 / math.factorial(n)
    rising, falling = [np.exp(z)], [series]
    for k in range(3):
        rising.append((rising[-1] - 1 / math.factorial(k)) / far)
        falling.append(falling[-1] * near + 1 / math.factorial(2 - k))
    return [np.where(small, *both) for both in zip(falling[::-1], rising, strict=True)]


class Rule:
    """The weights of one step of size h."""

    def __init__(self, rates: Real, h: float) -> None:
        self.h = h
        (self.half, a1, a2, _), (self.whole, b1, b2, b3) = phi(h / 2 * rates), phi(h * rates)
        self.a1, self.a2, self.b1, self.b2 = h / 2 * a1, h * a2, h * b1, 2 * h * b2
        self.middle, self.last = h * (2 * b2 - 4 * b3), h * (4 * b3 - b2)

    def advanced(
        self,
        u: Coefficients,
        k1: Coefficients,
        slope: Callable[[Coefficients, float], Coefficients],
    ) -> Coefficients:
        """Return u a step later. The explicit terms are k1 now, and `slope` at a time from now."""
        a = self.half * u + self.a1 * k1
        k2 = slope(a, self.h / 2) - k1
        a += self.a2 * k2
        k3 = slope(a, self.h / 2) - k1
        c = self.whole * u + self.b1 * k1
        k4 = slope(c + self.b2 * k3, self.h) - k1
        k2 += k3
        c += np.multiply(k2, self.middle, out=k2)
        c += np.multiply(k4, self.last, out=k4)
        return c


class Mending:
    """Keeps a density's mass, and its size within reason. Fields are in the basis of `forward`.

    `size` is the density's L1 norm at the start, over the root of the volume.
    """

    def __init__(
        self,
        equation: DensityEquation,
        size: float,
        forward: Callable[[Coefficients], Coefficients],
    ) -> None:
        self._space, self._keeps_mass = equation.space, equation.keeps_mass
        self._one = forward(self._space.constant(self._space.volume**-0.5))
        self.largest = 4 * size * self._space.stored  # No density has a larger L2 norm.

    def mass(self, u: Coefficients) -> float:
        return self._space.inner(u, self._one)

    def mended(self, u: Coefficients, mass: float) -> tuple[Coefficients, float, float]:
        """Return the field with the mass that round-off wears, its norm, and the change's size.

        Far too few modes can be unstable. A state past any density is drawn back to its mean.
        """
        norm, change = self._space.norm(u), 0.0
        if not self._keeps_mass:
            self.largest = max(self.largest, 4 * abs(mass) * self._space.stored)
        if norm > self.largest:
            target = self.largest / 2
            u, change, norm = u * (target / norm), norm - target, target
        if self._keeps_mass:
            gap = mass - self.mass(u)
            u += gap * self._one
            change += abs(gap)
        return u, norm, change


class ExponentialRungeKutta:
    """The rule for one density, whose `size` is as in `Mending`."""

    def __init__(self, equation: DensityEquation, size: float, poll: Poll, bounded: bool) -> None:
        self.generator, self._equation, self._space = equation.generator, equation, equation.space
        self._basis, self._poll, self._bounded = equation.transport, poll, bounded
        self._rules: tuple[Rule, Rule] | None = None
        self._size, self._mending = size, Mending(equation, size, self._basis.forward)

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        """Return one interval of the run, taken in pairs of steps."""
        space, equation, tolerance = self._space, self._equation, controller.tolerance
        start, end = time, even_step(time, limit, tolerance.span / INTERVALS)
        self._window, self._span = Window(start, end, tolerance), tolerance.span
        ends = [self._window.inside(start), self._window.inside(end)]
        speed = max(map(equation.speed, ends))
        longest = _STABLE / speed if speed else math.inf
        controller.size = controller.size or end - start
        noise = _NOISE * self.generator.rounding_rate(rows[0])

        u, norm = self._basis.forward(rows[0]), space.norm(rows[0])
        mass, rate = self._mending.mass(u), self._residual(u, start)
        jump = rounded_jump(self.generator, rows, [DENSITY], start, limit, tolerance)[0]
        errors, measured_at, pairs, unmeasured = Errors(0 * rate, rate, jump), start, 0, 0
        residence = 0.0
        while time != end:
            self._poll()
            # The tolerance is for the L1 norm, unless the state is far past any density's.
            scale = max(self._size, norm * min(norm / self._mending.largest, 1.0) ** 0.5)
            first_rate = rate[0] if time == start else 0.0
            floor = _ROUND_OFF * norm
            attempt = functools.partial(self._attempt, u, time, scale, noise, floor, first_rate)
            size = controller.size
            time, (u, estimate, stayed) = controller.step(
                attempt, time, end, longest, _WORTH_CHANGING
            )
            u, norm, change = self._mending.mended(u, mass)
            errors.time, residence = errors.time + estimate + change, residence + stayed
            controller.spent += (estimate + change) / scale

            pairs, unmeasured = pairs + 1, unmeasured + 1
            growing = size < min(controller.size, longest)
            if unmeasured >= min(_UNMEASURED, pairs) or growing or time == end:
                later = self._residual(u, time)
                errors.residual = errors.residual + (time - measured_at) * (errors.rate + later) / 2
                errors.rate, measured_at, unmeasured = later, time, 0

        field = self._basis.backward(u)
        space.make_real(field)
        growth = max(map(equation.growth, [*ends, (start + end) / 2]))
        amplification = math.exp(min(growth * (end - start), 700.0))
        return Step(end, field[None], [errors], controller.size, amplification, residence)

    def _attempt(
        self,
        u: Coefficients,
        time: float,
        scale: float,
        noise: float,
        floor: float,
        rate: float,
        end: float,
        allowed: float,
    ) -> Attempt[tuple[Coefficients, float, float]]:
        """Return a pair of steps, its error as one of twice the size shows it, and its residence.

        `rate` is the residual at the pair's start, if that begins an interval.
        """
        tau = end - time
        whole, half = self._rules_for(tau)
        slope = self._slope(u, time, 0.0)
        coarse, halfway = (self._advance(u, slope, time, 0.0, rule) for rule in (whole, half))
        fine = self._advance(halfway, self._slope(halfway, time, tau / 2), time, tau / 2, half)
        coarse -= fine
        error = self._space.norm(coarse) / _DOUBLING
        if not self.generator.velocity.steady:
            field, nodes = self._basis.backward(u), Nodes(time, end, end, PAIR + CHECKS)
            error += roughness(self.generator, field[None], [DENSITY], nodes, coarse)[0]
        allowed = scale * allowed + noise * tau + floor
        ratio = error / allowed
        # A density that does not fit its walls loses its residual faster than any step.
        if ratio <= 1 and tau * rate > allowed and rate > _STEEPEST * self._residual(fine, end)[0]:
            ratio = math.inf
        residence = 0.0
        if not self._equation.keeps_mass:  # By Simpson's rule.
            masses = [*map(self._mending.mass, (u, halfway, fine))]
            residence = tau * np.dot([1, 4, 1], masses) / 6 * math.sqrt(self._space.volume)
        return Attempt((fine, error, residence), ratio, 4)

    def _rules_for(self, tau: float) -> tuple[Rule, Rule]:
        """Return the weights of a step and of its half. Equal steps differ by the rounding of t."""
        if self._rules is None or abs(self._rules[0].h - tau) > 1e-14 * self._span:
            self._rules = None  # Free their arrays first.
            self._rules = Rule(self._basis.rates, tau), Rule(self._basis.rates, tau / 2)
        return self._rules

    def _advance(
        self, u: Coefficients, k1: Coefficients, time: float, offset: float, w: Rule
    ) -> Coefficients:
        return w.advanced(u, k1, lambda stage, later: self._slope(stage, time, offset + later))

    def _slope(self, u: Coefficients, time: float, offset: float) -> Coefficients:
        """Return all terms but diffusion at time + offset, in the eigenbasis."""
        equation, field = self._equation, self._basis.backward(u)
        times, weights = self._window.mixture(time, offset)
        slope = equation.explicit(field, times[0])
        if len(times) > 1 and not equation.steady:
            slope = weights[0] * slope + weights[1] * equation.explicit(field, times[1])
        return self._basis.forward(slope)

    def _residual(self, u: Coefficients, time: float) -> Real:
        if not self._bounded:
            return np.zeros(self._space.dim + 1)
        return self._equation.residual(self._basis.backward(u), self._window.inside(time))
