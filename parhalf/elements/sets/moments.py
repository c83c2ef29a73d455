"""Integrals of an element's polynomials under a rule with scattered points.

A rule's points go into its moments, the integrals of products of Legendre's polynomials. Any
integral of two basis functions then follows from those, one axis at a time.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import Line, gauss

_AT_ONCE = 1 << 15  # Points.


def moments_of(
    lines: Sequence[Line], elements: IntArray, owners: IntArray, points: Real, rows: Real, top: int
) -> Real:
    """Return the moments [row, element, degrees...] to degree `top`, of weights [row, point].

    `elements` is (axis, element), and `owners` has each point's index among those, in order.
    """
    found = np.zeros((len(rows), elements.shape[1], *[top + 1] * len(lines)))
    for start in range(0, len(owners), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        places = zip(lines, elements[:, owners[part]], points[:, part], strict=True)
        first, *others = (legendre.legvander(line.local(e, x), top) for line, e, x in places)
        left, right = row_products([rows[:, part].T, first]), row_products(others, len(first))
        held, starts = np.unique(owners[part], return_index=True)
        for element, low, high in zip(held, starts, [*starts[1:], len(first)], strict=True):
            found[:, element] += (left[low:high].T @ right[low:high]).reshape(found[:, 0].shape)
    return found


def row_products(factors: Sequence[Real], count: int = 0) -> Real:
    """Return the Kronecker product of some matrices, row by row. Of none, it is `count` ones."""
    found = np.ones((count or len(factors[0]), 1))
    for factor in factors:
        found = (found[:, :, None] * factor[:, None]).reshape(len(found), -1)
    return found


def pair_table(left: Real, right: Real) -> Real:
    """Return the series [element, degree, pair] of the products of two sets of polynomials.

    Each is given by its own series, as [element, degree, function].
    """
    values, projection = _gauss_tables(left.shape[1] - 1)
    products = (values @ left)[..., :, None] * (values @ right)[..., None, :]
    return np.asarray(projection @ products.reshape(*products.shape[:2], -1))


def paired(moments: Real, tables: Sequence[Real]) -> Real:
    """Return the integrals [element, pairs...] from moments, with a table for each axis."""
    for table in tables:
        moments = moments.reshape(len(moments), table.shape[1], -1).swapaxes(1, 2) @ table
    return moments.reshape(len(moments), -1)


def as_matrices(pairs: Real, nodes: int, dim: int) -> Real:
    """Return `paired` integrals as [element, row, column], for that many `nodes` along an axis."""
    split = pairs.reshape(len(pairs), *[nodes] * (2 * dim))
    order = 0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)
    return split.transpose(order).reshape(len(pairs), nodes**dim, nodes**dim)


@functools.cache
def _gauss_tables(degree: int) -> tuple[Real, Real]:
    """Return Legendre's polynomials at some nodes, and the way back from a product's values."""
    nodes, weights = gauss(2 * degree + 1)
    values = legendre.legvander(2 * nodes - 1, 2 * degree)
    return values[:, : degree + 1], np.c_[1 : 4 * degree + 2 : 2] * values.T * weights
