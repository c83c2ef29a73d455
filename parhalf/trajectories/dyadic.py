"""Values on a lattice from few of its points: the rest are interpolated where that is accurate.

Each level halves the stride. Its points are computed only near those that the level before would
have predicted badly, as in interpolating wavelets (Holmström, 1999). No MPI.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real, along

WIDEST = 4  # The stride at which every point is computed.
_NODES = 6  # Of an interpolating polynomial.


class Dyadic:
    """`function` gives the values at some flat indices. `known` has those so far, and else NaN."""

    def __init__(
        self, function: Callable[[IntArray], Real], shape: Sequence[int], periodic: Sequence[bool]
    ) -> None:
        self._function, self._axes = function, [*zip(shape, periodic, strict=True)]
        self.known = np.full(shape, np.nan)

    def values(self, threshold: float) -> tuple[Real, Real]:
        """Return all values, and for each that is interpolated the coarser level's error near it.

        That error is at most the `threshold`, and is mostly many times the value's own.
        """
        stride, coarsest = WIDEST, self._places(WIDEST)
        values = self._computed(coarsest, np.ones([*map(len, coarsest)], bool))
        values = values.reshape([*map(len, coarsest)])
        kept = np.ix_(*map(np.searchsorted, coarsest, self._places(2 * WIDEST)))
        predicted, doubts = self._finer(values[kept], 2 * WIDEST), np.zeros(values.shape)
        while stride > 1:
            coarse, fine = self._places(stride), self._places(stride // 2)
            before = np.ix_(
                *(np.searchsorted(c, f, "right") - 1 for c, f in zip(coarse, fine, strict=True))
            )
            errors = _largest_near(np.abs(values - predicted))[before]
            predicted, doubts = self._finer(values, stride), np.maximum(doubts[before], errors)
            exact = ~(errors <= threshold) | ~np.isnan(self.known[np.ix_(*fine)])
            values, stride = predicted.copy(), stride // 2
            values[exact], doubts[exact] = self._computed(fine, exact), 0.0
        return values, doubts

    def _places(self, stride: int) -> list[IntArray]:
        """Return a level's indices along each axis. They take in both ends of one that has ends."""
        return [
            np.union1d(np.arange(0, count, stride), [0 if periodic else count - 1])
            for count, periodic in self._axes
        ]

    def _computed(self, places: list[IntArray], wanted: NDArray[np.bool_]) -> Real:
        indices = np.ravel_multi_index(np.ix_(*places), self.known.shape)[wanted]
        if (new := indices[np.isnan(self.known.flat[indices])]).size:
            self.known.flat[new] = self._function(new)
        return np.asarray(self.known.flat[indices])

    def _finer(self, values: Real, stride: int) -> Real:
        """Return the interpolant on the next level. That of a root stays non-negative."""
        by_root = bool(values.min() >= 0)
        found = np.sqrt(values) if by_root else values
        levels = zip(self._places(stride), self._places(stride // 2), self._axes, strict=True)
        for j, (coarse, fine, (count, periodic)) in enumerate(levels):
            found = along(_lagrange(coarse, fine, count if periodic else 0), found, j)
        return found**2 if by_root else found


def _lagrange(nodes: IntArray, places: IntArray, period: int) -> Real:
    """Return the matrix that interpolates from the nodes nearest to each place."""
    first = np.searchsorted(nodes, places, "right") - _NODES // 2
    if not period:
        first = first.clip(0, len(nodes) - _NODES)
    turns, columns = np.divmod(first[:, None] + np.arange(_NODES), len(nodes))
    x, weights = nodes[columns] + period * turns, np.ones(columns.shape)
    for a, b in itertools.permutations(range(_NODES), 2):
        weights[:, a] *= (places - x[:, b]) / (x[:, a] - x[:, b])
    matrix = np.zeros((len(places), len(nodes)))
    np.put_along_axis(matrix, columns, weights, axis=1)
    return matrix


def _largest_near(values: Real) -> Real:
    """Return the largest value about each cell of a lattice, by its lowest corner."""
    for j in range(values.ndim):
        values = np.max([np.roll(values, -n, j) for n in (-1, 0, 1, 2)], axis=0)
    return values


def suits(shape: Sequence[int]) -> bool:
    """Return whether a lattice has enough points for the levels, and for a gain."""
    return min(shape) >= 2 * WIDEST * _NODES and math.prod(shape) >= 1 << 13
