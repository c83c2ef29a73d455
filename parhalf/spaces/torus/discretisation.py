"""Which space a case runs on: at its start, after a restart, and as it grows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from parhalf.case.fields import Field, Real
from parhalf.case.model import Case
from parhalf.case.values import log
from parhalf.errors import InputError
from parhalf.results.checkpoint import Checkpoint
from parhalf.spaces.fields.expansion import Expansion, expand
from parhalf.spaces.fields.series import Complex
from parhalf.spaces.fields.velocity import Velocity
from parhalf.spaces.protocol import Goal, Poll, Projectable, Record, Space
from parhalf.spaces.stencil.shares import Shares
from parhalf.spaces.stencil.support import Support
from parhalf.spaces.torus import products
from parhalf.spaces.torus.following import Following, Limits
from parhalf.spaces.torus.growth import Cutoff, Growth
from parhalf.spaces.torus.memory import Budget, require_limit
from parhalf.spaces.torus.mode_box import ModeBox
from parhalf.spaces.torus.mode_set import ModeSet

__all__ = ["Discretisation", "Growth"]


class Discretisation:
    """Every method is collective, and refuses a space that does not fit in memory."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.comm = case, comm
        self.budget = Budget(case, comm)
        self.budget.require(case.cutoff)
        self.velocity = Velocity(case.velocity, case.start, case.end, case.breaks, comm)
        if case.solver.method == "half-density" and (seam := self.velocity.seam()):
            require_limit(case, seam)
            log.warning(seam)

    def expand(self, field: Field) -> Expansion:
        return expand(field, self.comm, self.case.start)

    def least(self, rows: int) -> ModeBox:
        """The space of `domain.modes`, for that many fields."""
        return self._box(self.case.cutoff, rows)

    def start(
        self, roots: Sequence[Projectable], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Complex, Real]:
        """The first space, the roots' projections on it, and their errors."""
        cutoff = self.case.cutoff

        def errors_at(cutoff: Cutoff) -> list[Real]:
            poll()
            return [root.error(cutoff) for root in roots]

        if goal:
            self.budget.require_reachable(roots, self.velocity)
            cutoff = self._growth(goal, len(roots)).initial_cutoff(errors_at, cutoff)
        box = self._box(cutoff, len(roots))
        rows, errors = box.project(roots)
        if goal is None:
            return box, rows, errors
        space = self.refinement(goal, errors, {}).trimmed(box, rows, self.velocity)
        rows, lost = space.adopt(box, rows)
        return space, rows, errors + lost

    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Complex]:
        """The space that a checkpoint holds under that name, and its fields."""
        case, record = self.case, checkpoint.record[name]
        lengths = record["lengths"]
        if len(lengths) != case.dim or not np.allclose(lengths, case.lengths, rtol=1e-13, atol=0):
            raise InputError(
                f"initial.run: that run's box is {lengths}. Give the same domain.length."
            )
        return (ModeSet if "stored" in record else ModeBox).load(checkpoint, name, self.comm)

    def require_room(self, record: Record) -> None:
        """To go on with the state of that record."""
        cutoff = [count // 2 for count in record["modes"]]
        self.budget.require(cutoff, self.velocity, len(record["time_errors"]), record.get("stored"))

    def successor(self, space: Space, rows: int) -> Space:
        """The space on which to take over from another run's."""
        assert isinstance(space, ModeBox | ModeSet)
        if not self.case.solver.grows:
            return self.least(rows)
        support = space.shares.support.within(self.budget.most) | Support.full(self.case.cutoff)
        if support.fill == 1 or isinstance(space, ModeBox):
            return self._box(support.cutoff, rows)
        self.budget.require(support.cutoff, self.velocity, rows, support.size)
        return ModeSet(Shares.even(support, self.comm), self.case.lengths)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> Following:
        """For fields with those errors at the start, or with that record from a checkpoint."""
        case, rows = self.case, len(errors)

        def fits(support: Support) -> bool:
            return self.budget.allows(support.cutoff, self.velocity, rows, stored=support.size)

        limits, start = (
            Limits(case.cutoff, self.budget.most, fits),
            case.start if case.solver.tail else None,
        )
        initial = float(goal.sensitivities @ errors)
        return Following(self._growth(goal, rows, record), limits, start, initial, record)

    def growth_beside(self, space: Space, rows: int, goal: Goal) -> Growth:
        """For the functions, in the memory that so many fields on that space leave."""
        held = self.budget.needed([n // 2 for n in space.modes], self.velocity, rows, space.stored)
        return Growth(goal, lambda cutoff: self.budget.allows(cutoff, self.velocity, 0, held))

    def products(
        self, space: Space, field: Complex, functions: Sequence[Expansion], growth: Growth | None
    ) -> tuple[Space, Complex, Real]:
        """A space for each function times a field, those products, and what they lose."""
        assert isinstance(space, ModeBox)
        return products.multiplied(space, field, functions, self.case.start, growth)

    def _box(self, cutoff: Sequence[int], rows: int) -> ModeBox:
        self.budget.require(cutoff, self.velocity, rows)
        return ModeBox(cutoff, self.case.lengths, self.comm)

    def _growth(self, goal: Goal, rows: int, record: Record | None = None) -> Growth:
        def allows(cutoff: Cutoff) -> bool:
            require_limit(self.case, self.velocity.seam())  # One may turn up in flight.
            return self.budget.allows(cutoff, self.velocity, rows)

        return Growth(goal, allows, record)
