"""Trajectories that carry the tangent equation, for the largest stretch of the flow. No MPI.

The flow's gradient F is kept as exp(s) Q with Q of a fixed size, so that no stretch overflows and
the steps' error counts against it. Differences of neighbours would fail on the ridges.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.expression import Expression, constant, derivative, variable
from parhalf.problem.region import Region
from parhalf.problem.sphere import SphereDomain, frame_at
from parhalf.trajectories.engine import Bundle, Engine

_OFF_THE_POLE = 1e-7  # Radians. On a pole the chart has no derivatives.


class TangentEngine(Engine):
    """For a problem with no decay. Its further rows are Q, by rows, and then s."""

    def start(self, points: Real) -> Bundle:
        if isinstance(self.domain, SphereDomain):
            points = np.array([points[0], points[1].clip(_OFF_THE_POLE, math.pi - _OFF_THE_POLE)])
            basis = np.array(frame_at(*points)).swapaxes(0, 1)
        else:
            basis = np.eye(self.domain.dim)[..., None] / self._lengths_at(points)
        bundle = super().start(points)
        bundle.state[self._tangents] = basis.reshape(-1, points.shape[1])
        return bundle

    def log_stretches(self, state: Real) -> Real:
        """Return the logarithm of the largest stretch at each point of a state."""
        matrices = np.nan_to_num(state[self._tangents]).reshape(
            self.coordinates, -1, state.shape[1]
        )
        if not isinstance(self.domain, SphereDomain):
            matrices = (
                matrices * self._lengths_at(np.nan_to_num(state[: self.coordinates]))[:, None]
            )
        squares = np.linalg.eigvalsh(np.einsum("ijp,ikp->pjk", matrices, matrices))[:, -1]
        with np.errstate(divide="ignore"):
            return np.asarray(state[self._tangents.stop] + np.log(squares) / 2)

    def first_exponents(self, points: Real, time: float, direction: float) -> Real:
        """Return the limit of the exponent, for ever shorter times."""
        state = self.start(points).state[:-1]
        slopes = direction * self.slope.values(state, time)[: len(state)]
        step = 1e-8 / (np.abs(np.nan_to_num(slopes[self._tangents])).max() or 1.0)
        return (self.log_stretches(state + step * slopes) - self.log_stretches(state)) / step

    @property
    def _tangents(self) -> slice:
        return slice(self.coordinates + 1, self.coordinates * (self.domain.dim + 1) + 1)

    def _lengths_at(self, points: Real) -> Real:
        """Return the true length of a unit of each coordinate, but for a common factor."""
        found = np.ones(points.shape)
        if isinstance(self.domain, Region):
            found[0] = np.sin(points[1] + self.domain.south)
        return found

    def _further_rates(
        self, offsets: list[Expression], rates: list[Expression]
    ) -> list[Expression]:
        rows, columns = range(self.coordinates), range(self.domain.dim)
        if isinstance(self.domain, SphereDomain):
            offsets = [variable(str(j)) for j in rows]
        entries = [*itertools.product(rows, columns)]
        q = {entry: variable(str(n)) for n, entry in enumerate(entries, self._tangents.start)}
        gradient = [[derivative(rates[i], x) for x in offsets] for i in rows]
        zero = constant(0)
        moved = {(i, j): sum((gradient[i][k] * q[k, j] for k in rows), zero) for i, j in entries}
        growth = sum((q[e] * moved[e] for e in entries), zero) / sum(
            (q[e] * q[e] for e in entries), zero
        )
        return [*(moved[e] - growth * q[e] for e in entries), growth]
