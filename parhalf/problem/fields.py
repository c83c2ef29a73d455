"""Scalar fields on the box, as a user gives them: a formula, a callable, a file, or a mixture."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula, coordinate
from parhalf.problem.domain import Domain

Pointwise = Callable[[Real, Sequence[Real]], Real]  # Of the values, and of where they lie.


@dataclass(frozen=True)
class Analytic:
    """A field that can be evaluated anywhere. `function` takes each axis's offset, then t."""

    key: str = field(compare=False)
    function: Callable[..., Any]
    domain: Domain = field(compare=False)
    steady: bool
    pointwise: Pointwise | None = None

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    def varies_along(self, axis: int) -> bool:
        """Whether the field may vary along an axis. A callable does not tell."""
        if isinstance(self.function, Formula) and self.pointwise is None:
            return self.function.varies_along(axis)
        return True

    def __call__(self, coordinates: Sequence[Real], time: float) -> Real:
        """Finite values at offsets that broadcast together."""
        shape = np.broadcast_shapes(*(np.shape(x) for x in coordinates))
        with np.errstate(all="ignore"):
            result = np.ma.filled(self.function(*coordinates, time), np.nan)
        try:
            real = result.astype(float, casting="same_kind", copy=False)
            real = np.broadcast_to(real, shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{self.key}: got {result.dtype} values of shape {result.shape}. "
                f"Return real numbers that broadcast to the coordinates' shape, {shape}."
            ) from None
        if not np.isfinite(result).all():
            index = np.unravel_index(np.argmin(np.isfinite(real)), shape)
            point = [np.broadcast_to(x, shape)[index] for x in coordinates]
            place = ", ".join(a.place(x) for a, x in zip(self.domain.axes, point, strict=True))
            raise InputError(
                f"{self.key}: the value is {'NaN' if np.isnan(real[index]) else 'infinite'} at "
                f"t = {time:.9g}, {place}. Make it finite over the whole box and run."
            )
        return self.pointwise(real, coordinates) if self.pointwise else real

    def anywhere(self, coordinates: Sequence[Real], time: float, undefined: float = 0.0) -> Real:
        """Return the field's values in or outside the box, and `undefined` where it has none."""
        shape = np.broadcast_shapes(*(np.shape(x) for x in coordinates))
        with np.errstate(all="ignore"):
            try:
                result = np.ma.filled(self.function(*coordinates, time), np.nan)
            except (ValueError, ArithmeticError, IndexError):  # As an interpolator may raise.
                result = np.array(np.nan)
            real = np.broadcast_to(result, shape).astype(float)
            real = self.pointwise(real, coordinates) if self.pointwise else real
        return np.where(np.isnan(real) | np.isnan(sum(coordinates)), undefined, real)


class SampleGrid(Protocol):
    """Samples on a product of coordinates, in snapshots.

    `offsets` are those of the samples along each axis, and `points` their counts. `times` is None
    for a steady field. Rounding moves a value by up to `quantum`, plus `epsilon` times its size.
    """

    dim: int
    points: tuple[int, ...]
    offsets: list[Real]
    times: Real | None
    epsilon: float
    quantum: float

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        """Return one block of one snapshot, with its axes in the domain's order."""

    def original(self, snapshot: int) -> int:
        """Return a snapshot that is known to have the same values, such as that one."""

    def bracket(self, time: float) -> tuple[int, float]:
        """Return the snapshot at or before a time, and the weight of the next."""

    def in_use(self, start: float, end: float) -> range:
        """Return the snapshots that a span of time needs. Refuse one that they do not cover."""


class Rim(NamedTuple):
    """Points (axis, point) just inside a curved grid's edge, and the end that each counts toward.

    `normals` point outward, and are as long as the share of the edge that each point has.
    """

    points: Real
    normals: Real
    ends: IntArray


class Share(NamedTuple):
    """A component along a grid, and the `cosine` to a true direction, but for its `sign`."""

    component: Gridded
    cosine: Gridded
    sign: float


