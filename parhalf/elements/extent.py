"""What lies past an open end that the density would not lead a mesh to. No MPI is needed.

An open end stands for the whole line. A mesh follows the density as it spreads, but that shows
nothing of mass that starts, is added or lasts far out. `drift.py` finds the wells there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.loads import Integrand, Weight
from parhalf.evaluation.sets import Membership, probes_for
from parhalf.problem.conditions import SUPPLYING
from parhalf.problem.domain import FARTHEST, Domain
from parhalf.problem.features import features
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.sets import CutOut
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import Source
from parhalf.sampling.envelope import scattered

LONGEST_TAIL = 1e9  # Lengths past an open end, to which a tail that falls as a power is followed.
_WEIGHTED = 30.0  # On the level, for a weight. The continued tail estimates what lies beyond.
_NEARER = 0.8  # Of the way from the box: where a point is compared, to find an edge.
_ACROSS = 24  # Points on each plane past an end.
_REFUGE = 100.0  # Lengths within which a dip in the decay counts.


def far_mass(
    field: Field, times: Sequence[float], level: float, weights: Sequence[Weight] = ()
) -> Real:
    """Return points (axis, point) that a mesh must reach, to hold all but that share of a field.

    So it must of the field's integral with each of some `weights`.
    """
    domain, lengths = field.domain, np.c_[list(field.lengths)]
    found = features(field, times[0], times[-1], far=True)
    planes = _planes(domain, LONGEST_TAIL)
    points = np.hstack([scattered(512, domain.lengths), planes, found.beside()])
    moments = times[:1] if field.steady else sorted({*times, *found.times[::8].tolist()})
    sizes = np.max([np.abs(Integrand(field, t).at(tuple(points))) for t in moments], axis=0)
    distances = np.maximum(np.maximum(-points, points - lengths), 0.0) / lengths
    volumes = (1 + distances.max(axis=0)) ** domain.open_ends.any(axis=1).sum()

    def total(values: Real) -> float:
        """A narrow peak has little of the mass, so the level counts from what even samples show."""
        even = (values * volumes)[: 512 + planes.shape[1]]
        return float(max(values[:512].mean(), even.max() / _ACROSS) or values.max())

    whole = total(sizes)
    needed = sizes * volumes > level * whole
    for weight in weights:
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(sizes * np.abs(weight(tuple(points))), posinf=0.0)
            needed |= terms * volumes > _WEIGHTED * level * total(terms)
    for row in distances:  # A bump far out may decide a tail's output, however faint it is.
        for side in (points < 0).any(axis=0), (points > lengths).any(axis=0):
            order = np.flatnonzero(side & (row > 0))
            order = order[np.argsort(row[order], kind="stable")]
            shells = np.floor(4 * np.log2(1 + 10 * row[order])).astype(int)
            highest = np.zeros(shells.max(initial=0) + 1)
            np.maximum.at(highest, shells, sizes[order])
            nearer = np.minimum.accumulate(np.append(np.inf, highest[:-1]))
            needed[order] |= (sizes[order] > 1e6 * nearer[shells]) & (sizes[order] > 1e-30 * whole)
    return points[:, needed]


def start_and_source(
    problem: Problem, times: Sequence[float], level: float, weights: Sequence[Weight] = ()
) -> Real:
    """Return the `far_mass` of a problem's start, and of whatever supplies mass."""
    found = [far_mass(f, [problem.start], level, weights) for f in problem.initial.summands]
    if source := problem.term(Source):
        found.append(far_mass(source.rate, times, level, weights))
    if (reset := problem.term(Reset)) and reset.density:
        found.append(far_mass(reset.density, [problem.start], level, weights))
    for (j, _), condition in problem.conditions.items():
        for name in condition.fields.keys() & SUPPLYING if j < problem.domain.dim else ():
            points = far_mass(condition.fields[name], times, level, weights)
            points[j] = 0.0
            # One that does not fall off is followed only as far as the density shows it.
            if np.abs(points / np.c_[list(problem.domain.lengths)]).max(initial=0.0) < FARTHEST:
                found.append(points)
    found += [_edges(one, problem.start) for one in problem.cut_out if one.edge.supplies]
    return np.hstack([np.zeros((problem.domain.dim, 0)), *found])


