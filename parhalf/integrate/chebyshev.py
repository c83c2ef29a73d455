"""exp(-tau L) as a Chebyshev series, summed to round-off unless an error is allowed.

With A = -L / lambda and U[n+1] = U[n-1] + 2 A U[n], from U[-1] = 0 and U[0] = 1,

    exp(x A) = sum_n (J_n(x) + J_(n+2)(x)) U[n].

These are polynomials of the second kind, so the first sweep is like every other.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.errors import RunError
from parhalf.integrate.step import Errors
from parhalf.spaces.operator import HALF_DENSITY, LinearOperator, Poll
from parhalf.spaces.space import Space

_NEGLIGIBLE = 2e-17
_LEANING = 2.5  # The most that one term changes the norm by, over its rounding.
_GROWTH = 3.0  # A generator that is not anti-Hermitian may amplify round-off by e to this power.


def bessel(x: Real, count: int) -> Real:
    """J_n(x) as an array [x, n < count], by Miller's recurrence, for `count` well past x.

    It is normalised by 1 = J_0 + 2 J_2 + ..., and spares each run the import of SciPy.
    """
    ratios = np.ones((count, len(x)))
    ratio = np.zeros(len(x))
    for n in range(count - 1, 0, -1):
        denominator = 2 * n - x * ratio
        ratios[n] = ratio = x / np.where(denominator, denominator, 1e-30)
    values = np.cumprod(ratios, axis=0)
    return np.asarray((values / (2 * values[::2].sum(axis=0) - 1)).T)


def series_weights(span: float, nodes: int, growth: float = 1.0, allowed: float = 0.0) -> Real:
    """The weights [node, n] at x = 0, span / nodes, ..., span, or at `span` alone for no nodes.

    The terms stop where they are negligible, even if they grow like `growth` to the n, or
    where the rest adds less than is `allowed`. No U[n] is larger than n + 1.
    """
    x = np.linspace(0.0, span, nodes + 1) if nodes else np.array([span])
    j = bessel(x, int(span * growth + 16 * span ** (1 / 3)) + 30)
    weights = j[:, :-2] + j[:, 2:]
    sizes = np.abs(weights[-1]) * growth ** np.arange(weights.shape[1])
    rests = np.cumsum((sizes * np.arange(1, len(sizes) + 1))[::-1])[::-1]
    needed = (sizes > _NEGLIGIBLE) & (rests > allowed)
    return weights[:, : max(int(np.flatnonzero(needed)[-1]) + 1, 2)]


class Exponential:
    """Applies exponentials of operator generators. Collective."""

    def __init__(self, space: Space, poll: Poll) -> None:
        self.space, self.poll = space, poll
        self._margin = 1.01  # Over the generator's own estimate of its norm.

    def longest(self, operator: LinearOperator, theta: float) -> float:
        """The longest time for one series."""
        bound, growth = self._bound(operator, theta)
        span = min(operator.span, _GROWTH / math.log(growth)) if growth > 1 else operator.span
        return span / bound if bound else math.inf

    def __call__(
        self,
        operator: LinearOperator,
        theta: float,
        tau: float,
        field: Coefficients,
        out: Coefficients,
        residual: bool,
        allowed: float = 0.0,
    ) -> Errors:
        """out = exp(-tau L) field. The residual reads zero unless asked for.

        A half-density may be `allowed` a relative error. It is then scaled back to its norm.
        """
        pieces = max(math.ceil(abs(tau) / self.longest(operator, theta) - 1e-9), 1)
        tau, allowed = tau / pieces, allowed / pieces
        errors = self._series(operator, theta, tau, field, out, allowed, residual)
        for _ in range(pieces - 1):
            errors += self._series(operator, theta, tau, out.copy(), out, allowed, residual)
        return errors

    def _bound(self, operator: LinearOperator, theta: float) -> tuple[float, float]:
        """lambda, and the factor by which the terms can grow from one to the next."""
        speed, spread = self._margin * operator.speed, 0.0
        if theta != HALF_DENSITY:
            spread = abs(theta - HALF_DENSITY) * operator.compression()
        if spread <= 1e-12 * speed:
            return speed, 1.0
        # The numerical range lies in a rectangle. Take the Bernstein ellipse through its corners.
        bound = 1.1 * speed + 2 * spread
        corner = complex(speed, spread) / bound
        return bound, abs(corner + cmath.sqrt(corner - 1) * cmath.sqrt(corner + 1))

    def _series(
        self,
        operator: LinearOperator,
        theta: float,
        tau: float,
        field: Coefficients,
        out: Coefficients,
        allowed: float,
        residual: bool,
    ) -> Errors:
        norm = self.space.norm(field)
        for _ in range(40):
            bound, growth = self._bound(operator, theta)
            span = max(abs(tau) * bound, 1e-6)
            nodes = operator.nodes(span) if residual else 0
            weights = series_weights(span, nodes, growth, allowed)
            terms = weights.shape[1]
            result = operator.recur(field, theta, -2 * tau / span, weights, out, self.poll)
            # With too small a lambda the terms explode. The last one shows that long before
            # the sum's norm does, which feels an error only as its square.
            if result.last_norm <= 4 * terms * growth**terms * norm:
                break
            self._margin *= 1.15
        else:
            raise RunError("the exponential diverges. Check that the velocity is of a sane size.")
        self.space.make_real(out)
        rounding = operator.rounding * terms
        if theta == HALF_DENSITY and norm:
            # Some round-off always leans one way. More than that would be a fault, and must show.
            later = self.space.norm(out)
            if 4e-16 * norm < abs(later - norm) <= (allowed + _LEANING * rounding) * norm:
                out *= norm / later
        rates = result.residuals if residual else np.zeros((2, self.space.dim + 1))
        integral = abs(tau) * (rates[1:] + rates[:-1]).mean(axis=0) / 2  # By the trapezoid rule.
        return Errors(integral, rates[-1], (rounding + allowed) * norm)
