"""The generator's slowest eigenvalues, and their modes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.errors import InputError
from parhalf.outputs.estimated import Estimated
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


def mode_count(key: str, given: Any, parameters: values.Parameters) -> int:
    count = values.integer(key, given, parameters, least=0)
    if count > _MOST:
        raise InputError(f"{key}: {count} is past the limit of {_MOST}. Give fewer.")
    return count


def read_spectrum(
    key: str, given: Any, parameters: values.Parameters, marginals: Iterable[Marginal] = ()
) -> list[Output]:
    """Return the outputs that a count of eigenvalues asks for."""
    count = mode_count(key, given, parameters)
    if not count:
        return []
    return [DecayRate(count), Frequency(count), *(Eigenmode(count, one) for one in marginals)]


def gaps_between(values: Complex, others: Complex) -> Real:
    """Return each eigenvalue's distance from the others: the nearest, and the one of its own rank.

    A mode that only the others have may be a true one.
    """
    nearest = np.abs(values[:, None] - others).min(axis=1)
    return np.asarray(np.maximum(nearest, np.abs(values.real - others[: len(values)].real)))


def eigenvalue_outputs(values: Complex, errors: Real) -> dict[str, Estimated]:
    """Return the rates and the frequencies of some eigenvalues, of which none lies below zero."""
    turning = np.where(values.imag > 0, errors, 0.0)
    return {
        DecayRate.name: Estimated(0.0 - values.real, errors, np.abs(values.real).max()),
        Frequency.name: Estimated(values.imag, turning, values.imag.max()),
    }


def phase_weight(domain: Domain, offsets: Sequence[Real]) -> Real:
    """Return a weight that rises along every axis. Each mode's integral against it is positive."""
    exponent = np.zeros(())
    for j, (axis, x) in enumerate(zip(domain.axes, offsets, strict=True)):
        x = x / axis.length
        ramp = np.sin(2 * np.pi * x - 2) if axis.periodic else np.tanh(3 * x - 2)
        exponent = exponent + (2 + j / 3) * ramp
    return np.exp(exponent)
