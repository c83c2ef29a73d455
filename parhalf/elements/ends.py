"""What a mesh cannot hold at its ends: a tail past an open one, and a power law at a closed one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real, along
from parhalf.elements.mesh import Grid, Mesh, face
from parhalf.elements.outputs import at_nodes

Weight = Callable[[tuple[Real, ...]], Real]  # A function of offsets that broadcast.

_INNER = 0.85  # Of the way from the mean to an end: the second place at which a tail is sampled.
_SLOWEST = 0.02  # The least that a tail's power is taken to exceed 1. Below that it may diverge.
_AGREED = 0.5  # The most by which the two degrees differ at an end, if a value there is no ripple.
_GRADED = 1e-3  # Of the widest element: the width of one that closes in on a singularity.
_RATIO = 5.0  # Of the widths of the elements that do so.


class Tails:
    """Of one density at two degrees. Each falls on past the mesh as it does toward its end."""

    def __init__(self, densities: Sequence[tuple[Grid, Real]]) -> None:
        self._densities = densities
        self._grid, self._density = densities[-1]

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
            for side in (side for side in (0, 1) if line.axis.ends[side] == "open"):
                mean, end = self._moments(j)[0], line.edges[-side]
                places = np.array([end, mean + _INNER * (end - mean)])
                (lower, _), (outer, inner) = (
                    np.abs(_across(*each, weight, j, places)) for each in self._densities
                )
                if abs(outer - lower) < _AGREED * outer:
                    power = np.log(max(inner, outer) / outer) / -np.log(_INNER)
                    found[j, side] = outer * abs(end - mean) / max(power - 1, _SLOWEST)
        return found

    def _moments(self, j: int) -> tuple[float, float]:
        """Return the mean along an axis, and the integral of the squared distance from it."""
        line = self._grid.lines[j]
        masses = np.abs(at_nodes(self._grid, self._density, (j,)))[line.index] * line.weights
        mean = float(np.sum(masses * line.nodes) / (masses.sum() or 1.0))
        return mean, float(np.sum(masses * (line.nodes - mean) ** 2))


def _across(grid: Grid, density: Real, weight: Weight, j: int, places: Real) -> Real:
    """Return the weighted density's integral over the plane at each of some places on an axis."""
    points = [places if k == j else line.points for k, line in enumerate(grid.lines)]
    masses = [np.ones(len(places)) if k == j else line.masses for k, line in enumerate(grid.lines)]
    values = along(grid.lines[j].at(places), density, j) * np.abs(weight(np.ix_(*points)))
    for factor in np.ix_(*masses):
        values = values * factor
    return np.asarray(np.moveaxis(values, j, 0).reshape(len(places), -1).sum(axis=1))


def is_graded(mesh: Mesh, axis: int, side: int) -> bool:
    """Return whether the mesh closes in on that end."""
    widths = np.diff(mesh.edges[axis])
    return bool(widths[-side] < _GRADED * widths.max())


def with_limits(grid: Grid, density: Real, farther: bool) -> Real:
    """Return a density whose values at singular ends are its limits there.

    Where it goes as c + x^a with a small power a, no polynomial comes near c. Aitken's rule finds
    that from three places. The lower degree takes them `farther` off, so its gap has this error.
    """
    for j, line in enumerate(grid.lines):
        for side, kind in enumerate(line.axis.ends):
            if kind not in ("wall", "absorbing") or not is_graded(grid.mesh, j, side):
                continue
            steps = line.widths[-side] * _RATIO ** np.arange(4)
            places = line.edges[-1] - steps if side else line.edges[0] + steps
            samples = np.split(along(line.at(places), density, j), 4, j)
            near, far, own = _aitken(*samples[:3]), _aitken(*samples[1:]), density[face(j, side)]
            # For a smooth density the end's own value is the best of the three.
            better = (np.abs(near - own) > np.abs(near - far)) & (own != 0)
            density = density.copy()
            density[face(j, side)] = np.where(better, far if farther else near, own)
    return density


def _aitken(nearest: Real, middle: Real, farthest: Real) -> Real:
    """Return the limit of values whose changes shrink by a constant factor, or else NaN."""
    small, large = middle - nearest, farthest - middle
    shrinks = (small * large > 0) & (np.abs(small) < np.abs(large))
    return np.asarray(nearest - small**2 / np.where(shrinks, large - small, np.nan))
