"""A run's folder: who may use it, and what a case makes of what it holds. For one process."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from parhalf.driver.inputs import Checksums
from parhalf.errors import InputError
from parhalf.io.case import compare
from parhalf.io.case.case import Case
from parhalf.io.case.load import stored_case
from parhalf.io.results.checkpoint import Checkpoint, DamagedError, checkpoint_paths
from parhalf.io.results.layout import create_result
from parhalf.io.results.reader import RESULT, ResultFile, UnreadableError
from parhalf.io.results.staging import SCRATCH, writing
from parhalf.io.results.variables import Variable
from parhalf.messages import log
from parhalf.report.quality import case_of, first_method_of

_PATIENCE = 3.0  # Seconds for the ranks of a killed launcher to notice, and let go.
# What a killed run leaves: unfinished files, and those that Open MPI keeps beside an open one.
_LEFTOVERS = (f"{SCRATCH}*", f"{RESULT}-*-*.lock", f"{RESULT}.locktest.*")
_KEPT = {"open_ends", "seconds", "stepping_seconds", "peak_memory"}  # By a run that is extended.
_REMEDY = "Choose another folder with -o, or replace it with --overwrite."


@dataclass(frozen=True)
class FolderAction:
    """What to do with the folder. `run_id` ties a result to its checkpoints.

    A run that goes on keeps the `method` that it began with, its `points` and its `cells`.
    """

    kind: Literal["start", "resume", "extend", "leave"]
    run_id: str
    times: tuple[float, ...]
    points: tuple[int, ...]
    method: str = ""
    cells: frozenset[str] = frozenset()


def fresh_start(case: Case) -> FolderAction:
    return FolderAction("start", uuid.uuid4().hex, case.request.times, case.request.points)


def folder_action(folder: Path, case: Case, checksums: Checksums, overwrite: bool) -> FolderAction:
    """`overwrite` starts afresh, unless this very case was cut short: repeating must go on."""
    fresh = fresh_start(case)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"-o {folder}: it is a file. Give a folder.")
    try:
        if not (folder / RESULT).exists():
            if checkpoint_paths(folder):
                raise InputError(f"{folder}: it holds checkpoints, but no {RESULT}. {_REMEDY}")
            return fresh
        result = ResultFile(folder)
        action = _continuation(folder, result, case, checksums)
    except InputError as error:
        if overwrite and not isinstance(error, UnreadableError):
            return fresh
        raise
    cut_short = action.kind == "resume" and result.status != "failed"
    return fresh if overwrite and not cut_short else action


def _continuation(
    folder: Path, result: ResultFile, case: Case, checksums: Checksums
) -> FolderAction:
    # Both as stored, so that neither depends on where its case file lies.
    old = case_of(result)
    new = stored_case(case.text, case.domain.dim)
    times, method = result.times.tolist(), first_method_of(result)
    keys = compare.differences(old, new, times, method)
    keys = keys or checksums.changed(json.loads(result.attributes["checksums"]), old.problem.end)
    if keys:
        raise InputError(
            f"{folder}: it holds another case, which differs in {', '.join(keys)}. {_REMEDY}"
        )
    kind: Literal["resume", "extend", "leave"] = "resume"
    if new.problem.end != old.problem.end:
        kind, times = "extend", compare.extended_times(old, new, times)
    elif result.status == "complete":
        kind = "leave"
    run_id, points = result.attributes["run_id"], tuple(len(result[n]) for n in case.domain.names)
    return FolderAction(kind, run_id, tuple(times), points, method, result._cells)


def prepare(
    folder: Path, action: FolderAction, variables: Mapping[str, Variable], given: Mapping[str, Any]
) -> None:
    """Carry the action out, up to the first step. The folder must be locked."""
    with writing(folder):
        for pattern in _LEFTOVERS:
            for path in folder.glob(pattern):
                path.unlink()
    attributes = {**given, "run_id": action.run_id}
    if action.kind == "start":
        create_result(folder, variables, attributes)
        with writing(folder):
            for path in checkpoint_paths(folder):
                path.unlink()
    elif action.kind == "extend":
        earlier = ResultFile(folder)
        kept = {key: earlier.attributes[key] for key in _KEPT & earlier.attributes.keys()}
        create_result(folder, variables, kept | attributes, earlier)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Sole use of a folder. The kernel drops the lock when the process dies."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline = time.monotonic() + _PATIENCE
        while not _try_lock(descriptor, folder):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{folder}: it is in use by another run. Wait, or choose another with -o."
                )
            time.sleep(0.1)
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, folder: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        log.warning(f"{folder}: the file system has no locks, so start no second run there.")
    return True


def takeover_time(origin: Path, folder: Path | None = None) -> float:
    """When a run in `folder` takes over from `origin`: as it did before, or at the latest state."""
    if folder is not None:
        with contextlib.suppress(InputError):
            begun = case_of(ResultFile(folder)).problem
            if begun.initial.run and begun.initial.run.name == origin.name:
                return begun.start
    for path in checkpoint_paths(origin):
        with contextlib.suppress(DamagedError):
            return float(Checkpoint(path).record["time"])
    raise InputError(
        f"initial.run: {origin} has no checkpoint. Give a run's folder, relative to the case file."
    )
