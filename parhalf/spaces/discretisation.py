"""Which space a case runs on: at its start, after a restart, and as it grows."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from parhalf.adapt.growth import Cutoff, Growth, resized
from parhalf.adapt.memory import require_limit
from parhalf.arrays import Coefficients, Real
from parhalf.io.case.case import Case
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.problem.fields import Field
from parhalf.spaces import kinds
from parhalf.spaces.protocol import Goal, Grid, Poll, Record, Refinement, Space


class Discretisation(abc.ABC):
    """Every method is collective, and refuses a space that does not fit in memory."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.comm = case, comm
        self.budget = kinds.budget(case, comm)
        self.budget.require(case.cutoff)
        self.velocity: Any = kinds.velocity(case.velocity, case.start, case.end, case.breaks, comm)
        if case.solver.method == "half-density" and (seam := self.velocity.roughness_warning()):
            require_limit(case, seam)
            log.warning(seam)

    def expand(self, field: Field) -> kinds.Studied:
        return kinds.study(field, self.comm, self.case.start)

    def least(self, rows: int) -> Grid:
        """The space of `domain.modes`, for that many fields."""
        return self._grid(self.case.cutoff, rows)

    def start(
        self, roots: Sequence[Any], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Coefficients, Real]:
        """The first space, the roots' projections on it, and their errors."""
        cutoff = self.case.cutoff

        def errors_at(cutoff: Cutoff) -> list[Real]:
            poll()
            return self._errors(roots, cutoff)

        if goal:
            self.budget.require_reachable(roots, self.velocity)
            cutoff = self._growth(goal, len(roots)).initial_cutoff(errors_at, cutoff)
        grid = self._grid(cutoff, len(roots))
        return grid, *grid.project(roots)

    def require_room(self, record: Record) -> None:
        """To go on with the state of that record."""
        cutoff = [count // 2 for count in record["modes"]]
        self.budget.require(cutoff, self.velocity, len(record["time_errors"]), record.get("stored"))

    def successor(self, space: Space, rows: int) -> Space:
        """The space on which to take over from another run's."""
        if not self.case.solver.grows:
            return self.least(rows)
        kept = map(min, (count // 2 for count in space.modes), self.budget.most)
        return self._grid(tuple(map(max, kept, self.case.cutoff)), rows)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> Refinement:
        """For fields with those errors at the start, or with that record from a checkpoint."""
        return self._growth(goal, len(errors), record)

    def growth_beside(self, space: Space, rows: int, goal: Goal) -> Growth:
        """For the functions, in the memory that so many fields on that space leave."""
        held = self.budget.needed([n // 2 for n in space.modes], self.velocity, rows, space.stored)
        return Growth(goal, lambda cutoff: self.budget.allows(cutoff, self.velocity, 0, held))

    @abc.abstractmethod
    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Coefficients]:
        """The space that a checkpoint holds under that name, and its fields."""

    @abc.abstractmethod
    def sampled(self, space: Any, field: Field) -> tuple[Coefficients, float]:
        """A field at the start on a grid, and how far off its mean may be if it is rough."""

    @abc.abstractmethod
    def products(
        self, space: Any, field: Coefficients, functions: Sequence[Any], growth: Growth | None
    ) -> tuple[Space, Coefficients, Real]:
        """A grid for each function times a field, those products, and what they lose."""

    @abc.abstractmethod
    def _errors(self, roots: Sequence[Any], cutoff: Cutoff) -> list[Real]:
        """Of each root's projection: in all, then by axis."""

    def _grid(self, cutoff: Sequence[int], rows: int) -> Grid:
        self.budget.require(cutoff, self.velocity, rows)
        return kinds.grid(self.case.domain, resized(self.case.modes, cutoff), self.comm)

    def _growth(self, goal: Goal, rows: int, record: Record | None = None) -> Growth:
        def allows(cutoff: Cutoff) -> bool:
            require_limit(
                self.case, self.velocity.roughness_warning()
            )  # One may turn up in flight.
            return self.budget.allows(cutoff, self.velocity, rows)

        return Growth(goal, allows, record, self._quick)

    def _quick(self, cutoff: Cutoff, axis: int) -> int:
        """That axis's cutoff, or a little more if products are quicker there."""
        return cutoff[axis]
