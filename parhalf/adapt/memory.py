"""How much memory a run needs, and whether it has that much."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.errors import InputError
from parhalf.parallel.limits import spare_bytes
from parhalf.parallel.petsc import longest_vector, require_length
from parhalf.parallel.world import together
from parhalf.problem.domain import Domain
from parhalf.problem.fields import stored_in
from parhalf.problem.problem import Problem
from parhalf.problem.settings import PARTICLES, Output, Solver
from parhalf.spaces import kinds
from parhalf.spaces.velocity import VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_DENSITY_FIELDS = 30  # In the stages and the weights of a step for the density itself.
_COMPANION = 0.6  # Its fields over the run's. Its work arrays take turns with the run's.
_PARTICLE_BYTES = 40.0  # For each coordinate: the particle, its trial step and a checkpoint's copy.
# The most that a rank keeps of forward trajectories, and takes for a mix norm's histograms.
_TRAJECTORY_BYTES, _HISTOGRAM_BYTES = 1.6e8, 1.3e8
_HEADROOM = 0.9  # Of the memory, what growth may take. A move holds the old fields too.


class MemoryModel:
    """Bytes over all ranks, beyond `RANK_BYTES` each. Only the constructor is collective.

    A space is given by its `cutoff`, and a set of modes by the count that is `stored` too. Until
    `velocity` is set, the figures are the least that any velocity needs.
    """

    def __init__(
        self, problem: Problem, solver: Solver, output: Output, comm: Intracomm | None, ranks: int
    ) -> None:
        self._problem, self._solver, self._output, self.ranks = problem, solver, output, ranks
        self.footprint = kinds.footprint(problem.domain, ranks)
        self.available = spare_bytes(comm, ranks)
        self.velocity: VelocityField | None = None
        self.most = tuple(n // 2 for n in solver.max_modes or self.footprint.most_modes())
        fields = [*problem.coefficients, *problem.initial.fields, *problem.functions.values()]
        self._files = stored_in([*fields, *output.averages.values()])
        with together(comm):
            self._input_bytes = self.footprint.file_bytes(self._files)
        if not self._solver.spectral:
            self._input_bytes *= ranks  # Each follows trajectories through whole snapshots.

    def for_solver(self, solver: Solver) -> MemoryModel:
        """Return the same model for other settings of the same method."""
        other = copy.copy(self)
        other._solver = solver
        return other

    def needed(self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None) -> float:
        """Return the peak of a run with that many fields."""
        stepping = self._stepping_bytes(cutoff, rows, stored)
        return stepping + self._input_bytes + self._frame_bytes(cutoff, stored)

    def require(self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None) -> None:
        """Refuse a run that does not fit, and name the key to blame."""
        needed = self.needed(cutoff, rows, stored)
        if needed <= self.available:
            return self.require_indices(cutoff, rows, stored)
        key = self._problem.domain.resolution if self._solver.spectral else "solver.particles"
        if self._frame_bytes(cutoff, stored) > 0.8 * needed:
            key = "output.points"
        if self._input_bytes > 0.8 * needed:
            key = f"{self._files[0].key} (the size of the gridded inputs)"
        raise InputError(
            f"{key}: the run needs {'about' if self.velocity else 'at least'} {needed / 1e9:.3g} "
            f"GB of memory, and its {self.ranks} rank(s) have {self.available / 1e9:.3g} GB to "
            "spare. Lower it, or run on more nodes."
        )

    def require_indices(
        self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None
    ) -> None:
        if self._solver.spectral:
            require_length(self._numbers(cutoff, rows, stored))

    def allows(
        self, cutoff: Sequence[int], rows: int, besides: float = 0.0, stored: int | None = None
    ) -> bool:
        """Return whether the modes may grow that far, with that many bytes in other use."""
        if np.greater(cutoff, self.most).any():
            return False
        if self._numbers(cutoff, rows, stored) > longest_vector():
            return False
        room = _HEADROOM * self.available * self._solver.memory_share
        return self.needed(cutoff, rows, stored) + besides <= room

    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        """Return those in the longest vector that PETSc will hold."""
        longest = max(rows, len(self._problem.functions))
        return longest * int(self.footprint.field_bytes(cutoff, stored)) // 8

    def _stepping_bytes(self, cutoff: Sequence[int], rows: int, stored: int | None) -> float:
        problem, solver, velocity = self._problem, self._solver, self.velocity
        if solver.method == "elements":
            return 0.0  # Their layout counts it, for each mesh.
        if solver.method == "characteristics":
            histograms = "mix_norm" in self._output.statistics
            return self.ranks * (_TRAJECTORY_BYTES + (_HISTOGRAM_BYTES if histograms else 0.0))
        if not self._solver.spectral:
            return _PARTICLE_BYTES * (problem.domain.dim + 1) * (solver.particles or PARTICLES)
        fields: float = _DENSITY_FIELDS if problem.further_terms else 0
        if velocity:
            carried = rows
            if solver.method == "half-density" and problem.functions:
                carried += len(problem.functions) + 1
            fields += carried * (2 if velocity.steady else 4)  # The state, and a step's trials.
            fields += _COMPANION * rows if solver.estimate else 0
        work = self.footprint.work_bytes(cutoff, stored, velocity)
        return work + fields * self.footprint.field_bytes(cutoff, stored)

    def _frame_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        output, grids = self._output, [*self._output.marginals.values()]
        if self._problem.functions:
            grids.append(tuple(range(self._problem.domain.dim)))
        if (
            not self._solver.spectral
        ):  # Each rank has whole marginals, in groups or with their feet.
            sizes = (math.prod(output.points[j] for j in kept) for kept in grids)
            return 400.0 * self.ranks * max(sizes, default=0)
        frame = self.footprint.frame_bytes(cutoff, stored, output, grids)
        if self._solver.estimates or output.cells:  # Each rank then has whole marginals.
            frame += 40.0 * self.ranks * sum(math.prod(output.points[j] for j in k) for k in grids)
        if set(output.statistics) - {"mean"}:
            return max(frame, self.footprint.statistics_bytes(cutoff, stored))
        return frame


def has_room(domain: Domain, modes: Sequence[int], comm: Intracomm) -> bool:
    """Return whether any velocity at all could be applied with those modes. Collective."""
    footprint = kinds.footprint(domain, comm.size)
    least = footprint.work_bytes([count // 2 for count in modes], None, None)
    return least <= spare_bytes(comm, comm.size)
