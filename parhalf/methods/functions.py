"""Algorithm 3 in a run: H(t) 1 = U H U^+ 1 for each function, with H = pi f pi.

The exact U is unitary, so the L2 error is at most max |f| times that of going back, plus that of
the product, plus that of going forward.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.adapt.growth import Growth
from parhalf.arrays import Real
from parhalf.integrate.state import State
from parhalf.integrate.step import TimeTolerance
from parhalf.methods.evolution import TIME_SHARE, Evolution, Monitor
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.protocol import HALF_DENSITY, Generator, Goal

_BACK_SHARE, _PRODUCT_SHARE = 0.4, 0.1  # Of a tolerance, over all functions.


class FunctionTransport:
    """Where the density's space grows, the functions have one of their own, which grows too.

    Each frame goes back to the start and forward again, which can outlast a job. So `state` and
    `returning` say how far it has come, for a checkpoint to keep. Collective.
    """

    def __init__(self, spaces: Discretisation, monitor: Monitor) -> None:
        self._spaces, self._case, self._monitor = spaces, spaces.case, monitor
        self._functions = [spaces.expand(field) for field in self._case.functions.values()]
        self._tolerance = self._case.solver.tolerance or self._case.solver.tail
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
        spaces, start, time = self._spaces, self._case.start, density.state.time
        unit = math.sqrt(density.state.space.volume)
        largest = np.array([function.largest for function in self._functions])
        sensitivities = 1 / (unit * largest)

        def growth(share: float, weights: Real, end: float) -> Growth | None:
            if not self._tolerance:
                return None
            goal = Goal(share * self._tolerance, weights, end)
            return spaces.growth_beside(density.state.space, len(density.state.rows), goal)

        def carry(first: float, end: float, share: float, weights: Real) -> State:
            state, self._waiting = self._waiting, None
            assert state is not None
            generator: Generator = density.generator
            tolerance = self._case.solver.time_error()
            if self._tolerance:
                generator = state.space.generator(spaces.velocity)
                tolerance = min(tolerance, TIME_SHARE * share * self._tolerance / len(weights))
            thetas, accuracy = [HALF_DENSITY] * len(weights), TimeTolerance(tolerance, first, end)
            refinement = growth(share, weights, end)
            self._evolution = Evolution(
                generator,
                state,
                thetas,
                accuracy,
                self._monitor,
                bounded=True,
                refinement=refinement,
            )
            state, self._evolution = self._evolution.advance(end), None
            return state

        if self._waiting is None:
            space = spaces.least(1)
            self.resume(State.exact(space, space.constant(1.0)[None], time), False)
        if not self.returning:
            pulled = carry(time, start, _BACK_SHARE / len(largest), np.array([1 / unit]))
            wider, rows, spills = spaces.products(
                pulled.space,
                pulled.rows[0],
                self._functions,
                growth(_PRODUCT_SHARE, sensitivities, time),
            )
            self.resume(State.projected(wider, rows, largest * pulled.errors + spills, start), True)
        state = carry(start, time, 1.0, sensitivities)
        return state, sensitivities * state.errors
