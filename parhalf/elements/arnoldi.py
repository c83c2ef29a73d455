"""Arnoldi's method in blocks, for a map that costs little more for several columns than for one.

A block also finds an eigenvalue as often as it repeats, up to its own width.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements.mesh import Grid
from parhalf.elements.notes import Notes
from parhalf.parallel.eigen import without_false_pairs
from parhalf.problem.ends import Open

_MOST_COLUMNS = 600
_DEPENDENT = 1e-14  # Of the largest image: a new direction that is round-off.


class Arnoldi:
    """An orthonormal `basis` [node, column] with its `images`, in the norm with some `weights`.

    It is collective, as the map is. The `notes` keep its progress under a `name`.
    """

    def __init__(
        self, apply: Callable[[Real], Real], weights: Real, start: Real, notes: Notes, name: str
    ) -> None:
        self._apply, self._weights, self._notes, self._name = apply, weights[:, None], notes, name
        self.basis = self.images = np.zeros((len(start), 0))
        sizes = self.norms(start)
        self._next = self._new_directions(start / np.where(sizes > 0, sizes, 1.0), 1e-10)
        if saved := notes.recall(name):
            self.basis, self.images, self._next = saved

    def add_known(self, column: Real, image: Real) -> None:
        """Begin with a column whose image is known."""
        if not self.basis.size:
            norm = self.norms(np.c_[column])
            self.basis, self.images = np.c_[column] / norm, np.c_[image] / norm
            self._next = self._new_directions(self._next, 1e-10)

    def until(self, error_of: Callable[[], float], tolerance: float) -> float:
        """Grow until an error is within the tolerance, or no more is to be had. Return that."""
        while True:
            error = self._notes.agreed(error_of() if self.basis.size else np.inf)
            if error <= tolerance or not self._next.size or self.basis.shape[1] > _MOST_COLUMNS:
                return float(error)
            images = self._apply(self._next)
            if not np.isfinite(images).all() and self.basis.size:
                return 1.0
            images = np.nan_to_num(images, posinf=0.0, neginf=0.0)
            self.basis, self.images = np.c_[self.basis, self._next], np.c_[self.images, images]
            self._next = self._new_directions(images, _DEPENDENT * self.norms(self.images).max())
            self._notes.note((self.basis, self.images, self._next), self._name)

    def coordinates(self, columns: Real) -> Real:
        return np.asarray(self.basis.T @ (self._weights * columns))

    def norms(self, columns: Real | Complex) -> Real:
        return np.sqrt(np.sum(self._weights * np.abs(columns) ** 2, axis=0))

    def residuals(self, mixtures: Real | Complex) -> Real:
        """Return how far the images of some mixtures of the basis lie outside its span."""
        images = self.images @ mixtures
        return self.norms(images - self.basis @ (self.coordinates(self.images) @ mixtures))

    def eigenpairs(self) -> tuple[Complex, Complex]:
        """Return Ritz's values by falling size, one of each conjugate pair, and their mixtures."""
        values, mixtures = np.linalg.eig(self.coordinates(self.images))
        errors = 3 * self.residuals(mixtures) + 1e-9 * np.abs(values)
        values, rows = without_false_pairs(values, mixtures.T, errors)
        mixtures = rows.T / np.linalg.norm(rows, axis=1)
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[values.imag[order] >= 0]
        return values[order].astype(complex), mixtures[:, order].astype(complex)

    def solution(self, right: Real) -> tuple[Real, float]:
        """Return the mixtures x for which x less its image is `right`, and their relative error."""
        matrix = np.eye(self.basis.shape[1]) - self.coordinates(self.images)
        mixtures = np.linalg.solve(matrix, self.coordinates(right))
        least = np.abs(np.linalg.eigvals(matrix)).min(initial=1.0)
        sizes = np.linalg.norm(mixtures, axis=0)
        residual = max(self.residuals(mixtures).max() / (sizes.max() or 1.0) - _DEPENDENT, 0.0)
        return mixtures, float(residual / max(least, _DEPENDENT))

    def _new_directions(self, columns: Real, least: float) -> Real:
        for floor in (least, 0.5):  # The second pass restores what the faint ones have lost.
            for _ in range(2):
                columns = columns - self.basis @ self.coordinates(columns)
            _, sizes, mixtures = np.linalg.svd(np.sqrt(self._weights) * columns, False)
            columns = columns @ (mixtures[sizes > floor].T / sizes[sizes > floor])
        return self._notes.agreed(columns)


def smooth_columns(grid: Grid, count: int, envelope: bool = True) -> Real:
    """Return a constant and some waves with no symmetry, under an `envelope` along open axes."""
    random, domain = np.random.default_rng(0), grid.domain
    places = np.ix_(*(line.points / line.axis.length for line in grid.lines))
    columns, window = [np.ones(grid.shape)], np.ones(grid.shape)
    for n in range(1, count):
        phases, reach = random.uniform(0, 2 * np.pi), 1 + n / domain.dim**2
        for axis, x in zip(domain.axes, places, strict=True):
            turn = np.cos(2 * np.pi * (x + random.random())) / 2 if axis.periodic else x
            phases = phases + np.pi * reach * random.uniform(0.5, 1) * random.choice([-1, 1]) * turn
        columns.append(np.cos(phases))
    for axis, x in zip(domain.axes, places, strict=True):
        if envelope and Open in axis.ends:
            window = window * np.exp(-((6 * (x - 0.5)) ** 2))
    return np.transpose([(window * column).ravel() for column in columns])