class Chart(Protocol):
    """Where a curved grid lies on a region. Its samples are at whole offsets of its `domain`."""

    domain: Domain
    shifts: tuple[float, ...]

    @property
    def indices(self) -> tuple[Gridded, Gridded]:
        """The offsets in `domain` less the `shifts`, as fields on the region."""

    @property
    def covers(self) -> bool:
        """Whether the whole region lies on the grid."""

    @property
    def ends(self) -> IntArray:
        """The region's end that each edge [dimension, side] faces, as 2 axis + side."""

    @property
    def rim(self) -> Rim: ...


class SampleSource(Protocol):
    """Where a field's samples are stored. Nothing is opened until `grid` is asked for."""

    @property
    def key(self) -> str: ...

    @property
    def domain(self) -> Domain: ...

    @property
    def direction(self) -> int | None:
        """The axis of a velocity's component, or None for a scalar."""

    @property
    def grid(self) -> SampleGrid: ...

    @property
    def chart(self) -> Chart | None:
        """The chart of the samples' grid, if that is curved."""

    @property
    def terms(self) -> Sequence[Share]:
        """What each stored component adds to this one, for a vector along a curved grid."""

    @property
    def wind(self) -> Sequence[Gridded]:
        """Both components of the vector on the sphere that this field belongs to, if any."""

    @property
    def has_land(self) -> bool:
        """Whether missing samples are land. No file is opened for that."""

    def sea_among(self, sources: Sequence[SampleSource]) -> SampleSource | None:
        """Return the sea mask of the sources with land on this grid, if this is their first."""


@dataclass(frozen=True)
class Gridded:
    """A field whose samples are stored. `pointwise` acts on those, before they are interpolated."""

    source: SampleSource
    pointwise: Pointwise | None = None

    @property
    def key(self) -> str:
        return self.source.key

    @property
    def domain(self) -> Domain:
        return self.source.domain

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    @property
    def steady(self) -> bool:
        return self.source.grid.times is None


@dataclass(frozen=True)
class Combined:
    """A formula of stored fields. It takes each axis's offset, then each of its `parts`, then t.

    A part that it does not use is None.
    """

    key: str = field(compare=False)
    formula: Formula
    parts: tuple[Gridded | None, ...]
    domain: Domain = field(compare=False)
    pointwise: Pointwise | None = None

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    @property
    def steady(self) -> bool:
        return self.formula.steady and all(part.steady for part in self.parts if part)

    @property
    def outline(self) -> Analytic:
        """The formula with a number for each part, which has its features."""
        numbers = [
            (coordinate(self.domain.dim + n), (1 / (1.3 + n),)) for n in range(len(self.parts))
        ]
        formula = Formula(self.formula.program, (*numbers, *self.formula.definitions))
        return Analytic(self.key, formula, self.domain, formula.steady)


Field = Analytic | Gridded | Combined


def stored_in(fields: Iterable[Field]) -> list[Gridded]:
    """Return the stored fields that some are made of, each once."""
    found: dict[int, Gridded] = {}
    for one in fields:
        for part in one.parts if isinstance(one, Combined) else [one]:
            if isinstance(part, Gridded):
                found.setdefault(id(part.source), part)
    return [*found.values()]


class Reader(Protocol):
    """Makes fields of what a user wrote."""

    domain: Domain
    parameters: Mapping[str, float]

    def scalar(self, key: str, value: Any) -> Field: ...

    def of_time(self, key: str, value: Any) -> Field: ...

    def vector(self, key: str, value: Any) -> tuple[Field, ...]: ...


def constant_value(field: Field) -> float | None:
    """Return a field's value if it is a plain number, and otherwise None."""
    if isinstance(field, Analytic) and isinstance(field.function, Formula) and not field.pointwise:
        first, *rest = field.function.program
        if isinstance(first, float) and not rest:
            return first
    return None
