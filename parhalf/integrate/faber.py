"""exp(tau G) for the density's own equation, as a Faber series on an ellipse.

The ellipse holds G's numerical range. With its centre c, its capacity r and Z = (G - c) / r, the
terms follow U[n+1] = Z U[n] - s U[n-1], where s runs from -1 for a vertical segment to 1 for a
horizontal one. That is Chebyshev's recurrence with one more constant, so a stencil's fused sweep
takes it (Moret and Novati, 2001; Beckermann and Reichel, 2009).

A wave that the flow turns fast is also damped fast. So the range lies within a parabola, and the
ellipse need hardly reach into the right half-plane, where its terms would cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Coefficients, Complex, Real
from parhalf.errors import RunError
from parhalf.integrate.step import Errors
from parhalf.spaces.operator import Poll, Recursion
from parhalf.spaces.terms import DensityEquation

_MOST_CANCELLED = 1e3  # The most by which the terms of one series may exceed their sum.
_RADII = np.exp(np.geomspace(2e-3, 6, 48))  # Of the larger ellipses that bound a series' length.
_BITS = 1024  # The constants are multiples of its inverse, so single precision holds them.
_EARLIER = 1e-4  # Of a series' error: what the series for an earlier time may leave out.
_EXPLODED = 10.0  # A term over the most that one should be, if the range were within the ellipse.


@dataclass(frozen=True)
class Ellipse:
    """The image of the unit circle under w -> `centre` + `capacity` (w + `squash` / w).

    One series spans the time `longest` at most, and takes `pace` products for each unit of that.
    """

    centre: float
    capacity: float
    squash: float
    longest: float
    pace: float

    @property
    def right(self) -> float:
        return self.centre + self.capacity * (1 + self.squash)

    @property
    def recursion(self) -> Recursion:
        return Recursion(1 / self.capacity, -self.centre, -self.squash)

    @staticmethod
    def around(points: Complex, longest: float, error: float, cancelled: float) -> Ellipse:
        """Return the cheapest one that holds some points of the upper half-plane, and their mirror.

        A series on it has that relative `error`, and its terms exceed its sum by `cancelled`.
        """
        right, left = points.real.max(), points.real.min()
        size = max(right - left, points.imag.max(), 1e-9 / longest)
        margins = size * np.geomspace(1e-6, 2, 40)
        rights, lefts = np.meshgrid(right + margins, left - margins[16::2])
        centres, a = (rights + lefts).ravel() / 2, (rights - lefts).ravel() / 2
        heights = points.imag / np.sqrt(1 - ((points.real - centres[:, None]) / a[:, None]) ** 2)
        b = np.maximum(heights.max(axis=1), 1e-3 * a)
        spans = np.minimum(math.log(cancelled) / np.maximum(centres + a, 1e-300), longest)
        reach = np.outer(a + b, _RADII / 2) + np.outer(a - b, 0.5 / _RADII) + centres[:, None]
        terms = ((spans[:, None] * reach - math.log(error)) / np.log(_RADII)).min(axis=1)
        best = int(np.argmin(np.round(np.log((terms + 3) / spans), 6)))
        capacity = (a[best] + b[best]) / 2 * (1 + 1 / _BITS)
        centre = round(centres[best] / capacity * _BITS) / _BITS * capacity
        squash = round((a[best] - b[best]) / (2 * capacity) * _BITS) / _BITS
        return Ellipse(centre, capacity, squash, spans[best], (terms[best] + 3) / spans[best])

    def weights(self, function: Callable[[Complex], Complex], tau: float, error: float) -> Real:
        """Return the weights [row, term] of some functions of G, such as exp(tau G).

        The `function` maps points to rows of values. Terms end once the rest is below `error`.
        """
        count = 1 << math.ceil(math.log2(4 * self.pace * tau + 2 * self.capacity * tau + 256))
        w = np.exp(2j * np.pi * np.arange(count // 2 + 1) / count)  # The other half mirrors it.
        values = np.atleast_2d(function(self.centre + self.capacity * (w + self.squash / w)))
        laurent = np.fft.hfft(values)[:, : count // 2] / count
        weights = laurent[:, :-2] - self.squash * laurent[:, 2:]
        sizes = np.abs(weights)
        # Their own rounding is a floor, which the sum of the rest must not count. It grows with the
        # function's argument, and the last weights are nothing else.
        floors = 4e-16 * np.abs(values).max(axis=1), 4 * sizes[:, -count // 8 :].max(axis=1)
        sizes[sizes < np.maximum(*floors)[:, None]] = 0.0
        rests = np.cumsum((sizes * np.arange(1, count // 2 - 1))[:, ::-1], axis=1)[:, ::-1]
        weights[:-1][rests[:-1] < _EARLIER * error] = 0.0  # Their sums are then complete sooner.
        return np.asarray(weights[:, : max(int(np.sum(rests[-1] > error)), 2)])


class Propagator:
    """exp(tau G) for an equation as it is at one time. Collective.

    It serves for times up to about `span`, with about that relative `error` in each series.
    """

    def __init__(
        self, equation: DensityEquation, time: float, span: float, error: float, poll: Poll
    ) -> None:
        self._equation, self._space, self._time, self._poll = equation, equation.space, time, poll
        operator = equation.generator.at([time])
        self._rounding, self._error = operator.rounding, max(error, operator.rounding)
        self._span = min(span, operator.span / (equation.speed(time) or 1e-300))
        self._margin = 1.01  # Over the equation's own estimate of its range.
        self.ellipse = self._fitted()

    def __call__(
        self, field: Coefficients, tau: float, out: Coefficients, residual: bool = False
    ) -> Errors:
        """out = exp(tau G) field. The residual reads zero unless it is asked for."""
        pieces = max(math.ceil(tau / self.ellipse.longest - 1e-9), 1)
        errors = self._series(field, tau / pieces, out, residual)
        for _ in range(pieces - 1):
            errors += self._series(out.copy(), tau / pieces, out, residual)
        return errors

    def integral(self, field: Coefficients, tau: float) -> Coefficients:
        """Return the integral of exp(t G) field over t, from 0 to tau."""
        pieces = max(math.ceil(tau / self.ellipse.longest - 1e-9), 1)
        tau, part = tau / pieces, np.empty_like(field)
        self._sum(field, lambda z: np.expm1(tau * z) / (tau * z), tau, part)
        total = part.copy()
        for _ in range(pieces - 1):
            self._series(total.copy(), tau, total, residual=False)
            total += part
        return tau * total

    def _fitted(self) -> Ellipse:
        points = self._equation.numerical_range(self._time, self._margin)
        cancelled = float(np.clip(self._error / (30 * self._rounding), 3.0, _MOST_CANCELLED))
        return Ellipse.around(points, self._span, self._error, cancelled)

    def _series(self, field: Coefficients, tau: float, out: Coefficients, residual: bool) -> Errors:
        operator = self._equation.generator.at([self._time])
        nodes = max(operator.nodes(tau * operator.speed), 2) if residual else 0
        times = np.linspace(0, tau, nodes + 1) if residual else np.array([tau])
        rates, error = self._sum(field, lambda z: np.exp(np.outer(times, z)), tau, out)
        rates = rates if residual else np.zeros((2, self._space.dim + 1))
        integral = tau * (rates[1:] + rates[:-1]).mean(axis=0) / 2  # By the trapezoid rule.
        return Errors(integral, rates[-1], error)

    def _sum(
        self,
        field: Coefficients,
        function: Callable[[Complex], Complex],
        tau: float,
        out: Coefficients,
    ) -> tuple[Real, float]:
        """Sum the series of some functions. Return their residuals, and the last one's error."""
        norm = self._space.norm(field)
        for _ in range(40):
            ellipse = self.ellipse
            weights = ellipse.weights(function, tau, self._error)
            found = self._equation.recur(
                field, self._time, ellipse.recursion, weights, out, self._poll
            )
            if found.last_norm <= _EXPLODED * weights.shape[1] * norm:
                self._space.make_real(out)
                cancelled = math.exp(max(ellipse.right, 0.0) * tau)
                rounding = self._rounding * weights.shape[1] * cancelled
                return found.residuals, (self._error + rounding) * norm
            self._margin *= 1.15
            self.ellipse = self._fitted()
        raise RunError("the exponential diverges. Check that the velocity is of a sane size.")
