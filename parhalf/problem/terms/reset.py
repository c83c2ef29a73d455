"""Mass that starts again as soon as it is lost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parhalf.errors import InputError
from parhalf.problem.fields import Field, Reader
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Reset(Term):
    """All that is absorbed or decays goes to the offsets of a `point`, or is spread as a `density`.

    Only that density's shape counts.
    """

    point: tuple[float, ...] | None = None
    density: Field | None = None

    key = "reset"
    name = "a reset"
    units = ""

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Reset:
        table = {str(k).lower(): value[k] for k in value} if isinstance(value, Mapping) else {}
        if table.keys() == {"point"}:
            point = reader.domain.point(f"{key}.point", table["point"], reader.parameters, far=True)
            return cls(point=point)
        if table.keys() == {"density"}:
            return cls(density=reader.scalar(f"{key}.density", table["density"]))
        raise InputError(f'{key}: give either {{ point = [0] }} or {{ density = "exp(-x^2)" }}.')

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.density,) if self.density else ()
