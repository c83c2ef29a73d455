"""What `output.statistics` may name. A subclass of `Derived` with a `name` is a new one."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.integrals import Average, Mass
from parhalf.outputs.output import Output
from parhalf.problem import values
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Reader
from parhalf.problem.region import Region
from parhalf.problem.sphere import Spherical, centre_of, in_degrees

STATISTICS: dict[str, type[Statistic]] = {}


class Statistic(Output):
    """An output that its name alone defines. Making one refuses a domain that has none."""

    def __init_subclass__(cls) -> None:
        if name := getattr(cls, "name", ""):
            STATISTICS[name] = cls

    def __init__(self, read: Reader) -> None:
        self.title = getattr(self, "title", self.name.replace("_", " "))


class Derived(Statistic, abc.ABC):
    """A function of some `inputs`, which every method therefore gives.

    By default they are the mass, and then the average of each formula in `weights`.
    """

    weights: ClassVar[tuple[str, ...]] = ()

    def __init__(self, read: Reader) -> None:
        super().__init__(read)
        self.inputs: list[Output] = [Mass()]
        for n, formula in enumerate(self.weights):
            name = f"{self.name}'s weight {n}"
            self.inputs.append(Average(name, name, read.scalar(name, formula)))

    @abc.abstractmethod
    def value(self, *inputs: Real) -> Real:
        """Return the output, from the values of its inputs."""

    def scale(self, *inputs: Real) -> Real:
        """Return what the accuracy counts its error against."""
        return np.asarray(np.abs(self.value(*inputs)).max())

    def estimated(self, *inputs: Estimated) -> Estimated:
        """Return the output with an error that adds up what each input's error could do to it."""
        given = [one.value for one in inputs]
        value = np.asarray(self.value(*given))
        error = np.zeros(value.shape)
        for n, one in enumerate(inputs):
            before, after = given[:n], given[n + 1 :]
            moved = [self.value(*before, given[n] + way, *after) for way in (one.error, -one.error)]
            error += np.abs(np.array(moved) - value).max(axis=0)
        return Estimated(value, error, self.scale(*given))


class Centre(Derived):
    """On the sphere, the longitude and the latitude of the mean."""

    name, title = "centre", "centre, in degrees"
    attributes: ClassVar[Mapping[str, str]] = {"units": "degree"}

    def __init__(self, read: Reader) -> None:
        if not isinstance(read.domain, Spherical):
            raise InputError('only the sphere has a centre. In a box, ask for "mean".')
        self._domain, self.inputs = read.domain, [Mean(read)]

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return (domain.by_axis,)

    def value(self, *inputs: Real) -> Real:
        return centre_of(self._domain, *inputs)

    def estimated(self, *inputs: Estimated) -> Estimated:
        (mean,) = inputs
        error, scale = (in_degrees(mean.value, change) for change in (mean.error, mean.scale))
        return Estimated(self.value(mean.value), error, scale)


class Mean(Statistic):
    name = "mean"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ("axis",)


class Covariance(Statistic):
    name = "covariance"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return "axis", "axis2"


class Entropy(Statistic):
    name = "entropy"


class MixNorm(Statistic):
    name = "mix_norm"

    def __init__(self, read: Reader) -> None:
        super().__init__(read)
        if isinstance(read.domain, Region):
            raise InputError("a region has no mix_norm. Drop it.")


def read_statistics(key: str, given: Any, read: Reader) -> list[Statistic]:
    """Return the statistics that some names stand for, with any that are inputs of those."""
    names = {values.choice(key, name, [*STATISTICS]) for name in values.as_list(given)}
    try:
        chosen = {name: STATISTICS[name](read) for name in names}
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    for derived in [one for one in chosen.values() if isinstance(one, Derived)]:
        chosen |= {one.name: one for one in derived.inputs if isinstance(one, Statistic)}
    return [chosen[name] for name in STATISTICS if name in chosen]
