"""The one loop over frames, with its checkpoints and its stops."""

from __future__ import annotations

import contextlib
import logging
import math
import resource
import signal
import sys
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from parhalf.driver.alarm import Alarm
from parhalf.driver.heartbeat import Heartbeat
from parhalf.driver.progress import Progress
from parhalf.driver.store import Store
from parhalf.errors import ParhalfError, Stopped
from parhalf.messages import log, quiet
from parhalf.methods import forecast
from parhalf.methods.auto import choose
from parhalf.methods.method import Job
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.steering import Steering
from parhalf.outputs.request import Request
from parhalf.parallel.limits import RANK_BYTES
from parhalf.parallel.petsc import unused_options
from parhalf.parallel.team import Team

_FORECAST_AFTER = 3.0  # Seconds.
_STEP_SECONDS = 5.0  # The longest that a progress bar should stand still.


class Loop:
    """Solves a job into a store. The constructor checks all, and writes nothing. Collective."""

    def __init__(
        self, job: Job, store: Store, alarm: Alarm | None = None, heartbeat: Heartbeat | None = None
    ) -> None:
        self.store, self._alarm, self._heartbeat = store, alarm or Alarm(), heartbeat or Heartbeat()
        self._unsaved, self._has_moved = not store.checkpoint, False
        self._stepping = self._saving = self._saved_at = self._observed_at = 0.0
        self._flags, self._progress = np.zeros(2), Progress(0.0, 0.0, shown=False)
        plan = choose(job)
        store.prepare(plan)
        self._comm, self._forecast_due = plan.comm, bool(store.title) and plan.forecast is None
        # Work since the last step's end is lost to a stop, so a step must be short against both.
        seconds = min(job.request.checkpoint_every, self._alarm.wall_time) / 4
        monitor = Monitor(
            self._poll, self._observe, seconds if seconds < math.inf else _STEP_SECONDS
        )
        self.steering = Steering(plan, monitor, store.checkpoint)
        self._first_plan = plan
        self._warning = "" if store.resumes else self.steering.solution.warning

    def run(self) -> None:
        """Go to the end, or raise."""
        store, steering, plan = self.store, self.steering, self._first_plan
        if store.title:
            self._announce()
        if self._warning:
            log.warning(self._warning)
        store.open(plan, self._warning)
        self._saved_at = self._observed_at = self._alarm.elapsed()
        try:
            with self._watched():
                for frame in self._frames(store.times[store.frames :], plan.request):
                    store.write(frame)
                    self._unsaved = True
                self._advance(plan.problem.end)
            self._checkpoint()
        except Stopped as stop:
            self._checkpoint()
            self._close("stopped")
            raise Stopped(
                f"stopped by {stop} at t = {steering.solution.time:.13g}. "
                "The same command goes on from there."
            ) from None
        except ParhalfError:
            with contextlib.suppress(ParhalfError):
                self._close("failed")
            raise
        except BaseException:
            store.abandon()
            raise
        self._close("complete")

    def frame(self, request: Request) -> Frame:
        """Return further outputs of a run that has ended."""
        self.steering.solution.limited = ""  # That was said of other outputs.
        with self._watched():
            return self.steering.frames(request.times, request)[0]

    def remedy(self) -> str:
        """Return what a missed accuracy calls for, after its cause if that is known."""
        plan, cause = self.steering.plan, self.steering.solution.limited
        remedy = plan.method.remedy(plan)
        return f"It is refined no further, as {cause}. {remedy}" if cause else remedy

    def _frames(self, times: Sequence[float], request: Request) -> Iterator[Frame]:
        done, timeless = 0, ", ".join(one.name for one in request.outputs if not one.timed)
        while done < len(times):
            if not self.steering.has_series(times[done:], request):
                self._advance(times[done])
            self._heartbeat.activity = f"computing the frame at t = {times[done]:.6g}"
            if timeless and done == len(times) - 1:
                self._heartbeat.activity += f", and {timeless}"
            for frame in self.steering.frames(times[done:], request):
                done += frame.count
                yield frame

    def _advance(self, time: float) -> None:
        begun, first = self._alarm.elapsed() - self._saving, not self._has_moved
        self._heartbeat.activity = f"stepping to t = {time:.6g}"
        try:
            self.steering.advance(time)
        finally:
            self._stepping += self._alarm.elapsed() - self._saving - begun
        if self.store.title and first and self._has_moved and (unused := unused_options()):
            log.warning(
                f"PETSc has no use for {', '.join(unused)} in this run. Check the spelling."
            )

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        plan, time = self.steering.plan, self.steering.solution.time
        first = plan.problem.start if time == plan.problem.end else time
        self._progress = Progress(first, plan.problem.end, self._comm.rank == 0, plan.solver.grows)
        self._heartbeat.redraw = self._progress.redraw
        try:
            yield
        finally:
            self._progress.close()
            # PETSc's factors must go on all ranks at once, which no garbage collector sees to.
            if not isinstance(sys.exception(), Stopped):
                self.steering.solution.release()

    def _poll(self) -> None:
        alarm = self._alarm
        # The wall time waits for one step, so that repeating a command always gets further.
        self._flags[:] = alarm.signal, self._has_moved and alarm.elapsed() >= alarm.wall_time
        self._comm.Allreduce(MPI.IN_PLACE, self._flags, MPI.MAX)
        if self._flags[0]:
            alarm.heard = True
            raise Stopped(signal.Signals(int(self._flags[0])).name)
        if self._flags[1]:
            raise Stopped("the wall time")

    def _observe(self) -> None:
        self._unsaved = self._has_moved = True
        self._progress.update(self.steering.solution.time)
        now, interval = self._alarm.elapsed(), self._first_plan.request.checkpoint_every
        self._alarm.unsaved_seconds = now - self._saved_at
        # Save now if the next step, as long as the last, would end past the interval.
        due = 2 * now - self._observed_at - self._saved_at >= interval
        # A forecast takes some work, which a run of a few seconds is spared.
        lasting = now > _FORECAST_AFTER and log.isEnabledFor(logging.INFO)
        due, lasting = self._comm.bcast((due, lasting))
        if lasting and self._forecast_due:
            self._forecast()
        if due:
            self._checkpoint()
            self._saving += self._alarm.elapsed() - now
        self._observed_at = self._alarm.elapsed()

    def _announce(self) -> None:
        plan, solution = self.steering.plan, self.steering.solution
        for warning in plan.warnings:
            log.warning(warning)
        reason = f", since {plan.reason}" if plan.reason else ""
        words = ", ".join(filter(None, (plan.method.name, solution.describe())))
        log.info(f"{self.store.title}: {words}{reason}")
        if plan.forecast is not None and not math.isnan(plan.forecast):
            self._forecast()
        if plan.job.begun_by:
            log.info(f"Resuming from t = {solution.time:.13g}, toward t = {plan.problem.end:.13g}.")

    def _forecast(self) -> None:
        self._forecast_due, plan = False, self.steering.plan
        needed = self.steering.solution.memory() or plan.memory.needed(plan.solver.cutoff)
        memory = f"{(needed / self._comm.size + RANK_BYTES) / 1e9:.2f} GB a rank"
        with quiet():
            words = forecast.in_words(plan, Team(self._comm))
        grows = plan.method.has_bound and (plan.solver.grows or plan.solver.accuracy)
        log.info(f"Forecast: {memory}{' so far' if grows else ''}, and {words}.")

    def _checkpoint(self) -> None:
        if self._unsaved:
            self.store.save(self.steering)
            self._saved_at, self._unsaved = self._alarm.elapsed(), False
            self._alarm.unsaved_seconds = 0.0

    def _close(self, status: str) -> None:
        if not self.store.title:
            return
        plan, unit = self.steering.plan, 1 if sys.platform == "darwin" else 1024
        memory = self._comm.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        bound = self.steering.solution.error_bound() if status == "complete" else None
        self.store.close(
            {
                "status": status,
                "method": plan.method.name,
                "remedy": self.remedy(),
                "final_error_bound": math.nan if bound is None else bound,
                "seconds": self._alarm.elapsed(),
                "stepping_seconds": self._stepping,
                "peak_memory": float(memory),
            }
        )
