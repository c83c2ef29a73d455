"""Limits that feel an open end more than the density there shows, by meshes of several lengths."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.evolution import Evolution
from parhalf.elements.far_field import decays_far_out, is_held
from parhalf.elements.refinement import Refinement, Work
from parhalf.elements.state import Needs, State

_SLOW = 10.0  # The least that a limit lacks, over its change when the mesh's length last doubled.
_UNABATED = 0.99  # That change over the one before, from which the changes do not shrink.
_ENDLESS = 0.02  # The change in a time to exit that may be infinite.
_ROUND_OFF = 1e-7
_OUTWARD = 0.5  # Of a mesh.
_SLOW_DECAY = "the decay takes the mass only past 10,000 lengths of the box. Widen the box"
_WEAKLY_HELD = (
    "the drift holds the density so weakly that its tail reaches past 10,000 lengths of the box. "
    "Widen the box"
)


def partial_limit(refinement: Refinement, work: Work[State], lower: State) -> tuple[State, State]:
    """Return both degrees' limit, if some mass goes ever farther along an open axis. Collective.

    What is absorbed or decays has a limit all the same. Its error is told by meshes that are a half
    and a quarter as long, on which the time to exit shows whether it is finite too.
    """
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
    lasting = refinement.layout.time_after_escape
    endless = math.isinf(lasting) or bool(unabated[-1] and last[-1] > _ENDLESS)
    on_root, coefficients = refinement.team.on_root, refinement.layout.coefficients
    decays, dim = on_root(lambda: decays_far_out(coefficients)), mesh.domain.dim
    # The share that has left the mesh, but does not escape.
    returning = float(np.abs(higher.left[:dim][decays]).sum() / size)
    if returning > higher.escaped / size / 2 or decays[mesh.domain.open_ends].all():
        endless, refinement.limited = False, _SLOW_DECAY
        returning = max(returning, min(higher.escaped * lasting / float(higher.residence), 1.0))
    elif on_root(lambda: is_held(coefficients)):
        endless, returning, refinement.limited = False, higher.escaped / size, _WEAKLY_HELD
    lacking = [still_to_come(*pair) for pair in zip(last.tolist(), before.tolist(), strict=True)]
    uncertainties = np.where(unabated, 1.0, lacking)[: -1 if endless else None]
    uncertainty = 1.0 if higher.density.any() else max(float(uncertainties.max()), returning)
    lower, higher = (
        replace(s, uncertainty=uncertainty, residence=math.inf if endless else s.residence)
        for s in (lower, higher)
    )
    return lower, higher


def still_to_come(last: float, before: float) -> float:
    """Return the sum of the changes that further doublings of a mesh would bring.

    In a plane the chance to escape falls as 1 / n with n doublings, so each change is 1 - 2 / n of
    the one before, and n times the last is left.
    """
    ratio = min(last / before, _UNABATED) if before and last > _ROUND_OFF else 0.0
    return last * max(_SLOW, 4 / (1 - ratio))


def limit_with_growth(refinement: Refinement, work: Work[State]) -> tuple[State, State]:
    """Return both degrees' limit with a negative decay, which magnifies an end's error."""

    def norm(evolution: Evolution) -> tuple[float, Needs]:
        state, needs = work.run(evolution)
        return evolution.system.l1_norm(state.density), needs

    def shift(before: float, after: float) -> Real:
        return np.array([abs(after - before) / (max(before, after) or 1.0)])

    moved = refinement.lengthened(Work((*work.key, "norm"), norm, work.kind), shift, _OUTWARD)[1]
    lower, higher = refinement.done(refinement.degrees[0], work)[0], refinement.checked(work)
    return lower, replace(higher, uncertainty=higher.uncertainty + 2 * float(moved[0]))
