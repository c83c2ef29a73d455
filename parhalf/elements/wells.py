"""Solves that keep the slow exchange between wells, which round-off would drown.

A matrix whose columns add up to zero does so only to 1e-16 of its entries, and that leak outweighs
an escape over a barrier of some 20 kT. So one node in each well is pinned, and the rest, which is
well conditioned, is factorised. That leaves a small matrix between the wells. Its entries off the
diagonal keep their digits however small they are, and its diagonal follows from the balance of
mass (Grassmann, Taksar and Heyman, 1985).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_array

from parhalf.arrays import Complex, IntArray, Real
from parhalf.errors import RunError
from parhalf.parallel.direct import Factorisation

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LEAK = 1e-13  # Of the diagonal. It is added if round-off has left a pivot that is exactly zero.
_LOST = 1e-4  # A rate times a step, below which that step's resolvent has lost the rate's digits.


class PinnedFactorisation:
    """Of shift M - A, as the sum of each rank's `part`. Every method is collective.

    Args:
        sums: The exact sum of each column: what a unit at that node loses, and the shift's share.
        pins: One node in each well. There may be none.
        visible: 1 for each node at which mass may start, and otherwise 0.

    `visits` says how often mass that starts anywhere passes each node, on its way to a pin or out
    of the system. A solve's round-off grows with their sum. `shapes` [pin, node] are the
    densities that each well keeps up by itself.
    """

    def __init__(
        self,
        part: coo_array,
        sums: Real,
        pins: Sequence[int],
        visible: Real,
        comm: Intracomm,
        order: IntArray | None,
    ) -> None:
        self._pins, self._sums, size = np.array(pins, int), sums, part.shape[0]
        self._free = np.ones(size, bool)
        self._free[self._pins] = False
        diagonal = np.abs(comm.allreduce(part.diagonal()))
        if pins:
            self._rows = comm.allreduce(part.tocsr()[self._pins].toarray())
            columns = comm.allreduce(part.tocsc()[:, self._pins].toarray()).T
            kept = (self._free[part.row] & self._free[part.col]) | (part.row == part.col)
            part = coo_array((part.data[kept], (part.row[kept], part.col[kept])), part.shape)
        starts = self._free * visible / size
        try:
            self._factors = Factorisation(part, comm, order)
            self.occupation = self._solved_or_released(starts)
        except RunError:
            nodes = np.arange(size)
            leak = coo_array((_LEAK * diagonal / comm.size, (nodes, nodes)), part.shape)
            self._factors = Factorisation((part + leak).tocoo(), comm, order)
            self.occupation = self._solved_or_released(starts)
        self.visits = np.nan_to_num(diagonal * np.abs(self.occupation * visible), nan=np.inf)
        self.shapes = np.zeros((len(pins), size))
        if pins:
            self.shapes = np.array(
                [self._factors.solve(-column * self._free) for column in columns]
            )
            self.shapes[range(len(pins)), self._pins] = 1.0
            self._exchange = -self._rows @ self.shapes.T  # To the row's well, from the column's.
            np.fill_diagonal(self._exchange, 0.0)
            self._losses = self.shapes @ sums

    @property
    def escapes(self) -> Real:
        """What leaves each well, for its entry in `shapes`. The shift counts as a way out."""
        return np.abs(self._exchange).sum(axis=0) + np.abs(self._losses)

    def solve(self, right: Real) -> Real:
        if not len(self._pins):
            return self._factors.solve(right)
        rest = self._factors.solve(right * self._free)
        arriving = right[self._pins] - self._rows @ rest
        # All that the other nodes do not keep or lose arrives at some pin.
        shares = np.abs(arriving) / (np.abs(arriving).sum() or 1.0)
        excess = right.sum() - self._sums @ rest - arriving.sum()
        if abs(excess) < 1e-6 * np.abs(arriving).sum():
            arriving += shares * excess
        return rest + _balanced(self._exchange, self._losses, arriving) @ self.shapes

    def solve_transposed(self, right: Real) -> Real:
        if not len(self._pins):
            return self._factors.solve(right, transposed=True)
        units = np.eye(len(self._pins))
        levels = np.array([_balanced(self._exchange, self._losses, unit) for unit in units])
        at_pins = levels @ (self.shapes @ right)
        found = self._factors.solve((right - at_pins @ self._rows) * self._free, transposed=True)
        found[self._pins] = at_pins
        return found

    def slow_modes(self, masses: Real, conservative: bool) -> tuple[Complex, Complex]:
        """Return the eigenvalues of the exchange between the wells, and their modes [mode, node].

        They are the generator's slowest, if each well settles long before it is left and the shift
        is negligible. The rates may span many decades, so ever longer steps find the slower ones.
        """
        contents = self.shapes @ masses
        step, count = 1 / (self.escapes / contents).max(), len(contents)
        values, levels = np.zeros(count, complex), np.zeros((count, count), complex)
        while count > conservative and np.isfinite(step):
            losses, units = self._losses + contents / step, np.diag(contents / step)
            # A mesh that is still too coarse may give an exchange the wrong sign.
            resolvent = [_balanced(np.abs(self._exchange), losses, unit) for unit in units]
            factors, vectors = np.linalg.eig(np.transpose(resolvent))
            slowest = np.argsort(-np.abs(factors))[:count]
            values[:count], levels[:count] = (1 - 1 / factors[slowest]) / step, vectors.T[slowest]
            count, step = int(np.sum(np.abs(values[:count]) * step < _LOST)), step / _LOST
        return values, levels @ self.shapes

    def release(self) -> None:
        self._factors.release()

    def _solved_or_released(self, right: Real) -> Real:
        try:
            return self._factors.solve(right)
        except RunError:
            self._factors.release()
            raise


def _balanced(exchange: Real, losses: Real, arriving: Real) -> Real:
    """Return how full each well is when what leaves it equals what arrives.

    It is Gauss's elimination with each pivot taken from its column's sum, so nothing cancels.
    """
    exchange, losses, arriving = exchange.copy(), losses.copy(), arriving.copy()
    pivots, levels = np.empty((2, len(losses)))
    for k in reversed(range(len(losses))):
        pivots[k] = losses[k] + exchange[:k, k].sum()
        onward = exchange[:k, k] / pivots[k]
        exchange[:k, :k] += np.outer(onward, exchange[k, :k])
        losses[:k] += losses[k] / pivots[k] * exchange[k, :k]
        arriving[:k] += onward * arriving[k]
    for k in range(len(losses)):
        levels[k] = (arriving[k] + exchange[k, :k] @ levels[:k]) / pivots[k]
    return levels