def _edges(cut_out: CutOut, time: float) -> Real:
    """Return points just past a set's edges, as seen from the box, unless they go on for ever."""
    lengths, sets = np.c_[list(cut_out.where.lengths)], Membership([cut_out])
    offsets = probes_for([cut_out], time) - lengths / 2
    offsets = np.hstack([offsets, offsets / _NEARER])
    here, nearer = (sets.outside(lengths / 2 + share * offsets) for share in (1, _NEARER))
    offsets = offsets[:, here != nearer]
    endless = np.abs(offsets / lengths).max(initial=0.0) > FARTHEST / 10
    return lengths / 2 + offsets[:, : 0 if endless else None]


def share_beyond(
    field: Field, times: Sequence[float], mesh_reach: Real, size_at: Callable[[float], float]
) -> float:
    """Return the share of a field's integral past a reach [axis, end], if it falls as a power.

    `size_at` gives the integral within that reach, at a time.
    """
    domain, beyond, time = field.domain, 0.0, times[len(times) // 2]
    integrand, lengths = Integrand(field, time), np.c_[list(field.lengths)]
    points = scattered(_ACROSS, domain.lengths)
    for j, side in np.argwhere(domain.open_ends):
        sizes = []
        for distance in (mesh_reach[j, side] + 0.5) * np.array([1.0, 2.0]):
            moved = points.copy()
            moved[j] = lengths[j] * (0.5 + (2 * side - 1) * distance)
            sizes.append(distance * float(np.abs(integrand.at(tuple(moved))).mean()))
        if sizes[0] and sizes[1] > 0.1 * sizes[0]:
            beyond += sizes[0] / max(math.log(sizes[0] / sizes[1], 2), 0.02)
    return beyond / (size_at(time) / float(lengths.prod()) + beyond) if beyond else 0.0


def refuges(problem: Problem, times: Sequence[float]) -> Real:
    """Return points past the open ends at which the decay dips, so that mass may last there."""
    decay, domain = problem.term(Decay), problem.domain
    if decay is None:
        return np.zeros((domain.dim, 0))
    lengths, rate = np.c_[list(domain.lengths)], Integrand(decay.rate, times[0])
    inside = rate.at(tuple(scattered(256, domain.lengths)))
    seeds = features(decay.rate, times[0], times[-1], far=True).beside()
    points = np.hstack([_planes(domain, _REFUGE), seeds])
    points = points[:, (np.abs(points / lengths) < _REFUGE).all(axis=0)]
    rates, dips = rate.at(tuple(points)), np.ones(points.shape[1], bool)
    clipped = points.clip(0, lengths)
    for share in (0.5, 2.0):  # It is lower than half way out, and than twice as far.
        other = rate.at(tuple(clipped + share * (points - clipped)))
        dips &= rates < other - 1e-6 * np.abs(other)
    return points[:, dips & (rates < inside.max())]


def _planes(domain: Domain, reach: float) -> Real:
    """Return points on planes past each open end, which widen as they recede."""
    lengths, opened, planes = np.c_[list(domain.lengths)], domain.open_ends, []
    count = int(8 * math.log2(10 * reach))
    distances = 0.1 * np.expm1(np.linspace(0, math.log1p(10 * reach), count + 1)[1:])
    across = _ACROSS if domain.dim > 1 else 1
    turns = scattered(across * count, [1.0] * domain.dim)
    margins = distances.repeat(across) * (np.arange(across * count) % 2)
    for j, side in np.argwhere(opened):
        points = turns * (1 + np.c_[opened.sum(axis=1)] * margins) - opened[:, :1] * margins
        points[j] = (1 + distances if side else -distances).repeat(across)
        planes.append(points * lengths)
    return np.hstack(planes)
