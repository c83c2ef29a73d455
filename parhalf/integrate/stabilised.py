"""Explicit Runge-Kutta rules of order 4 whose stable interval grows as the square of their stages.

As in Abdulle's ROCK4 (2002), a three-term recurrence damps the stiff modes, and four last stages
restore the order. Here the recurrence is that of Jacobi's polynomials, so it needs no tables.
The last stage lies up to 7% of a step past its end.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real

Array = NDArray[Any]
Slope = Callable[[float, Array], Array]  # Of a share of the step, and of y. It is times the step.

# With these, each step shrinks every stiff mode to under 0.4, and the stable region is wide enough
# for a speed v beside a diffusivity K, up to a step of 1.5 K / v^2.
_ALPHA, _BETA = 9.0, -0.5
_DAMPING_SHARE = 0.38  # Of a step: the time that the recurrence covers.
_FEWEST = 4  # Its terms.
_LAST = 4  # The stages after it.
_ERROR_CONSTANT = 3e-3  # Of the estimate. The steps' errors then add up as Dormand and Prince's do.
# The exact solution's weight for each rooted tree up to order 4, as `_tree_slopes` lists them.
_EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
_CLASSICAL = np.array([1 / 2, 0, 1 / 2, 0, 0, 1, 1 / 6, 1 / 3, 1 / 3, 1 / 6])


def stable_length(terms: float) -> float:
    """Return the largest stable product of the step and the spectral radius."""
    return terms * (terms + _ALPHA + _BETA + 1) / (_DAMPING_SHARE * (_ALPHA + 1))


def stages_for(length: float) -> int:
    """Return the fewest stages that are stable up to that product."""
    half = (_ALPHA + _BETA + 1) / 2
    terms = math.sqrt(half**2 + length * _DAMPING_SHARE * (_ALPHA + 1)) - half
    return max(math.ceil(terms), _FEWEST) + _LAST


def longest_for(tolerance: float) -> float:
    """Return the largest product at which round-off stays far within a tolerance.

    The last stages magnify it by that product's fourth power, over about 200.
    """
    return float((10 * tolerance / np.finfo(float).eps) ** 0.25)


@functools.cache
def rule_with(stages: int) -> StabilisedRule:
    return StabilisedRule(stages - _LAST)


class StabilisedRule:
    """The rule whose recurrence has that many `terms`."""

    def __init__(self, terms: int) -> None:
        k, total = np.arange(1, terms + 1), _ALPHA + _BETA
        divisor = (k + total) * (k + _ALPHA)
        gains = (2 * k + total - 1) * (2 * k + total) / (divisor * stable_length(terms))
        inertias = (k - 1) * (k + _BETA - 1) * (2 * k + total) / (divisor * (2 * k + total - 2))
        self._recurrence = [*zip(gains.tolist(), inertias.tolist(), strict=True)]
        trees, slope = self._damped(_tree_slopes, np.zeros(len(_EXACT)))
        self._last = _last_coefficients(trees)
        # The one mixture of the last five slopes that vanishes to order 3.
        slopes = np.array([slope, *_finished(_tree_slopes, trees, self._last)[1]])
        mixture = np.linalg.svd(slopes[:, :4].T)[2][-1]
        self._estimate = (_ERROR_CONSTANT * mixture / (mixture @ slopes[:, -1])).tolist()

    def step(self, slope: Slope, y: Real) -> tuple[Real, Real]:
        """Return y after a step, and an estimate of its error."""
        y, before = self._damped(slope, y)
        y, slopes = _finished(slope, y, self._last)
        return y, _mixed(self._estimate, [before, *slopes])

    def _damped(self, slope: Slope, y: Array) -> tuple[Array, Array]:
        """Return y after the recurrence, and its last slope."""
        change, share, pace = np.zeros_like(y), 0.0, 0.0
        for gain, inertia in self._recurrence:
            last = slope(share, y)
            change *= inertia
            change += gain * last
            pace = inertia * pace + gain
            y, share = y + change, share + pace
        return y, last


def _finished(slope: Slope, y: Array, coefficients: Array) -> tuple[Array, list[Array]]:
    """Return y after the last stages, and their slopes. The `coefficients` are Butcher's by row."""
    *rows, weights = np.split(coefficients, [1, 3, 6])
    slopes = [slope(_DAMPING_SHARE, y)]
    for row in rows:
        slopes.append(slope(_DAMPING_SHARE + row.sum(), y + _mixed(row, slopes)))
    return y + _mixed(weights, slopes), slopes


def _mixed(weights: Any, slopes: list[Array]) -> Array:
    total = weights[0] * slopes[0]
    for weight, slope in zip(weights[1:], slopes[1:], strict=True):
        total = total + weight * slope
    return np.asarray(total)


def _tree_slopes(_: float, trees: Array) -> Array:
    """Return the slope of the system whose solution at time 1 has the order conditions."""
    c, ac, ac2, aac = trees[:4]
    return np.array([np.ones_like(c), c, c**2, ac, c**3, c * ac, ac2, aac])


def _last_coefficients(trees: Real) -> Real:
    """Return those that give order 4, by Newton's method from the classical rule's."""
    found, tiny = (1 - _DAMPING_SHARE) * _CLASSICAL, 1e-30
    for _ in range(30):
        nudged = np.c_[found] + 1j * tiny * np.eye(len(found))  # Complex steps give the Jacobian.
        misses = _finished(_tree_slopes, np.c_[trees], nudged)[0] - np.c_[_EXACT]
        if np.abs(misses.real).max() < 1e-15:
            break
        change = np.linalg.lstsq(misses.imag / tiny, misses[:, 0].real, None)[0]
        found = found - change * min(1.0, 0.2 / np.abs(change).max())
    return found
