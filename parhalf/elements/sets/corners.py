"""The points in a plane at which the sets' edge turns, or changes its condition. No MPI is needed.

A polynomial that vanishes on part of a curve vanishes on the rest of it. So an element with such a
point inside has the same error at any degree, which no gap would show. It must lie on a vertex.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from parhalf.arrays import IntArray, Real
from parhalf.elements.sets.quadrature import quadrature
from parhalf.elements.sets.search import Shape
from parhalf.evaluation.sets import Membership

_FIRST = 0.01  # Of the box: half the side of the squares with which the search starts.
_LEVELS = 20  # Of halving.
_TURN = 0.2  # The distance between two unit normals, from which a corner may lie between them.
_MOST_SQUARES = 2000
_NEIGHBOURS = 6
_OFF_CENTRE = 0.318  # No edge that a user would write lies on the squares' sides.


def corners_of(sets: Membership, points: Real, normals: Real, lengths: Real) -> Real:
    """Return their offsets (axis, corner), given points all over the edge with their normals.

    The normals point into the sets, and are in units of the box's `lengths` (axis, 1).
    """
    if not points.size:
        return points
    turns, holders = points / lengths, sets.holder(points + 1e-9 * lengths * normals)
    ranks = np.arange(min(_NEIGHBOURS, turns.shape[1])) + 1
    nearest = scipy.spatial.KDTree(turns.T).query(turns.T, ranks)[1]
    # Sides along the axes have the mesh's edges already.
    flat = np.abs(normals).max(axis=0) > 1 - 1e-13
    bends = np.linalg.norm(normals[:, nearest] - normals[..., None], axis=0) > _TURN
    differs = (bends & ~(flat[nearest] & flat[:, None])) | (holders[nearest] != holders[:, None])
    # Square n reaches from n to n + 2 strides, so each point lies well inside one.
    squares = np.rint(turns[:, differs.any(axis=1)] / _FIRST - _OFF_CENTRE).astype(int) - 1
    shifts = np.array([*itertools.product(range(3), repeat=2)]).T
    for level in range(_LEVELS):
        squares, stride = np.unique(squares, axis=1), _FIRST / 2**level
        if not 0 < squares.shape[1] <= _MOST_SQUARES:
            return np.zeros((2, 0))
        low = lengths * (stride * squares + _OFF_CENTRE * _FIRST)
        held = _with_a_corner(sets, low, 2 * stride * lengths)
        centres = (low + stride * lengths)[:, held]
        squares = (2 * squares[:, held, None] + shifts[:, None]).reshape(2, -1)
    return centres


def _with_a_corner(sets: Membership, low: Real, sides: Real) -> IntArray:
    """Return the squares in which the edge turns, or passes from one set to another."""
    edge = quadrature(Shape(sets.outside), low, low + sides, range(2), 2, 1.0).edge
    normals = edge.weights * sides / np.linalg.norm(edge.weights * sides, axis=0)
    holders = sets.holder(edge.points + 1e-3 * sides * normals)
    first = np.searchsorted(edge.boxes, edge.boxes)
    bends = np.linalg.norm(normals - normals[:, first], axis=0) > _TURN
    return np.unique(edge.boxes[bends | (holders != holders[first])])
