"""From a case to a result, in a folder or in memory."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from parhalf.driver.alarm import Alarm
from parhalf.driver.checkpoints import newest_intact
from parhalf.driver.folder import FolderAction, folder_action, fresh_start, locked, takeover_time
from parhalf.driver.folder_store import FolderStore
from parhalf.driver.heartbeat import Heartbeat
from parhalf.driver.inputs import Checksums
from parhalf.driver.loop import Loop
from parhalf.driver.store import MemoryStore
from parhalf.errors import AccuracyError, InputError, RunError
from parhalf.io.case.case import Case
from parhalf.io.case.load import Source, case_name, load_case
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Job
from parhalf.parallel.world import on_root, together, world
from parhalf.problem import values
from parhalf.problem.schedule import coincide
from parhalf.report import advice, report
from parhalf.report.quality import meets_goal
from parhalf.report.result import Result


def run(
    case: Source,
    directory: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    wall_time: str | None = None,
    overwrite: bool = False,
) -> Result:
    """Do what `parhalf run` does, and return the result. Under `mpirun` every rank must call it.

    Args:
        case: A case file, the name of a built-in case, or nested dictionaries.
        directory: The run's folder, which is runs/NAME by default.
        settings: Values by their dotted keys, as `--set` gives them.
        wall_time: When to stop at a checkpoint, such as "90m". An early stop raises `Stopped`.
        overwrite: Whether to replace the run that the folder holds.

    Raises:
        AccuracyError: If the accuracy or the tolerance is missed. It holds the result.

    Example:
        >>> result = run("circle", settings={"solver.tolerance": 1e-6})
    """
    with listening(wall_time) as alarm:
        folder = default_folder(case, directory)
        return solve(case, (settings or {}).items(), folder, overwrite, alarm)


def default_folder(source: Source, directory: str | os.PathLike[str] | None) -> Path:
    with together(world()):
        return Path("runs", case_name(source)) if directory is None else Path(directory)


@contextlib.contextmanager
def listening(wall_time: str | None) -> Iterator[Alarm]:
    """Yield an alarm that takes note of signals, and of a wall time that is given as text."""
    alarm = Alarm(None if wall_time is None else values.duration("wall_time", wall_time))
    with alarm.listening():
        yield alarm


def solve(
    source: Source,
    settings: Iterable[tuple[str, Any]],
    folder: Path | None,
    overwrite: bool,
    alarm: Alarm,
) -> Result:
    """Return a case's result, which stays in memory if there is no folder. Collective."""
    comm, heartbeat, resumed = world(), Heartbeat(), None if overwrite else folder
    with (
        heartbeat.beating(),
        _thread_pools(len(sys.modules)).limit(limits=1),
    ):  # The ranks fill the cores already.
        with together(comm):
            case = load_case(source, settings, lambda origin: takeover_time(origin, resumed))
        heartbeat.activity = "setting up"
        if folder is None:
            store = MemoryStore(case, case.request.times)
            Loop(_job(case, fresh_start(case), comm), store, alarm, heartbeat).run()
            result = store.result()
        else:
            _solve_in(folder, case, overwrite, alarm, heartbeat)
            result = on_root(comm, lambda: Result(folder))
    if shortfall := on_root(comm, lambda: _reported(result)):
        raise AccuracyError(shortfall, result)
    return result


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Return the libraries' pools. The search is slow, and only an import can add one."""
    return ThreadpoolController()


def _solve_in(
    folder: Path, case: Case, overwrite: bool, alarm: Alarm, heartbeat: Heartbeat
) -> None:
    comm, origin = world(), case.problem.initial.run
    if origin and origin.resolve() == folder.resolve():
        raise InputError(f"initial.run: {folder} is this run's own folder. Choose another with -o.")

    def set_up(action: FolderAction) -> tuple[FolderStore, Loop]:
        store = FolderStore(case, folder, action, comm)
        job = _job(case, action, comm, store.checkpoint)
        return store, Loop(job, store, alarm, heartbeat)

    # Bad input must not leave a new folder behind, so that is set up before it is locked.
    ready = None if on_root(comm, folder.exists) else set_up(comm.bcast(fresh_start(case)))
    sums = Checksums(case, comm)  # After the set-up, which may have read the snapshots.
    if on_root(comm, lambda: folder_action(folder, case, sums, overwrite)).kind == "leave":
        log.info(f"{folder} holds this case already.")
        return
    with contextlib.ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(locked(folder)))
        action = on_root(comm, lambda: folder_action(folder, case, sums, overwrite))
        if action.kind == "leave":
            return
        store, loop = ready if ready and action.kind == "start" else set_up(action)
        store.checksums = sums
        try:
            loop.run()
        except InputError as error:
            raise RunError(f"{error} The {store.frames} frame(s) before it are intact.") from None


def _job(
    case: Case, action: FolderAction, comm: MPI.Intracomm, checkpoint: Checkpoint | None = None
) -> Job:
    problem, origin = case.problem, None
    if problem.initial.run and (case.solver.accuracy or not checkpoint):  # It may start again.
        run_folder = problem.initial.run
        origin = newest_intact(run_folder, lambda r: coincide(r["time"], problem.start), comm)
        if origin is None:
            raise InputError(
                f"initial.run: {run_folder} has no intact checkpoint at t = {problem.start:g}. "
                "Set time.start to the time of one, or drop it."
            )
    request = replace(case.request, points=action.points, cells=action.cells)
    return Job(problem, case.solver, request, comm, begun_by=action.method, origin=origin)


def _reported(result: Result) -> str:
    """Log a result's summary and its warnings. Return those, if it has missed its goal."""
    if log.isEnabledFor(logging.INFO):
        place = f" See {result.path}." if result.path else ""
        seconds = result.attributes["seconds"]
        log.info(f"Complete in {seconds:.1f} s: {report.summary(result)}.{place}")
    warnings = advice.warnings(result)
    for warning in warnings:
        log.warning(warning)
    return "" if meets_goal(result) else " ".join(warnings) or "the tolerance was not met."
