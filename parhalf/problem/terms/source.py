"""Mass that is added: everywhere, or at points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.fields import Field, Reader, constant_value
from parhalf.problem.terms.reaction import Reaction
from parhalf.problem.terms.term import Term

_EXAMPLE = "{ point = [0.1], rate = 3 }"


class Source(Reaction):
    """The term s, which does not depend on the density."""

    key = "source"
    name = "a source"
    units = "density per {time}"

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Term | None:  # type: ignore[override]
        if any(map(is_point_source, values.as_list(value))):
            return PointSources.read(key, value, reader)
        return super().read(key, value, reader)


@dataclass(frozen=True)
class PointSources(Term):
    """Mass that is added at the offsets of some `points`, at a rate for each."""

    points: tuple[tuple[float, ...], ...]
    rates: tuple[Field, ...]

    key = "source"
    name = "a point source"
    units = "mass per {time}"
    keeps_mass = False

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> PointSources | None:
        points, rates = [], []
        for n, given in enumerate(values.as_list(value)):
            own = key if given is value else f"{key}[{n}]"
            table = {name.lower(): given[name] for name in given} if is_point_source(given) else {}
            if table.keys() != {"point", "rate"}:
                raise InputError(f"{own}: a point source has these two keys: {_EXAMPLE}.")
            point = reader.domain.point(f"{own}.point", table["point"], reader.parameters, far=True)
            rate = reader.of_time(f"{own}.rate", table["rate"])
            if constant_value(rate) != 0:
                points.append(point)
                rates.append(rate)
        return cls(tuple(points), tuple(rates)) if points else None

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.rates


def is_point_source(given: Any) -> bool:
    return isinstance(given, Mapping) and any(str(k).lower() in ("point", "rate") for k in given)
