"""The compiled loops that choose a set of modes."""

from __future__ import annotations

from parhalf.kernels.trace import Code, Double, Doubles, Integer, Integers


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
