"""The density's own equation on a grid: advection and diffusion, and the terms that add to them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Coefficients, Complex, Real
from parhalf.problem.ends import Wall
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, constant_value
from parhalf.problem.problem import Problem
from parhalf.problem.terms.decay import Decay
from parhalf.sampling.envelope import scattered
from parhalf.spaces import kinds
from parhalf.spaces.discretisation import Discretisation, Multiplier
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import Poll, Recurrence, Recursion, summed
from parhalf.spaces.space import Grid, Space, expect

_PROBES = 1024  # Points at which a coefficient's range is taken, besides its features.
_TIMES = 5  # At which a pair of steps samples a coefficient.


class TermOperator(Protocol):
    """A further term, which a step takes explicitly. Every method is collective."""

    @property
    def steady(self) -> bool: ...

    @property
    def rate(self) -> float | None:
        """The term over the density, if that is one number."""

    def apply(self, space: Space, field: Coefficients, time: float) -> Coefficients:
        """Return the term's share of d rho/dt."""

    def residual(self, space: Space, field: Coefficients, time: float) -> Real:
        """Return the L2 error of `apply`: in all, then by axis."""

    def speed(self, time: float) -> float:
        """Return the term's operator norm, which limits a step."""

    def growth(self, time: float) -> float:
        """Return the fastest rate at which the term can raise an L1 norm, or else zero."""


class DecayOperator:
    """The `TermOperator` of -k rho, on any space."""

    def __init__(
        self, term: Decay, discretisation: Discretisation, start: float, end: float
    ) -> None:
        self._discretisation, self.steady = discretisation, term.rate.steady
        self._rate = kinds.study(term.rate, discretisation.comm, start)
        self._constant = constant_value(term.rate)
        self.rate = None if self._constant is None else -self._constant
        self._points = scattered(_PROBES, term.rate.lengths)
        if isinstance(term.rate, Analytic):
            self._points = np.hstack([self._points, feature_points(term.rate, start, end)])
        self._multipliers = LRUCache[tuple[Grid, float], Multiplier](_TIMES)

    def apply(self, space: Space, field: Coefficients, time: float) -> Coefficients:
        if self._constant is not None:
            return -self._constant * field
        grid = expect(Grid, space)
        key = grid, 0.0 if self.steady else time
        if key not in self._multipliers:
            self._multipliers[key] = self._discretisation.multiplier(grid, self._rate, time)
        return -self._multipliers[key](field[None])[0]

    def residual(self, space: Space, field: Coefficients, time: float) -> Real:
        if self._constant is not None:
            return np.zeros(space.dim + 1)
        return self._discretisation.product_errors(expect(Grid, space), field, self._rate, time)

    def speed(self, time: float) -> float:
        return float(np.abs(self._rate.at(self._points, time)).max())

    def growth(self, time: float) -> float:
        return max(-float(self._rate.at(self._points, time).min()), 0.0)


def term_operators(problem: Problem, discretisation: Discretisation) -> list[TermOperator]:
    """Return the operators of a problem's terms, besides advection and diffusion. Collective."""
    operators: list[TermOperator] = []
    if decay := problem.term(Decay):
        operators.append(DecayOperator(decay, discretisation, problem.start, problem.end))
    return operators


class DensityEquation:
    """All of a problem's terms on one grid. Every method is collective."""

    def __init__(
        self, problem: Problem, generator: Generator, terms: Sequence[TermOperator]
    ) -> None:
        self.generator, self.space, self._terms = generator, generator.space, terms
        self.transport = generator.with_diffusion(problem.diagonal_diffusivity)
        self.keeps_mass, self._diffusivity = problem.keeps_mass, problem.diagonal_diffusivity
        rates = [term.rate for term in terms if term.rate is not None]
        self.uniform_rate = (
            sum(rates) if len(rates) == len(terms) else None
        )  # Of the further terms.
        self.has_walls = bool(problem.domain.having(Wall))
        self.has_open_ends = bool(problem.domain.open_ends.any())
        self.steady = generator.velocity.steady and all(term.steady for term in terms)

    def explicit(self, field: Coefficients, time: float) -> Coefficients:
        """Return d rho/dt without diffusion."""
        slope = self.transport.advection(field, time)
        for term in self._terms:
            slope += term.apply(self.space, field, time)
        return slope

    def change(self, field: Coefficients, time: float) -> Coefficients:
        """Return d rho/dt."""
        slope = self.transport.change(field, time)
        for term in self._terms:
            slope += term.apply(self.space, field, time)
        return slope

    def is_constant(self, times: Sequence[float]) -> bool:
        """Return whether the equation is the same at all these times."""
        steady_terms = all(term.steady for term in self._terms)
        return self.steady or (steady_terms and self.generator.is_constant(times))

    def numerical_range(self, time: float, margin: float) -> Complex:
        """Return points whose convex hull holds the upper half of the generator's numerical range.

        A field that advection turns at some frequency has a gradient, and so a least damping.
        """
        operator = self.generator.at([time])
        height, spread = margin * operator.speed, margin * operator.compression() / 2
        depth = margin * self.space.comm.allreduce(-self.transport.rates.min(initial=0.0), op=max)
        squares = sum(one.largest**2 for one in self.generator.velocity.components if one.size)
        least = min(self._diffusivity) * (height / margin**2) ** 2 / (squares or 1.0)
        shares = np.linspace(0, 1, 9)
        parabola = -min(least, depth) * (shares - 1 / 8).clip(0) ** 2 + 1j * height * shares
        fastest = depth + spread + sum(term.speed(time) for term in self._terms)
        points = np.append(parabola + spread + self.growth(time), 1j * height - fastest)
        return np.asarray(points + 1j * spread)

    def recur(
        self,
        field: Coefficients,
        time: float,
        recursion: Recursion,
        weights: Real,
        out: Coefficients,
        poll: Poll,
    ) -> Recurrence:
        """Do as `LinearOperator.recur` does, for the whole equation."""
        if self.uniform_rate is not None:
            shifted = recursion._replace(shift=recursion.shift + self.uniform_rate)
            operator = self.generator.at([time])
            found = operator.recur_with_diffusion(
                field, self._diffusivity, shifted, weights, out, poll
            )
            if found and len(weights) > 1:
                dropped = np.maximum(*map(self.generator.dropped_rate, (field, out)))
                return replace(found, residuals=found.residuals + 2 * dropped)
            if found:
                return found
        change = functools.partial(self.change, time=time)
        sums, last = summed(self.space, change, field, recursion, weights, poll)
        residuals = [self.residual(total, time) for total in sums] if len(sums) > 1 else []
        out[...] = sums[-1]
        return Recurrence(np.reshape(residuals, (-1, self.space.dim + 1)), last)

    def residual(self, field: Coefficients, time: float) -> Real:
        """Bound the residual's L1 norm, over the root of the volume: in all, then by axis."""
        # The density's own generator has twice the half-density's share of div X.
        total = self.transport.residual(field, time) + 2 * self.generator.dropped_rate(field)
        for term in self._terms:
            total += term.residual(self.space, field, time)
        return total

    def speed(self, time: float) -> float:
        """Return an estimate of the norm of `explicit`."""
        return self.generator.at([time]).speed + sum(term.speed(time) for term in self._terms)

    def growth(self, time: float) -> float:
        return sum(term.growth(time) for term in self._terms)
