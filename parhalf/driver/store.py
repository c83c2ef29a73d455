"""Where a run's frames go: nowhere, or into a result."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.evaluation.land import land_at
from parhalf.io.case.case import Case
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.io.results.layout import first_attributes, result_bytes
from parhalf.io.results.variables import Variable, variables
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame
from parhalf.methods.steering import Steering
from parhalf.outputs.output import DENSITY, Dataset
from parhalf.parallel.block import Block
from parhalf.parallel.world import together
from parhalf.report.result import Result


class Store:
    """Keeps nothing, for a caller that wants the solution itself. Every method is collective.

    A store wants frames at some `times`, of which it has the first `frames`. The run goes on from
    its `checkpoint`, if it has one. A result that it `resumes` has had its warning.
    """

    title = ""
    times: Sequence[float] = ()
    frames = 0
    resumes = False
    checkpoint: Checkpoint | None = None

    def prepare(self, plan: Plan) -> None:
        """Refuse a plan whose frames it cannot hold. Nothing is written yet."""

    def open(self, plan: Plan, warning: str) -> None:
        """Begin to take frames. The `warning` is one to keep."""

    def write(self, frame: Frame) -> None:
        self.frames += frame.count

    def save(self, steering: Steering) -> None:
        """Make a checkpoint."""

    def close(self, attributes: Mapping[str, Any]) -> None:
        """End the run, with the attributes that tell how it went."""

    def abandon(self) -> None:
        """Mark the run as failed, perhaps on one rank alone."""


class ResultStore(Store, abc.ABC):
    """Puts each frame's values and estimates into the datasets of a case's result."""

    def __init__(self, case: Case, times: Sequence[float]) -> None:
        self.case, self.title, self.times = case, case.title, times
        self._variables: dict[str, Variable] = {}

    def prepare(self, plan: Plan) -> None:
        self._variables = laid_out(self.case, plan, self.times)

    def open(self, plan: Plan, warning: str) -> None:
        if "land" in self._variables and self._variables["land"].blank:
            with together(plan.comm):
                land = land_at(plan.problem, plan.request.points)
            self._put("land", land, None)

    def write(self, frame: Frame) -> None:
        values = {"mass": 0.0} | frame.values  # A run with no start has none.
        for output in self.case.request.outputs:
            if output.name in frame.estimates:
                values |= output.errors(frame.estimates[output.name])
        for name in sorted(
            values, key=lambda name: (name == "mass", name)
        ):  # It marks a whole frame.
            if name not in self._variables:  # Another method, or an earlier release, laid them out.
                continue
            variable, value = self._variables[name], values[name]
            timed, shape = "time" in variable.dimensions, variable.values.shape
            if not isinstance(value, Block):
                shape = (frame.count, *shape[1:]) if timed else shape
                whole = np.size(value) == math.prod(shape)
                value = np.reshape(value, shape) if whole else np.broadcast_to(value, shape)
            self._put(name, value, self.frames if timed else None)
        super().write(frame)

    @abc.abstractmethod
    def _put(self, name: str, value: Any, frame: int | None) -> None:
        """Store a block of one frame, an array of several from that one on, or all of a dataset."""

    def _attributes(self, plan: Plan, warning: str) -> dict[str, Any]:
        found = first_attributes(self.case, plan.method.name, plan.solver.accuracy)
        return found | {"open_ends": warning} if warning else found


class MemoryStore(ResultStore):
    """Every rank holds the whole result."""

    def prepare(self, plan: Plan) -> None:
        super().prepare(plan)
        self._comm, needed = plan.comm, result_bytes(self._variables)
        if needed * plan.comm.size > plan.memory.available / 2:
            raise InputError(
                f"the result would take {needed / 1e9:.3g} GB of each rank's memory. Give a "
                "folder, or fewer times or points."
            )

    def open(self, plan: Plan, warning: str) -> None:
        self._arrays = {name: np.array(one.values) for name, one in self._variables.items()}
        self._root_attributes = self._attributes(plan, warning) | {"ranks": plan.comm.size}
        super().open(plan, warning)

    def close(self, attributes: Mapping[str, Any]) -> None:
        self._root_attributes |= attributes

    def result(self) -> Result:
        held = {n: one._replace(values=self._arrays[n]) for n, one in self._variables.items()}
        return Result._in_memory(held, self._root_attributes)

    def _put(self, name: str, value: Any, frame: int | None) -> None:
        if isinstance(value, Block):
            value = value.gathered(self._comm)[None]
        place = ... if frame is None else slice(frame, frame + len(value))
        self._arrays[name][place] = value


def laid_out(case: Case, plan: Plan, times: Sequence[float]) -> dict[str, Variable]:
    """Return the variables of the result that a plan would write."""
    domain, request, estimated = case.domain, plan.request, plan.solver.estimates
    datasets = [] if request.family == DENSITY else [Dataset("mass", "mass")]
    for output in request.outputs:
        datasets += output.datasets(domain, estimated or output.family != DENSITY)
    datasets += plan.method.datasets(plan)
    if case.problem.has_land and domain.dim == 2:
        datasets.append(Dataset("land", "1 on land, and 0 at sea", domain.names))
    return variables(domain, case.clock, replace(request, times=tuple(times)), datasets)
