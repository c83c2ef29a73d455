"""Nested dissection of a grid along the planes between its elements (George, 1973).

Such a plane is one node thick. An ordering that sees only the matrix's graph seldom finds them, and
its factors then take nearly three times the work in three dimensions.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from parhalf.arrays import IntArray
from parhalf.elements.line import Line

_LOW, _HIGH, _SEPARATOR = range(3)  # In the order of their elimination.


def dissection(lines: Sequence[Line]) -> IntArray:
    """Return the nodes of the lines' product, with each separator after the parts that it divides.

    Each cut adds a digit to a node's key, and halves the axis whose parts are then the longest.
    """
    cuts = [(-length, j, sides) for j, line in enumerate(lines) for length, sides in _cuts(line)]
    keys = [np.zeros(line.size, np.int64) for line in lines]
    for _, axis, sides in sorted(cuts, key=lambda cut: cut[:2]):
        keys = [3 * key + (sides if j == axis else 0) for j, key in enumerate(keys)]
    return np.argsort(sum(np.ix_(*keys)), axis=None, kind="stable")


def _cuts(line: Line) -> Iterator[tuple[float, IntArray]]:
    """Yield the elements in a part of a line, and each node's side of the cut through its part."""
    nodes, bounds, length = np.arange(line.size), np.array([0, line.count]), float(line.count)
    if line.axis.periodic:  # A ring takes two cuts to fall apart, and the first gains less.
        yield 1.01 * length, np.where(nodes == 0, _SEPARATOR, _LOW)
    while len(bounds) <= line.count:
        middles = np.array([(low + high) // 2 for low, high in itertools.pairwise(bounds)])
        parts = np.searchsorted(line.degree * bounds[1:-1], nodes, "right")
        places = line.degree * np.where(middles > bounds[:-1], middles, bounds[1:] + 1)[parts]
        yield length, np.select([nodes < places, nodes > places], [_LOW, _HIGH], _SEPARATOR)
        bounds, length = np.union1d(bounds, middles), length / 2
