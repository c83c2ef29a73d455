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
from parhalf.parallel.world import together


class Diagonalisation:
    """The eigenbasis of the diffusion at one time. Making it is collective.

    `rates` are its eigenvalues. `scale_to` lets it stand for the diffusion at another time.
    """

    def __init__(self, system: System, time: float) -> None:
        self._system, grid = system, system.grid
        fixed = np.zeros(grid.shape, bool)
        fixed.flat[system.fixed] = True
        self._rates = [np.zeros(line.size) for line in grid.lines]
        self._forward, self._backward = dict[int, Real](), dict[int, Real]()
        for j, line in enumerate(grid.lines):
            if not (diffusivity := _mean_diffusivity(system, j, time)).any():
                continue
            free = np.ones(line.size, bool)
            free[[0, -1]] = [not fixed[face(j, side)].all() for side in (0, 1)]
            roots, stiffness = (
                np.sqrt(line.masses),
                _stiffness(line, diffusivity) * np.outer(free, free),
            )
            values, vectors = np.linalg.eigh(stiffness / np.outer(roots, roots))
            self._rates[j] = values.clip(0)
            self._forward[j], self._backward[j] = vectors.T * roots, vectors / np.c_[roots]
        self._time, self._first, self._factors = time, self._typical(time), np.ones(grid.domain.dim)
        self.rates = np.ravel(sum(np.ix_(*self._rates)))

    def scale_to(self, time: float) -> None:
        """Scale each axis's diffusivity to its mean at another time. Collective."""
        if self._system.problem.steady or time == self._time:
            return
        factors = np.divide(
            self._typical(time), self._first, np.ones(len(self._first)), where=self._first > 0
        )
        if np.any(factors != self._factors):
            scaled = (factor * rates for factor, rates in zip(factors, self._rates, strict=True))
            self.rates = np.ravel(sum(np.ix_(*scaled)))
        self._time, self._factors = time, factors

    def mapped(self, values: Real, forward: bool) -> Real:
        """Return one or more densities in the eigenbasis, or else the other way round."""
        found = values.reshape(-1, *self._system.grid.shape)
        for axis, matrix in (self._forward if forward else self._backward).items():
            found = _along(matrix, found, axis + 1)
        return found.reshape(values.shape)

    def resolve(self, step: float, right: Real) -> Real:
        """Return about the y for which y - step G y is `right`."""
        y, grid = right.copy(), self._system.grid
        modes = self.mapped(right[: grid.size], forward=True)
        y[: grid.size] = self.mapped(modes / (1 + step * self.rates), forward=False)
        y[self._system.fixed] = right[self._system.fixed]
        return y

    def _typical(self, time: float) -> Real:
        """Return each axis's mean diffusivity over the nodes, summed over the ranks."""
        system = self._system
        with together(system.comm):
            entries = system.form.values(time).diffusivity
        own = [entries.get((j, j), np.zeros(1)) for j in range(system.grid.domain.dim)]
        return np.asarray(system.comm.allreduce(np.array([x.sum() / max(x.size, 1) for x in own])))


def _mean_diffusivity(system: System, axis: int, time: float) -> Real:
    """Return the diffusivity along an axis at each of its nodes, averaged over the others."""
    form, grid = system.form, system.grid
    entry = system.values(time).diffusivity.get((axis, axis), 0.0)
    totals = system.team.sum(form.summed(entry * form.whole_weights))
    others = tuple(j for j in range(grid.domain.dim) if j != axis)
    return totals.reshape(grid.shape).sum(others) / grid.masses.sum(others)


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
