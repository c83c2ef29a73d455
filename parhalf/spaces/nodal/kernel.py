"""The compiled loops for one periodic or open axis of the skew form. `lines.py` plans them.

A batch of lines is read once, differentiated within the cache, and added to the result. Each lane
of a vector holds a line of its own, so the transforms need no shuffles. D is real, so half of the
lines serve as the imaginary parts of the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from parhalf.kernels.trace import WIDTH, Code, Double, Doubles, Integer, Integers, Symbol
from parhalf.spaces.nodal.lines import BATCH, Stage

Pair = tuple[Symbol, Symbol]  # The real and the imaginary part.
_AHEAD = 16  # Doubles. A batch reads more streams than the processor can follow.


def butterflies(
    code: Code, radix: int, values: Doubles, factors: Doubles,
    kind: Integer, blocks: Integer, turns: Integer, inner: Integer,
) -> None:  # fmt: skip
    """One stage of a transform, in place, on values of shape [blocks, radix, turns, inner].

    With its two parts swapped before and after, a transform is its own adjoint.
    """

    def twiddled(terms: list[Pair], turn: Symbol) -> list[Pair]:
        roots = factors + turn * (2 * radix)
        pairs = [(*terms[q], roots[2 * q], roots[2 * q + 1]) for q in range(1, radix)]
        return [terms[0], *((c * re - s * im, c * im + s * re) for re, im, c, s in pairs)]

    def filtered(terms: list[Pair], block: Symbol) -> list[Pair]:
        symbol = factors + block * radix  # Over i.
        modes = enumerate(_transform(terms))
        return _transform([(symbol[q] * re, symbol[q] * im * -1.0) for q, (re, im) in modes])

    stages: dict[Stage, Callable[[list[Pair], Symbol, Symbol], list[Pair]]] = {
        Stage.THERE: lambda z, *_: _transform(z),
        Stage.BACK: lambda z, *_: _swapped(_transform(_swapped(z))),
        Stage.TWIDDLED_THERE: lambda z, _, turn: twiddled(_transform(z), turn),
        Stage.TWIDDLED_BACK: lambda z, _, turn: _swapped(_transform(twiddled(_swapped(z), turn))),
        Stage.THERE_AND_BACK: lambda z, block, _: _swapped(filtered(z, block)),
    }
    gap = turns * inner * BATCH
    for stage, butterfly in stages.items():
        with code.when(kind.equals(stage.value)):
            for block in code.range(0, blocks):
                for turn in code.range(0, turns):
                    for index in code.range(0, inner):
                        first = values + block * gap * radix + (turn * inner + index) * BATCH
                        places = [first + gap * q for q in range(radix)]
                        images = butterfly([*map(_load, places)], block, turn)
                        for place, image in zip(places, images, strict=True):
                            _store(place, image)


def skew_lines(
    code: Code, field: Doubles, out: Doubles, keep: Double, scale: Double, x: Doubles,
    slope: Doubles, starts: Integers, stride: Integer, x_starts: Integers, x_stride: Integer,
    batches: Integer, count: Integer, size: Integer, slots: Integers, stages: Integers,
    depth: Integer, table: Doubles,
) -> None:  # fmt: skip
    """out = keep out + scale (X D + D X) field, on lines of `count` values `stride` apart.

    A row of `starts` says where a batch's lines start, and then whether they are neighbours.
    Value i goes to `slots[i]` of a transform of length `size`. `out` may be `field`.
    """
    flux, speeds = slope + size * BATCH, slope + size * (2 * BATCH)

    for batch in code.range(0, batches):
        row, x_row = starts + batch * (BATCH + 1), x_starts + batch * (BATCH + 1)
        for packed in code.cases((row[BATCH] & x_row[BATCH]).equals(1)):
            lines, x_lines = _Batch(row, packed), _Batch(x_row, packed)
            for i in code.range(0, count):
                (a, b), (u, v) = lines.read(field + i * stride), x_lines.read(x + i * x_stride)
                slot = slots[i]
                _store(slope + slot, (a, b))
                _store(flux + slot, (u * a, v * b))
                _store(speeds + i * BATCH, (u, v))
        for values in (slope, flux):
            for i in code.range(count, size):
                for part in (0, WIDTH):
                    (values + slots[i] + part).store(0.0)
            for n in code.range(0, depth):
                stage = stages + n * 6
                stage[0].call(values, table + stage[1], *(stage[k] for k in range(2, 6)))
        for packed in code.cases(row[BATCH].equals(1)):
            lines = _Batch(row, packed)
            for i in code.range(0, count):
                slot, place = slots[i], out + i * stride
                parts = map(_load, (speeds + i * BATCH, slope + slot, flux + slot))
                terms = zip(lines.read(place), *parts, strict=True)
                lines.write(place, [keep * o + scale * (f + u * s) for o, u, s, f in terms])


class _Batch:
    """One value of each line, as two vectors."""

    def __init__(self, row: Symbol, packed: bool) -> None:
        self._packed = packed
        self._halves = [[row[first + lane] for lane in range(WIDTH)] for first in (0, WIDTH)]

    def read(self, array: Symbol) -> list[Symbol]:
        if not self._packed:
            return [array.gather(half) for half in self._halves]
        (array + self._halves[0][0] + _AHEAD).prefetch()
        return [(array + half[0]).load() for half in self._halves]

    def write(self, array: Symbol, vectors: list[Symbol]) -> None:
        for half, vector in zip(self._halves, vectors, strict=True):
            if self._packed:
                (array + half[0]).store(vector)
            else:
                array.scatter(half, vector)


def _transform(terms: list[Pair]) -> list[Pair]:
    """Fourier's, of odd length, by the sums and differences of opposite terms."""
    length, opposites = len(terms), [*zip(terms[1:], terms[: len(terms) // 2 : -1], strict=False)]
    sums = [(a + c, b + d) for (a, b), (c, d) in opposites]
    differences = [(a - c, b - d) for (a, b), (c, d) in opposites]
    modes = {0: (sum((s[0] for s in sums), terms[0][0]), sum((s[1] for s in sums), terms[0][1]))}
    for k in range(1, len(sums) + 1):
        turns = [math.remainder(j * k, length) / length for j in range(1, len(sums) + 1)]
        cosines = [math.cos(math.tau * turn) for turn in turns]
        first, *sines = (math.sin(math.tau * turn) for turn in turns)
        re, im = terms[0]
        for (a, b), cosine in zip(sums, cosines, strict=True):
            re, im = re + a * cosine, im + b * cosine
        odd_re, odd_im = differences[0]  # Over the first sine, so that every product is fused.
        for (a, b), sine in zip(differences[1:], sines, strict=True):
            odd_re, odd_im = odd_re + a * (sine / first), odd_im + b * (sine / first)
        modes[k] = re + odd_im * first, im + odd_re * -first
        modes[length - k] = re + odd_im * -first, im + odd_re * first
    return [modes[k] for k in range(length)]


def _swapped(terms: list[Pair]) -> list[Pair]:
    return [(im, re) for re, im in terms]


def _load(place: Symbol) -> Pair:
    return place.load(), (place + WIDTH).load()


def _store(place: Symbol, pair: Pair) -> None:
    place.store(pair[0])
    (place + WIDTH).store(pair[1])
