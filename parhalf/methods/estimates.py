"""Estimates of error in a frame: how they are written, and which is the worst."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from parhalf.parallel.block import Block
from parhalf.problem.settings import relative
from parhalf.trajectories.sums import Estimated

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def partners(name: str, output: Estimated, comm: Intracomm) -> dict[str, Block]:
    """Return the datasets that give an output's error. A marginal's is relative."""
    if name.startswith("density_"):
        return {f"estimate_{name}": Block.on_root(output.relative, comm)}
    shape = () if name.startswith("function_") else np.shape(output.value)
    shape = shape[:1] if name.startswith("eigenmode_") else shape
    return {
        f"estimate_{name}": Block.on_root(np.zeros(shape) + output.error, comm),
        f"scale_{name}": Block.on_root(np.zeros(shape) + output.scale, comm),
    }


def with_partners(outputs: Mapping[str, Estimated], comm: Intracomm) -> dict[str, Block]:
    frame = {name: Block.on_root(output.value, comm) for name, output in outputs.items()}
    for name, output in outputs.items():
        frame |= partners(name, output, comm)
    return frame


def worst_error(frame: Mapping[str, Block], comm: Intracomm) -> float:
    """Return the largest estimate over its scale. Collective."""
    worst = 0.0
    for name in frame if comm.rank == 0 else ():
        if name.startswith("estimate_"):
            scale = frame.get(name.replace("estimate_", "scale_", 1))
            worst = max(worst, relative(frame[name].data, scale.data if scale else 1.0))
    return float(comm.bcast(worst))
