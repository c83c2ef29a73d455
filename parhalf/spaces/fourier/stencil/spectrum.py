"""Which modes matter to a stack of fields, and where a flow can take them."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, IntArray, Real
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import FAR, Support, in_slots

_SHIFT = 50  # A bin is a double's exponent and two more bits.
_IRRATIONAL = 1.0471975511965976  # Keeps round coefficients off the edges of the bins.
_ROUND_OFF = 1e-15


class Spectrum:
    """Modes are ranked by their energy over 1 + |k|^2: a low one costs less to step, and counts for
    more in a marginal. `weights` scale the fields. Collective."""

    def __init__(self, shares: Shares, fields: Complex, weights: Real) -> None:
        self._shares, self._fields = shares, np.ascontiguousarray(fields)
        self._weights = _IRRATIONAL * weights
        low, counts, starts = shares.rows
        plane, row = shares.own.indices()
        self._used = counts > 0
        columns = (starts, counts, low, 1 + plane**2 + row**2)
        self._rows = np.column_stack([column[self._used] for column in columns]).astype(np.int64)
        # Each mode stands for two, except on plane zero, whose rows come first.
        once = int(self._used[:1].sum()) if shares.own.start[0] == 0 else 0
        histogram = (
            self._threshold(self._rows[:once])[0] + 2 * self._threshold(self._rows[once:])[0]
        )
        shares.comm.Allreduce(MPI.IN_PLACE, histogram)
        self._tails = np.sqrt(np.cumsum(histogram)) / _IRRATIONAL

    def holding(self, tail: float) -> Support:
        """The rows of modes outside which lies that weighted norm at most."""
        shares, whole = self._shares, self._shares.support.box
        tail = min(max(tail, _ROUND_OFF * self._tails[-1]), self._tails[-1] / 2)
        ends = self._threshold(self._rows, int(np.searchsorted(self._tails, tail, "right")))[1]
        table = np.full((2, *whole.shape), FAR, np.int32)
        if shares.own.size:
            ends = np.where(ends[:, :1] <= ends[:, 1:], ends * [1, -1], FAR)
            table[(slice(None), *shares.own.slices(whole))][:, self._used] = ends.T
        shares.comm.Allreduce(MPI.IN_PLACE, table, MPI.MIN)
        return Support.around(shares.support.dim, table[0], -table[1])

    def _threshold(self, rows: IntArray, level: int = -1) -> tuple[Real, IntArray]:
        histogram, ends = np.zeros(1 << (64 - _SHIFT)), np.zeros((len(rows), 2), np.int64)
        fields = self._fields, self._weights, *self._fields.shape
        compiled("spaces.fourier.stencil.set_kernels.threshold")(
            *c_arguments(*fields, rows, len(rows), _SHIFT, histogram, level, ends)
        )
        return histogram, ends


def widened(support: Support, margin: IntArray, drift: Real) -> Support:
    """A support with each mode k spread along axis j by margin[j] + sum_i drift[j, i] |k_i|."""
    margin, drift = in_slots(margin), in_slots(in_slots(drift).T).T
    room = (margin + 2 * drift @ (in_slots(support.cutoff) + margin)).astype(int) + 1
    whole = support.box.grown(room[:0:-1].tolist())
    low, high = (table.astype(np.int64) for table in support.window(whole))
    for slot, stride in ((2, whole.shape[1]), (1, 1), (0, 0)):
        places = np.flatnonzero(low <= high)
        first, last = low.ravel()[places], high.ravel()[places]
        plane, row = np.abs(np.add(np.unravel_index(places, whole.shape), np.c_[list(whole.start)]))
        across = margin[slot] + drift[slot, 1] * row + drift[slot, 2] * plane + 0.4999
        near, far = ((across + drift[slot, 0] * np.abs(k)).astype(np.int64) for k in (first, last))
        if slot == 0:
            low.ravel()[places], high.ravel()[places] = first - near, last + far
        else:
            # Not past the table's edge, which only mirror images come near.
            index = places // stride % whole.shape[2 - slot]
            radius = np.minimum(
                np.maximum(near, far), np.minimum(index, whole.shape[2 - slot] - 1 - index)
            )
            rows = np.column_stack([places, first, last, radius])
            compiled("spaces.fourier.stencil.set_kernels.spread")(
                *c_arguments(low, high, rows, len(rows), stride)
            )
    return Support.around(support.dim, low[room[2] :], high[room[2] :])


def stretched(support: Support, factors: Real) -> Support:
    """A support with each mode k carried along its ray, as far as factors[j] k_j."""
    box = Support.full(np.ceil(factors * support.cutoff).astype(int).tolist()).box
    low, high = table = support.window(box)
    for along, across, up in 1 + np.outer([1 / 3, 2 / 3, 1], in_slots(factors - 1)):
        plane, row = (
            np.rint(k / s).astype(int) for k, s in zip(box.indices(), (up, across), strict=True)
        )
        first, last = (ends[plane, row - box.start[1]] for ends in table)
        low = np.where(first <= last, np.minimum(low, np.rint(along * first)), low)
        high = np.where(first <= last, np.maximum(high, np.rint(along * last)), high)
    return Support.around(support.dim, low, high)
