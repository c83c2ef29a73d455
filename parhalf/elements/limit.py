"""The limit of a steady system, by backward Euler steps far longer than anything in it.

Their sums for what has left, and for the integral of the mass, are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.system import System
from parhalf.problem.problem import Problem
from parhalf.problem.terms.reset import Reset

# Times the system's stiffness. With its wells pinned any step keeps its digits. Without, a longer
# one has more round-off.
FOR_EVER, _STEPS = 1e130, (1e7, 1e10, 1e13)
_ITERATIONS = 12  # With each.
_SETTLED = 1e-8  # A change in one step, over the mass.
_GONE = 1e-14  # Of the first mass.
_SAME = 1e-4  # A gap between the limits from two starts, over their mass.
GROWS = (
    "the decay is so negative that the mass grows for ever, so there is no limit. Give a start and "
    "a finite time.end, with which output.eigenvalues gives the rate of that growth."
)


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


def long_steps(system: System) -> Real:
    """Return the steps that lead to a limit. Collective."""
    rate = system.stiffness or 1.0
    pinned = system.factors.pin_wells(FOR_EVER / rate)
    return np.repeat([FOR_EVER] if pinned else _STEPS, _ITERATIONS) / rate


def is_closed(problem: Problem) -> bool:
    """Return whether all the mass that a problem has stays with it."""
    return not problem.loses_mass or problem.term(Reset) is not None


def limit_of(system: System, y: Real, lumped: bool) -> Limit:
    """Return the limit from y, whose density may be that of a `lumped` mass matrix. Collective."""
    count, masses, problem = system.grid.size, system.volumes, system.problem
    closed, rate, first = is_closed(problem), system.stiffness or 1.0, y

    def norm(y: Real) -> float:
        return system.l1_norm(y[:count])

    gain = np.abs(system.source(problem.start)).sum() / rate if system.has_source else 0.0
    unit = max(norm(y), gain) or 1.0  # The steps' sums would overflow.
    y, steps = y / unit, long_steps(system)
    mass = (system.masses if lumped else masses) @ y[:count]
    size, pinned = norm(y), system.factors.pins is not None
    balanced = closed and system.has_source  # The source's sum is round-off, which steps add up.
    if balanced:
        steps, pinned = np.repeat(_STEPS, _ITERATIONS) / rate, False
    # Another start, which shows if there are several limits. Its own limit restores the mass that
    # round-off, or a faint flow through an open end, has taken.
    other = system.packed(np.exp(sum(np.ix_(*(np.linspace(0, 1.3, n) for n in system.grid.shape)))))
    other[-1], settled, gone, spent = 0.0, False, False, np.zeros(count)
    other /= masses @ other[:count]
    for iteration, step in enumerate(steps):
        before, change = y, 0.0
        if lumped and not iteration:
            y = system.resolve_loads(0.0, step, y, system.masses * y[:count])
        else:
            y = system.resolve(0.0, step, y)
        spent += step * y[:count]
        if closed:
            earlier, other = other, system.resolve(0.0, step, other)
            other[count:] = 0.0
            other /= masses @ other[:count]
            y[:count] += (mass - masses @ y[:count]) * other[:count]
            y[count:-2], change = before[count:-2], norm(other - earlier)
        now = norm(y)
        change = max(change, norm(y - before) / (max(now, closed * size) or 1.0))
        gone = bool(system.agreed(not (closed or system.has_source) and now <= _GONE * size))
        settled = gone or bool(system.agreed(change <= _SETTLED))
        if settled and (pinned or iteration >= 2):
            break
    # Those steps are too short for the exchange between deep wells.
    settled &= not (balanced and len(system.factors.pins or ()) > 1)
    shape, unique = y[:count].copy(), True
    if gone:
        y[:count], shape = 0.0, spent
        for _ in range(2):
            shape = system.resolve(0.0, step, system.packed(shape / np.abs(shape).max()))[:count]
    if closed and not system.has_source:
        unique = bool(norm(shape - mass * other[:count]) <= _SAME * size)
    if system.has_source and not closed:
        # Where nothing flows in the limit, all that has left is the start's excess over that.
        excess = np.concatenate([first[:count] / unit - y[:count], first[count:-2] / unit, [0, 0]])
        y[count:-2] = system.resolve(0.0, step, excess)[count:-2]
    with np.errstate(over="ignore"):
        shape = shape * unit if system.has_source else shape  # An end may add its own density.
        return Limit(y * unit, shape, spent if gone else None, settled, unique)
