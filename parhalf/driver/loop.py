"""The loop over output times, with its checkpoints and its stops."""

from __future__ import annotations

import contextlib
import math
import resource
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parhalf.driver.alarm import Alarm
from parhalf.driver.checkpoints import newest_intact, write_checkpoint
from parhalf.driver.folder import FolderAction, prepare
from parhalf.driver.heartbeat import Heartbeat
from parhalf.driver.inputs import Checksums
from parhalf.driver.progress import Progress
from parhalf.driver.shared_file import PARALLEL, SharedFile
from parhalf.errors import InputError, ParhalfError, RunError, Stopped
from parhalf.io.case.case import Case
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.io.results.layout import require_distinct_names, update_result
from parhalf.io.results.reader import RESULT, ResultFile
from parhalf.messages import log, quiet
from parhalf.methods import forecast
from parhalf.methods.auto import settled_plan
from parhalf.methods.choice import start_method
from parhalf.methods.derived import derived
from parhalf.methods.method import Method, Monitor
from parhalf.methods.plan import Plan
from parhalf.methods.steering import Steered, spectral_part
from parhalf.parallel.limits import RANK_BYTES
from parhalf.parallel.petsc import unused_options
from parhalf.parallel.team import Team
from parhalf.parallel.world import on_root
from parhalf.problem.schedule import coincide
from parhalf.problem.settings import Solver
from parhalf.spaces.space import Grid

_FORECAST_AFTER = 3.0  # Seconds.


