"""What an output lacks for the tails past a mesh's open ends, from how the density falls there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real, along
from parhalf.elements.loads import Integrand, Weight
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.outputs import at_nodes
from parhalf.problem.ends import Open
from parhalf.problem.features import features

INNER = 0.85  # Of the way from the mean to an end: the second place at which a tail is sampled.
_SLOWEST = 0.02  # The least that a tail's power is taken to exceed 1. Below that it may diverge.
_AGREED = 0.5  # The most by which the two degrees differ at an end, if a value there is no ripple.
_RESOLVED = 0.05  # The same, for a value whose slope is to be trusted.
_STEEPEST = 1e4  # The most by which a weight may grow across an element that is added.
# Past an end and across it, by dimension. They reach 1e12 times as far as the mesh.
_CELLS = {1: (400, 400), 2: (100, 100), 3: (100, 12)}
_INWARD = np.array(
    [0.5, 0.38, 0.29]
)  # Of the way to an end, where a flow across it has taken little.


@dataclass(frozen=True)
class Fall:
    """A marginal's `value` at the last place at which it is resolved, a `distance` from its `mean`.

    The `slope` of its logarithm, against that of the distance, is taken a little further in. It
    goes on as a `power` of the distance: from 0 for a power law to 2 for a Gaussian.
    """

    mean: float
    distance: float
    value: float
    slope: float
    power: float

    def folds(self, places: Real) -> Real:
        """Return the e-folds by which the marginal has fallen from its `value`."""
        ratios = np.maximum((places - self.mean) / self.distance, 1e-300)
        return np.asarray(self.slope * np.expm1(self.power * np.log(ratios)) / self.power)


class Tails:
    """The tails of one density at two degrees. Each falls past the mesh as toward its end."""

    def __init__(self, densities: Sequence[tuple[Grid, Real]]) -> None:
        self._densities = densities
        self._grid, self._density = densities[-1]
        self._slabs: dict[tuple[int, int], tuple[Real, Real]] = {}

    @property
    def volume(self) -> float:
        """That of the mesh."""
        return float(self._grid.masses.sum())

    def deviation(self, j: int) -> float:
        """Return the standard deviation along an axis."""
        size = self._grid.integral(np.abs(self._density)) or 1.0
        return math.sqrt(self._moments(j)[1] / size)

    def of_mass(self) -> Real:
        """Return the share of the density's L1 norm that lies beyond each [axis, end]."""
        size = self._grid.integral(np.abs(self._density)) or 1.0
        return self.of(lambda _: np.ones(())) / size

    def of_variance(self) -> Real:
        """Return the largest share of an axis's variance, likewise."""
        shares = np.zeros((self._grid.domain.dim, 2))
        for j in range(len(shares)):
            mean, square = self._moments(j)

            def squared(points: tuple[Real, ...], j: int = j, mean: float = mean) -> Real:
                return (points[j] - mean) ** 2

            shares = np.maximum(shares, self.of(squared) / (square or 1.0))
        return shares

    def of(self, weight: Weight) -> Real:
        """Return the integral of the density times the weight's size, beyond each [axis, end]."""
        found = np.zeros((self._grid.domain.dim, 2))
        for j, line in enumerate(self._grid.lines):
            for side in (side for side in (0, 1) if line.axis.ends[side] is Open):
                mean, end = self._moments(j)[0], line.edges[-side]
                places = np.array([end, mean + INNER * (end - mean)])
                (lower, _), (outer, inner) = (
                    np.abs(_across(*each, weight, j, places)) for each in self._densities
                )
                if abs(outer - lower) < _AGREED * outer:
                    power = np.log(max(inner, outer) / outer) / -np.log(INNER)
                    found[j, side] = outer * abs(end - mean) / max(power - 1, _SLOWEST)
                if self._grid.domain.dim > 1:
                    found[j, side] = max(found[j, side], self._of_a_power(weight, j, mean, end))
        return found

    def _of_a_power(self, weight: Weight, j: int, mean: float, end: float) -> float:
        """Return the same from further in, if the density falls as a power there.

        A flow that circles out of the mesh and back in empties the tail near the end.
        """
        places = mean + _INWARD * (end - mean)
        lower, higher = self._marginals(j, places)
        if not np.all(np.abs(higher - lower) < _RESOLVED * higher):
            return 0.0
        outer, inner = np.diff(np.log(higher)) / -np.diff(np.log(_INWARD))
        if not 1.5 < inner < 1.3 * outer < 1.7 * inner:
            return 0.0
        first, _, last = np.abs(_across(self._grid, self._density, weight, j, places))
        if not 0 < first <= 10 * last:
            return 0.0
        power = max(math.log(last / first) / math.log(_INWARD[0] / _INWARD[-1]), 1 + _SLOWEST)
        # What the flow has taken from within the mesh is about twice as much again.
        return float(3 * first * _INWARD[0] ** power * abs(end - mean) / (power - 1))

    def of_average(self, weight: Integrand, time: float) -> Real:
        """Return the same for a weight that may rise, or have features, anywhere past the ends.

        Out there the density is taken to be the product of its marginals.
        """
        found, domain = self.of(weight.at), self._grid.domain
        marks = features(weight.field, time, time, far=True).beside()
        for j in np.flatnonzero(domain.open_ends.any(axis=1)).tolist():
            places, terms = self._terms_along(j, weight, marks)
            for side in np.flatnonzero(domain.open_ends[j]):
                end = self._grid.lines[j].edges[-side]
                past = terms.compress(places > end if side else places < end, j)
                with np.errstate(over="ignore"):
                    found[j, side] = max(found[j, side], past.sum())
        return found

    def _terms_along(self, j: int, weight: Integrand, marks: Real) -> tuple[Real, Real]:
        """Return the centres of fine cells along an axis, and each cell's part of the integral.

        A cell counts the weight at its centre, or at any of its features' `marks` that it holds.
        """
        dim, mass = self._grid.domain.dim, self._grid.integral(np.abs(self._density)) or 1.0
        along_it, across = _CELLS.get(dim, (100, 8))
        slabs = [self._slab(k, along_it if k == j else across) for k in range(dim)]
        centres = [(edges[1:] + edges[:-1]) / 2 for edges, _ in slabs]
        shares = [masses / mass for _, masses in slabs]
        # A feature of this coordinate alone is marked at any value of the others.
        fullest = np.c_[[x[own.argmax()] for x, own in zip(centres, shares, strict=True)]]
        marks = np.hstack([marks, np.where(np.c_[:dim] == j, marks, fullest)])
        holders = tuple(np.searchsorted(slabs[k][0][1:-1], marks[k]) for k in range(dim))
        with np.errstate(over="ignore", under="ignore"):
            cells = mass * np.asarray(math.prod(np.ix_(*shares)))
            terms = cells * np.abs(weight.at(np.ix_(*centres)))
            np.maximum.at(terms, holders, cells[holders] * np.abs(weight.at(tuple(marks))))
        return centres[j], terms

    def _slab(self, j: int, count: int) -> tuple[Real, Real]:
        """Return an axis's edges, with that many more past an open end, and the mass between."""
        if (j, count) not in self._slabs:
            line, marginal = self._grid.lines[j], np.abs(at_nodes(self._grid, self._density, (j,)))
            edges, masses = line.edges, (marginal[line.index] * line.weights).sum(axis=1)
            if line.axis.ends[0] is Open:
                further, more = self._continued(j, 0, count)
                edges, masses = np.append(further[::-1], edges), np.append(more[::-1], masses)
            if line.axis.ends[1] is Open:
                further, more = self._continued(j, 1, count)
                edges, masses = np.append(edges, further), np.append(masses, more)
            self._slabs[j, count] = edges, masses
        return self._slabs[j, count]

    def _continued(self, j: int, side: int, count: int) -> tuple[Real, Real]:
        """Return edges past an open end, outward, and the mass before each."""
        mean, end = self._moments(j)[0], self._grid.lines[j].edges[-side]
        ratios = np.exp(math.log(1e12) * np.linspace(0, 1, count + 1) ** 2)
        edges = mean + (end - mean) * ratios
        if not (fall := self.fall(j, side)):
            return edges[1:], np.zeros(count)
        # It is no more than it is at the end, ripples and all.
        at_the_end = sum(abs(values[0]) for values in self._marginals(j, np.array([end])))
        values = np.minimum(
            fall.value * np.exp(-fall.folds((edges[1:] + edges[:-1]) / 2)), at_the_end
        )
        return edges[1:], values * np.abs(np.diff(edges))

    def fall(self, j: int, side: int) -> Fall | None:
        """Return how a marginal falls toward an open end, if three places in a row are resolved."""
        mean, end = self._moments(j)[0], self._grid.lines[j].edges[-side]
        distances = (end - mean) * INNER ** np.arange(120)
        lower, higher = self._marginals(j, mean + distances)
        resolved = np.abs(higher - lower) < _RESOLVED * np.abs(higher)
        runs = np.flatnonzero(resolved[:-2] & resolved[1:-1] & resolved[2:])
        if not runs.size:
            return None
        first = runs[0]
        outer, inner = np.diff(np.log(np.abs(higher[first : first + 3]))) / -math.log(INNER)
        power = math.log(outer / inner) / -math.log(INNER) if outer > inner > 0 else 0.0
        slope, power = max(outer, 1 + _SLOWEST), float(np.clip(power, 1e-9, 2.0))
        return Fall(mean, distances[first], abs(higher[first]), slope, power)

    def _marginals(self, j: int, places: Real) -> list[Real]:
        """Return the marginal along an axis at some places, at each degree."""
        return [
            g.lines[j].at(places) @ at_nodes(g, density, (j,)) for g, density in self._densities
        ]

    def _moments(self, j: int) -> tuple[float, float]:
        """Return the mean along an axis, and the integral of the squared distance from it."""
        line = self._grid.lines[j]
        masses = np.abs(at_nodes(self._grid, self._density, (j,)))[line.index] * line.weights
        mean = float(np.sum(masses * line.nodes) / (masses.sum() or 1.0))
        return mean, float(np.sum(masses * (line.nodes - mean) ** 2))


