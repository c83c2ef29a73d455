"""The outputs of the backward equation, which need no start of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parhalf.errors import InputError, suggest
from parhalf.outputs.integrals import Absorbed, AbsorbedBy, Average, Mass, ResidenceTime
from parhalf.outputs.output import Output
from parhalf.outputs.plane import OnPlane, Plane
from parhalf.problem import values
from parhalf.problem.domain import Domain
from parhalf.problem.problem import Problem
from parhalf.problem.sets import CutOut, Set

BACKWARD = "backward"
_LINEAR = Mass, ResidenceTime, Absorbed, AbsorbedBy, Average


class FromStart(OnPlane):
    """What a run from each point would give for an `output`, with no source or inflow."""

    key, family = "output.from_start", BACKWARD

    def __init__(self, output: Output, plane: Plane) -> None:
        self.output, self.plane = output, plane
        self.name, self.title = f"{output.name}_from_start", f"{output.title}, by the start"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return *self.output.dimensions(domain), *super().dimensions(domain)


class Committor(OnPlane):
    """The chance of reaching the second of two `sets` before the first."""

    name, family, timed = "committor", BACKWARD, False

    def __init__(self, sets: tuple[Set, Set], plane: Plane) -> None:
        self.sets, self.plane = sets, plane
        self.title = f"chance of reaching {sets[1].name} before {sets[0].name}"


class TransitionRate(Output):
    """The transitions from the committor's first set to its second, in a unit of time."""

    name, title, family, timed = "transition_rate", "rate of transitions", BACKWARD, False


def read_from_start(key: str, given: Any, known: Sequence[Output], plane: Plane) -> list[Output]:
    """Return the functions of the start that some names ask for, among the `known` outputs."""
    linear = {one.name: one for one in known if isinstance(one, _LINEAR)}
    names = [str(name).strip().removesuffix("_from_start") for name in values.as_list(given)]
    for name in (name for name in names if name not in linear):
        raise InputError(
            f"{key}: this case has no output {name!r:.60} that is linear in the start. "
            + suggest(name, linear)
        )
    return [FromStart(linear[name], plane) for name in dict.fromkeys(names)]


def read_transition(key: str, given: Any, problem: Problem, plane: Plane) -> list[Output]:
    """Return the outputs of the transitions between two sets that are named."""
    names, sets = [*map(str, values.as_list(given))], {one.name: one for one in problem.sets}
    if not names:
        return []
    if len(np.unique(names)) != 2 or len(names) != 2:
        raise InputError(f'{key}: it needs the names of two different sets, as in ["A", "B"].')
    for name in names:
        if name not in sets:
            remedy = suggest(name, sets) if sets else f'Add sets.{name}.where = "...".'
            raise InputError(f"{key}: there is no set {name!r:.60}. {remedy}")
        if isinstance(sets[name], CutOut):
            raise InputError(f"{key}: the set {name} is cut out. Drop its boundary.")
    return [Committor((sets[names[0]], sets[names[1]]), plane), TransitionRate()]
