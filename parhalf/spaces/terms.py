"""The density's own equation on a grid: advection and diffusion, and the terms that add to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Coefficients, Real
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, constant_value
from parhalf.problem.problem import Problem
from parhalf.problem.terms.decay import Decay
from parhalf.sampling.envelope import scattered
from parhalf.spaces import kinds
from parhalf.spaces.discretisation import Discretisation, Multiplier
from parhalf.spaces.generator import Generator
from parhalf.spaces.space import Grid

_PROBES = 1024  # Points at which a coefficient's range is taken, besides its features.
_TIMES = 5  # At which a pair of steps samples a coefficient.


class TermOperator(Protocol):
    """A further term, which a step takes explicitly. Every method is collective."""

    @property
    def steady(self) -> bool: ...

    def apply(self, space: Grid, field: Coefficients, time: float) -> Coefficients:
        """Return the term's share of d rho/dt."""

    def residual(self, space: Grid, field: Coefficients, time: float) -> Real:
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
        self._points = scattered(_PROBES, term.rate.lengths)
        if isinstance(term.rate, Analytic):
            self._points = np.hstack([self._points, feature_points(term.rate, start, end)])
        self._multipliers = LRUCache[tuple[Grid, float], Multiplier](_TIMES)

    def apply(self, space: Grid, field: Coefficients, time: float) -> Coefficients:
        if self._constant is not None:
            return -self._constant * field
        key = space, 0.0 if self.steady else time
        if key not in self._multipliers:
            self._multipliers[key] = self._discretisation.multiplier(space, self._rate, time)
        return -self._multipliers[key](field[None])[0]

    def residual(self, space: Grid, field: Coefficients, time: float) -> Real:
        if self._constant is not None:
            return np.zeros(space.dim + 1)
        return self._discretisation.product_errors(space, field, self._rate, time)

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
        assert isinstance(generator.space, Grid)
        self.generator, self.space, self._terms = generator, generator.space, terms
        self.transport = generator.with_diffusion(problem.diagonal_diffusivity)
        self.keeps_mass = problem.keeps_mass
        self.steady = generator.velocity.steady and all(term.steady for term in terms)

    def explicit(self, field: Coefficients, time: float) -> Coefficients:
        """Return d rho/dt without diffusion."""
        slope = self.transport.advection(field, time)
        for term in self._terms:
            slope += term.apply(self.space, field, time)
        return slope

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