def gentle_width(mesh: Mesh, axis: int, side: int, weights: Sequence[Integrand]) -> float:
    """Return that of the next element past an open end, across which no weight grows by much."""
    end = mesh.edges[axis][-side]
    widths = abs(mesh.extended(axis, side).edges[axis][-side] - end) * 0.5 ** np.arange(4)
    points = [np.array([length / 2]) for length in mesh.domain.lengths]
    points[axis] = end + (2 * side - 1) * np.append(0.0, widths)
    steep = np.zeros(len(widths), bool)
    for weight in weights:
        first, *others = np.abs(weight.at(np.ix_(*points))).ravel()
        steep |= (np.array(others) > _STEEPEST * first) & (first > 0)
    return float(widths[min(steep.sum(), len(widths) - 1)])


def _across(grid: Grid, density: Real, weight: Weight, j: int, places: Real) -> Real:
    """Return the weighted density's integral over the plane at each of some places on an axis."""
    points = [places if k == j else line.points for k, line in enumerate(grid.lines)]
    masses = [np.ones(len(places)) if k == j else line.masses for k, line in enumerate(grid.lines)]
    values = along(grid.lines[j].at(places), density, j) * np.abs(weight(np.ix_(*points)))
    for factor in np.ix_(*masses):
        values = values * factor
    return np.asarray(np.moveaxis(values, j, 0).reshape(len(places), -1).sum(axis=1))
