"""Mass that is added."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from parhalf.problem.fields import Field, Reader, constant_value
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Source(Term):
    """The term s, which does not depend on the density."""

    rate: Field

    key = "source"
    name = "a source"
    units = "density per {time}"
    keeps_mass = False

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader, steady: bool) -> Source | None:
        rate = reader.scalar(key, value, steady=steady)
        return None if constant_value(rate) == 0 else cls(rate)

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.rate,)
