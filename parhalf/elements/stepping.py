"""The loop of time steps, for a system that is unsteady or too large to factorise."""

from __future__ import annotations

import abc
import contextlib
import math

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.krylov import scales_of
from parhalf.elements.notes import Observe, Stride
from parhalf.elements.slabs import Whole
from parhalf.elements.system import System
from parhalf.problem.schedule import just_after

_LOOKS = 16  # The fewest times in a span at which the density is observed.
_LAST_STEP = 3e-4  # Of a span.
_HIDDEN = 1e8  # The scale of a value within a set, which no error control is to see.


class Stepper(abc.ABC):
    """From `start` to `end`, between which no coefficient jumps. A rank holds a `part` of y."""

    _steps_a_look: int

    def __init__(self, system: System, part: Whole, start: float, end: float) -> None:
        self._system, self._part, self._start, self._span = system, part, start, end - start
        self._earliest, self._latest = just_after(start, end), just_after(end, start)
        # By degree, or both would take the same steps where they are longest, with the same error.
        self._longest = self._span / system.grid.degree

    def advance(self, stride: Stride, tolerance: float, depth: float, observe: Observe) -> Stride:
        """Return the stride to the end. Its error is the sum of the steps' tolerances.

        They count against the density at each node, plus a `depth` times its peak. Collective.
        """
        system, part, span = self._system, self._part, self._span
        y, time, step = part.of(stride.y), stride.elapsed, stride.step
        times = [self._start + share * span for share in (0.02, 0.37, 0.98)]
        scales = scales_of(system, stride.y, span, times)
        scales[: system.grid.size] *= np.where(system.visible > 0, 1.0, _HIDDEN)
        self._scales = scales = part.of(scales)
        if not (time and step):  # Otherwise it goes on from a stop.
            step = min(span / 100, 0.1 / (system.stiffness or 1 / span))
        seen, peak, steps, end = time, 1.0, 0, span * (1 - 1e-14)
        with contextlib.ExitStack() as stack:
            self._begin(y, time, stack)
            while time < end:
                if self._damps_stiff_modes and system.problem.has_supplying_ends:
                    # An end that changes leaves an error in the stiffest modes, and so in the flux.
                    step = min(step, max((span - time) / 2, _LAST_STEP * span))
                level = depth ** self._lateness(time)
                y, time, step = self._step(y, time, step, tolerance, level, peak)
                peak = part.largest(np.abs(y / scales)[: part.count])
                peak, steps = max(peak, 1e-3 * y[-1], 1e-200), steps + 1
                due = time >= min(seen + span / _LOOKS, 4 * seen, end)
                if due or steps % self._steps_a_look == 0:
                    seen, error = time, stride.error + tolerance * steps
                    state = part.gathered(y)
                    observe(np.array([time]), state[None], Stride(state, time, error, step))
        return Stride(part.gathered(y), span, stride.error + tolerance * steps)

    @property
    @abc.abstractmethod
    def _damps_stiff_modes(self) -> bool:
        """Whether its steps are far longer than the fastest mode lasts."""

    @abc.abstractmethod
    def _begin(self, y: Real, time: float, stack: contextlib.ExitStack) -> None:
        """Prepare for steps from there. The `stack` frees what they need."""

    @abc.abstractmethod
    def _step(
        self, y: Real, time: float, step: float, tolerance: float, depth: float, peak: float
    ) -> tuple[Real, float, float]:
        """Return y and the time after one step, and the next step to try.

        The density's `peak` is over its scale.
        """

    def _lateness(self, elapsed: float) -> float:
        """Return the share of a tail's e-folds that matter by then.

        From a point, the paths that end in a tail get there by degrees, so at first they lie in
        the bulk. What is further out is then only the point's ripples.
        """
        problem = self._system.problem
        if not problem.initial.point or problem.domain.dim == 1 or self._system.growth:
            return 1.0
        before = self._start - problem.start
        return min(1.0, 2 * math.sqrt((before + elapsed) / (before + self._span)))

    def _time(self, elapsed: float) -> float:
        return min(max(self._start + elapsed, self._earliest), self._latest)


def spectral_radius(part: Whole, time: float, y: Real, rounds: int) -> tuple[float, Real]:
    """Return the generator's, by the power method from y, and the vector reached. Collective."""
    radius = part.norm(y)
    for _ in range(rounds):
        y = y / (radius or 1.0)
        y[part.count :] = 0.0
        radius = part.norm(y := part.slope(time, y))
    return radius, y


def noise_on(system: System) -> Real:
    """Return a y that has some of every mode."""
    return system.packed(np.random.default_rng(0).standard_normal(system.grid.size))
