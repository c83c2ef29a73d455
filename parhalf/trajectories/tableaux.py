"""Embedded Runge-Kutta rules, whose last stage is the first of the next step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.integrate import dormand_prince

MOST_STAGES = 13
COLUMNS = MOST_STAGES + 2  # A stage's weights, then its time, and its weight in the error.


def _table(stages: Sequence[Sequence[float] | Real], errors: Sequence[float] | Real) -> Real:
    table = np.zeros((len(stages), COLUMNS))
    for row, weights in zip(table, stages, strict=True):
        row[: len(weights)], row[-2] = weights, math.fsum(weights)
    table[: len(errors), -1] = errors
    return table


# Dormand and Prince's rule of order 5, with the error of its rule of order 4.
ORDER_5 = _table(
    [
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
)
# Theirs of order 8, with the error of its rule of order 5.
ORDER_8 = _table([*dormand_prince.STAGES, dormand_prince.WEIGHTS], dormand_prince.ERROR)
