"""Which space a run has: at its start, after a restart, and as it grows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.adapt.goal import Goal, Refinement
from parhalf.adapt.growth import Growth
from parhalf.adapt.memory import MemoryModel
from parhalf.arrays import Coefficients, Real
from parhalf.errors import InputError
from parhalf.problem.settings import Solver, by_accuracy
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.initial import InitialField
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Cutoff, Grid, Record, Space, resized
from parhalf.spaces.velocity import VelocityField

_FEW = {1: 513, 2: 129, 3: 33, 4: 17, 5: 9, 6: 9}  # By dimension: modes that take seconds.


@dataclass(frozen=True)
class Resolution:
    """Chooses a run's box. Every method is collective, and refuses a space that does not fit."""

    discretisation: Discretisation
    solver: Solver
    velocity: VelocityField
    memory: MemoryModel
    unitary: bool = True  # Whether the fields keep their norms, so that no mode may be dropped.

    def least(self, rows: int) -> Grid:
        """Return the space of `domain.modes`, for that many fields."""
        return self._grid(self.solver.cutoff, rows)

    def start(
        self, initials: Sequence[InitialField], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Coefficients, Real]:
        """Return the first space, the fields' projections on it, and their errors."""
        cutoff = self.solver.cutoff

        def errors_at(cutoff: Cutoff) -> list[Real]:
            poll()
            modes = resized(self.solver.modes, cutoff)
            return [self.discretisation.projection_errors(modes, one) for one in initials]

        if goal:
            cutoff = self._growth(goal, len(initials)).initial_cutoff(errors_at, cutoff)
        grid = self._grid(cutoff, len(initials))
        return grid, *self.discretisation.project_all(grid, initials)

    def successor(self, space: Space, rows: int) -> Space:
        """Return the space on which to take over from another run's."""
        cutoff = self.solver.cutoff
        if self.solver.grows:
            cutoff = tuple(np.maximum(np.minimum(space.cutoff, self.memory.most), cutoff).tolist())
        if isinstance(space, Grid) and space.modes == resized(self.solver.modes, cutoff):
            self.memory.require(cutoff, rows)
            return space
        return self._grid(cutoff, rows)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> Refinement:
        """Return the refinement for fields with those first errors, or a checkpoint's record."""
        return self._growth(goal, len(errors), record)

    def growth_beside(self, space: Space, rows: int, goal: Goal) -> Growth:
        """Return the functions' growth, in the memory that so many fields on a space leave."""
        held = self.memory.needed(space.cutoff, rows, space.stored)
        return Growth(goal, lambda cutoff: self.memory.allows(cutoff, 0, held))

    def _grid(self, cutoff: Sequence[int], rows: int) -> Grid:
        self.memory.require(cutoff, rows)
        return self.discretisation.grid(resized(self.solver.modes, cutoff))

    def _growth(self, goal: Goal, rows: int, record: Record | None = None) -> Growth:
        def allows(cutoff: Cutoff) -> bool:
            require_smooth(self.solver, self.velocity)  # A jump may turn up in flight.
            return self.memory.allows(cutoff, rows)

        def quick(cutoff: Cutoff, axis: int) -> int:
            return self.discretisation.quick_cutoff(cutoff, axis, self.velocity)

        return Growth(goal, allows, record, quick)


class TooRoughError(InputError):
    """The velocity is sound, but no modes can meet the goal with it."""


def require_smooth(solver: Solver, velocity: VelocityField) -> None:
    """Refuse to grow without end after a goal that a jump in the velocity puts out of reach."""
    if solver.grows and not solver.max_modes and (warning := velocity.roughness_warning()):
        raise TooRoughError(f"{warning} solver.{solver.goal} cannot be met. {_remedy(solver)}")


def require_reachable(solver: Solver, memory: MemoryModel, roots: Sequence[InitialField]) -> None:
    """Refuse at once a goal that the start puts past any modes that fit. Collective."""
    if not solver.grows or solver.max_modes:
        return
    error = solver.target / 2 * math.hypot(*(root.norm() for root in roots))
    cutoff = np.max([root.cutoff_for(error, solver.cutoff) for root in roots], axis=0).tolist()
    if tuple(cutoff) == solver.cutoff or memory.allows(cutoff, len(roots)):
        return
    modes = " x ".join(f"{2 * k + 1:.2g}" for k in cutoff)
    raise InputError(
        f"solver.{solver.goal}: the initial density has a jump, a pole or a narrow peak, and "
        f"would need some {modes} modes, which do not fit. {_remedy(solver)} Or take what fewer "
        f"modes give: --set solver.max_modes={_FEW[roots[0].domain.dim]}."
    )


def _remedy(solver: Solver) -> str:
    return (
        "Trajectories need no modes, nor do elements, which take diffusion on up to three axes: "
        f"{by_accuracy(solver)}."
    )
