"""The conditions at the ends of the axes, and on the edges of sets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parhalf.problem.ends import End, Permeable, given_ends, kind_of
from parhalf.problem.fields import Field, Reader, constant_value

# An axis and its end. The edge of the n-th set that is cut out counts as (dim + n, 0).
Place = tuple[int, int]
EndFields = Mapping[Place, Mapping[str, Field]]
SUPPLYING = ("influx", "density")  # The coefficients by which mass may enter.


@dataclass(frozen=True)
class Condition:
    """A `kind` of end, with a field for each of its coefficients."""

    kind: type[End]
    fields: Mapping[str, Field]

    @staticmethod
    def read(key: str, given: Any, read: Reader) -> Condition:
        kind = kind_of(key, given)
        names = given if kind.coefficients else ()
        return Condition(kind, {n.lower(): read.scalar(f"{key}.{n}", given[n]) for n in names})

    @property
    def supplies(self) -> bool:
        """Whether mass may enter there."""
        return any(name in SUPPLYING for name in self._not_zero)

    @property
    def drains(self) -> bool:
        """Whether more leaves there if the density is higher."""
        if issubclass(self.kind, Permeable):
            return any(name not in SUPPLYING for name in self._not_zero)
        return self.kind.absorbs

    @property
    def _not_zero(self) -> list[str]:
        return [name for name, field in self.fields.items() if constant_value(field) != 0]


def read_end_fields(key: str, boundary: Any, read: Reader) -> EndFields:
    """Return the coefficients of the ends that a `boundary` gives as tables."""
    if boundary is None:
        return {}
    found = {}
    for j, pair in enumerate(given_ends(key, boundary, read.domain.names)):
        for side, given in enumerate(pair):
            if fields := Condition.read(f"{key}[{j}][{side}]", given, read).fields:
                found[j, side] = fields
    return found
