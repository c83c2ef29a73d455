"""A field in terms of the samples that it is made of, in any arithmetic."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from parhalf.problem.fields import Combined, Gridded

T = TypeVar("T")


@dataclass(frozen=True)
class Composer(Generic[T]):
    """Evaluates stored fields, and formulas of them, by some `operations` and `constant`.

    `sample` gives a stored field's interpolant at a point of its own grid's domain.
    """

    sample: Callable[[Gridded, Sequence[T]], T]
    operations: Mapping[str, Callable[..., T]]
    constant: Callable[[float], T]

    def value(self, field: Gridded | Combined, point: Sequence[T], time: T) -> T:
        """Return a field's value at some offsets. The caller applies a formula's `pointwise`."""
        if isinstance(field, Combined):
            arguments = self.arguments(field, point, time)
            return field.formula.interpret(arguments, self.operations, self.constant)
        if not (terms := field.source.terms):
            return self._stored(field, point)
        times = self.operations["*"]
        products = (
            times(self._stored(part, point), times(self.constant(sign), self.sample(cosine, point)))
            for part, cosine, sign in terms
        )
        return functools.reduce(self.operations["+"], products)

    def arguments(self, field: Combined, point: Sequence[T], time: T) -> list[T]:
        """Return the arguments of a combined field's formula."""
        parts = (self.value(p, point, time) if p else self.constant(0.0) for p in field.parts)
        return [*point, *parts, time]

    def _stored(self, field: Gridded, point: Sequence[T]) -> T:
        if (chart := field.source.chart) is None:
            return self.sample(field, point)
        do, number, clipped = self.operations, self.constant, []
        within = number(1.0)
        for table, shift, length in zip(
            chart.indices, chart.shifts, chart.domain.lengths, strict=True
        ):
            index = do["+"](self.sample(table, point), number(shift))
            clipped.append(do["min"](do["max"](index, number(0.0)), number(length)))
            near = do["<="](do["abs"](do["-"](index, clipped[-1])), number(0.5))
            within = do["*"](within, near)
        value = self.sample(field, clipped)
        return value if field.source.direction is not None else do["*"](within, value)
