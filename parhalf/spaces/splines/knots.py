"""The knots of a quintic B-spline along one axis, and its basis on each cell."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyder, polyval

from parhalf.arrays import IntArray, Real, along

DEGREE = 5
ORDER = DEGREE + 1
ROW = 2 + ORDER**2  # Of a cell in a table: its start, 1 over its width, then [B-spline, power].


def _piece(shift: int) -> Polynomial:
    """Return a B-spline on one of its cells, from its sum of truncated powers."""
    terms = (
        (-1) ** k * math.comb(ORDER, k) * Polynomial([DEGREE - shift - k, 1]) ** DEGREE
        for k in range(ORDER - shift)
    )
    return sum(terms, Polynomial(0.0)) / math.factorial(DEGREE)


PIECES = [_piece(shift) for shift in range(ORDER)]  # Of the coefficients that reach a cell.
_EVEN = np.transpose([piece.coef for piece in PIECES])


@dataclass(frozen=True, eq=False)
class Knots:
    """Knots that are even, from a `first` with some `spacing`, unless they are `listed`.

    Listed ones have a `table`, with a row for each cell.
    """

    first: float
    spacing: float
    listed: Real | None = None
    table: Real | None = None

    @staticmethod
    def uneven(listed: Real) -> Knots:
        from scipy.interpolate import BSpline

        edges, nodes = listed[DEGREE:-DEGREE], (1 - np.cos(np.linspace(0.2, 2.9, ORDER))) / 2
        places = edges[:-1, None] + np.outer(np.diff(edges), nodes)
        values = BSpline.design_matrix(places.ravel(), listed, DEGREE).data
        powers = np.linalg.inv(np.vander(nodes, increasing=True)) @ values.reshape(-1, ORDER, ORDER)
        table = np.c_[
            edges[:-1], 1 / np.diff(edges), powers.swapaxes(1, 2).reshape(len(places), -1)
        ]
        return Knots(float(edges[0]), 1.0, listed, table)

    def all_of(self, coefficients: int) -> Real:
        if self.listed is not None:
            return self.listed
        return self.first + self.spacing * np.arange(-DEGREE, coefficients + 1)

    def weights(self, x: Real, coefficients: int, slope: bool) -> tuple[IntArray, Real]:
        """Return each point's cell, and the B-splines that reach it or their slopes, [point, n]."""
        if self.table is None:
            places = (x - self.first) / self.spacing
            cells = np.floor(places).astype(int).clip(0, coefficients - ORDER)
            basis = polyder(_EVEN) / self.spacing if slope else _EVEN
            return cells, polyval(places - cells, basis).T
        cells = np.searchsorted(self.table[1:, 0], x, "right")
        rows = self.table[cells]
        basis = rows[:, 2:].reshape(len(x), ORDER, ORDER).T
        basis = polyder(basis) * rows[:, 1] if slope else basis
        return cells, polyval((x - rows[:, 0]) * rows[:, 1], basis, tensor=False).T


def spline_through(offsets: Real, values: Real, axis: int = 0) -> Any:
    """Return the quintic spline through some samples, or the polynomial through a few."""
    from scipy.interpolate import make_interp_spline

    degree = min(DEGREE, len(offsets) - 1)
    knots = None if degree == DEGREE else np.repeat(offsets[[0, -1]], degree + 1)
    return make_interp_spline(offsets, values, degree, knots, axis=axis)


def made_tangent(offsets: Real, length: float, values: Real, axis: int) -> Real:
    """Return samples between two walls, less the line through their spline's values at both."""
    rising, at_walls = offsets / length, spline_through(offsets, values, axis)([0, length])
    return values - along(np.c_[1 - rising, rising], at_walls, axis)
