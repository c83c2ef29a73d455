"""The compiled loops that choose a set of modes. Like `kernel.py`, they take bare pointers."""

# mypy: disable-error-code="no-untyped-call, call-arg, arg-type, var-annotated"
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from parhalf.spaces.stencil.kernel import Doubles, Integers


def sift() -> Callable[..., None]:
    def run(
        fields: Doubles, weights: Doubles, count: int, size: int, rows: Integers, length: int,
        shift: int, histogram: Doubles, level: int, ends: Integers,
    ) -> None:  # fmt: skip
        """Bin the modes of `count` fields by their worth: their weighted energy over 1 + |k|^2.

        A bin is the worth's bits after a `shift`. `rows` has four numbers a row: its start, its
        length, its first lane and the rest of 1 + |k|^2. With a negative `level`, add the energies
        to `histogram`. Otherwise put each row's first and last lane from that bin up in `ends`.
        """

        def measure(row: int, lane: int) -> tuple[float, Any]:
            energy, at, k = 0.0, 2 * (rows[4 * row] + lane), rows[4 * row + 2] + lane
            for c in range(count):
                re, im = (
                    weights[c] * fields[at + 2 * c * size],
                    weights[c] * fields[at + 2 * c * size + 1],
                )
                energy += re * re + im * im
            worth = energy / (rows[4 * row + 3] + k * k)
            return energy, np.float64(worth).view(np.int64) >> shift

        for row in range(length):
            first, last = 0, rows[4 * row + 1] - 1
            if level < 0:
                for lane in range(last + 1):
                    energy, index = measure(row, lane)
                    histogram[index] += energy
            else:
                while first <= last and measure(row, first)[1] < level:
                    first += 1
                while first < last and measure(row, last)[1] < level:
                    last -= 1
                ends[2 * row], ends[2 * row + 1] = (
                    rows[4 * row + 2] + first,
                    rows[4 * row + 2] + last,
                )

    return run


def spread() -> Callable[..., None]:
    def run(
        low: Integers, high: Integers, rows: Integers, count: int, stride: int
    ) -> None:  # fmt: skip
        """Widen the intervals of a table. `rows` has four numbers for each that spreads: its
        place, its ends, and how many `stride`s it spreads to either side."""
        for row in range(count):
            place, radius = rows[4 * row], rows[4 * row + 3]
            for n in range(-radius, radius + 1):
                at = place + n * stride
                low[at], high[at] = (
                    min(low[at], rows[4 * row + 1]),
                    max(high[at], rows[4 * row + 2]),
                )

    return run
