"""How much memory a run needs, and how much it may have."""

from __future__ import annotations

import contextlib
import math
import operator
import os
import resource
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parhalf.case.formula import AXES
from parhalf.case.model import Case, gridded_fields
from parhalf.case.values import log
from parhalf.errors import InputError
from parhalf.parallel.petsc import longest_vector, require_length
from parhalf.parallel.world import together
from parhalf.spaces.fields.grids import sums_directly
from parhalf.spaces.fields.velocity import Velocity
from parhalf.spaces.protocol import Projectable
from parhalf.spaces.torus import cost

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

RANK_BYTES = 0.2e9  # The interpreter and its libraries.
_SERIES = 13  # Of an unsteady file: three snapshots, the times of a step, and their blend.
_MOST_MODES = 131_073  # Where growth ends by default, on an axis that memory would not limit.


def node_bytes(ranks: int) -> float:
    """What that many ranks on this node may use: its memory, or less under a limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(ranks * address_space)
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


def require_limit(case: Case, seam: str) -> None:
    """Refuse to grow without end after a tolerance that a velocity's `seam` puts out of reach."""
    if seam and case.solver.grows and not case.solver.max_modes:
        key = "tail" if case.solver.tail else "tolerance"
        raise InputError(f"{seam} Or drop solver.{key}, which it cannot meet.")


class Budget:
    """Bytes over all ranks, beyond `RANK_BYTES` each. Without a communicator, on this machine."""

    def __init__(self, case: Case, comm: Intracomm | None, ranks: int = 1) -> None:
        self.case, self.ranks = case, comm.size if comm else ranks
        if comm is None:
            share = node_bytes(ranks) / ranks
        else:
            neighbours = comm.allgather(node := os.uname().nodename).count(node)
            share = comm.allreduce(node_bytes(neighbours) / neighbours, op=min)
        self.most = tuple(n // 2 for n in case.solver.max_modes or (_MOST_MODES,) * case.dim)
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
        case, box = self.case, cost.state_bytes(cutoff)
        state = 16 * stored if stored else box
        fixed = self._input_bytes + self._output_bytes(cutoff, state)
        if case.solver.method == "particles":
            return 40.0 * (case.dim + 1) * case.solver.particles + fixed
        if velocity is None:
            return 5.0 * box + fixed
        # The companion's work arrays take turns with the run's.
        fixed += 0.6 * rows * state * case.solver.estimate
        if state < box:
            return cost.set_bytes(cutoff, state // 16, rows, velocity.steady, self.ranks) + fixed
        if case.solver.method == "half-density" and case.functions:
            rows += len(case.functions) + 1
        return cost.peak_bytes(cutoff, velocity.path(cutoff), rows, velocity.steady) + fixed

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
        key = "solver.particles" if self.case.solver.method == "particles" else "domain.modes"
        if (
            self._output_bytes(cutoff, 16 * stored if stored else cost.state_bytes(cutoff))
            > 0.8 * needed
        ):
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

    def require_reachable(self, roots: Sequence[Projectable], velocity: Velocity) -> None:
        """Say at once if a root's edges put the goal past any modes that fit. Collective."""
        case, solver = self.case, self.case.solver
        if not solver.grows or solver.max_modes:
            return
        error = (solver.tail or (solver.tolerance or 0) / 2) * math.hypot(
            *(r.norm() for r in roots)
        )
        cutoff = np.max([root.cutoff_for(error, case.cutoff) for root in roots], axis=0).tolist()
        if tuple(cutoff) == case.cutoff or self.allows(cutoff, velocity, len(roots)):
            return
        modes = " x ".join(f"{2 * k + 1:.2g}" for k in cutoff)
        message = (
            f"solver.{'tail' if solver.tail else 'tolerance'}: the initial density has a jump or a "
            f"pole, and would need some {modes} modes, which "
            "do not fit. Smooth it, or give solver.max_modes or a fixed domain.modes."
        )
        if solver.tail:
            raise InputError(message)
        log.warning(message)

    def _numbers(self, cutoff: Sequence[int], rows: int, stored: int | None) -> int:
        """In the longest vector that PETSc will hold."""
        if stored:
            return 2 * rows * stored
        return max(rows, len(self.case.functions)) * cost.state_bytes(cutoff) // 8

    def _gridded_bytes(self) -> float:
        """The series of the files, their snapshots and blends, and the transform of one."""
        from parhalf.case.gridfile import GridFile

        fields = gridded_fields(self.case)
        sizes = [8.0 * math.prod(GridFile(field).points) for field in fields]
        held = sum(n * (2 if f.steady else _SERIES) for f, n in zip(fields, sizes, strict=True))
        copies = self.ranks if self.case.solver.method == "particles" else 1
        return copies * (held + 5 * max(sizes, default=0.0))

    def _output_bytes(self, cutoff: Sequence[int], state: int) -> float:
        """The grids of one frame. The last axis needs none unless it is kept."""
        case, grids = self.case, [0.0]
        if state < cost.state_bytes(cutoff):  # A set is folded onto the points, a part at a time.
            sizes = dict(zip(AXES, case.output.points, strict=False))
            most = max(
                (math.prod(sizes[a] for a in kept) for kept in case.output.marginals), default=0
            )
            return 240.0 * most + (6e8 + 4 * state) * bool(case.output.averages)
        for kept in (*case.output.marginals, *[AXES[: case.dim]] * bool(case.functions)):
            points = zip(AXES, case.output.points, cutoff, strict=False)
            if case.solver.method == "particles":
                grids.append(16.0 * self.ranks * math.prod(p for a, p, _ in points if a in kept))
                continue
            if len(kept) == 3 and sums_directly([2 * k + 1 for k in cutoff], case.output.points):
                grids.append(60.0 * self.ranks * math.prod(case.output.points))
                continue
            grid = [p * -(-(2 * k + 1) // p) if a in kept else 2 * k + 1 for a, p, k in points]
            grids.append(30.0 * math.prod(grid if AXES[case.dim - 1] in kept else [*grid[:-1], 8]))
        if case.solver.method == "half-density" and (case.output.averages or case.functions):
            grids.append(6.0 * cost.state_bytes(cutoff))
        return max(grids)
