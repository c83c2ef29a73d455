"""Integrals of the density: its mass, its averages, and what has left by the ends."""

from __future__ import annotations

from parhalf.outputs.output import Output, dataset_name
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.problem.sets import CutOut, Set


class Mass(Output):
    name = title = "mass"


class Average(Output):
    """The integral of a `weight` times the density. It may be the mass in a `set`."""

    def __init__(self, name: str, title: str, weight: Field, set: Set | None = None) -> None:
        self.name, self.title, self.weight, self.set = name, title, weight, set

    @staticmethod
    def of_set(set: Set) -> Average:
        return Average(dataset_name("mass", set.name), f"mass in {set.name}", set.where, set)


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


class AbsorbedBy(Output):
    """The mass that has entered a `set` that is cut out."""

    def __init__(self, set: CutOut) -> None:
        self.set, self.name = set, dataset_name("absorbed", set.name)
        self.title = f"mass absorbed by {set.name}"


class OutfluxInto(Output):
    """The rate at which mass enters a `set` that is cut out."""

    def __init__(self, set: CutOut) -> None:
        self.set, self.name = set, dataset_name("outflux", set.name)
        self.title = f"outflux into {set.name}"


class ResidenceTime(Output):
    """The integral of the mass over time, over the mass at the start."""

    name, title = "residence_time", "residence time"


PASSAGE = Absorbed, Outflux, ResidenceTime  # A problem has these if an end absorbs.
BY_SET = AbsorbedBy, OutfluxInto
