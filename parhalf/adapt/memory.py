"""How much memory a run needs, and whether it has that much."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.errors import InputError
from parhalf.outputs.request import Request
from parhalf.parallel.limits import RANK_BYTES, spare_bytes
from parhalf.parallel.petsc import longest_vector, require_length
from parhalf.parallel.world import together
from parhalf.problem.domain import Domain
from parhalf.problem.fields import stored_in
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Solver
from parhalf.spaces import kinds
from parhalf.spaces.velocity import VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_COMPANION = 0.6  # Its fields over the run's. Its work arrays take turns with the run's.
_HEADROOM = 0.9  # Of the memory, what growth may take. A move holds the old fields too.


class MemoryModel:
    """Bytes over all ranks, beyond `RANK_BYTES` each. Only the constructor is collective.

    A method without modes states its `working` bytes. Otherwise a space is given by its `cutoff`,
    and a set of modes by the count that is `stored` too, and a step holds some `further_fields`.
    Until `velocity` is set, the figures are the least that any velocity needs.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        request: Request,
        comm: Intracomm | None,
        ranks: int,
        working: float | None = None,
    ) -> None:
        self._problem, self._solver, self._request, self.ranks = problem, solver, request, ranks
        self.working, self.further_fields, self._spectral = working, 0.0, working is None
        self.footprint = kinds.footprint(problem.domain, ranks)
        self.available = spare_bytes(comm, ranks)
        self.velocity: VelocityField | None = None
        self.most = tuple(n // 2 for n in solver.max_modes or self.footprint.most_modes())
        fields = [*problem.coefficients, *problem.initial.fields, *problem.functions.values()]
        self._files = stored_in([*fields, *request.averages.values()])
        with together(comm):
            self._input_bytes = self.footprint.file_bytes(self._files)
        if not self._spectral:
            self._input_bytes *= ranks  # Each follows trajectories through whole snapshots.

    def needed(self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None) -> float:
        """Return the peak of a run with that many fields."""
        stepping = self._stepping_bytes(cutoff, rows, stored)
        return stepping + self._input_bytes + self._frame_bytes(cutoff, stored)

    def in_words(self, cutoff: Sequence[int], rows: int = 1) -> str:
        needed = self.needed(cutoff, rows)
        total = (needed + self.ranks * RANK_BYTES) / 1e9
        words = f"about {total:.2f} GB in all, {total / self.ranks:.2f} GB a rank"
        return f"{words}, which is more than this machine has" if needed > self.available else words

    def require(self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None) -> None:
        """Refuse a run that does not fit, and name the key to blame."""
        needed = self.needed(cutoff, rows, stored)
        if needed <= self.available:
            return self.require_indices(cutoff, rows, stored)
        key = self._problem.domain.resolution if self._spectral else "solver.particles"
        if self._frame_bytes(cutoff, stored) > 0.8 * needed:
            key = "output.points"
        if self._input_bytes > 0.8 * needed:
            key = f"{self._files[0].key} (the size of the gridded inputs)"
        raise InputError(
            f"{key}: the run needs {'about' if self.velocity else 'at least'} {needed / 1e9:.3g} "
            f"GB of memory, and its {self.ranks} rank(s) have {self.available / 1e9:.3g} GB to "
            "spare. Lower it, or run on more nodes."
        )

    def require_indices(self, cutoff: Sequence[int], rows: int, stored: int | None = None) -> None:
        if self._spectral:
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
        """Return the length of the longest vector that PETSc will hold."""
        longest = max(rows, len(self._problem.functions))
        return longest * int(self.footprint.field_bytes(cutoff, stored)) // 8

    def _stepping_bytes(self, cutoff: Sequence[int], rows: int, stored: int | None) -> float:
        if self.working is not None:
            return self.working
        fields, velocity = self.further_fields, self.velocity
        if velocity:
            fields += rows * (2 if velocity.steady else 4)  # The state, and a step's trials.
            fields += _COMPANION * rows if self._solver.estimate else 0
        work = self.footprint.work_bytes(cutoff, stored, velocity)
        return work + fields * self.footprint.field_bytes(cutoff, stored)

    def _frame_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        request, grids = self._request, [*self._request.marginals.values()]
        if self._problem.functions:
            grids.append(tuple(range(self._problem.domain.dim)))
        if not self._spectral:  # Each rank has whole marginals, in groups or with their feet.
            sizes = (math.prod(request.points[j] for j in kept) for kept in grids)
            return 400.0 * self.ranks * max(sizes, default=0)
        frame = self.footprint.frame_bytes(cutoff, stored, request, grids)
        if self._solver.estimates or request.cells:  # Each rank then has whole marginals.
            frame += 40.0 * self.ranks * sum(math.prod(request.points[j] for j in k) for k in grids)
        if set(request.statistics) - {"mean"}:
            return max(frame, self.footprint.statistics_bytes(cutoff, stored))
        return frame


def has_room(domain: Domain, modes: Sequence[int], comm: Intracomm) -> bool:
    """Return whether any velocity at all could be applied with those modes. Collective."""
    footprint = kinds.footprint(domain, comm.size)
    least = footprint.work_bytes([count // 2 for count in modes], None, None)
    return least <= spare_bytes(comm, comm.size)
