"""The limit of a steady system, by backward Euler steps far longer than anything in it.

Their sums for what has left, and for the integral of the mass, are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.system import System
from parhalf.problem.terms.decay import Decay

_STEPS = (1e7, 1e10, 1e13)  # Times the system's stiffness. A longer one has more round-off.
_ITERATIONS = 12  # With each.
_SETTLED = 1e-8  # A change in one step, over the mass.
_GONE = 1e-14  # Of the first mass.
_SAME = 1e-4  # A gap between the limits from two starts, over their mass.


@dataclass(frozen=True)
class Limit:
    """`shape` is its density, or the last that was left if none is. `elapsed` is the steps' sum."""

    y: Real
    shape: Real
    elapsed: float
    settled: bool
    unique: bool


def limit_of(system: System, y: Real) -> Limit:
    """Collective."""
    count, masses, problem = system.grid.size, system.masses, system.problem
    closed = not (problem.domain.absorbs or problem.term(Decay))
    mass, size, elapsed = masses @ y[:count], masses @ np.abs(y[:count]), 0.0
    # Another start, which shows if there are several limits. Its own limit restores the mass that
    # round-off, or a faint flow through an open end, has taken.
    other = system.packed(np.exp(sum(np.ix_(*(np.linspace(0, 1.3, n) for n in system.grid.shape)))))
    other[-1], settled, gone = 0.0, False, False
    for iteration, step in enumerate(np.repeat(_STEPS, _ITERATIONS) / (system.stiffness or 1.0)):
        before, y, elapsed = y, system.resolve(0.0, step, y), elapsed + step
        change = 0.0
        if closed:
            earlier, other = other, system.resolve(0.0, step, other)
            other /= masses @ other[:count]
            y[:count] += (mass - masses @ y[:count]) * other[:count]
            y[count:-2], change = before[count:-2], masses @ np.abs(other - earlier)[:count]
        now = masses @ np.abs(y[:count])
        change = max(change, masses @ np.abs(y - before)[:count] / (max(now, closed * size) or 1.0))
        gone = bool(system.agreed(not (closed or system.has_source) and now <= _GONE * size))
        settled = gone or bool(system.agreed(change <= _SETTLED))
        if settled and iteration >= 2:
            break
    shape, unique = y[:count].copy(), True
    if gone:
        y[:count] = 0.0
    if closed and not system.has_source:
        unique = bool(masses @ np.abs(shape - mass * other[:count]) <= _SAME * size)
    return Limit(y, shape, float(elapsed), settled, unique)
