"""Algorithm 3 in a run: H(t) 1 = U H U^+ 1 for each function, with H = pi f pi.

The exact U is unitary, so the L2 error is at most max |f| times that of going back, plus that of
the product, plus that of going forward.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from parhalf.adapt.goal import TIME_SHARE, Goal
from parhalf.adapt.growth import Growth
from parhalf.adapt.resolution import Resolution
from parhalf.arrays import Real
from parhalf.integrate.controller import TimeTolerance
from parhalf.integrate.state import State
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution, transport
from parhalf.spaces import kinds
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import HALF_DENSITY
from parhalf.spaces.space import Grid, Space

_BACK_SHARE, _PRODUCT_SHARE = 0.4, 0.1  # Of a tolerance, over all functions.


class FunctionTransport:
    """Where the density's space grows, the functions have one of their own, which grows too.

    Each frame goes back to the start and forward again, which can outlast a job. So `state` and
    `returning` say how far it has come, for a checkpoint to keep. Collective.
    """

    def __init__(
        self,
        plan: Plan,
        resolution: Resolution,
        generator_on: Callable[[Space], Generator],
        monitor: Monitor,
    ) -> None:
        self._plan, self._resolution = plan, resolution
        self._generator_on, self._monitor = generator_on, monitor
        fields, start = plan.problem.functions.values(), plan.problem.start
        self._functions = [kinds.study(field, plan.comm, start) for field in fields]
        self._tolerance = plan.solver.tolerance or plan.solver.tail
        self._waiting: State | None = None
        self._evolution: Evolution | None = None
        self.returning = False

    @property
    def state(self) -> State | None:
        return self._evolution.state if self._evolution else self._waiting

    def resume(self, state: State, returning: bool) -> None:
        self._waiting, self.returning = state, returning

    def at(self, density: Evolution) -> tuple[State, Real]:
        """H 1 for each function at the density's time, and bounds on their relative errors.

        Those are root mean squares, over max |f|.
        """
        start, time = self._plan.problem.start, density.state.time
        unit = math.sqrt(density.state.space.volume)
        largest = np.array([function.largest for function in self._functions])
        sensitivities = 1 / (unit * largest)
        if self._waiting is None:
            space = self._resolution.least(1)
            self.resume(State.exact(space, space.constant(1.0)[None], time), False)
        if not self.returning:
            share = _BACK_SHARE / len(largest)
            pulled = self._carry(density, share, np.array([1 / unit]), time, start)
            growth = self._growth(density, _PRODUCT_SHARE, sensitivities, start, time)
            self.resume(self._products(pulled, largest, growth), True)
        state = self._carry(density, 1.0, sensitivities, start, time)
        return state, sensitivities * state.errors

    def _growth(
        self, density: Evolution, share: float, weights: Real, start: float, end: float
    ) -> Growth | None:
        if not self._tolerance:
            return None
        goal, state = Goal(share * self._tolerance, weights, start, end), density.state
        return self._resolution.growth_beside(state.space, len(state.rows), goal)

    def _carry(
        self, density: Evolution, share: float, weights: Real, start: float, end: float
    ) -> State:
        """Return the waiting fields at `end`, having spent that share of the tolerance."""
        state, self._waiting = self._waiting, None
        assert state is not None
        tolerance = self._plan.solver.time_error()
        if self._tolerance:
            tolerance = min(tolerance, TIME_SHARE * share * self._tolerance / len(weights))
        self._evolution = Evolution(
            state,
            self._generator_on if self._tolerance else lambda _: density.generator,
            transport([HALF_DENSITY] * len(weights), self._monitor.poll, bounded=True),
            TimeTolerance(tolerance, start, end),
            self._monitor,
            self._growth(density, share, weights, start, end),
        )
        state, self._evolution = self._evolution.advance(end), None
        return state

    def _products(self, pulled: State, largest: Real, growth: Growth | None) -> State:
        """Return each function times the one field, on a wider space if there is a `growth`."""
        discretisation, space, time = self._resolution.discretisation, pulled.space, pulled.time
        assert isinstance(space, Grid)

        def errors_on(grid: Grid) -> list[Real]:
            (field,), _ = grid.adopt(pulled.space, pulled.rows)
            return [discretisation.product_errors(grid, field, f, time) for f in self._functions]

        wider = space
        if growth:
            cutoff = growth.initial_cutoff(lambda k: errors_on(space.with_cutoff(k)), space.cutoff)
            wider = space.with_cutoff(cutoff)
        factor, _ = wider.adopt(space, pulled.rows)
        rows = [discretisation.multiplier(wider, f, time)(factor)[0] for f in self._functions]
        errors = largest * pulled.errors + [by_axis[0] for by_axis in errors_on(wider)]
        return State.projected(wider, np.array(rows), errors, time)
