"""The outputs that are wanted of a problem, with their times and their points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from parhalf.outputs.fields import Function, Marginal
from parhalf.outputs.integrals import PASSAGE, Average, Mass
from parhalf.outputs.output import Output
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
    over `cells`.
    """

    times: tuple[float, ...]
    outputs: tuple[Output, ...] = ()
    points: tuple[int, ...] = ()
    every: float | None = None
    checkpoint_every: float = math.inf
    sampling: str | None = None
    cells: frozenset[str] = frozenset()

    @functools.cached_property
    def computed(self) -> tuple[Output, ...]:
        """The outputs that a method must compute: for one that is derived, its inputs."""
        found: dict[str, Output] = {}
        for output in self.outputs:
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

    @functools.cached_property
    def statistics(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.of(Statistic))

    @property
    def eigenvalues(self) -> int:
        return max((one.count for one in self.of(ByMode)), default=0)


def implied_outputs(problem: Problem) -> tuple[Output, ...]:
    """Return the outputs that a problem has without being asked."""
    passage = [kind() for kind in PASSAGE] if problem.domain.absorbs else []
    return *map(Function, problem.functions), *passage, Mass()
