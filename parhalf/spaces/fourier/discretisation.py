"""A case on a periodic box: on a box of modes, or on a set that follows the spectrum."""

from __future__ import annotations

from collections.abc import Sequence

from parhalf.adapt.growth import Cutoff, Growth
from parhalf.adapt.mode_sets import AdaptiveModeSet, Limits
from parhalf.arrays import Complex, Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.problem.fields import Field
from parhalf.spaces.bases import quick_count
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.fourier import products
from parhalf.spaces.fourier.expansion import Expansion, expand
from parhalf.spaces.fourier.initial import FourierInitialField
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import Support
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.protocol import Goal, Poll, Record, Refinement, Space


class FourierDiscretisation(Discretisation):
    velocity: FourierVelocity

    def start(
        self, roots: Sequence[FourierInitialField], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Complex, Real]:
        box, rows, errors = super().start(roots, goal, poll)
        if goal is None or self.case.diffusivity:
            return box, rows, errors
        assert isinstance(box, ModeBox)
        space = self._following(goal, errors, {}).trimmed(box, rows, self.velocity)
        rows, lost = space.adopt(box, rows)
        return space, rows, errors + lost

    def successor(self, space: Space, rows: int) -> Space:
        if not (self.case.solver.grows and isinstance(space, ModeSet)):
            return super().successor(space, rows)
        support = space.shares.support.within(self.budget.most) | Support.full(self.case.cutoff)
        if support.fill == 1:
            return self._grid(support.cutoff, rows)
        self.budget.require(support.cutoff, self.velocity, rows, support.size)
        return ModeSet(Shares.even(support, self.comm), self.case.lengths)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> Refinement:
        choose = super().refinement if self.case.diffusivity else self._following
        return choose(goal, errors, record)

    def _following(self, goal: Goal, errors: Real, record: Record) -> AdaptiveModeSet:
        case, rows = self.case, len(errors)

        def fits(support: Support) -> bool:
            return self.budget.allows(support.cutoff, self.velocity, rows, stored=support.size)

        limits = Limits(case.cutoff, self.budget.most, fits)
        start = case.start if case.solver.tail else None
        initial = float(goal.sensitivities @ errors)
        return AdaptiveModeSet(self._growth(goal, rows, record), limits, start, initial, record)

    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Complex]:
        kind = ModeSet if "stored" in checkpoint.record[name] else ModeBox
        return kind.load(checkpoint, name, self.comm)

    def sampled(self, space: ModeBox, field: Field) -> tuple[Complex, float]:
        expansion = expand(field, self.comm, time := self.case.start)
        expansion.confirm(time, space.cutoff)
        doubt = expansion.sampling_error(time, space.cutoff)
        return space.take(expansion.series(time, space.cutoff)), doubt.mean() if doubt else 0.0

    def products(
        self, space: ModeBox, field: Complex, functions: Sequence[Expansion], growth: Growth | None
    ) -> tuple[Space, Complex, Real]:
        return products.multiplied(space, field, functions, self.case.start, growth)

    def _quick(self, cutoff: Cutoff, axis: int) -> int:
        quick = quick_count(self.case.domain.axes[axis], 2 * cutoff[axis] + 1) // 2
        return quick if self.velocity.collocates(cutoff) else cutoff[axis]

    def _errors(self, roots: Sequence[FourierInitialField], cutoff: Cutoff) -> list[Real]:
        return [root.error(cutoff) for root in roots]
