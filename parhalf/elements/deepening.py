"""The depth of an average and the mesh for it, foreseen from how a density's marginals fall.

Refinement alone would find both, but it moves down a tail by about one element in each solve, and
ripples lead it to cut too many. It still has the last word. For one process.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy

from parhalf.arrays import Real
from parhalf.elements.layout import Layout
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.outputs import at_nodes, depth_of
from parhalf.elements.partition import TooNarrowError
from parhalf.elements.tails import INNER, Fall, Tails

_STEEP = 0.8  # The least power of a fall that has many e-folds in an element.
_DEEPEST = 300.0  # E-folds.
_FAINTEST = 1e-3  # Of an average.
_PLACES = {2: 100, 3: 24}  # On each side of the mean, by dimension.


class TailModel:
    """The open ends of a density toward which it falls at least as an exponential."""

    def __init__(self, grid: Grid, density: Real, tails: Tails) -> None:
        self._grid, self._sizes = grid, np.abs(density)
        self._falls: dict[tuple[int, int], Fall] = {}
        for j, side in np.argwhere(grid.domain.open_ends).tolist():
            if (fall := tails.fall(j, side)) and fall.power > _STEEP:
                # With the slope at that place itself, and the value over the marginal's peak.
                slope, peak = fall.slope / INNER ** (fall.power / 2), self._marginal(j).max()
                self._falls[j, side] = replace(fall, slope=slope, value=fall.value / peak)

    def depth(self, weight: Integrand) -> float | None:
        """Return the density's level, over its peak, where an average will have its weight.

        The marginals are joined as those of a Gaussian with the same correlations would be.
        """
        dim = self._grid.domain.dim
        if dim not in _PLACES or len(self._falls) < 2 * dim:
            return None
        places, normals = zip(*(self._profile(j, _PLACES[dim]) for j in range(dim)), strict=True)
        standard = np.array(np.broadcast_arrays(*np.ix_(*normals)))
        inverse = np.linalg.pinv(self._correlations(), 1e-6)
        folds = np.einsum("i...,ij,j...->...", standard, inverse, standard) / 2
        levels = np.exp(-np.minimum(folds, 2 * _DEEPEST))
        widths = np.asarray(math.prod(np.ix_(*map(np.gradient, places))))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = levels * (widths / widths.max()) * weight.at(np.ix_(*places))
        if not (np.isfinite(terms).all() and terms.any()):
            return None
        # A growing weight still has much of its integral far below the typical level.
        order = np.argsort(levels, axis=None)
        shares = np.cumsum(np.abs(terms).ravel()[order]) / np.abs(terms).sum()
        faintest = levels.ravel()[order[np.searchsorted(shares, _FAINTEST)]]
        depth = min(depth_of(levels, terms), float(faintest) / _FAINTEST**2)
        return depth if depth > math.exp(-_DEEPEST / 2) else None

    def mesh(self, layout: Layout, mesh: Mesh, level: float, tolerance: float) -> Mesh:
        """Return a mesh that reaches that level, with each element's error within a tolerance."""
        reaches = {end: _place_of(fall, level) for end, fall in self._falls.items()}
        for (j, side), place in reaches.items():
            width = (place - mesh.edges[j][-side]) * (2 * side - 1)
            try:
                if width > 0:
                    least = np.diff(mesh.edges[j]).min() / 2
                    mesh = layout.extended(mesh, j, side, max(width, least)) or mesh
            except TooNarrowError:
                continue  # Refinement tells of it, if the density does get there.
        most, edges = _folds_in_an_element(layout.degrees[0], tolerance), list(mesh.edges)
        for (j, side), fall in self._falls.items():
            edges[j] = _cut(edges[j], fall, reaches[j, side], most)
        mesh = replace(mesh, edges=tuple(edges))
        point = layout.coefficients.problem.initial.point
        if point and len(reaches) == 2 * len(point):
            # Where a path starts weighs as steeply in a tail as where it ends.
            slopes = [
                max(_slope(self._falls[j, side], reaches[j, side]) for side in (0, 1))
                for j in range(len(point))
            ]
            mesh = mesh.about(np.c_[list(point)], most / np.c_[slopes])
        return mesh

    def _marginal(self, j: int) -> Real:
        return at_nodes(self._grid, self._sizes, (j,))

    def _profile(self, j: int, count: int) -> tuple[Real, Real]:
        """Return places along an axis, and where a standard Gaussian has the marginal's level."""
        places, normals = [], []
        for side in (0, 1):
            fall = self._falls[j, side]
            shares = (np.arange(count) + 0.5) / count
            x = fall.mean + shares * (_place_of(fall, math.exp(-_DEEPEST)) - fall.mean)
            folds = np.maximum(fall.folds(x) - math.log(fall.value), 0.0)
            places.append(x if side else x[::-1])
            normals.append(np.sqrt(2 * folds) if side else -np.sqrt(2 * folds)[::-1])
        return np.concatenate(places), np.concatenate(normals)

    def _correlations(self) -> Real:
        nodes = np.broadcast_arrays(*np.ix_(*(x.points / x.axis.length for x in self._grid.lines)))
        masses = self._sizes * self._grid.masses
        covariance = np.cov([x.ravel() for x in nodes], aweights=(masses / masses.max()).ravel())
        deviations = np.sqrt(np.diag(covariance))
        return np.asarray(covariance / np.outer(deviations, deviations))


def _place_of(fall: Fall, level: float) -> float:
    """Return where a marginal, with its value over its peak, has fallen to that level."""
    folds = max(math.log(fall.value / level), 0.0)
    return float(
        fall.mean + fall.distance * (1 + folds * fall.power / fall.slope) ** (1 / fall.power)
    )


def _slope(fall: Fall, place: float) -> float:
    """Return the e-folds in a unit of length there."""
    ratio = (place - fall.mean) / fall.distance
    return float(fall.slope * ratio ** (fall.power - 1) / abs(fall.distance))


def _folds_in_an_element(degree: int, tolerance: float) -> float:
    """Return those of an exponential whose top coefficient is that share of its fainter side."""
    halves = np.linspace(0.5, 8.0, 151)
    tops = (2 * degree + 1) * scipy.special.spherical_in(degree, halves) * np.exp(halves)
    return float(2 * np.interp(math.log(tolerance), np.log(tops), halves))


def _cut(edges: Real, fall: Fall, reach: float, most: float) -> Real:
    """Return the edges with more, so that no element up to a reach has over the `most` e-folds."""
    low, high = sorted((fall.mean, reach))
    ends = edges.clip(low, high)
    added = []
    for first, last in itertools.pairwise(ends):
        places = np.linspace(first, last, 65)
        folds = np.abs(fall.folds(places) - fall.folds(places[:1]))
        count = math.ceil(folds[-1] / most)
        added.append(np.interp(np.arange(1, count) * folds[-1] / max(count, 1), folds, places))
    if np.abs(edges - reach).min() > 0.05 * abs(reach - fall.mean) and edges[0] < reach < edges[-1]:
        added.append(np.array([reach]))
    return np.union1d(edges, np.concatenate(added))
