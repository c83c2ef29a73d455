"""The limit of a steady system, by backward Euler steps far longer than anything in it.

Their sums for what has left, and for the integral of the mass, are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.system import System

# Times the system's stiffness. With its wells pinned any step keeps its digits. Without, a longer
# one has more round-off.
FOR_EVER, _STEPS = 1e130, (1e7, 1e10, 1e13)
_ITERATIONS = 12  # With each.
_SETTLED = 1e-8  # A change in one step, over the mass.
_GONE = 1e-14  # Of the first mass.
_SAME = 1e-4  # A gap between the limits from two starts, over their mass.


@dataclass(frozen=True)
class Limit:
    """`shape` is its density, or that which lasts longest if none is left. `spent` is then the time
    that the mass has spent at each node.
    """

    y: Real
    shape: Real
    spent: Real | None
    settled: bool
    unique: bool


def limit_of(system: System, y: Real) -> Limit:
    """Collective."""
    count, masses, problem = system.grid.size, system.masses, system.problem
    closed, rate = not problem.loses_mass, system.stiffness or 1.0
    gain = np.abs(system.source(problem.start)).sum() / rate if system.has_source else 0.0
    unit = max(masses @ np.abs(y[:count]), gain) or 1.0  # The steps' sums would overflow.
    y = y / unit
    mass, size = masses @ y[:count], masses @ np.abs(y[:count])
    pinned = system.pin_wells(FOR_EVER / rate)
    steps = np.repeat([FOR_EVER] if pinned else _STEPS, _ITERATIONS) / rate
    # Another start, which shows if there are several limits. Its own limit restores the mass that
    # round-off, or a faint flow through an open end, has taken.
    other = system.packed(np.exp(sum(np.ix_(*(np.linspace(0, 1.3, n) for n in system.grid.shape)))))
    other[-1], settled, gone, spent = 0.0, False, False, np.zeros(count)
    other /= masses @ other[:count]
    for iteration, step in enumerate(steps):
        before, y, change = y, system.resolve(0.0, step, y), 0.0
        spent += step * y[:count]
        if closed:
            earlier, other = other, system.resolve(0.0, step, other)
            other[count:] = 0.0
            other /= masses @ other[:count]
            y[:count] += (mass - masses @ y[:count]) * other[:count]
            y[count:-2], change = before[count:-2], masses @ np.abs(other - earlier)[:count]
        now = masses @ np.abs(y[:count])
        change = max(change, masses @ np.abs(y - before)[:count] / (max(now, closed * size) or 1.0))
        gone = bool(system.agreed(not (closed or system.has_source) and now <= _GONE * size))
        settled = gone or bool(system.agreed(change <= _SETTLED))
        if settled and (pinned or iteration >= 2):
            break
    shape, unique = y[:count].copy(), True
    if gone:
        y[:count], shape = 0.0, spent
        for _ in range(2):
            shape = system.resolve(0.0, step, system.packed(shape / np.abs(shape).max()))[:count]
    if closed and not system.has_source:
        unique = bool(masses @ np.abs(shape - mass * other[:count]) <= _SAME * size)
    with np.errstate(over="ignore"):
        return Limit(y * unit, shape, spent if gone else None, settled, unique)
