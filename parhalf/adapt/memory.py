"""How much memory a run needs, and how much it may have."""

from __future__ import annotations

import abc
import contextlib
import functools
import math
import operator
import os
import resource
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from parhalf.errors import InputError
from parhalf.io.case.case import Case, gridded_fields
from parhalf.parallel.petsc import longest_vector, require_length
from parhalf.parallel.world import together
from parhalf.spaces.protocol import InitialField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

RANK_BYTES = 0.2e9  # The interpreter and its libraries.
_LATER_LIBRARIES = 0.5e9  # The address space of SciPy, LLVM and the buffers of BLAS, as measured.
_SERIES = 13  # Of an unsteady file: three snapshots, the times of a step, and their blend.
_DIFFUSING = 30  # Fields in the stages and the weights of a step with diffusion.
_STATISTICS = 1 << 22  # Points that any run can spare for them.
_FEW = {1: 513, 2: 129, 3: 33, 4: 17, 5: 9, 6: 9}  # By dimension: modes that take seconds.
_MOST_MODES = 131_073  # Where growth ends by default, on an axis that memory would not limit.
Velocity = TypeVar("Velocity")


@functools.cache
def _mapped_bytes() -> float:
    """Return the address space that libraries take. It is far more than their memory.

    It is read once, before any large array exists. Some libraries are loaded only later.
    """
    with contextlib.suppress(OSError):
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        return pages * os.sysconf("SC_PAGE_SIZE") + _LATER_LIBRARIES
    return _LATER_LIBRARIES


