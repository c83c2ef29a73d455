"""The outputs that are wanted of a problem, with their times and their points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from parhalf.arrays import Real
from parhalf.outputs.fields import Function, Marginal, Slice, Values
from parhalf.outputs.from_start import FromStart
from parhalf.outputs.integrals import BY_SET, Absorbed, Average, Mass, Outflux, ResidenceTime
from parhalf.outputs.mixing import OfAScalar, PowerSpectrum
from parhalf.outputs.output import DENSITY, Output
from parhalf.outputs.spectrum import ByMode
from parhalf.outputs.statistics import Derived, Statistic
from parhalf.problem.domain import Kept
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem

T = TypeVar("T", bound=Output)
SAMPLINGS = ("points", "cells")


@dataclass(frozen=True)
class Request:
    """The keys under [output].

    A method settles the `points` if there are none, and the names of the marginals that are means
    over `cells`. It computes the outputs of one `family`.
    """

    times: tuple[float, ...]
    outputs: tuple[Output, ...] = ()
    points: tuple[int, ...] = ()
    every: float | None = None
    checkpoint_every: float = math.inf
    sampling: str | None = None
    cells: frozenset[str] = frozenset()
    family: str = DENSITY

    @functools.cached_property
    def computed(self) -> tuple[Output, ...]:
        """The outputs that a method must compute: for one that is derived, its inputs."""
        found: dict[str, Output] = {}
        for output in (one for one in self.outputs if one.family == self.family):
            inputs = output.inputs if isinstance(output, Derived) else [output]
            found |= {one.name: one for one in inputs}
        return tuple(found.values())

    def of(self, kind: type[T]) -> list[T]:
        """Return the computed outputs of one kind."""
        return [output for output in self.computed if isinstance(output, kind)]

    def keeping(self, test: Callable[[Output], bool]) -> Request:
        """Return the request for the computed outputs that pass a test."""
        return replace(self, outputs=tuple(filter(test, self.computed)))

    @functools.cached_property
    def marginals(self) -> dict[str, Kept]:
        """Each marginal's axes, by its name."""
        return {one.name: one.kept for one in self.of(Marginal)}

    @functools.cached_property
    def averages(self) -> dict[str, Field]:
        """Each average's weight, by its name."""
        return {one.name: one.weight for one in self.of(Average)}

    @property
    def weights(self) -> dict[str, Field]:
        """The weights of the user's own averages in any family, by their titles."""
        outputs = (one.output if isinstance(one, FromStart) else one for one in self.outputs)
        return {o.title: o.weight for o in outputs if isinstance(o, Average) and not o.set}

    @property
    def feels_ripples(self) -> bool:
        """Whether an output is of the density's variation, however slight that is."""
        return bool(self.of(OfAScalar) or self.of(PowerSpectrum))

    @functools.cached_property
    def samples(self) -> dict[str, Real]:
        """The offsets (axis, point) of each output that is the density at some points."""
        slices = {one.name: one.plane.points(self.points) for one in self.of(Slice)}
        return {one.name: one.points for one in self.of(Values)} | slices

    @functools.cached_property
    def statistics(self) -> tuple[str, ...]:
        """The names of the moments, the entropy and the mix-norm."""
        return tuple(one.name for one in self.of(Statistic) if not isinstance(one, OfAScalar))

    @property
    def eigenvalues(self) -> int:
        return max((one.count for one in self.of(ByMode)), default=0)


def implied_outputs(problem: Problem) -> tuple[Output, ...]:
    """Return the outputs that a problem has without being asked."""
    found: list[Output] = [*map(Function, problem.functions)]
    found += [Absorbed(), Outflux()] if problem.domain.absorbs else []
    found += [ResidenceTime()] if problem.absorbs or problem.loses_mass else []
    found += [kind(one) for one in problem.cut_out for kind in BY_SET]
    found += [Average.of_set(one) for one in problem.sets if one not in problem.cut_out]
    return *found, Mass()
