"""Advection and diffusion of a density at the nodes, in weak form:

    d rho/dt = sum_j D_j^T (X_j rho - diffusivity_j D_j rho).

That keeps the mass, and no flux is its natural condition at a wall.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.problem.ends import Open, Wall
from parhalf.spaces.bases import Basis, Map, eigenbasis
from parhalf.spaces.nodal.mixture import Mixture
from parhalf.spaces.nodal.space import NodalSpace

_MARGIN = 1.5  # On a residual's L1 norm, which quadrature and a band of degrees only estimate.
_KEPT_TIMES = 5  # Those of a pair of steps.


class NodalDiffusion:
    """`AdvectionDiffusion` at nodes. `margins` gives the further nodes that the velocity needs."""

    def __init__(
        self,
        space: NodalSpace,
        diffusivity: Sequence[float],
        velocity: Callable[[float], Mixture],
        margins: Callable[[], Sequence[int]],
    ) -> None:
        self._space, self._diffusivity, self._margins = space, diffusivity, margins
        self._velocity, self._finer = velocity, functools.cache(space.finer)
        self._components = LRUCache[object, list[Real | None]](_KEPT_TIMES + space.dim + 1)
        self._eigen = {j: eigenbasis(space.bases[j]) for j, d in enumerate(diffusivity) if d}
        index = space.box.indices()
        self.rates = np.zeros(())
        for j, (eigenvalues, _, _) in self._eigen.items():
            self.rates = self.rates - diffusivity[j] * eigenvalues[index[j]]
        self._roots = space.constant(1.0)

    def forward(self, field: Real) -> Real:
        for j, (_, analysis, _) in self._eigen.items():
            field = _along(self._space, j, analysis, field)
        return field

    def backward(self, field: Real) -> Real:
        for j, (_, _, synthesis) in self._eigen.items():
            field = _along(self._space, j, synthesis, field)
        return field

    def advection(self, field: Real, time: float) -> Real:
        return self._change(self._space, field, time, [0.0] * self._space.dim)

    def change(self, field: Real, time: float) -> Real:
        return self._change(self._space, field, time, self._diffusivity)

    def residual(self, field: Real, time: float) -> Real:
        """Measure the residual, and any flux through a wall, on more nodes along each axis."""
        space, norms = self._space, np.zeros(self._space.dim + 1)
        change = self._change(space, field, time, self._diffusivity)
        for j, margin in enumerate(self._margins()):
            if space.domain.axes[j].boundary is Wall:
                margin = max(margin, 4)
            if margin:
                finer = self._finer(j, margin)
                gap = self._change(finer, finer.take(space, field), time, self._diffusivity)
                gap -= finer.take(space, change)
                norms[1 + j] = _MARGIN * np.vdot(np.abs(gap), finer.constant(1.0))
        # At an open end, let the density fade out over the last cell, as for the half-density.
        components = self._velocity(time).at_nodes(space) if space.domain.having(Open) else []
        for j, layer in space.ends():
            cell = space.bases[j].roots[0] ** 2
            speed = np.abs(np.broadcast_to(components[j], field.shape)[layer])
            masses = np.abs(field[layer]) * self._roots[layer]
            norms[0] += np.sum(masses * (2 * speed + 8 * self._diffusivity[j] / cell)) / cell
        norms[0] += norms[1:].sum()
        return space.sum(norms) / math.sqrt(space.volume)

    def _change(
        self, space: NodalSpace, field: Real, time: float, diffusivity: Sequence[float]
    ) -> Real:
        mixture = self._velocity(time)
        if (key := (space.modes, mixture.times)) not in self._components:
            self._components[key] = mixture.along_axes(space)
        total = np.zeros_like(field)
        for j, x in enumerate(self._components[key]):
            if x is not None or diffusivity[j]:
                term = functools.partial(_convergence, space.bases[j], x, diffusivity[j])
                total += _along(space, j, term, field)
        return total


def _convergence(basis: Basis, x: Real | None, diffusivity: float, field: Real, axis: int) -> Real:
    """D^T of the flux along one axis."""
    flux = 0.0 if x is None else x * field
    if diffusivity:
        flux = flux - diffusivity * basis.differentiate(field, axis)
    return basis.adjoint(np.asarray(flux), axis)


def _along(space: NodalSpace, axis: int, function: Map, field: Real) -> Real:
    if not field.size:
        return field
    if (transpose := space.transposes.get(axis)) is None:
        return function(field, axis)
    image = function(transpose.forward(field), axis)
    return transpose.backward(np.ascontiguousarray(image), field.shape)
