"""A preconditioner for short implicit steps, by fast diagonalisation (Lynch et al., 1964).

It inverts I - step G for diffusion alone, with each axis's diffusivity averaged over the others.
That takes two dense products for each axis, and no factors.
"""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.line import Line
from parhalf.elements.mesh import face
from parhalf.elements.system import System


class Diagonalisation:
    """Of the diffusion at one time. Making it is collective."""

    def __init__(self, system: System, time: float) -> None:
        self._system, grid = system, system.grid
        fixed = np.zeros(grid.shape, bool)
        fixed.flat[system.fixed] = True
        rates, self._forward, self._backward = [], [], []
        for j, line in enumerate(grid.lines):
            free = np.ones(line.size, bool)
            free[[0, -1]] = [not fixed[face(j, side)].all() for side in (0, 1)]
            roots = np.sqrt(line.masses)
            matrix = _stiffness(line, system.mean_diffusivity(j, time)) / np.outer(roots, roots)
            values, vectors = np.linalg.eigh(matrix * np.outer(free, free))
            rates.append(values.clip(0))
            self._forward.append(vectors * np.c_[roots])
            self._backward.append(vectors.T / roots)
        self._rates = sum(np.ix_(*rates))

    def resolve(self, step: float, right: Real) -> Real:
        """Return about the y for which y - step G y is `right`."""
        y, count = right.copy(), self._system.grid.size
        modes = _transformed(right[:count], self._forward) / (1 + step * np.ravel(self._rates))
        y[:count] = _transformed(modes, self._backward)
        y[self._system.fixed] = right[self._system.fixed]
        return y


def _stiffness(line: Line, diffusivity: Real) -> Real:
    weighted = (diffusivity[line.index] * line.weights)[..., None] * line.derivative
    matrix = np.zeros((line.size, line.size))
    places = line.index[:, :, None], line.index[:, None, :]
    np.add.at(matrix, places, line.derivative.swapaxes(1, 2) @ weighted)
    return matrix


def _transformed(values: Real, matrices: list[Real]) -> Real:
    """Each product takes the first axis and puts it last, so that they end in their own order."""
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.ravel()
