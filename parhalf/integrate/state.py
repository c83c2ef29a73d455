"""What stepping advances: fields, their time, and their errors so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.integrate.step import Step
from parhalf.parallel.block import Block
from parhalf.spaces.space import Record, Space


@dataclass
class State:
    """A stack of fields at one time, with each one's L2 error so far.

    `space_errors` come from the projection, the residual and the velocity's dropped modes.
    `residence` is the sum of the steps'.
    """

    space: Space
    rows: Coefficients
    time: float
    space_errors: Real
    time_errors: Real
    step_size: float = 0.0
    residence: float = 0.0

    @staticmethod
    def exact(space: Space, rows: Coefficients, time: float) -> State:
        return State(space, rows, time, *np.zeros((2, len(rows))))

    @staticmethod
    def projected(space: Space, rows: Coefficients, errors: Real, time: float) -> State:
        return State(space, rows, time, errors, np.zeros(len(rows)))

    @property
    def errors(self) -> Real:
        return self.space_errors + self.time_errors

    def take(self, step: Step) -> None:
        self.rows[...] = step.rows
        self.time, self.step_size = step.end, step.next_size
        self.space_errors = self.space_errors + [errors.residual[0] for errors in step.errors]
        self.time_errors = self.time_errors + [errors.time for errors in step.errors]
        self.residence += step.residence
        self.space_errors *= step.amplification
        self.time_errors *= step.amplification

    def restarted(self, time: float) -> State:
        """Return this state as the start of a run, with the errors so far as the initial error."""
        return State.projected(self.space, self.rows, self.errors, time)

    def on(self, space: Space) -> State:
        """Return a copy of this state on another space. What does not fit counts as error."""
        if space is self.space:
            return replace(self, rows=self.rows.copy())
        rows, lost = space.adopt(self.space, self.rows)
        return replace(self, space=space, rows=rows, space_errors=self.space_errors + lost)


def save_states(**states: State | None) -> tuple[Record, dict[str, Block]]:
    """Return each state's record and arrays for a checkpoint, by name. Collective."""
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
                "residence": state.residence,
            }
            arrays |= {name + suffix: block for suffix, block in blocks.items()}
    return records, arrays


def restored(record: Record, space: Space, rows: Coefficients) -> State:
    errors = np.array(record["space_errors"]), np.array(record["time_errors"])
    residence = record.get("residence", np.nan)  # It is not known before format 6.
    return State(space, rows, record["time"], *errors, record["step_size"], residence)
