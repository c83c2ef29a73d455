"""States to and from a checkpoint, where coefficients lie in global order."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parhalf.methods.protocol import Record
from parhalf.results.checkpoint import Checkpoint
from parhalf.space.block import Block
from parhalf.space.box import Box
from parhalf.space.space import Space
from parhalf.space.world import together
from parhalf.stepping.state import State


def save_state(state: State) -> tuple[Record, Block]:
    space, count = state.space, len(state.rows)
    record = {
        "time": state.time,
        "modes": space.modes,
        "lengths": space.lengths,
        "space_errors": state.space_errors.tolist(),
        "time_errors": state.time_errors.tolist(),
        "step_size": state.step_size,
    }
    start = [int(part.start) for part in space.box.slices(space.whole)]
    box = Box.of_shape(state.rows.shape, (0, *start))
    return record, Block((count, *space.whole.shape), box, state.rows)


def load_state(checkpoint: Checkpoint, name: str, comm: MPI.Intracomm) -> State:
    """The state stored under `name`, on the modes that it had. Collective."""
    record = checkpoint.record[name]
    space = Space([count // 2 for count in record["modes"]], record["lengths"], comm)
    rows = space.zeros(len(record["time_errors"]))
    with together(comm):
        if rows.size:
            checkpoint.read_into(rows, name, (slice(None), *space.box.slices(space.whole)))
    errors = np.array(record["space_errors"]), np.array(record["time_errors"])
    return State(space, rows, record["time"], *errors, record["step_size"])
