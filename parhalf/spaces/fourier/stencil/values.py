"""The compiled loop that sums a set's series at scattered points."""

from __future__ import annotations

from typing import Any

from parhalf.kernels.target import VECTORS, WIDTH
from parhalf.kernels.trace import Code, Doubles, Integer, Integers, Vector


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
