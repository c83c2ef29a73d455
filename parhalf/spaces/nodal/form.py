"""One velocity's nodal generator, with its Chebyshev recurrence and the measure of its residual.

The residual has two parts. One is the residual L psi - L_N psi, aliasing included. More nodes along
one axis at a time show it, since what interpolation misses is a sum of one term for each axis.

The other is at the open ends. Let chi fall from one to zero over the last cell. Then chi psi solves
the equation on the unbounded axis with the further residual (X . grad chi) psi. That counts twice,
the second time for what (1 - chi) psi can gain.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.ends import Open
from parhalf.spaces.nodal import cost
from parhalf.spaces.nodal.mixture import Mixture
from parhalf.spaces.nodal.skew import Skew
from parhalf.spaces.nodal.space import MARGIN, NodalSpace
from parhalf.spaces.operator import HALF_DENSITY, LinearOperator, Poll, Recurrence

_COLUMNS = 1 << 12  # Of a batch of terms, that stay in the cache while they are summed.


class NodalForm(LinearOperator):
    """The operator at the nodes. `finer` gives the spaces that show the residual, by axis."""

    space: NodalSpace

    def __init__(
        self, space: NodalSpace, velocity: Mixture, finer: Callable[[], dict[int, NodalSpace]]
    ) -> None:
        self.space, self._velocity, self._finer = space, velocity, finer
        self.span = cost.span(space.stored)
        self._skew = Skew(space, velocity.along_axes(space))
        self._finer_skews: dict[tuple[int, ...], Skew] = {}
        self._end_samples = cost.END_SAMPLES if space.domain.having(Open) else 1

    @functools.cached_property
    def speed(self) -> float:
        space, total = self.space, np.zeros(())
        for line, index, x in zip(space.bases, space.box.indices(), self._at_nodes, strict=True):
            total = total + np.abs(x) * (line.reach[index] if len(line.reach) > 1 else line.reach)
        return float(space.comm.allreduce(total.max(initial=0.0), op=max))

    def compression(self) -> float:
        largest = np.abs(self._half_divergence).max(initial=0.0)
        return 2 * float(self.space.comm.allreduce(largest, op=max))

    def nodes(self, span: float) -> int:
        return super().nodes(span) * self._end_samples

    def apply(self, field: Real, theta: float, out: Real) -> None:
        out[...] = 0
        self._add(field, out, theta, 1.0)

    def residual(self, field: Real, theta: float) -> Real:
        by_axis, (places, gates) = self._residuals(field[None], lambda: None)[:, 0], self._gates
        ends = self.space.norm(gates * field.ravel()[places])
        return np.append(by_axis.sum() + ends, by_axis)

    def recur(
        self, field: Real, theta: float, scale: float, weights: Real, out: Real, poll: Poll
    ) -> Recurrence:
        space, measured = self.space, len(weights) > 1
        places, gates = self._gates if measured else (np.zeros(0, int), np.zeros(0))
        sparse = weights[:: self._end_samples]
        sums, edges = space.zeros(len(sparse)), np.zeros((len(weights), len(places)))
        terms = np.empty((cost.batch(space.stored), *field.shape))  # A ring.
        terms[0], terms[-1] = field, 0.0
        for n in range(weights.shape[1]):
            slot = n % len(terms)
            if n:
                terms[slot] = terms[slot - 2]
                self._add(terms[slot - 1], terms[slot], theta, scale)
            if slot == len(terms) - 1 or n == weights.shape[1] - 1:
                poll()
                batch, columns = terms[: slot + 1].reshape(slot + 1, -1), slice(n - slot, n + 1)
                _add_product(sums.reshape(len(sums), -1), sparse[:, columns], batch)
                _add_product(edges, weights[:, columns], batch[:, places])
        last_norm, terms, batch = space.norm(terms[slot]), terms[:0].copy(), batch[:0].copy()
        out[...] = sums[-1]
        if not measured:
            return Recurrence(np.zeros((0, space.dim + 1)), last_norm)
        between = np.arange(len(weights)) / self._end_samples
        by_axis = [np.interp(between, range(len(sums)), r) for r in self._residuals(sums, poll)]
        ends = np.sqrt(space.sum(np.square(edges, out=edges) @ gates**2))
        return Recurrence(np.column_stack([sum(by_axis) + ends, *by_axis]), last_norm)

    @functools.cached_property
    def _at_nodes(self) -> list[Real]:
        return self._velocity.at_nodes(self.space)

    @functools.cached_property
    def _gates(self) -> tuple[Real, Real]:
        """Where the nodes at the open ends lie in a flat field, and 2 |X . grad chi| at each."""
        space, places, gates = self.space, [np.zeros(0, int)], [np.zeros(0)]
        velocity = self._at_nodes  # Collective, so not in the loop over this rank's own ends.
        for j, layer in space.ends():
            grid = np.ix_(*(range(part.start, part.stop) for part in layer))
            places.append(np.ravel_multi_index(grid, space.box.shape).ravel())
            normal = np.broadcast_to(velocity[j], space.box.shape)[layer]
            gates.append(2 * np.abs(normal).ravel() / space.bases[j].roots[0] ** 2)
        return np.concatenate(places), np.concatenate(gates)

    @functools.cached_property
    def _half_divergence(self) -> Real:
        """S 1, so that constants and the mass are kept exactly. But 1 would jump at an open end."""
        space, one = self.space, self.space.constant(1.0)
        unbounded = space.domain.having(Open)
        components = self._velocity.along_axes(space)
        closed = [None if j in unbounded else x for j, x in enumerate(components)]
        of_closed = Skew(space, closed)(one) / one
        return of_closed + sum(self._velocity.slope(space, j) for j in unbounded) / 2

    def _add(self, field: Real, out: Real, theta: float, scale: float) -> None:
        """out += scale (S + (1/2 - theta) div X) field"""
        self._skew.add(field, out, scale)
        if theta != HALF_DENSITY:
            out += scale * (1 - 2 * theta) * self._half_divergence * field

    def _residuals(self, fields: Real, poll: Poll) -> Real:
        """The norms of some fields' residuals, by [axis, field]."""
        space, spaces = self.space, self._finer()
        squares, images = np.zeros((space.dim, len(fields))), [*map(self._skew, fields)]
        for axis, finer in spaces.items():
            skew = self._finer_skews.get(finer.modes)
            if skew is None:
                skew = Skew(finer, self._velocity.along_axes(finer))
            if space.stored <= cost.LARGE:
                self._finer_skews[finer.modes] = skew
            for index, (field, image) in enumerate(zip(fields, images, strict=True)):
                poll()
                residual = np.ascontiguousarray(finer.take(space, image))
                skew.add(finer.take(space, field), residual, -1.0)
                squares[axis, index] = np.vdot(residual, residual)
        return MARGIN * np.sqrt(space.sum(squares))


def _add_product(sums: Real, weights: Real, terms: Real) -> None:
    """sums += weights @ terms. Early sums are complete long before the last."""
    first = int(np.argmax(np.abs(weights).max(axis=1) > 1e-18))
    for start in range(0, sums.shape[1], _COLUMNS):
        part = slice(start, start + _COLUMNS)
        sums[first:, part] += weights[first:] @ terms[:, part]
