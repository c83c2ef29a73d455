"""A case file, checked and in final form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from parhalf.io.case.field_reader import file_sources
from parhalf.io.data.clock import Clock
from parhalf.io.data.files import FileSource
from parhalf.problem.domain import Domain
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Output, Solver, scheme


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
    output: Output

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    @property
    def scheme(self) -> str:
        return scheme(self.problem, self.solver)

    def files(self, end: float | None = None) -> list[tuple[FileSource, range]]:
        """Return the stored fields, each with the snapshots that a run up to `end` reads."""
        problem, averages = self.problem, self.output.averages.values()
        start, end = problem.start, problem.end if end is None else end
        spans = [(field, end) for field in problem.coefficients]
        spans += [(f, start) for f in (*problem.initial.fields, *problem.functions.values())]
        spans += [(field, end) for field in averages]
        return [
            (source, source.grid.in_use(start, last))
            for field, last in spans
            for source in file_sources([field])
        ]
