"""A case file, checked and in final form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from parhalf.io.case.field_reader import file_sources
from parhalf.io.data.clock import Clock
from parhalf.io.data.files import FileSource
from parhalf.outputs.request import Request
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Solver


@dataclass(frozen=True)
class Case:
    """A problem with its settings, and the `text` that a result records of it."""

    name: str
    text: str
    title: str
    parameters: Mapping[str, float]
    clock: Clock | None
    problem: Problem
    solver: Solver
    request: Request

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    def fields(self, end: float) -> list[tuple[Field, float]]:
        """Return every field, with the last time at which a run up to `end` reads it."""
        problem = self.problem
        at_start = (*problem.initial.fields, *problem.functions.values())
        return [
            *((field, end) for field in problem.coefficients),
            *((field, problem.start) for field in at_start),
            *((field, end) for field in self.request.weights.values()),
            *((one.where, end) for one in problem.sets),
        ]

    def files(self, end: float | None = None) -> list[tuple[FileSource, range]]:
        """Return the stored fields, each with the snapshots that a run up to `end` reads."""
        return [
            (source, source.grid.in_use(self.problem.start, last))
            for field, last in self.fields(self.problem.end if end is None else end)
            for source in file_sources([field])
        ]
