"""The compiled loops that choose a set of modes, and sum its series at scattered points."""

from __future__ import annotations

from typing import Any

from parhalf.kernels.target import VECTORS
from parhalf.kernels.trace import WIDTH, Code, Double, Doubles, Integer, Integers, Vector


def threshold(
    code: Code, fields: Doubles, weights: Doubles, count: Integer, size: Integer, rows: Integers,
    length: Integer, shift: Integer, histogram: Doubles, level: Integer, ends: Integers,
) -> None:  # fmt: skip
    """Bin the modes of `count` fields by their worth: their weighted energy over 1 + |k|^2.

    A bin is the worth's bits after a `shift`. `rows` has four numbers a row: its start, its
    length, its first lane and the rest of 1 + |k|^2. With a negative `level`, add the energies
    to `histogram`. Otherwise put each row's first and last lane from that bin up in `ends`.
    """

    def measure(row: Integers, lane: Integer) -> tuple[Double, Integer]:
        energy, k = code.variable(Double, 0.0), row[2] + lane
        for c in code.range(0, count):
            mode = fields + 2 * (row[0] + lane + c * size)
            re, im = weights[c] * mode[0], weights[c] * mode[1]
            energy[0] += re * re + im * im
        return energy[0], (energy[0] / (row[3] + k * k)).bits() >> shift

    def ends_of(row: Integers) -> tuple[Integer, Integer]:
        first, last = code.variable(Integer, 0), code.variable(Integer, row[1] - 1)
        with code.as_long_as(
            lambda: first[0] <= last[0], lambda: measure(row, first[0])[1] < level
        ):
            first[0] += 1
        with code.as_long_as(lambda: first[0] < last[0], lambda: measure(row, last[0])[1] < level):
            last[0] -= 1
        return row[2] + first[0], row[2] + last[0]

    for n in code.range(0, length):
        row = rows + 4 * n
        for binning in code.cases(level < 0):
            if binning:
                for lane in code.range(0, row[1]):
                    energy, index = measure(row, lane)
                    histogram[index] += energy
            else:
                ends[2 * n], ends[2 * n + 1] = ends_of(row)


def spread(
    code: Code,
    low: Integers,
    high: Integers,
    rows: Integers,
    count: Integer,
    stride: Integer,
) -> None:
    """Widen the intervals of a table. `rows` has four numbers for each that spreads: its
    place, its ends, and how many `stride`s it spreads to either side."""
    for row in code.range(0, count):
        place, first, last, radius = (rows[4 * row + n] for n in range(4))
        for n in code.range(0 - radius, radius + 1):
            at = place + n * stride
            low[at], high[at] = low[at].at_most(first), high[at].at_least(last)


def sum_rows(
    code: Code, field: Doubles, rows: Integers, count: Integer, waves: Doubles, out: Doubles
) -> None:
    """out += the real part of each row's sum, by Horner's rule, for one batch of points.

    `waves` has the real and then the imaginary parts of some waves at those points. The first is
    that of one step along a row. Each of `rows` has its start in the field, its length, and the
    places of three waves whose product is that of its first mode.
    """

    def wave(index: Any, vector: int) -> tuple[Any, Any]:
        first = waves + index * (2 * VECTORS * WIDTH) + vector * WIDTH
        return first.load(), (first + VECTORS * WIDTH).load()

    steps = [wave(0, vector) for vector in range(VECTORS)]
    for n in code.range(0, count):
        row = rows + 5 * n
        last = field + 2 * (row[0] + row[1] - 1)
        sums = [(code.variable(Vector, 0.0), code.variable(Vector, 0.0)) for _ in steps]
        for lane in code.range(0, row[1]):
            mode = last + lane * -2
            for (re, im), (c, s) in zip(sums, steps, strict=True):
                re[0], im[0] = re[0] * c + (mode[0] - im[0] * s), im[0] * c + (mode[1] + re[0] * s)
        for vector, (re, im) in enumerate(sums):
            for place in range(2, 5):
                c, s = wave(row[place], vector)
                re[0], im[0] = re[0] * c - im[0] * s, im[0] * c + re[0] * s
            (out + vector * WIDTH).store((out + vector * WIDTH).load() + re[0])
