"""The steady flux through an end that supplies mass, where nearly all of that mass comes back.

The end's own sum would lose such a flux in round-off. What leaves by it is what enters elsewhere
and reaches it, less what enters there and leaves elsewhere. The backward equation gives both
chances, each with its own digits.
"""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.limit import long_steps
from parhalf.elements.system import System

_CANCELLED = 1e-4  # Of the terms of an end's sum: a flux that is worth the backward solves.
_ROUND_OFF = 1e-13  # Of those terms.
_AT_ODDS = 1e-11  # Of the loads: a gap to that sum which its round-off cannot explain.
_STILL = 1e-9  # Of the flux each way: a net one that cannot be told from none.


def net_outflux(system: System, outflux: Real) -> tuple[Real, Real]:
    """Return a limit's outflux [axis, end] with those digits, and the flux each way. Collective.

    The second is zero for an end whose own sum has served.
    """
    problem, count = system.problem, system.grid.size
    gains = system.gains(problem.start)
    loads, direct = gains[:count], gains[count:-2]
    found, each_way = outflux.ravel().copy(), np.zeros(outflux.size)
    for (j, side), condition in problem.conditions.items():
        account = 2 * j + side
        cancels = abs(found[account]) < _CANCELLED * abs(direct[account])
        if not (condition.supplies and system.agreed(cancels)):
            continue
        here, elsewhere = system.chances_to_leave(account, long_steps(system)[-1])
        near = np.abs(here) > np.abs(elsewhere)  # Inside a set they swing either way.
        terms = loads * np.where(near, -elsewhere, here)
        others = loads[near].sum() + direct[account]  # What else enters near it.
        others *= abs(others) > _ROUND_OFF * np.abs(loads[near]).sum()
        if abs(terms.sum() + others - found[account]) > _AT_ODDS * np.abs(loads).sum():
            continue
        found[account] = terms.sum() + others
        each_way[account] = max(abs(terms[near].sum()), abs(terms[~near].sum() + others))
        found[account] *= abs(found[account]) > _STILL * each_way[account]
    return found.reshape(outflux.shape), each_way.reshape(outflux.shape)
