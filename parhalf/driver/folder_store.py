"""A run's frames and checkpoints, on their way into its folder."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.driver.checkpoints import newest_intact, write_checkpoint
from parhalf.driver.folder import FolderAction, prepare
from parhalf.driver.inputs import Checksums
from parhalf.driver.shared_file import SharedFile
from parhalf.driver.store import ResultStore
from parhalf.io.case.case import Case
from parhalf.io.results.layout import update_result
from parhalf.io.results.reader import RESULT, ResultFile
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.steering import Steering
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import on_root


class FolderStore(ResultStore):
    """Before it is opened, the folder must be locked and the `checksums` set."""

    checksums: Checksums

    def __init__(self, case: Case, folder: Path, action: FolderAction, comm: MPI.Intracomm) -> None:
        super().__init__(case, action.times)
        self._folder, self._action, self._comm = folder, action, comm
        if action.kind != "start":
            self.checkpoint = newest_intact(folder, lambda r: r["run_id"] == action.run_id, comm)
        self.resumes = action.kind == "resume"
        self.frames = self.checkpoint.record["frames"] if self.checkpoint else 0
        self._saved = self.checkpoint.path if self.checkpoint else None

    def open(self, plan: Plan, warning: str) -> None:
        folder, comm = self._folder, self._comm

        def begin() -> tuple[str, ...]:
            sums = json.dumps(self.checksums.until(self.case.problem.end))
            attributes = self._attributes(plan, warning) | {"checksums": sums}
            prepare(folder, self._action, self._variables, attributes)
            update_result(folder, status="running", ranks=comm.size)
            is_new = self._action.kind == "start"  # An older format may lack some datasets.
            return tuple(self._variables) if is_new else ResultFile(folder).names

        held = on_root(comm, begin)
        self._variables = {name: one for name, one in self._variables.items() if name in held}
        self._file = SharedFile(folder / RESULT, comm)
        if comm.size > 1 and self._file.driver != "mpio":
            log.warning("h5py is a serial build, so one rank writes for all.")
        super().open(plan, warning)

    def save(self, steering: Steering) -> None:
        self._file.flush()  # A checkpoint vouches for the frames before it.
        (record, blocks), domain = steering.save(), self.case.domain
        record |= {"time": steering.solution.time, "frames": self.frames}
        record |= {"run_id": self._action.run_id}
        record |= {"origins": domain.origins, "boundaries": domain.boundaries}
        self._saved = write_checkpoint(self._folder, record, blocks, self._saved, self._comm)

    def close(self, attributes: Mapping[str, Any]) -> None:
        self._file.close()

        def record() -> None:
            before, now = ResultFile(self._folder).attributes, dict(attributes)
            now["peak_memory"] = max(now["peak_memory"], before["peak_memory"])
            for name in ("seconds", "stepping_seconds"):
                now[name] += before[name]
            update_result(self._folder, hdf5_driver=self._file.driver, **now)

        on_root(self._comm, record)

    def abandon(self) -> None:
        with contextlib.suppress(Exception):
            update_result(self._folder, status="failed")

    def _put(self, name: str, value: Any, frame: int | None) -> None:
        if isinstance(value, Block):
            block = value if frame is None else value.at_frame(frame)
        elif not np.ndim(value):
            block = Block.on_root(value, self._comm)
        else:
            whole = Block.on_root(value, self._comm)
            start = (frame or 0, *whole.box.start[1:])
            block = Block(whole.shape, IndexBox.of_shape(whole.data.shape, start), whole.data)
        self._file.write(name, block)
