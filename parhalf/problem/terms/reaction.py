"""What the terms that change the mass have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

from parhalf.problem.fields import Field, Reader, constant_value
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Reaction(Term):
    """A term that acts at each place alone, with one scalar field as its rate."""

    rate: Field

    keeps_mass = False

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Self | None:
        rate = reader.scalar(key, value)
        return None if constant_value(rate) == 0 else cls(rate)

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.rate,)
