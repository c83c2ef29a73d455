"""Steps that keep the norm: an exponential if the velocity is steady, else Magnus or explicit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.chebyshev import Errors, Exponential
from parhalf.integrate.explicit import Explicit
from parhalf.integrate.nodes import CHECKS, PAIR, Nodes, rates, roughness, rounded_jump
from parhalf.integrate.step import Step, TimeTolerance, require_progress
from parhalf.problem.schedule import even_step
from parhalf.sampling.velocity import just_after
from parhalf.spaces.protocol import HALF_DENSITY, Generator, Poll

# The commutator-free Magnus step of order 4, its moments taken by Simpson's rule: two
# exponentials of half the step, each of this mixture of the start, the middle and the end.
# With the ends among its nodes, no jump in time can hide from the error estimate.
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
_FEWEST_STEPS, _FEWEST_SAMPLED = 4, 16
_SERIES_SHARE = 0.02  # Of a step's allowance, what each of its series may leave out.
_TIGHT = 1e-8  # Up to this tolerance a steady run is exact in time, which costs little more.


# Rows, errors, time errors and their order.
_Attempt = tuple[Coefficients, list[Errors], Real, int]


class Propagator:
    """Steps for a stack of fields, each with its own theta. Collective.

    Residuals are measured if `bounded`.
    """

    def __init__(
        self,
        generator: Generator,
        thetas: Sequence[float],
        accuracy: TimeTolerance,
        poll: Poll,
        bounded: bool,
    ) -> None:
        self.generator, self.space, self.thetas = generator, generator.space, thetas
        self.accuracy, self.bounded = accuracy, bounded
        self._exponential = Exponential(self.space, poll)
        self._fewest = _FEWEST_SAMPLED if generator.velocity.sampled else _FEWEST_STEPS
        self._explicit: Explicit | None = None
        self._poll, self._staging = poll, generator.nodal_view() if bounded else None
        assert not bounded or set(thetas) == {HALF_DENSITY}

    def norms(self, rows: Coefficients) -> Real:
        """What the accuracy is relative to."""
        return np.array([self.space.norm(row) or 1.0 for row in rows])

    def step(
        self, rows: Coefficients, time: float, limit: float, size: float, spent: float
    ) -> Step:
        """One step from `time` toward `limit`, with no break between.

        `size` is the last step's `next_size`, or zero; `spent` is the relative time error so far.
        """
        if self.generator.velocity.steady:
            operator = self.generator.at([time])
            longest = min(self._exponential.longest(operator, theta) for theta in self.thetas)
            end = even_step(time, limit, longest)
            slack = 0.0
            if self.bounded and self.accuracy.tolerance > _TIGHT:
                slack = _SERIES_SHARE * self.accuracy.allowance(time, abs(end - time), spent)
            result, errors = self._exponential_of(rows, end - time, [time], [1.0], allowed=slack)
            step = Step(end, result, errors, 0.0)
        elif explicit := self._explicit_for(time, limit, size):
            step = explicit.step(rows, time, limit, size, spent)
        else:
            step = self._controlled_step(rows, time, limit, size, spent)
        if self.bounded:
            jumps = rounded_jump(self.generator, rows, self.thetas, time, limit, self.accuracy)
            parts = zip(step.errors, rows, step.rows, jumps, strict=True)
            for errors_of_row, before, after, jump in parts:
                errors_of_row.time += jump
                defect = np.maximum(self.generator.defect(before), self.generator.defect(after))
                errors_of_row.residual = errors_of_row.residual + abs(step.end - time) * defect
                errors_of_row.rate = errors_of_row.rate + defect
        return step

    def across(self, rows: Coefficients, time: float, end: float, spent: float) -> Step:
        """As many steps as reach `end`, as one."""
        step = self.step(rows, time, end, abs(end - time), spent)
        while step.end != end:
            later = self.step(step.rows, step.end, end, step.next_size, spent)
            step = replace(later, errors=_added(step.errors, later.errors))
        return step

    def _explicit_for(self, time: float, limit: float, size: float) -> Explicit | None:
        """Where they pay: unless the velocity keeps its shape, and plain exponentials do."""
        if self._staging is None:
            return None
        span = abs(self.accuracy.end - self.accuracy.start)
        end = even_step(time, limit, max(size, span / _FEWEST_SAMPLED))
        if self.generator.multiples(Nodes(time, end, limit, (0.0, 0.37, 1.0)).times):
            return None
        self._explicit = self._explicit or Explicit(self._staging, self.accuracy, self._poll)
        return self._explicit

    def _controlled_step(
        self, rows: Coefficients, time: float, limit: float, size: float, spent: float
    ) -> Step:
        """The first step, of falling sizes, whose error estimate is within its allowance."""
        span = abs(self.accuracy.end - self.accuracy.start)
        size = size or span / (self._fewest * math.pi)  # Irrational, so in tune with no forcing.
        norms = self.norms(rows)
        noise = _NOISE * (np.array([self.generator.jitter(row) for row in rows]) / norms).max()
        while True:
            operator = self.generator.at([just_after(time, limit)])
            longest = min(self._exponential.longest(operator, theta) for theta in self.thetas)
            end = even_step(time, limit, min(size, span / self._fewest, longest))
            tau, nodes = end - time, Nodes(time, end, limit, PAIR + CHECKS)
            if self.generator.is_constant(nodes.times):
                result, errors = self._exponential_of(rows, tau, nodes.times[:1], [1.0])
                return Step(end, result, errors, max(size, 3 * abs(tau)))

            attempt = self._commuting(rows, nodes, Nodes(time, end, limit, _CHEBYSHEV))
            allowed = self.accuracy.allowance(time, abs(tau), spent)
            slack = _SERIES_SHARE * allowed * (self.bounded and allowed > 1e-14)
            result, errors, estimates, order = attempt or self._magnus(rows, nodes, slack)
            allowed += noise * abs(tau) - 4 * slack
            ratio = (estimates / norms).max() / allowed
            proposal = abs(tau) * min(max(0.9 * max(ratio, 1e-9) ** (-1 / order), 0.2), 3.0)
            if ratio <= 1:
                for errors_of_row, estimate in zip(errors, estimates, strict=True):
                    errors_of_row.time += estimate
                # A step cut short by its limit says little about the next.
                return Step(end, result, errors, max(proposal, size) if ratio < 0.1 else proposal)
            size = proposal if ratio < 1e3 else min(proposal, abs(tau) / 2)
            require_progress(size, time, span)

    def _magnus(self, rows: Coefficients, nodes: Nodes, slack: float) -> _Attempt:
        """Two Magnus steps, their error judged against one of twice the size.

        Half-densities then lose the leading term of that error, which gives order 6. Each series
        may be off by `slack`. That of the check counts for less.
        """

        def magnus(
            rows: Coefficients, picks: list[int], residual: bool
        ) -> tuple[Coefficients, list[Errors]]:
            ideal, times = [PAIR[n] for n in picks], [nodes.times[n] for n in picks]
            early, late = np.array(_MIXTURES) @ nodes.interpolation(picks, ideal)
            half = nodes.tau * (ideal[1] - ideal[0])
            allowed = slack * (1 if residual else _DOUBLING)
            rows, first = self._exponential_of(rows, half, times, early, residual, allowed)
            rows, second = self._exponential_of(rows, half, times, late, residual, allowed)
            return rows, _added(first, second)

        coarse, _ = magnus(rows, [0, 2, 4], False)
        halfway, first = magnus(rows, [0, 1, 2], True)
        fine, second = magnus(halfway, [2, 3, 4], True)
        coarse -= fine
        estimates = np.array([self.space.norm(row) for row in coarse]) / _DOUBLING
        if self.bounded:
            for row, gap in zip(fine, coarse, strict=True):
                norm = self.space.norm(row)
                row -= gap / _RICHARDSON
                row *= norm / (self.space.norm(row) or 1.0)  # It has changed by the gap's square.
        estimates += roughness(self.generator, rows, self.thetas, nodes, coarse[0])
        return fine, _added(first, second), estimates, 4

    def _commuting(self, rows: Coefficients, few: Nodes, nodes: Nodes) -> _Attempt | None:
        """One exponential, if the velocity keeps its shape through the step."""
        if not (nodes.distinct and self.generator.multiples(few.times)):
            return None
        if not (found := self.generator.multiples(nodes.times)):
            return None
        time, factors = found
        series = chebyshev.chebfit(2 * nodes.fractions - 1, factors, len(factors) - 1)
        mean = chebyshev.chebval(1.0, chebyshev.chebint(series, lbnd=-1)) / 2
        speeds = rates(self.generator, rows, self.thetas, [time], [1.0], np.empty_like(rows[0]))
        result, errors = self._exponential_of(rows, nodes.tau, [time], [float(mean)])
        return result, errors, abs(nodes.tau) * np.abs(series[_TRUSTED:]).sum() * speeds, _TRUSTED

    def _exponential_of(
        self,
        rows: Coefficients,
        tau: float,
        times: Sequence[float],
        weights: Sequence[float],
        residual: bool = True,
        allowed: float = 0.0,
    ) -> tuple[Coefficients, list[Errors]]:
        """exp(-tau L) for that mixture of the generator."""
        operator, result = self.generator.at(times, weights), np.empty_like(rows)
        return result, [
            self._exponential(operator, theta, tau, row, out, residual and self.bounded, allowed)
            for theta, row, out in zip(self.thetas, rows, result, strict=True)
        ]


def _added(first: Sequence[Errors], second: Sequence[Errors]) -> list[Errors]:
    return [a + b for a, b in zip(first, second, strict=True)]
