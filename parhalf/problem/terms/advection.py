"""Transport along a velocity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from parhalf.problem.fields import Field, Reader
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Advection(Term):
    """The term -div(rho X), with a component of X for each axis. Every problem has one."""

    velocity: tuple[Field, ...]

    key = "velocity"
    name = "advection"
    units = "{length} over {time}"

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Advection:
        return cls(reader.vector(key, value))

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.velocity