def node_bytes(ranks: int) -> float:
    """What that many ranks on this node may use: its memory, or less under a limit."""
    limits: list[float] = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(ranks * (address_space - _mapped_bytes() + RANK_BYTES))
    if os.environ.get("SLURM_MEM_PER_NODE", "").isdigit():
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20 or limits[0])
    per_cpu, cpus = (
        os.environ.get(f"SLURM_{name}", "") for name in ("MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if per_cpu.isdigit() and cpus.isdigit():
        limits.append(int(per_cpu) * int(cpus) << 20 or limits[0])
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                leaf = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
                for folder in (leaf, *leaf.parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int((folder / name).read_text()))
    return min(limits)


def statistics_points(modes: Sequence[int], stored: int) -> float:
    """The most that the grid of a frame's statistics may have. A set never builds its box."""
    whole = math.prod(map(float, modes))
    if 2 * stored < whole:
        return max(_STATISTICS, 1.0 * stored)
    return max(_STATISTICS, 1.25 ** len(modes) * whole)


def require_limit(case: Case, seam: str) -> None:
    """Refuse to grow without end after a tolerance that a velocity's `seam` puts out of reach."""
    if seam and case.solver.grows and not case.solver.max_modes:
        key = "tail" if case.solver.tail else "tolerance"
        raise InputError(f"{seam} Or drop solver.{key}, which it cannot meet.")


class Budget(abc.ABC, Generic[Velocity]):
    """Bytes over all ranks, beyond `RANK_BYTES` each. Without a communicator, on this machine."""

    def __init__(self, case: Case, comm: Intracomm | None, ranks: int = 1) -> None:
        self.case, self.ranks = case, comm.size if comm else ranks
        if comm is None:
            share = node_bytes(ranks) / ranks
        else:
            neighbours = comm.allgather(node := os.uname().nodename).count(node)
            share = comm.allreduce(node_bytes(neighbours) / neighbours, op=min)
        self.most = tuple(n // 2 for n in case.solver.max_modes or self._most_modes())
        self.available = self.ranks * max(share - RANK_BYTES, share / 10)
        with together(comm):
            self._input_bytes = self._gridded_bytes()

    def needed(
        self,
        cutoff: Sequence[int],
        velocity: Velocity | None = None,
        rows: int = 1,
        stored: int | None = None,
    ) -> float:
        """At its peak, for the box or for that many `stored` modes in it.

        Before the velocity is known, it is the least that any path needs.
        """
        case = self.case
        if case.solver.method == "particles":
            moving = 40.0 * (case.dim + 1) * case.solver.particles
        else:
            moving = self._stepping_bytes(cutoff, velocity, rows, stored)
            moving += _DIFFUSING * 8 * self._numbers(cutoff, 1, None) * bool(case.diffusivity)
        return moving + self._input_bytes + self._frame_bytes(cutoff, stored)

    @abc.abstractmethod
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        """The mesh of ranks for that box."""

    def require_indices(
        self, cutoff: Sequence[int], rows: int = 1, stored: int | None = None
    ) -> None:
        if self.case.solver.method != "particles":
            require_length(self._numbers(cutoff, rows, stored))

    def require(
        self,
        cutoff: Sequence[int],
        velocity: Velocity | None = None,
        rows: int = 1,
        stored: int | None = None,
    ) -> None:
        needed = self.needed(cutoff, velocity, rows, stored)
        if needed <= self.available:
            return self.require_indices(cutoff, rows, stored)
        key = (
            "solver.particles"
            if self.case.solver.method == "particles"
            else self.case.domain.resolution
        )
        if self._frame_bytes(cutoff, stored) > 0.8 * needed:
            key = "output.points"
        if self._input_bytes > 0.8 * needed:
            key = f"{gridded_fields(self.case)[0].key} (the size of the gridded inputs)"
        raise InputError(
            f"{key}: the run needs {'about' if velocity else 'at least'} {needed / 1e9:.3g} GB of "
            f"memory, and its {self.ranks} rank(s) have {self.available / 1e9:.3g} GB to spare. "
            "Lower it, or run on more nodes."
        )

    def allows(
        self,
        cutoff: Sequence[int],
        velocity: Velocity,
        rows: int,
        besides: float = 0.0,
        stored: int | None = None,
    ) -> bool:
        """Whether the modes may grow that far, with that many bytes in other use."""
        within = all(map(operator.le, cutoff, self.most))
        within &= self._numbers(cutoff, rows, stored) <= longest_vector()
        needed = self.needed(cutoff, velocity, rows, stored) + besides
        return within and needed <= 0.9 * self.available * self.case.solver.memory_share

    def require_reachable(self, roots: Sequence[InitialField], velocity: Velocity) -> None:
        """Say at once if a root's edges put the goal past any modes that fit. Collective."""
        case, solver = self.case, self.case.solver
        if not solver.grows or solver.max_modes:
            return
        error = solver.tail or (solver.tolerance or 0) / 2
        error *= math.hypot(*(root.norm() for root in roots))
        cutoff = np.max([root.cutoff_for(error, case.cutoff) for root in roots], axis=0).tolist()
        if tuple(cutoff) == case.cutoff or self.allows(cutoff, velocity, len(roots)):
            return
        modes = " x ".join(f"{2 * k + 1:.2g}" for k in cutoff)
        raise InputError(
            f"solver.{'tail' if solver.tail else 'tolerance'}: the initial density has a jump, a "
            f"pole or a narrow peak, and would need some {modes} modes, which do not fit. Smooth "
            f"or widen it, or take what fewer modes give: --set solver.max_modes={_FEW[case.dim]}."
        )

    @abc.abstractmethod
    def _stepping_bytes(
        self, cutoff: Sequence[int], velocity: Velocity | None, rows: int, stored: int | None
    ) -> float: ...

    @abc.abstractmethod
    def _output_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        """The grids of one frame."""

    @abc.abstractmethod
    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        """In the longest vector that PETSc will hold."""

    def _most_modes(self) -> Sequence[int]:
        return [_MOST_MODES] * self.case.dim

    def _frame_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        if self.case.solver.method != "particles":
            summed = bool({*self.case.output.statistics} - {"mean"})
            statistics = self._statistics_bytes(cutoff, stored) * summed
            return max(self._output_bytes(cutoff, stored), statistics)
        return 16.0 * self.ranks * self._widest_marginal()

    def _statistics_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        modes = [2 * k + 1 for k in cutoff]
        points = statistics_points(modes, stored or math.prod(modes))
        return 60.0 * min(points, 3.0 ** len(modes) * math.prod(modes))

    def _widest_marginal(self) -> int:
        output = self.case.output
        sizes = (math.prod(output.points[j] for j in kept) for kept in output.marginals.values())
        return max(sizes, default=0)

    def _gridded_bytes(self) -> float:
        """The series of the files, their snapshots and blends, and the transform of one."""
        fields = gridded_fields(self.case)
        sizes = [8.0 * math.prod(field.source.grid.points) for field in fields]
        held = sum(n * (2 if f.steady else _SERIES) for f, n in zip(fields, sizes, strict=True))
        copies = self.ranks if self.case.solver.method == "particles" else 1
        return copies * (held + 5 * max(sizes, default=0.0))