class Loop:
    """The constructor reads and checks everything, and writes nothing. Collective."""

    def __init__(
        self, case: Case, folder: Path, action: FolderAction, alarm: Alarm, comm: MPI.Intracomm
    ) -> None:
        self.folder, self.action, self.alarm, self.comm = folder, action, alarm, comm
        checkpoint = None
        if action.kind != "start":
            checkpoint = newest_intact(
                folder, lambda record: record["run_id"] == action.run_id, comm
            )
        self._saved = checkpoint.path if checkpoint else None
        self._frames: int = checkpoint.record["frames"] if checkpoint else 0
        self._unsaved = self._has_moved = False
        self._flags = np.zeros(2)
        plan = settled_plan(case.problem, case.solver, case.output, comm, earlier=action.choice)
        self.case, self._plan = replace(case, solver=plan.solver, output=plan.output), plan
        require_distinct_names(self.case)
        self._forecast_due = plan.forecast is None and plan.layout is None
        self.method = self._start(plan, checkpoint)
        self._open_ends = ""
        if action.kind != "resume":  # Otherwise the result has it already.
            spectral = spectral_part(self.method)
            self._open_ends = plan.outflow_warning(spectral.state if spectral else None)
        self._stepping = self._saving = self._saved_at = self._observed_at = 0.0

    def run(self, checksums: Checksums, heartbeat: Heartbeat) -> None:
        """Go to the end, or raise `Stopped` or `RunError`. The folder must be locked."""
        case, comm, method = self.case, self.comm, self.method
        reason = f", since {self._plan.reason}" if self._plan.reason else ""
        log.info(f"{case.title}: {case.scheme}, {method.describe()}{reason}")
        if not (self._forecast_due or math.isnan(self._plan.forecast or 0.0)):
            self._forecast()
        if self.action.kind != "start":
            log.info(f"Resuming from t = {method.time:.13g}, toward t = {case.problem.end:.13g}.")
        if self._open_ends:
            log.warning(self._open_ends)
        if not PARALLEL and comm.size > 1:
            log.warning("h5py is a serial build, so one rank writes for all.")
        on_root(comm, lambda: prepare(self.folder, case, self.action, checksums, self._open_ends))
        on_root(comm, lambda: update_result(self.folder, status="running", ranks=comm.size))
        self._datasets = on_root(comm, lambda: ResultFile(self.folder)._dims)
        self._result = SharedFile(self.folder / RESULT, comm)
        self._progress = Progress(method.time, case.problem.end, comm.rank == 0, case.solver.grows)
        self._heartbeat, heartbeat.redraw = heartbeat, self._progress.redraw
        self._saved_at = self._observed_at = self.alarm.elapsed()
        try:
            self._go_to_end()
        except Stopped:
            self._close("stopped")
            raise
        except ParhalfError as error:
            with contextlib.suppress(ParhalfError):
                self._close("failed")
            kept = ""
            if isinstance(error, InputError):
                kept = f" The {self._frames} frame(s) before it are intact."
            raise RunError(f"{error}{kept}") from None
        except BaseException:
            with contextlib.suppress(Exception):  # Perhaps on this rank alone, so without MPI.
                update_result(self.folder, status="failed")
            raise
        self._close("complete")

    def _go_to_end(self) -> None:
        try:
            for time in self.action.times[self._frames :]:
                self._advance(time)
                self._write_frame()
            self._advance(self.case.problem.end)
        except Stopped as stop:
            self._checkpoint()
            raise Stopped(
                f"stopped by {stop} at t = {self.method.time:.13g}. "
                "The same command goes on from there."
            ) from None
        self._checkpoint()

    def _start(self, plan: Plan, checkpoint: Checkpoint | None) -> Method:
        problem, origin = plan.problem, None
        if problem.initial.run and (plan.solver.accuracy or not checkpoint):  # It may start again.
            origin = newest_intact(
                problem.initial.run, lambda r: coincide(r["time"], problem.start), self.comm
            )
            if origin is None:
                raise InputError(
                    f"initial.run: {problem.initial.run} has no intact checkpoint at "
                    f"t = {problem.start:g}. Set time.start to the time of one, or drop it."
                )
        # Work since the last step's end is lost to a stop, so a step must be short against both.
        seconds = min(plan.output.checkpoint_every, self.alarm.wall_time) / 4
        method = start_method(plan, Monitor(self._poll, self._observe, seconds), checkpoint, origin)
        if spectral := spectral_part(method):
            with spectral.evolution.stepper():  # PETSc's options are input too.
                pass
        return method

    def _advance(self, time: float) -> None:
        begun = self.alarm.elapsed() - self._saving
        first = not self._has_moved
        self._heartbeat.activity = f"stepping to t = {time:.6g}"
        try:
            self.method.advance(time)
        finally:
            self._stepping += self.alarm.elapsed() - self._saving - begun
        if first and self._has_moved and (unused := unused_options()):
            log.warning(
                f"PETSc has no use for {', '.join(unused)} in this run. Check the spelling."
            )

    def _write_frame(self) -> None:
        self._heartbeat.activity = f"computing the frame at t = {self.method.time:.6g}"
        frame = self.method.frame()
        frame |= derived(self._plan, frame, first=self._frames == 0)
        for name in sorted(frame, key=lambda name: name == "mass"):  # A mass marks a whole frame.
            if name in self._datasets:  # A file from an earlier release lacks the newer ones.
                timed = self._datasets[name][0] == "time"
                self._result.write(
                    name, frame[name].at_frame(self._frames) if timed else frame[name]
                )
        self._frames += 1
        self._unsaved = True

    def _poll(self) -> None:
        # The wall time waits for one step, so that repeating a command always gets further.
        late = self._has_moved and self.alarm.elapsed() >= self.alarm.wall_time
        self._flags[0], self._flags[1] = self.alarm.signal, late
        self.comm.Allreduce(MPI.IN_PLACE, self._flags, MPI.MAX)
        if self._flags[0]:
            self.alarm.heard = True
            raise Stopped(signal.Signals(int(self._flags[0])).name)
        if self._flags[1]:
            raise Stopped("the wall time")

    def _observe(self) -> None:
        self._unsaved = self._has_moved = True
        self._progress.update(self.method.time)
        now = self.alarm.elapsed()
        self.alarm.unsaved_seconds = now - self._saved_at
        # Save now if the next step, as long as the last, would end past the interval.
        due = 2 * now - self._observed_at - self._saved_at >= self.case.output.checkpoint_every
        # A forecast takes some work, which a run of a few seconds is spared.
        due, lasting = self.comm.bcast((due, now > _FORECAST_AFTER))
        if lasting and self._forecast_due:
            self._forecast()
        if due:
            self._checkpoint()
            self._saving += self.alarm.elapsed() - now
        self._observed_at = self.alarm.elapsed()

    def _forecast(self) -> None:
        self._forecast_due, plan = False, self._plan
        run = spectral_part(self.method)
        space = run.state.space if run else None
        needed = plan.memory.needed(
            space.cutoff if space else plan.solver.cutoff,
            1,
            space.stored if space and not isinstance(space, Grid) else None,
        )
        if plan.layout:
            needed += plan.layout.memory(plan.layout.mesh, self.comm.size, True)
        memory = f"{(needed / self.comm.size + RANK_BYTES) / 1e9:.2f} GB a rank"
        with quiet():
            words = forecast.in_words(plan, Team(self.comm))
        log.info(
            f"Forecast: {memory}{' so far' * bool(plan.solver.grows or plan.layout)}, and {words}."
        )

    @property
    def _solver(self) -> Solver:
        """The settings in use now. A steered run may have changed its method."""
        return (self.method.plan if isinstance(self.method, Steered) else self._plan).solver

    def _checkpoint(self) -> None:
        if self._saved and not self._unsaved:
            return
        self._result.flush()  # A checkpoint vouches for the frames before it.
        record, blocks = self.method.save()
        record |= {"time": self.method.time, "frames": self._frames, "run_id": self.action.run_id}
        record["method"], domain = self._solver.method, self.case.domain
        record |= {"origins": domain.origins, "boundaries": domain.boundaries}
        self._saved = write_checkpoint(self.folder, record, blocks, self._saved, self.comm)
        self._saved_at, self._unsaved = self.alarm.elapsed(), False
        self.alarm.unsaved_seconds = 0.0

    def _close(self, status: str) -> None:
        self._heartbeat.redraw = None
        self._progress.close()
        self._result.close()
        unit = 1 if sys.platform == "darwin" else 1024
        memory = self.comm.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        bound = self.method.error_bound() if status == "complete" else None

        def record() -> None:
            before = ResultFile(self.folder).attributes
            update_result(
                self.folder,
                status=status,
                method=self._solver.method_name,
                hdf5_driver=self._result.driver,
                final_error_bound=math.nan if bound is None else bound,
                seconds=before["seconds"] + self.alarm.elapsed(),
                stepping_seconds=before["stepping_seconds"] + self._stepping,
                peak_memory=max(before["peak_memory"], memory),
            )

        on_root(self.comm, record)
