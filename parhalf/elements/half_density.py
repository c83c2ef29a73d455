"""The half-density on elements, for pure transport with absorbing ends, on a region or with land.

With W the weights, D the derivative, and B the normal speed |X . n| times the area at an end,

    M dpsi/dt = 1/2 sum_j (D_j^T W X_j - W X_j D_j) psi - 1/2 B psi.

The sum is skew on any mesh, so the norm changes only at the ends: what flows out leaves, and where
the flow enters, psi is held near zero. Each element's highest polynomial is damped as a density's
is, or what piles up at a coast would come back as ripples. A `State` holds psi for the density.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.evolution import Evolution
from parhalf.elements.indicators import Indicators
from parhalf.elements.loads import Integrand, Loads
from parhalf.elements.mesh import Grid
from parhalf.elements.notes import Observe, Stride
from parhalf.elements.petsc_stepper import PetscStepper
from parhalf.elements.state import Needs, State
from parhalf.elements.system import System
from parhalf.errors import InputError
from parhalf.parallel.world import together


class SkewSystem(System):
    """The half-density's system. Its accounts are quadratic, so only explicit steps serve."""

    def rates(self, time: float, y: Real) -> Real:
        count = self.grid.size
        with together(self.comm):
            rates, outflow = self.form.apply_skew(y[:count], time)
        total = self.team.sum(np.concatenate([rates, outflow.ravel(), [0.0, 0.0]]))
        total[-2] = self.l1_norm(y[:count])
        return total

    def densities(self, values: Real, times: Real | None = None) -> Real:
        return values**2


class HalfDensityEvolution(Evolution):
    """See `Evolution`. Its errors are still those of the density, in the L1 norm."""

    system_type = SkewSystem

    @staticmethod
    def density_of(grid: Grid, state: State) -> tuple[Grid, Real]:
        doubled, square = _squared(grid, state)
        # The mass that is kept is Lobatto's sum, which is not exact for a square.
        return doubled, square * (grid.integral(state.density**2) / (doubled.integral(square) or 1))

    def error_norm(self, error: Real, state: State) -> float:
        """||psi^2 - psi_N^2||_1 <= ||psi - psi_N|| ||psi + psi_N||, and neither norm grows."""
        return 2 * math.sqrt(state.size * self.grid.integral(error.ravel() ** 2))

    @functools.cached_property
    def _initial_loads(self) -> Loads:
        """Those of the root, scaled so that its square has the density's mass."""
        initial, start, grid = self.problem.initial, self.problem.start, self.grid
        density = Integrand(initial.summands[0], start).loads(grid, self.tolerance)
        if density.signed:
            raise InputError(
                f"{initial.fields[0].key}: it is negative in places, so it has no square root. "
                'Use solver.method = "auto".'
            )
        root = replace(initial.density, pointwise=_root) if initial.density else initial.fields[0]
        loads = Integrand(root, start).loads(grid, self.tolerance).values
        scale = math.sqrt(density.size / grid.integral((loads / grid.masses) ** 2))
        return Loads(scale * loads, density.size, signed=False)

    def projected(self, bounded: bool) -> State:
        state = super().projected(bounded)
        return replace(state, mass=state.size)

    def _stepped(
        self, stride: Stride, start: float, end: float, factorise: bool, observe: Observe
    ) -> Stride:
        stepper = PetscStepper(self.system, start, end, implicit=False, factorise=False)
        stride = stepper.advance(stride, self.tolerance, math.sqrt(self.depth), observe)
        return replace(stride, error=2 * stride.error)  # A root's relative error counts twice.

    def _finished(
        self, state: State, y: Real, time: float, indicators: Indicators
    ) -> tuple[State, Needs]:
        """Steps and damping lose some, so what remains and has left is scaled to the mass."""
        state, needs = super()._finished(state, y, time, indicators)
        found = self.system.l1_norm(state.density) + float(state.left.sum())
        factor, (doubled, square) = state.mass / found, _squared(self.grid, state)
        rescaled = abs(doubled.integral(square) - self.system.l1_norm(state.density))
        balanced = replace(
            state,
            density=math.sqrt(factor) * state.density,
            left=factor * state.left,
            outflux=factor * state.outflux,
            error=state.error + abs(state.mass - found) + rescaled,
        )
        return balanced, needs


def _squared(grid: Grid, state: State) -> tuple[Grid, Real]:
    """Return psi^2 on the grid of twice the degree, which holds it exactly."""
    doubled = Grid(grid.mesh, 2 * grid.degree)
    return doubled, doubled.adopted(grid, state.density) ** 2


def _root(density: Real, _: object) -> Real:
    return np.sqrt(np.maximum(density, 0.0))
