"""States to and from a checkpoint. Each space lays out its own arrays."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Coefficients
from parhalf.integrate.state import State
from parhalf.parallel.block import Block
from parhalf.spaces.space import Record, Space


def save_states(**states: State | None) -> tuple[Record, dict[str, Block]]:
    """A record for each state, and their arrays, by name. Collective."""
    records: Record = {}
    arrays: dict[str, Block] = {}
    for name, state in states.items():
        if state is not None:
            record, blocks = state.space.save(state.rows)
            records[name] = record | {
                "time": state.time,
                "space_errors": state.space_errors.tolist(),
                "time_errors": state.time_errors.tolist(),
                "step_size": state.step_size,
            }
            arrays |= {name + suffix: block for suffix, block in blocks.items()}
    return records, arrays


def restored(record: Record, space: Space, rows: Coefficients) -> State:
    errors = np.array(record["space_errors"]), np.array(record["time_errors"])
    return State(space, rows, record["time"], *errors, record["step_size"])
