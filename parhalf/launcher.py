"""What the launcher says about this process."""

from __future__ import annotations

import os

# The variables in which launchers give the number of ranks and this one's, most specific first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher tells it."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def under_a_launcher() -> bool:
    return any(size in os.environ for size, _ in _LAUNCHERS)


def prepare_environment() -> None:
    """Defaults that must be in place before MPI and HDF5 load. The user's own settings win."""
    defaults = {
        # Debian's h5py is otherwise serial unless mpirun started the process.
        "H5PY_ALWAYS_USE_MPI": "1",
        # This file component's semaphore can outlive a killed run, and hang the next.
        "OMPI_MCA_sharedfp": "^sm",
        "OMPI_MCA_ess_singleton_isolated": "1",
    }
    if int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 1)) == launched()[1]:
        defaults["OMPI_MCA_pml"] = "ob1"  # On one node, probing for networks only delays the start.
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
