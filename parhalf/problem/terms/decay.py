"""Loss of mass at a rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from parhalf.problem.fields import Field, Reader, constant_value
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Decay(Term):
    """The term -k rho. Where the rate k is negative, the density grows."""

    rate: Field

    key = "decay"
    name = "decay"
    units = "per {time}"
    keeps_mass = False

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader, steady: bool) -> Decay | None:
        rate = reader.scalar(key, value, steady=steady)
        return None if constant_value(rate) == 0 else cls(rate)

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.rate,)
