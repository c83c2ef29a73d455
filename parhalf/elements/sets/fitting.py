"""A mesh that suits the sets that are cut out of it. No MPI is needed.

It has an edge on each side that lies along the axes, and no element much wider than a set is thick
or than a gap between sets is wide. A polynomial would pass over the first, at any degree.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from parhalf.arrays import Real
from parhalf.elements.lines import lines_of
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.sets.corners import corners_of
from parhalf.elements.sets.quadrature import quadrature
from parhalf.elements.sets.search import Shape
from parhalf.evaluation.sets import Membership
from parhalf.problem.ends import Absorbing
from parhalf.problem.sets import CutOut

_BOXES = {2: 96, 3: 20}  # Along an axis, in the search for the edges. By dimension.
_ON_THE_WAY = np.append(np.geomspace(1e-6, 0.1, 16), np.linspace(0.15, 1, 18))
_STEPS = np.geomspace(1e-8, 1.0, 54)  # Of the box: the distances at which a thickness is tried.
_WIDEST = 1.5  # Of an element, over the thickness that it must resolve.
# Of the box: how far a thin tip may reach from a thicker part. A wall's must be followed closely.
_TIP, _WALLS_TIP = 0.1, 0.01
_MOST_POINTS, _MOST_CORNERS, _MOST_GRADED = 8000, 48, 8
_AROUND = 1e-6 * np.array([f(np.arange(0.1, 6.3, 0.2)) for f in (np.cos, np.sin)])  # Of the box.
_SAME = 2e-7  # Of the box: the distance within which two corners are one.
_MISSED = 1e-3  # The error of the search, from which an edge is too fine to be found.


def fitted_to_sets(mesh: Mesh, window: Real, most: int) -> Mesh | None:
    """Return the mesh that a window [corner, axis] needs, or None for over `most` elements."""
    domain, sets = mesh.domain, Membership(mesh.cut_out)
    if not sets.may_cross(*window[..., None])[0]:
        return mesh
    if (found := _edge_points(mesh.cut_out, sets, window)) is None:
        return None
    (points, normals), lengths = found, np.c_[list(domain.lengths)]
    edges, pinned, free = list(mesh.edges), list(mesh.pinned), np.ones(points.shape[1], bool)
    for j, length in enumerate(domain.lengths):
        flat = np.abs(normals[j]) > 1 - 1e-13
        places, first, counts = np.unique(
            np.round(points[j, flat] / length, 11), return_index=True, return_counts=True
        )
        for place in points[j, flat][first[counts > 2]]:
            if np.abs(edges[j] - place).min() > 1e-10 * length:
                edges[j] = np.union1d(edges[j], [place])
            pinned[j] = np.union1d(pinned[j], edges[j][[np.abs(edges[j] - place).argmin()]])
        free[flat] &= ~np.isin(np.round(points[j, flat] / length, 11), places[counts > 2])
    corners = corners_of(sets, points, normals, lengths) if domain.dim == 2 else points[:, :0]
    corners = _pinned(corners, edges, pinned)
    some = np.flatnonzero(free)[:: free.sum() // _MOST_POINTS + 1]
    points, normals = points[:, some], normals[:, some]
    walls = not all(issubclass(one.edge.kind, Absorbing) for one in mesh.cut_out)
    within = _thickness(sets, points, normals, lengths, _WALLS_TIP if walls else _TIP, False)
    thickness = np.minimum(within, _thickness(sets, points, -normals, lengths, _TIP, True))
    for j, length in enumerate(domain.lengths):
        widest = _WIDEST * length * thickness / np.maximum(np.abs(normals[j]), 1e-9)
        while (holders := _too_wide(edges[j], points[j], widest)).size:
            edges[j] = np.union1d(edges[j], (edges[j][holders] + edges[j][holders + 1]) / 2)
            if math.prod(len(each) - 1 for each in edges) > most:
                return None
    mesh = Mesh(domain, tuple(edges), tuple(pinned), mesh.cut_out)
    if walls and len(mesh.cut_out) > 1 and corners.shape[1] <= _MOST_GRADED:
        # Where an absorbing edge meets a wall, the density goes as the root of the distance.
        around = corners[..., None] + lengths[..., None] * _AROUND[:, None]
        absorbs = [issubclass(one.edge.kind, Absorbing) for one in mesh.cut_out]
        kinds = np.take([*np.where(absorbs, 1, -1), 0], sets.holder(around))
        for corner in corners.T[np.ptp(kinds, axis=1) == 2]:
            mesh = mesh.toward(corner)
    return _without_bridges(mesh, most) if walls else mesh


def _pinned(corners: Real, edges: list[Real], pinned: list[Real]) -> Real:
    """Put a vertex on each corner within the edges, and return those, unless there are too many."""
    low, high = np.array([own[[0, -1]] for own in edges]).T
    near, found = _SAME * (high - low), list[Real]()
    for corner in corners.T:
        within = np.all((low < corner) & (corner < high))
        if within and not any(np.all(np.abs(corner - other) < near) for other in found):
            found.append(corner)
    if len(found) > _MOST_CORNERS:
        found = []
    for corner, j in itertools.product(found, range(len(edges))):
        if np.abs(edges[j] - corner[j]).min() > near[j]:
            edges[j] = np.union1d(edges[j], [corner[j]])
        pinned[j] = np.union1d(pinned[j], edges[j][[np.abs(edges[j] - corner[j]).argmin()]])
    return np.reshape(found, (-1, len(edges))).T


def _without_bridges(mesh: Mesh, most: int) -> Mesh | None:
    """Return a mesh on which no two parts that a wall divides share a node."""
    while math.prod(len(edges) - 1 for edges in mesh.edges) <= most:
        cut = Grid(mesh, 3).cut
        if cut is None or not cut.bridges.any():
            return mesh
        pairs = zip(mesh.edges, cut.elements[:, cut.bridges], strict=True)
        mesh = mesh.divided([1.0 + np.isin(range(len(e) - 1), own) for e, own in pairs], True)
    return None


def _too_wide(edges: Real, places: Real, widest: Real) -> Real:
    holders = np.searchsorted(edges[1:-1], places)
    return np.unique(holders[np.diff(edges)[holders] > widest])


def _edge_points(
    cut_out: Sequence[CutOut], sets: Membership, window: Real
) -> tuple[Real, Real] | None:
    """Return points all over the edges, and the normals into the sets in units of the box."""
    domain, lines = cut_out[0].where.domain, []
    crossings = [lines_of(one.where, [0.0], window) for one in cut_out]
    for j, (low, high) in enumerate(window.T):
        # No edge that a user would write lies on these planes, and one lies in each thin zone.
        even = low + (high - low) * (np.arange(_BOXES[domain.dim]) + 0.318) / _BOXES[domain.dim]
        met = np.sort(
            np.concatenate([[], *(c[j].singularities().places for c in crossings if j in c)])
        )
        thin = (np.diff(met) > 1e-10 * (high - low)) & (np.diff(met) < 0.1 * np.diff(even)[0])
        ends = np.array([low, high]) + 1e-11 * (high - low) * np.array([1, -1])
        lines.append(np.unique(np.concatenate([ends, even, (met[:-1] + np.diff(met) / 2)[thin]])))
    low, high = (
        np.array(np.meshgrid(*(line[part] for line in lines), indexing="ij")).reshape(
            len(lines), -1
        )
        for part in (slice(-1), slice(1, None))
    )
    shape = Shape(sets.outside, sets.may_cross if sets.are_formulas else None)
    found = quadrature(shape, low, high, range(domain.dim), 2, 0.02)
    if found.missed > _MISSED:
        return None
    normals = found.edge.weights * np.c_[list(domain.lengths)]
    return found.edge.points, normals / np.linalg.norm(normals, axis=0)


def _thickness(
    sets: Membership, points: Real, ways: Real, lengths: Real, tip: float, outside: bool
) -> Real:
    """Return how far it is from each point to the next edge, `outside` the sets or within them.

    Where a thicker part of the same region lies within the reach of a `tip`, that counts instead.
    Both are in units of the box.
    """
    others = sets.outside(points[..., None] + (lengths * ways)[..., None] * _STEPS) != outside
    found = np.where(others.any(axis=1), _STEPS[others.argmax(axis=1) - 1], np.inf)
    found[others[:, 0]] = np.inf  # There two edges touch.
    for factor in (_STEPS[1] / _STEPS[0]) ** (0.5 ** np.arange(1, 8)):  # By bisection.
        farther = points + lengths * ways * np.minimum(factor * found, 1.0)
        found = np.where(sets.outside(farther) == outside, factor * found, found)
    middles, best = points / lengths + ways * np.minimum(found, tip) / 2, found.copy()
    order = np.argsort(-found, kind="stable")
    # A tip may be curved, so nearer parts follow, which have learnt of the farther ones.
    for reach in tip * 0.25 ** np.arange(8):
        if not (thin := np.flatnonzero(best < tip)).size:
            break
        # Only the thickest point in each cell of a lattice is tried.
        cells = np.floor(2 * middles[:, order] / reach)
        thickest = order[np.unique(cells, axis=1, return_index=True)[1]]
        ranks = np.arange(min(3 ** len(points), len(thickest))) + 1
        distances, nearest = scipy.spatial.KDTree(middles[:, thickest].T).query(
            middles[:, thin].T, ranks
        )
        before = best.copy()
        for distance, other in zip(distances.T, thickest[nearest.T], strict=True):
            gains = (distance < 1.5 * reach) & (before[other] > 1.5 * best[thin])
            own, other = thin[gains], other[gains]
            first, way = middles[:, own, None], (middles[:, other] - middles[:, own])[..., None]
            between = sets.outside(lengths[..., None] * (first + way * _ON_THE_WAY))
            joined = (between == outside).all(axis=1)
            best[own[joined]] = before[other[joined]]
    return best
