"""What every term of the equation has."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

from parhalf.problem.fields import Field, Reader


class Term(abc.ABC):
    """One part of d rho/dt. It holds its coefficients, and knows no way to compute with them."""

    key: ClassVar[str]
    """The term's name under [flow] in a case file, and as an argument of `Flow`."""
    name: ClassVar[str]
    """What a report calls the term."""
    units: ClassVar[str]
    """The units of its coefficient, as a template in {length} and {time}."""
    keeps_mass: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Term | None:
        """Return the term that a user wrote under `key`, or None if it is zero."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[Field, ...]:
        """The term's coefficients that may vary in space and time."""
