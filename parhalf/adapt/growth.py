"""A box of modes or nodes that grows in flight, so that the error bound ends below a tolerance."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.adapt.goal import Goal, Trial
from parhalf.arrays import Coefficients, Real
from parhalf.problem.schedule import even_step, just_after
from parhalf.spaces.generator import Generator
from parhalf.spaces.space import Cutoff, Grid, Record, Space

_FACTORS = 1.1, 1.5  # The least and the most that an axis grows by at once.
_MARGIN = 50.0  # Aim this far below what is allowed, since a spectrum flattens as the flow goes on.
_INITIAL_SHARE = 0.05  # Of a tolerance.
_INCURABLE = 2.0  # Growth stops once the residual is within this factor of what it cannot cure.
_SPAN = 100.0  # Short enough to follow the modes that are needed, and to redo cheaply.


class Growth:
    """A `Refinement` for a box. `allows` limits the cutoff, and `quick` rounds one axis's up."""

    def __init__(
        self,
        goal: Goal,
        allows: Callable[[Cutoff], bool],
        record: Record | None = None,
        quick: Callable[[Cutoff, int], int] = operator.getitem,
    ) -> None:
        self.goal, self.allows, self._quick = goal, allows, quick
        self._wanted: Cutoff = tuple((record or {}).get("wanted", ()))
        self._until: float | None = (record or {}).get("until")

    def record(self) -> Record:
        return {"wanted": self._wanted, "until": self._until}

    def initial_cutoff(
        self, errors_at: Callable[[Cutoff], Sequence[Real]], cutoff: Cutoff
    ) -> Cutoff:
        """The first cutoff from the given one up at which the projections' errors are small."""
        tolerance, before = self.goal.tolerance, math.inf
        allowed = max(_INITIAL_SHARE * tolerance, 1e-15)
        while True:
            errors = self.goal.sensitivities @ errors_at(cutoff)
            # A rough root gains little from each growth, so it may take half of the tolerance.
            if 0.7 * before < errors[0] <= tolerance / 2:
                return cutoff
            before = errors[0]
            wider = self._widen(cutoff, errors, allowed, lambda: np.array(math.inf))
            if wider == cutoff:
                return cutoff
            cutoff = wider

    def plan(
        self, generator: Generator, fields: Coefficients, time: float, end: float, spent: Real
    ) -> tuple[Grid, float]:
        space = generator.space
        assert isinstance(space, Grid)
        cutoff = tuple(np.maximum(self._wanted or 0, space.cutoff).tolist())
        if cutoff != space.cutoff or not is_ahead(self._until, time, end):
            speed = generator.at([just_after(time, end)]).speed
            speed *= max(
                (new + 1) / (old + 1) for new, old in zip(cutoff, space.cutoff, strict=True)
            )
            self._until = even_step(time, end, _SPAN / speed if speed else math.inf)
        assert self._until is not None
        return space if cutoff == space.cutoff else space.with_cutoff(cutoff), self._until

    def judge(self, space: Space, trial: Trial) -> bool:
        assert isinstance(space, Grid)
        goal, cutoff = self.goal, space.cutoff
        spent = float(goal.sensitivities @ trial.spent)
        residual = goal.sensitivities @ trial.residual
        decay = functools.partial(spectral_decay, space, trial.fields)
        self._wanted = self._widen(
            cutoff, residual, goal.share(spent, trial.start, trial.end), decay
        )
        if self._wanted != cutoff:
            return False
        if trial.end == self._until != goal.end:
            # Growing now is cheaper than redoing the next step, so extrapolate the residual.
            size, rate = trial.end - trial.start, goal.sensitivities @ trial.rate
            coming = min(size, goal.end - trial.end, key=abs)
            # A rate like exp(g t) ends at r times its mean, where g size is about r - 1/r.
            r = max(abs(size) * rate[0] / residual[0], 1.0) if residual[0] else 1.0
            exponent = min(max((r - 1 / r) * coming / size, 1e-3), 7.0)
            forecast = rate * abs(coming) * math.expm1(exponent) / exponent
            allowed = goal.share(spent + residual[0], trial.end, trial.end + coming)
            self._wanted = self._widen(cutoff, forecast, allowed, decay)
        return True

    def _widen(
        self, cutoff: Cutoff, errors: Real, allowed: float, decay: Callable[[], Real]
    ) -> Cutoff:
        """Grow the axes to blame for `errors`, given in all and then by axis, if it is too much."""
        # What no axis answers for comes from an open end, and no growth would cure it.
        allowed = max(allowed, _INCURABLE * (errors[0] - errors[1:].sum()))
        if errors[0] <= allowed:
            return cutoff
        wider, floor = cutoff, allowed / (len(cutoff) + 1)
        excess = np.maximum(_MARGIN * errors[1:] / allowed, 1.0)
        # Rounded, here and below, so that no choice hangs on round-off.
        factors = np.round(1 + np.log(excess) / decay(), 2)
        for axis in np.argsort(-np.round(errors[1:] / errors[0], 6), kind="stable"):
            if errors[1 + axis] <= floor:
                break
            goal = max(round(np.clip(factors[axis], *_FACTORS) * cutoff[axis]), cutoff[axis] + 1)
            goal = self._quick((*wider[:axis], goal, *wider[axis + 1 :]), axis)
            for k in range(goal, cutoff[axis], -1):
                if self.allows(trial := (*wider[:axis], k, *wider[axis + 1 :])):
                    wider = trial
                    break
            else:
                floor = max(floor, errors[1 + axis] / 10)  # It would swamp the others' gain.
        return wider


def spectral_decay(space: Grid, rows: Coefficients) -> Real:
    """By axis, the e-folds that the spectrum would fall if the cutoff doubled. Collective."""
    folds = []
    for k, energy in zip(space.cutoff, space.spectra(rows), strict=True):
        inner, outer = (energy[start:].sum() + 1e-300 for start in (k // 2, 7 * k // 8))
        folds.append(math.log(inner / outer) / 2 / (3 / 8))
    return np.maximum(folds, 1.0)


def is_ahead(until: float | None, time: float, end: float) -> bool:
    """Whether an interval that was planned has yet to end."""
    return until is not None and until != time and min(time, end) <= until <= max(time, end)
