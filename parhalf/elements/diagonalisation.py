"""A preconditioner for short implicit steps, by fast diagonalisation (Lynch et al., 1964).

It inverts I - step G for diffusion alone, with each axis's diffusivity averaged over the others.
That takes two dense products for each axis that diffuses, and no factors.
"""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real, along
from parhalf.elements.line import Line
from parhalf.elements.mesh import face
from parhalf.elements.system import System


class Diagonalisation:
    """The eigenbasis of the diffusion at one time. Making it is collective."""

    def __init__(self, system: System, time: float) -> None:
        self._system, grid = system, system.grid
        fixed = np.zeros(grid.shape, bool)
        fixed.flat[system.fixed] = True
        rates, self._forward, self._backward = [], dict[int, Real](), dict[int, Real]()
        self._operators: dict[int, Real] = {}
        for j, line in enumerate(grid.lines):
            if not (diffusivity := system.mean_diffusivity(j, time)).any():
                rates.append(np.zeros(line.size))
                continue
            free = np.ones(line.size, bool)
            free[[0, -1]] = [not fixed[face(j, side)].all() for side in (0, 1)]
            roots = np.sqrt(line.masses)
            matrix = _stiffness(line, diffusivity) / np.outer(roots, roots)
            values, vectors = np.linalg.eigh(matrix * np.outer(free, free))
            rates.append(values.clip(0))
            self._forward[j] = vectors.T * roots
            self._backward[j] = vectors / np.c_[roots]
            self._operators[j] = -(self._backward[j] * rates[-1]) @ self._forward[j]
        self.rates = np.ravel(sum(np.ix_(*rates)))

    def mapped(self, values: Real, forward: bool) -> Real:
        """Return one or more densities in the eigenbasis, or else the other way round."""
        found = values.reshape(-1, *self._system.grid.shape)
        for axis, matrix in (self._forward if forward else self._backward).items():
            found = _along(matrix, found, axis + 1)
        return found.reshape(values.shape)

    def slope(self, y: Real) -> Real:
        """Return the part of G y that it inverts."""
        grid, found = self._system.grid, np.zeros(len(y))
        for axis, matrix in self._operators.items():
            found[: grid.size] += _along(matrix, y[: grid.size].reshape(grid.shape), axis).ravel()
        return found

    def resolve(self, step: float, right: Real) -> Real:
        """Return about the y for which y - step G y is `right`."""
        y, grid = right.copy(), self._system.grid
        modes = self.mapped(right[: grid.size], forward=True)
        y[: grid.size] = self.mapped(modes / (1 + step * self.rates), forward=False)
        y[self._system.fixed] = right[self._system.fixed]
        return y


def _along(matrix: Real, values: Real, axis: int) -> Real:
    if axis == values.ndim - 1:  # One product serves all lines.
        return (values.reshape(-1, len(matrix)) @ matrix.T).reshape(values.shape)
    return along(matrix, values, axis)


def _stiffness(line: Line, diffusivity: Real) -> Real:
    weighted = (diffusivity[line.index] * line.weights)[..., None] * line.derivative
    matrix = np.zeros((line.size, line.size))
    places = line.index[:, :, None], line.index[:, None, :]
    np.add.at(matrix, places, line.derivative.swapaxes(1, 2) @ weighted)
    return matrix
