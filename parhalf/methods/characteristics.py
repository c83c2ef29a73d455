"""Trajectories of a velocity, and the values that they carry. No Fourier modes, and no MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.integrate import DOP853

from parhalf.case.fields import Analytic, Real
from parhalf.errors import RunError
from parhalf.spaces.fields.expansion import Expansion
from parhalf.spaces.fields.velocity import Velocity, just_after

# Central differences of order 4.
_OFFSETS, _WEIGHTS = np.array([[-2.0], [-1.0], [1.0], [2.0]]), np.array([1, -8, 8, -1]) / 12
_BLOCK = 4096
_FEWEST_STEPS = 20  # With DOP853's stages, that looks at the velocity every 1/64 of the run.


def values_at(field: Expansion, points: Iterable[Real], time: float) -> Real:
    """A field at coordinates that broadcast together, wrapped into the box."""
    if isinstance(field.field, Analytic):
        lengths = field.field.lengths
        return field.field(
            [x - n * np.floor(x / n) for x, n in zip(points, lengths, strict=True)], time
        )
    grid = np.array(np.broadcast_arrays(*points))
    series = field.series(time, ()).gathered(field.profile.bandwidth)
    return series.at(grid.reshape(len(grid), -1)).reshape(grid.shape[1:])


class Trajectories:
    """Solves dx/dt = X(x, t) for a velocity that was made without a communicator."""

    def __init__(self, velocity: Velocity, tolerance: float) -> None:
        self.velocity, self.tolerance = velocity, max(tolerance, 3e-14)

    def move(self, points: Real, start: float, end: float) -> Real:
        """Where points (axis, point) at `start` are at `end`."""
        return self._integrate(self._velocity, points, start, end, self.velocity.lengths)

    def move_with_volume(self, points: Real, start: float, end: float) -> tuple[Real, Real]:
        """The same, and the factor by which the flow stretches a volume about each point."""

        def slope(state: Real, time: float) -> Real:
            return np.vstack([self._velocity(state[:-1], time), self._divergence(state[:-1], time)])

        state = np.vstack([points, np.zeros(points.shape[1])])
        state = self._integrate(slope, state, start, end, [*self.velocity.lengths, 1.0])
        return state[:-1], np.exp(state[-1])

    def _velocity(self, points: Real, time: float) -> Real:
        return np.array([values_at(part, points, time) for part in self.velocity.components])

    def _divergence(self, points: Real, time: float) -> Real:
        total = np.zeros(points.shape[1])
        for axis, component in enumerate(self.velocity.components):
            wavenumber = max(component.profile.bandwidth[axis], 1)
            step = 1e-3 * self.velocity.lengths[axis] / (2 * np.pi * wavenumber**0.75)
            shifted = [x + step * _OFFSETS if j == axis else x for j, x in enumerate(points)]
            total += _WEIGHTS @ values_at(component, shifted, time) / step
        return total

    def _integrate(
        self,
        slope: Callable[[Real, float], Real],
        state: Real,
        start: float,
        end: float,
        scales: Sequence[float],
    ) -> Real:
        self.velocity.require_bounded(start, end)
        state = state.astype(float)
        for first in range(0, state.shape[1], _BLOCK):
            block, time = state[:, first : first + _BLOCK], start
            while time != end:
                stop = self.velocity.breaks.next_stop(time, end)
                block[...], time = self._segment(slope, block, time, stop, scales), stop
        return state

    def _segment(
        self,
        slope: Callable[[Real, float], Real],
        block: Real,
        start: float,
        end: float,
        scales: Sequence[float],
    ) -> Real:
        low, high = sorted((just_after(start, end), just_after(end, start)))

        def flat(elapsed: float, state: Real) -> Real:
            return slope(state.reshape(block.shape), min(max(start + elapsed, low), high)).ravel()

        absolute = self.tolerance * np.repeat(scales, block.shape[1])
        longest = np.inf if self.velocity.steady else self.velocity.duration / _FEWEST_STEPS
        solver = DOP853(flat, 0.0, block.ravel(), end - start, longest, rtol=3e-14, atol=absolute)
        while solver.status == "running":
            solver.step()
        if solver.status == "failed":
            raise RunError(
                f"flow.velocity: trajectories cannot be followed past t = {start + solver.t:.9g}. "
                "If the velocity jumps there, add that time to time.breaks."
            )
        return np.asarray(solver.y.reshape(block.shape))
