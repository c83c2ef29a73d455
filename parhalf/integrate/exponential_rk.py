"""Steps for d rho/dt = -L rho + sum_j D_j rho_jj, by Krogstad's exponential Runge-Kutta rule.

Diffusion is diagonal in the space's eigenbasis and is integrated exactly: it never limits a step.
Errors here are L1 norms over the root of the volume. No L2 norm is smaller than that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.chebyshev import Errors
from parhalf.integrate.nodes import CHECKS, PAIR, Nodes, Window, roughness, rounded_jump
from parhalf.integrate.step import Step, TimeTolerance, require_progress
from parhalf.problem.schedule import even_step
from parhalf.spaces.protocol import DENSITY, Diffusion, Generator, Poll

_STRETCHES = 32  # In a run. Each is one step for PETSc, and for a refinement to judge.
_DOUBLING = 3.0  # Order 4 would allow 15, but a flux into a wall lowers the order.
_STABLE = 5.0  # Time times speed, for a pair of steps.
_UNMEASURED = 8  # The most pairs between two measures of the residual.
_SHEDDING = 3.0
_NOISE = 2e-15
_JITTER = 40.0  # The most that an error estimate makes of the noise in its samples.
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


class _Rule:
    """The weights of one step of size h."""

    def __init__(self, rates: Real, h: float) -> None:
        (self.half, a1, a2, _), (self.whole, b1, b2, b3) = phi(h / 2 * rates), phi(h * rates)
        self.a1, self.a2, self.b1, self.b2 = h / 2 * a1, h * a2, h * b1, 2 * h * b2
        self.middle, self.last = h * (2 * b2 - 4 * b3), h * (4 * b3 - b2)


class Diffuser:
    """Stands in for a `Propagator`, for one field of L1 norm `size` at most. Collective."""

    def __init__(
        self,
        generator: Generator,
        diffusivity: Sequence[float],
        size: float,
        accuracy: TimeTolerance,
        poll: Poll,
        bounded: bool,
    ) -> None:
        self.generator, self.space, self.accuracy = generator, generator.space, accuracy
        self._diffusion: Diffusion = generator.diffusion(diffusivity)
        self._poll, self._bounded, self._rules = poll, bounded, dict[float, _Rule]()
        self._one = self._diffusion.forward(self._diffusion.unit)
        self._size = size / math.sqrt(self.space.volume)
        self._most = 4 * self._size * self.space.stored

    def norms(self, rows: Coefficients) -> Real:
        return np.array([self._size])

    def step(
        self, rows: Coefficients, time: float, limit: float, size: float, spent: float
    ) -> Step:
        """One interval from `time` toward `limit`, in pairs of steps that halve and double."""
        space, accuracy, diffusion = self.space, self.accuracy, self._diffusion
        end = even_step(time, limit, abs(accuracy.end - accuracy.start) / _STRETCHES)
        self._start, self._end, self._window = time, end, Window(time, end, accuracy)
        speed = max(self.generator.at([self._window.inside(t)]).speed for t in (time, end))
        noise = _JITTER * self.generator.jitter(rows[0])
        size = min(size or math.inf, _STABLE / speed if speed else math.inf)
        pairs, done = max(math.ceil((end - time) / size - 1e-9), 1), 0
        u, norm = diffusion.forward(rows[0]), space.norm(rows[0])
        mass, rate = space.inner(u, self._one), self._residual(u, time)
        jump = rounded_jump(self.generator, rows, [DENSITY], time, limit, accuracy)[0]
        errors, since, waited, error = Errors(0 * rate, rate, jump), time, 0, 0.0
        while done < pairs:
            self._poll()
            tau = (end - time) / pairs
            fine, estimate = self._pair(u, done * tau, tau)
            # The tolerance is for the L1 norm, unless the state is far past any density's.
            scale = max(self._size, norm * min(norm / self._most, 1.0) ** 0.5)
            allowed = scale * accuracy.allowance(time, tau, spent + errors.time / scale)
            allowed += noise * tau
            if not (error := estimate / (allowed + _NOISE * norm)) <= 1:
                require_progress(tau, time, accuracy.end - accuracy.start)
                pairs, done = 2 * pairs, 2 * done
                continue
            # A density that does not fit its walls sheds its residual faster than any step.
            early = done == 0 and tau * rate[0] > allowed + _NOISE * norm
            if early and rate[0] > _SHEDDING * self._residual(fine, time + tau)[0]:
                pairs *= 4
                continue
            (u, norm, change), done = self._mended(fine, mass), done + 1
            errors.time += estimate + change
            grows = error < 1 / 24 and done % 2 == pairs % 2 == 0 and 2 * tau * speed <= _STABLE
            if (waited := waited + 1) >= min(_UNMEASURED, done) or grows or done == pairs:
                now = end if done == pairs else time + done * tau
                later = self._residual(u, now)
                errors.residual = errors.residual + (now - since) * (errors.rate + later) / 2
                errors.rate, since, waited = later, now, 0
            if grows:
                pairs, done = pairs // 2, done // 2
        space.make_real(field := diffusion.backward(u))
        return Step(end, field[None], [errors], tau * min((0.4 / max(error, 1e-9)) ** 0.25, 3.0))

    def _pair(self, u: Coefficients, offset: float, tau: float) -> tuple[Coefficients, float]:
        """Two steps, and their error by one of twice the size. Times count from the interval's."""
        slope = self._slope(u, offset)
        coarse, halfway = (self._advance(u, slope, offset, h) for h in (tau, tau / 2))
        middle = offset + tau / 2
        fine = self._advance(halfway, self._slope(halfway, middle), middle, tau / 2)
        coarse -= fine
        error = self.space.norm(coarse) / _DOUBLING
        time, end = self._start + offset, min(self._start + (offset + tau), self._end)
        if time < end and not self.generator.velocity.steady:
            field, nodes = self._diffusion.backward(u), Nodes(time, end, end, PAIR + CHECKS)
            error += roughness(self.generator, field[None], [DENSITY], nodes, coarse)[0]
        return fine, error

    def _advance(self, u: Coefficients, k1: Coefficients, offset: float, h: float) -> Coefficients:
        if h not in self._rules:
            self._rules = dict([*self._rules.items()][-2:]) | {h: _Rule(self._diffusion.rates, h)}
        w = self._rules[h]
        a = w.half * u + w.a1 * k1
        k2 = self._slope(a, offset + h / 2) - k1
        a += w.a2 * k2
        k3 = self._slope(a, offset + h / 2) - k1
        c = w.whole * u + w.b1 * k1
        k4 = self._slope(c + w.b2 * k3, offset + h) - k1
        k2 += k3
        c += np.multiply(k2, w.middle, out=k2)
        c += np.multiply(k4, w.last, out=k4)
        return c

    def _slope(self, u: Coefficients, offset: float) -> Coefficients:
        diffusion, (times, weights) = self._diffusion, self._window.mixture(self._start, offset)
        drift = diffusion.drift(field := diffusion.backward(u), times[0])
        if len(times) > 1 and not self.generator.velocity.steady:
            drift = weights[0] * drift + weights[1] * diffusion.drift(field, times[1])
        return diffusion.forward(drift)

    def _residual(self, u: Coefficients, time: float) -> Real:
        if not self._bounded:
            return np.zeros(self.space.dim + 1)
        field = self._diffusion.backward(u)
        # The density's own generator has twice the half-density's share of div X.
        dropped = 2 * self.generator.defect(field)
        return self._diffusion.residual(field, self._window.inside(time)) + dropped

    def _mended(self, u: Coefficients, mass: float) -> tuple[Coefficients, float, float]:
        """With the mass that round-off wears; its norm; and the size of the change.

        Far too few modes can be unstable. A state past any density is drawn back to its mean.
        """
        space, one = self.space, self._one
        norm, change = space.norm(u), 0.0
        if norm > self._most:
            u, change, norm = u * (self._most / norm / 2), norm - self._most / 2, self._most / 2
        gap = mass - space.inner(u, one)
        u += gap * one
        return u, norm, change + abs(gap)
