"""Trajectories of a velocity, and the values that they carry. No Fourier modes, and no MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import RunError
from parhalf.problem.fields import Analytic
from parhalf.problem.schedule import just_after
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories.chart import Chart

if TYPE_CHECKING:
    from scipy.integrate import DOP853

FAR = 4.0  # Lengths past an open end, from which a trajectory may be on its way to infinity.
Slope = Callable[[Real, float], Real]
_LOOKS = np.arange(1, 9) / 8  # At a path, in each step.
_FREE = 1e100  # A scale for a row whose error does not matter.
_BLOCK = 4096
_FEWEST_STEPS = 20  # With DOP853's stages, that looks at the velocity every 1/64 of the run.


def chart_for(velocity: VelocityField, diffusion: Diffusion | None = None) -> Chart:
    """Return the coordinates in which points follow a velocity."""
    diffusivity = diffusion.diffusivity if diffusion else (0.0,) * velocity.domain.dim
    if not isinstance(velocity.domain, SphereDomain):
        return Chart(velocity, diffusivity)
    from parhalf.spaces.sphere.velocity import SphereVelocity
    from parhalf.trajectories.embedding import Embedding

    return Embedding(expect(SphereVelocity, velocity), diffusivity)


class Trajectories:
    """Solves dx/dt = X(x, t) for a velocity that was made without a communicator."""

    def __init__(self, velocity: VelocityField, tolerance: float) -> None:
        self.velocity, self.tolerance = velocity, max(tolerance, 3e-14)
        self._chart = chart_for(velocity)

    def move(self, points: Real, start: float, end: float) -> Real:
        """Where points (axis, point) at `start` are at `end`."""
        chart = self._chart
        return chart.lower(
            self._integrate(chart.rates, chart.lift(points), start, end, chart.scales)
        )

    def move_with_volume(self, points: Real, start: float, end: float) -> tuple[Real, Real]:
        """The same, and the factor by which the flow stretches a volume about each point."""
        chart = self._chart

        def slope(state: Real, time: float) -> Real:
            return np.vstack([chart.rates(state[:-1], time), chart.divergence(state[:-1], time)])

        state = np.vstack([chart.lift(points), np.zeros(points.shape[1])])
        state = self._integrate(slope, state, start, end, [*chart.scales, 1.0])
        return chart.lower(state[:-1]), np.exp(state[-1])

    def move_nearby(self, points: Real, start: float, end: float) -> Real:
        """As `move`, but NaN for those that ever go far, or to where there is no velocity."""
        state = np.vstack([points, np.zeros(points.shape[1])])
        state = self._integrate(self._braked, state, start, end, [*self.velocity.lengths, _FREE])
        return np.where(state[-1] == 0, state[:-1], np.nan)

    def path(self, points: Real, start: float, end: float) -> Iterator[tuple[float, Real]]:
        """Times close together, and the points at each. Those that go far come to rest there."""
        state = np.vstack([points, np.zeros(points.shape[1])])
        scales = [*self.velocity.lengths, _FREE]
        for since, solver in self._steps(self._braked, state, start, end, scales):
            between = solver.dense_output()
            for elapsed in solver.t_old + _LOOKS * (solver.t - solver.t_old):
                yield since + elapsed, between(elapsed).reshape(state.shape)[:-1]

    def _braked(self, state: Real, time: float) -> Real:
        """The velocity, fading smoothly far past the open ends. A last row counts what is lost."""
        domain = self.velocity.domain
        fields = [expect(Analytic, part.field) for part in self.velocity.components]
        points, excess = domain.inside(state[:-1]), np.zeros(state.shape[1])
        known = FAR * all(isinstance(field, Analytic) for field in self.velocity.fields)
        lost = np.zeros(state.shape[1], bool)
        for j in domain.having("open"):
            beyond = np.abs(points[j] / domain.lengths[j] - 0.5) - 0.5
            excess, lost = (
                excess + np.clip(beyond - FAR, 0, 2) ** 8,
                lost | (beyond > known + 1e-12),
            )
        velocity = np.array([field.anywhere(points, time, np.nan) for field in fields])
        defined = np.isfinite(velocity).all(axis=0) & (excess < 100)
        return np.vstack([np.where(defined, velocity * np.exp(-excess), 0), lost | ~defined])

    def _integrate(
        self, slope: Slope, state: Real, start: float, end: float, scales: Sequence[float]
    ) -> Real:
        state = state.astype(float)
        for first in range(0, state.shape[1], _BLOCK):
            block = state[:, first : first + _BLOCK]
            for _, solver in self._steps(slope, block.copy(), start, end, scales):
                block[...] = solver.y.reshape(block.shape)
        return state

    def _steps(
        self, slope: Slope, state: Real, start: float, end: float, scales: Sequence[float]
    ) -> Iterator[tuple[float, DOP853]]:
        """The solver after each step, and the time that it counts from."""
        self.velocity.require_bounded(start, end)
        while start != end:
            stop = self.velocity.breaks.next_stop(start, end)
            solver = self._solver(slope, state, start, stop, scales)
            while solver.status == "running":
                solver.step()
                if solver.status == "failed":
                    raise RunError(
                        "flow.velocity: trajectories cannot be followed past "
                        f"t = {start + solver.t:.9g}. If the velocity jumps there, add that time "
                        "to time.breaks."
                    )
                if not self.velocity.steady:
                    self.velocity.require_tangent(start + (solver.t_old + solver.t) / 2)
                yield start, solver
            state, start = solver.y.reshape(state.shape), stop

    def _solver(
        self, slope: Slope, block: Real, start: float, end: float, scales: Sequence[float]
    ) -> DOP853:
        from scipy.integrate import DOP853

        low, high = sorted((just_after(start, end), just_after(end, start)))

        def flat(elapsed: float, state: Real) -> Real:
            return slope(state.reshape(block.shape), min(max(start + elapsed, low), high)).ravel()

        absolute = self.tolerance * np.repeat(scales, block.shape[1])
        longest = np.inf if self.velocity.steady else self.velocity.duration / _FEWEST_STEPS
        return DOP853(flat, 0.0, block.ravel(), end - start, longest, rtol=3e-14, atol=absolute)
