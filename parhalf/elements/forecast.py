"""The time and the memory of a run on elements, for a density that is wide and smooth."""

from __future__ import annotations

import functools
import math

import numpy as np

from parhalf.elements.layout import Layout
from parhalf.elements.mesh import Mesh
from parhalf.outputs.mixing import COHERENCE
from parhalf.outputs.request import Request
from parhalf.problem.settings import Solver
from parhalf.sampling.envelope import scattered

_A_NODE = 3e-5, 4e-6  # Seconds of steps at a tolerance of 1: on up to two axes, and on more.
_UNSTEADY = 3.5  # The factor on those, if the coefficients are evaluated anew.
_A_FRAME, _A_SPECTRUM = 6, 8  # Factorisations for a frame, and such frames for a spectrum.
_UNCERTAIN = 10.0  # The factor by which a long or stiff run's steps may exceed their forecast.


class Forecast:
    def __init__(self, layout: Layout, solver: Solver, request: Request) -> None:
        self._layout, self._request, self._problem = layout, request, layout.coefficients.problem
        goal = solver.accuracy or solver.tolerance or solver.tail or solver.time_error()
        self._digits, endless = -math.log10(goal), math.isinf(self._problem.end)
        self._searches = bool(request.eigenvalues or endless or request.family == COHERENCE)

    def seconds(self) -> float:
        """Return one core's."""
        if not self._problem.steady:  # A search takes many spans, whose steps shrink with the mesh.
            return _UNSTEADY * self._stepped * (max(self._nodes / 15, 1) if self._searches else 1)
        if self._layout.half_density:
            return self._stepped
        finite = np.isfinite(self._request.times)
        solves = np.sum(~finite) + (_A_SPECTRUM if self._request.eigenvalues else 0)
        return float(min(finite.sum() * self._frame, self._stepped) + solves * self._frame)

    def memory(self, ranks: int) -> float:
        """Return the bytes that all ranks need."""
        layout, cheap = self._layout, self._frame < _UNCERTAIN * self._stepped
        if self._searches or layout.mesh.cut_out or layout.mesh.domain.dim < 3:
            return layout.memory(layout.mesh, ranks, factorised=True)
        return layout.memory(self._mesh, ranks, factorised=cheap and self._problem.steady)

    @functools.cached_property
    def _nodes(self) -> float:
        """Those along an axis."""
        nodes = 15 + 10 * self._digits
        if self._searches and not self._problem.steady:  # Its modes have Batchelor's scale.
            return max(nodes, (2 + self._digits) * math.sqrt(self._peclet()))
        return nodes

    @functools.cached_property
    def _mesh(self) -> Mesh:
        layout, mesh = self._layout, self._layout.mesh
        if not layout.adapts:
            return mesh
        growth = np.maximum(self._nodes / np.array(mesh.shape(layout.degree)), 1.0)
        pieces = [np.full(len(edges) - 1, n) for edges, n in zip(mesh.edges, growth, strict=True)]
        return mesh.divided(pieces, nested=False)

    @property
    def _stepped(self) -> float:
        """The seconds of steps of order 5."""
        shape = self._mesh.shape(self._layout.degree)
        return _A_NODE[len(shape) > 2] * math.prod(shape) * float(10 ** (self._digits / 5))

    @property
    def _frame(self) -> float:
        """The seconds of a frame by factors."""
        return _A_FRAME * self._layout.factor_seconds(self._mesh)

    def _peclet(self) -> float:
        """Return the largest along any axis that diffuses, from typical coefficients."""
        layout, lengths, numbers = self._layout, self._problem.domain.lengths, [0.0]
        midway = layout.times[len(layout.times) // 2]
        values = layout.coefficients.at([*scattered(64, lengths)], midway)
        for j, speeds in values.velocity.items():
            if diffusivity := np.mean(values.diffusivity.get((j, j), 0.0)):
                numbers.append(float(2 * np.abs(speeds).mean() * lengths[j] / diffusivity))
        return max(numbers)
