"""The memory that the machine, a limit or a scheduler leaves to a run."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import resource
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

RANK_BYTES = 0.2e9  # The interpreter and its libraries.
_LATER_LIBRARIES = 0.5e9  # The address space of SciPy, LLVM and the buffers of BLAS, as measured.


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
    return min(*limits, _cgroup_bytes())


@functools.cache
def _cgroup_bytes() -> float:
    limits = [math.inf]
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


def spare_bytes(comm: Intracomm | None, ranks: int) -> float:
    """Return what all ranks may use for arrays. Without a communicator, they share this machine."""
    if comm is None:
        share = node_bytes(ranks) / ranks
    else:
        node = os.uname().nodename
        neighbours = comm.allgather(node).count(node)
        share = comm.allreduce(node_bytes(neighbours) / neighbours, op=min)
    return ranks * max(share - RANK_BYTES, share / 10)
