"""The limit of a density of which some goes ever farther along an open axis.

What is absorbed or decays has a limit all the same. Its error is told by meshes that are a half and
a quarter as long, on which the time to exit shows whether it is finite too.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.elements.refinement import Refinement, Work
from parhalf.elements.state import State

_SLOW = 10.0  # What a limit lacks, over its change when the mesh's length last doubled.
_UNABATED = 0.99  # That change over the one before, from which the changes do not shrink.
_ENDLESS = 0.02  # The change in a time to exit that may be infinite.
_ROUND_OFF = 1e-7


def partial_limit(refinement: Refinement, work: Work[State], lower: State) -> tuple[State, State]:
    """Return the limit at both degrees on the longest mesh, given the `lower`. Collective."""
    mesh, states, logarithms = refinement.mesh, [], []
    for _ in range(3):
        states.append(refinement.checked(work))
        logarithms.append(sum(math.log2(np.ptp(edges)) for edges in refinement.mesh.edges))
        refinement.mesh = refinement.mesh.halved()
    refinement.mesh, refinement.limited = mesh, ""
    higher, closed = states[0], ~mesh.open_accounts
    size, doublings = higher.size or 1.0, np.maximum(-np.diff(logarithms), 1e-9)
    sums = np.array(
        [[*s.left[closed] / size, s.escaped / size, s.residence / higher.residence] for s in states]
    )
    changes = np.diff(sums, axis=0) / np.c_[doublings]
    last, before = np.abs(changes)
    unabated = (last > _UNABATED * before) & (last > _ROUND_OFF) & (changes.prod(axis=0) > 0)
    endless = bool(unabated[-1] and last[-1] > _ENDLESS)
    uncertainties = np.where(unabated, 1.0, _SLOW * last)[: -1 if endless else None]
    uncertainty = 1.0 if higher.density.any() else float(uncertainties.max())
    lower, higher = (
        replace(s, uncertainty=uncertainty, residence=math.inf if endless else s.residence)
        for s in (lower, higher)
    )
    return lower, higher
