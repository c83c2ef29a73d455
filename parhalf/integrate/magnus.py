"""Exponential steps, which keep the norm: one exponential if it is exact, else Magnus steps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.chebyshev import Exponential
from parhalf.integrate.controller import Attempt, StepController
from parhalf.integrate.nodes import CHECKS, PAIR, Nodes, operator_norms, roughness
from parhalf.integrate.step import Errors, Step, added
from parhalf.problem.schedule import even_step, just_after
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import ROUNDING, Poll

# The commutator-free Magnus step of order 4 (Blanes and Moan, 2006), its moments taken by Simpson's
# rule: two exponentials of half the step, each of this mixture of the start, the middle and the
# end. With the ends among its nodes, no jump in time can hide from the error estimate.
_MIXTURES = ((1 / 2, 2 / 3, -1 / 6), (-1 / 6, 2 / 3, 1 / 2))
_RICHARDSON = 15.0  # The gap between one step and two half steps, over the error of the latter.
_DOUBLING = 8.0  # The same for the estimate: steps are not always deep in the asymptotic range.
# A velocity g(t) V(x) commutes with itself, so one exponential is exact, given the mean of g.
# That comes from its interpolant at Chebyshev points, whose last coefficients bound the error.
_CHEBYSHEV = ((1 - np.cos(np.linspace(0, np.pi, 21))) / 2).tolist()
_TRUSTED = 15
_NOISE = 20.0  # The most that an error estimate makes of the noise in its samples.
# In an unsteady run. A formula's events are found beforehand, but a quiet spell could hide the next
# one of a callable.
_FEWEST_STEPS, FEWEST_SAMPLED = 4, 16
_SERIES_SHARE = 0.02  # Of a step's allowance, what each of its series may leave out.
_DRIFT = 0.02  # Of the bound on a series' rounding, what a step may err by.
_LAST_BITS = 4e-15  # Of the norm, what a step's series leave uncorrected. It would add up.
_TIGHT = 1e-8  # Up to this tolerance a steady run is exact in time, which costs little more.

_Fields = tuple[Coefficients, list[Errors]]


class Magnus:
    """An `Integrator` for fields with the given thetas. Residuals are measured if `bounded`."""

    def __init__(
        self, generator: Generator, thetas: Sequence[float], poll: Poll, bounded: bool
    ) -> None:
        self.generator, self._space = generator, generator.space
        self._thetas, self._bounded = thetas, bounded
        self._exponential = Exponential(self._space, poll)

    def norms(self, rows: Coefficients) -> Real:
        return np.array([self._space.norm(row) or 1.0 for row in rows])

    def step(
        self, rows: Coefficients, time: float, limit: float, controller: StepController
    ) -> Step:
        generator, velocity = self.generator, self.generator.velocity
        operator = generator.at([just_after(time, limit)])
        longest = min(self._exponential.longest(operator, theta) for theta in self._thetas)
        # In single precision no step can be more exact than this.
        floor = operator.rounding if operator.rounding > ROUNDING else 0.0
        if velocity.steady:
            end, slack = even_step(time, limit, longest), 0.0
            if self._bounded and controller.tolerance.tolerance > _TIGHT:
                slack = _SERIES_SHARE * controller.allowance(time, end)
            slack += floor
            result, errors = self._exponential_of(rows, end - time, [time], [1.0], allowed=slack)
            return Step(end, result, errors, 0.0)

        norms, speed = self.norms(rows), operator.speed
        noise = _NOISE * (np.array([generator.rounding_rate(row) for row in rows]) / norms).max()

        def attempt(end: float, allowed: float) -> Attempt[_Fields]:
            nodes = Nodes(time, end, limit, PAIR + CHECKS)
            allowed += floor * (1 + _DRIFT * speed * abs(nodes.tau))
            if generator.is_constant(nodes.times):
                return Attempt(self._exponential_of(rows, nodes.tau, nodes.times[:1], [1.0]), 0, 1)
            slack = _SERIES_SHARE * allowed if self._bounded and allowed > 1e-14 else 0.0
            commuting = self._commuting(rows, nodes, Nodes(time, end, limit, _CHEBYSHEV))
            (result, errors), estimates = commuting or self._doubled(rows, nodes, slack)
            for errors_of_row, estimate in zip(errors, estimates, strict=True):
                errors_of_row.time += estimate
            ratio = (estimates / norms).max() / (allowed + noise * abs(nodes.tau) - 4 * slack)
            return Attempt((result, errors), ratio, _TRUSTED if commuting else 4)

        fewest = FEWEST_SAMPLED if velocity.sampled else _FEWEST_STEPS
        longest_step = controller.tolerance.span / fewest
        controller.size = controller.size or longest_step / math.pi
        end, (result, errors) = controller.step(attempt, time, limit, min(longest, longest_step))
        return Step(end, result, errors, controller.size)

    def _doubled(self, rows: Coefficients, nodes: Nodes, slack: float) -> tuple[_Fields, Real]:
        """Return two Magnus steps, and their errors as one step of twice the size shows them.

        Half-densities then lose the leading term of that error, which gives order 6. Each series
        may be off by `slack`. That of the check counts for less.
        """

        def magnus(rows: Coefficients, picks: list[int], measured: bool) -> _Fields:
            ideal, times = [PAIR[n] for n in picks], [nodes.times[n] for n in picks]
            early, late = np.array(_MIXTURES) @ nodes.interpolation(picks, ideal)
            half = nodes.tau * (ideal[1] - ideal[0])
            allowed = slack if measured else slack * _DOUBLING
            rows, first = self._exponential_of(rows, half, times, early, measured, allowed)
            rows, second = self._exponential_of(rows, half, times, late, measured, allowed)
            return rows, added(first, second)

        coarse, _ = magnus(rows, [0, 2, 4], False)
        halfway, first = magnus(rows, [0, 1, 2], True)
        fine, second = magnus(halfway, [2, 3, 4], True)
        gaps = np.subtract(coarse, fine, out=coarse)
        estimates = np.array([self._space.norm(gap) for gap in gaps]) / _DOUBLING
        if self._bounded:
            for before, row, gap in zip(rows, fine, gaps, strict=True):
                norm, kept = self._space.norm(row), self._space.norm(before)
                if abs(norm - kept) <= _LAST_BITS * kept:  # More would be a fault, and must show.
                    norm = kept
                row -= gap / _RICHARDSON
                row *= norm / (self._space.norm(row) or 1.0)  # It has changed by the gap's square.
        estimates += roughness(self.generator, rows, self._thetas, nodes, gaps[0])
        return (fine, added(first, second)), estimates

    def _commuting(
        self, rows: Coefficients, few: Nodes, nodes: Nodes
    ) -> tuple[_Fields, Real] | None:
        """Return one exponential and its errors, if the velocity keeps its shape in the step."""
        if not (nodes.distinct and self.generator.multiples(few.times)):
            return None
        if not (found := self.generator.multiples(nodes.times)):
            return None
        time, factors = found
        series = chebyshev.chebfit(2 * nodes.fractions - 1, factors, len(factors) - 1)
        mean = chebyshev.chebval(1.0, chebyshev.chebint(series, lbnd=-1)) / 2
        scratch = np.empty_like(rows[0])
        speeds = operator_norms(self.generator, rows, self._thetas, [time], [1.0], scratch)
        fields = self._exponential_of(rows, nodes.tau, [time], [float(mean)])
        return fields, abs(nodes.tau) * np.abs(series[_TRUSTED:]).sum() * speeds

    def _exponential_of(
        self,
        rows: Coefficients,
        tau: float,
        times: Sequence[float],
        weights: Sequence[float],
        measured: bool = True,
        allowed: float = 0.0,
    ) -> _Fields:
        """Return exp(-tau L) of each field, for that mixture of the generator."""
        operator, result = self.generator.at(times, weights), np.empty_like(rows)
        return result, [
            self._exponential(operator, theta, tau, row, out, measured and self._bounded, allowed)
            for theta, row, out in zip(self._thetas, rows, result, strict=True)
        ]
