"""Choosing the modes in flight, so that the error bound ends below a tolerance."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.case.fields import Real
from parhalf.methods.roots import Root
from parhalf.space.series import Complex
from parhalf.space.space import Space
from parhalf.stepping.propagator import Step
from parhalf.stepping.state import State

Cutoff = tuple[int, ...]
_FACTORS = 1.1, 1.5  # The least and the most that an axis grows by at once.
_MARGIN = 50.0  # Aim this far below what is allowed, since a spectrum flattens as the flow goes on.
_INITIAL_SHARE, _STEP_SHARE = 0.05, 0.8
TIME_SHARE = 0.05  # Of the tolerance, the most that time stepping may take.


@dataclass(frozen=True)
class Growth:
    """`sensitivities` turn each row's L2 error into error bound; `allows` limits the cutoff."""

    tolerance: float
    sensitivities: Real
    allows: Callable[[Cutoff], bool]

    def initial_cutoff(self, roots: Sequence[Root], cutoff: Cutoff) -> Cutoff:
        """The first cutoff from the given one up that holds the roots well enough. Collective."""
        allowed, before = max(_INITIAL_SHARE * self.tolerance, 1e-15), math.inf
        while True:
            errors = self.sensitivities @ [root.error(cutoff) for root in roots]
            # A rough root gains little from each growth, so it may take half of the tolerance.
            if 0.7 * before < errors[0] <= self.tolerance / 2:
                return cutoff
            before = errors[0]
            wider = self._widen(cutoff, errors, allowed, lambda: np.array(math.inf))
            if wider == cutoff:
                return cutoff
            cutoff = wider

    def judge(self, state: State, step: Step, end: float, longest: float) -> tuple[bool, Cutoff]:
        """Whether to take a step on the way to the run's `end`, and the cutoff to go on with.

        The next step will last `longest` at most. Collective.
        """
        cutoff, size = state.space.cutoff, abs(step.end - state.time)
        spent = float(self.sensitivities @ (state.space_errors + state.time_errors))
        leak = self.sensitivities @ [errors.leak for errors in step.errors]
        decay = functools.partial(_decay, state.space, step.rows)
        wider = self._widen(cutoff, leak, self._share(spent, size / abs(end - state.time)), decay)
        if wider != cutoff or step.end == end:
            return wider == cutoff, wider
        # Growing now is cheaper than redoing the next step, so extrapolate the leak.
        coming = min(size, longest, abs(end - step.end))
        rate = self.sensitivities @ [errors.rate for errors in step.errors]
        # A rate like exp(g t) ends at r times its mean, where g size is about r - 1/r.
        r = max(size * rate[0] / leak[0], 1.0) if leak[0] else 1.0
        exponent = min(max((r - 1 / r) * coming / size, 1e-3), 7.0)
        forecast = rate * coming * math.expm1(exponent) / exponent
        allowed = self._share(spent + leak[0], coming / abs(end - step.end))
        return True, self._widen(cutoff, forecast, allowed, decay)

    def _share(self, spent: float, fraction: float) -> float:
        """The error allowed in that fraction of the remaining time."""
        # Once the tolerance is lost, keep what is added of its order. Never chase round-off.
        left = self.tolerance - spent if spent < self.tolerance else self.tolerance
        return max(_STEP_SHARE * left * fraction, 1e-15)

    def _widen(
        self, cutoff: Cutoff, errors: Real, allowed: float, decay: Callable[[], Real]
    ) -> Cutoff:
        """Grow the axes to blame for `errors`, given in all and then by axis, if it is too much."""
        if errors[0] <= allowed:
            return cutoff
        wider, floor = cutoff, allowed / (len(cutoff) + 1)
        excess = np.maximum(_MARGIN * errors[1:] / allowed, 1.0)
        # Rounded, here and below, so that no choice hangs on round-off.
        factors = np.round(1 + np.log(excess) / decay(), 2)
        for axis in np.argsort(-np.round(errors[1:] / errors[0], 6), kind="stable"):
            if errors[1 + axis] <= floor:
                break
            goal = round(np.clip(factors[axis], *_FACTORS) * cutoff[axis])
            for k in range(max(goal, cutoff[axis] + 1), cutoff[axis], -1):
                if self.allows(trial := (*wider[:axis], k, *wider[axis + 1 :])):
                    wider = trial
                    break
            else:
                floor = max(floor, errors[1 + axis] / 10)  # It would swamp the others' gain.
        return wider


def _decay(space: Space, rows: Complex) -> Real:
    """By axis, the e-folds that the spectrum would fall if the cutoff doubled. Collective."""
    spectra = space.series(rows[0]).along_axes((rows.real**2 + rows.imag**2).sum(axis=0))
    folds = []
    for k, energy in zip(space.cutoff, spectra, strict=True):
        inner, outer = (energy[start:].sum() + 1e-300 for start in (k // 2, 7 * k // 8))
        folds.append(math.log(inner / outer) / 2 / (3 / 8))
    return np.maximum(folds, 1.0)
