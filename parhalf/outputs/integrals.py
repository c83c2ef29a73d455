"""Integrals of the density: its mass, its averages, and what has left by the ends."""

from __future__ import annotations

from parhalf.outputs.output import Output
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field


class Mass(Output):
    name = title = "mass"


class Average(Output):
    """The integral of a `weight` times the density."""

    def __init__(self, name: str, title: str, weight: Field) -> None:
        self.name, self.title, self.weight = name, title, weight


class Absorbed(Output):
    """The mass that has left by each end."""

    name, title = "absorbed", "absorbed mass"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return domain.by_axis, "end"


class Outflux(Output):
    """The rate at which mass leaves by each end."""

    name = title = "outflux"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return domain.by_axis, "end"


class ResidenceTime(Output):
    """The integral of the mass over time, over the mass at the start."""

    name, title = "residence_time", "residence time"


PASSAGE = Absorbed, Outflux, ResidenceTime  # A problem has these if an end absorbs.
