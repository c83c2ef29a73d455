"""The generator's slowest eigenvalues, and their modes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from parhalf.errors import InputError
from parhalf.outputs.fields import Marginal
from parhalf.outputs.output import Output
from parhalf.problem import values
from parhalf.problem.domain import Domain

_MOST = 100


class ByMode(Output):
    """An output with an entry for each of `count` modes."""

    timed = False

    def __init__(self, count: int) -> None:
        self.count = count

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ("mode",)

    def error_dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ("mode",)


class DecayRate(ByMode):
    name, title = "decay_rate", "rate of decay"


class Frequency(ByMode):
    name, title = "frequency", "angular frequency"


class Eigenmode(ByMode):
    """The real and the imaginary part of a `marginal` of each mode."""

    def __init__(self, count: int, marginal: Marginal) -> None:
        self.count, self.marginal = count, marginal
        self.name = marginal.name.replace("density", "eigenmode", 1)
        self.title = marginal.title.replace("density", "eigenmode", 1)

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return "mode", "part", *self.marginal.dimensions(domain)


def read_spectrum(
    key: str, given: Any, parameters: values.Parameters, marginals: Iterable[Marginal] = ()
) -> list[Output]:
    """Return the outputs that a count of eigenvalues asks for."""
    count = values.integer(key, given, parameters, least=0)
    if count > _MOST:
        raise InputError(f"{key}: {count} is past the limit of {_MOST}. Give fewer.")
    if not count:
        return []
    return [DecayRate(count), Frequency(count), *(Eigenmode(count, one) for one in marginals)]
