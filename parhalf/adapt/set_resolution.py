"""Which space a run has, if it may keep an adaptive set of Fourier modes."""

from __future__ import annotations

from collections.abc import Sequence

from parhalf.adapt.goal import Goal
from parhalf.adapt.mode_sets import AdaptiveModeSet, Limits
from parhalf.adapt.resolution import Resolution
from parhalf.arrays import Coefficients, Real
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import Support
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.initial import InitialField
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Record, Space, expect


class SetResolution(Resolution):
    """Chooses a box or a set of modes, for half-densities on a periodic domain."""

    def start(
        self, initials: Sequence[InitialField], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Coefficients, Real]:
        box, rows, errors = super().start(initials, goal, poll)
        if goal is None:
            return box, rows, errors
        velocity = expect(FourierVelocity, self.velocity)
        space = self.refinement(goal, errors, {}).trimmed(expect(ModeBox, box), rows, velocity)
        rows, lost = space.adopt(box, rows)
        return space, rows, errors + lost

    def successor(self, space: Space, rows: int) -> Space:
        if not (self.solver.grows and isinstance(space, ModeSet)):
            return super().successor(space, rows)
        support = space.shares.support.within(self.memory.most) | Support.full(self.solver.cutoff)
        if support.fill == 1:
            return self._grid(support.cutoff, rows)
        self.memory.require(support.cutoff, rows, support.size)
        return ModeSet(Shares.even(support, space.comm), space.lengths)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> AdaptiveModeSet:
        def fits(support: Support) -> bool:
            return self.memory.allows(support.cutoff, len(errors), stored=support.size)

        limits = Limits(self.solver.cutoff, self.memory.most, fits)
        growth = self._growth(goal, len(errors), record)
        initial = float(goal.sensitivities @ errors)
        return AdaptiveModeSet(growth, limits, bool(self.solver.tail), initial, record)
