"""A solution by modes, with what estimates its error: trajectories, or a coarser companion."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

from parhalf.adapt.resolution import TooRoughError
from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, HopelessError, Monitor, Solution
from parhalf.methods.spectral.companion import Companion
from parhalf.methods.spectral.cost import spectral_seconds
from parhalf.methods.spectral.measured import Reference
from parhalf.methods.spectral.run import InMemoryStart, SpectralRun
from parhalf.methods.spectral.start import outflow_warning
from parhalf.outputs.fields import Slice
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.spaces.space import Grid, Record


class SpectralSolution(Solution):
    """`run` holds the coefficients."""

    def __init__(
        self, kind: type[SpectralRun], plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None
    ) -> None:
        self._plan, self._monitor, self._stored = plan, monitor, 0
        origin = None if checkpoint else plan.job.origin
        self.run = kind(plan, replace(monitor, observe=self._observe), checkpoint, origin)
        self._companion: Companion | None = None
        if self._needs_companion(plan.request):
            self._companion = Companion(self.run, monitor, checkpoint, origin)
        with self.run.evolution.stepper():  # PETSc's options are input too.
            pass

    @property
    def time(self) -> float:
        return self.run.time

    @functools.cached_property
    def warning(self) -> str:  # type: ignore[override]
        return outflow_warning(self._plan, self.run.state)

    def describe(self) -> str:
        companion = ", with a companion for the estimate" if self._companion else ""
        return self.run.describe() + companion

    def advance(self, end: float) -> None:
        try:
            self.run.evolution.advance(end)
        except TooRoughError:
            if not self._plan.fallback:
                raise
            raise HopelessError("the velocity turns out too rough for modes") from None

    def frame(self, request: Request) -> Frame:
        if self._companion is None and self._needs_companion(request):
            self._companion = Companion(self.run, self._monitor, None, self._plan.job.origin)
        if self._companion:
            self._companion.catch_up()
        frame = Frame(self.run.frame(request))
        if self._companion:
            frame.estimates = self._companion.estimates(frame, request)
        if self._reference:
            self._reference.measure(frame, request)
        elif self._companion and self.time == self._plan.problem.start and request.of(Slice):
            from parhalf.methods.start import slices_at_start

            exact = Frame.of(slices_at_start(self._plan.problem, request, Team(self._plan.comm)))
            frame.values |= exact.values
            frame.estimates |= exact.estimates
        return frame

    def error_bound(self) -> float | None:
        return self.run.error_bound()

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self.run.save()
        if self._companion:
            more, others = self._companion.save()
            record, blocks = record | more, blocks | others
        return record | (self._reference.record() if self._reference else {}), blocks

    def memory(self) -> float:
        space = self.run.state.space
        stored = None if isinstance(space, Grid) else space.stored
        return self._plan.memory.needed(space.cutoff, 1, stored)

    def evaluator(self) -> Callable[[Real], Real] | None:
        exact = self._reference.trajectories if self._reference else None
        return exact.evaluator(self.time, self._plan.solver.accuracy or 1e-6) if exact else None

    def handed_on(self) -> InMemoryStart:
        companion = self._companion.handed_on() if self._companion else None
        return InMemoryStart(
            self.run.state, self.save()[0], self.run.evolution.generator, companion
        )

    def go_on_from(self, earlier: Solution) -> None:
        plan, time = self._plan, earlier.time
        on_the_way = (time - plan.problem.start) * (plan.problem.end - time) > 0
        alike = isinstance(earlier, SpectralSolution) and earlier._plan.solver.accuracy
        if not (on_the_way and alike and alike == plan.solver.accuracy):
            return
        origin = replace(earlier.handed_on(), generator=None)
        self.run = type(self.run)(plan, replace(self._monitor, observe=self._observe), None, origin)
        self._companion = origin.companion and Companion(self.run, self._monitor, None, origin)

    def release(self) -> None:
        # Otherwise the next call of a loop takes its work arrays.
        if self._plan.solver.accuracy or self._plan.solver.grows:
            self.run.evolution.generator.release()

    @functools.cached_property
    def _reference(self) -> Reference | None:
        return None if self._plan.problem.term(Diffusion) else Reference(self.run, self._monitor)

    def _needs_companion(self, request: Request) -> bool:
        return self._plan.solver.estimates and not (
            self._reference and self._reference.serves(request)
        )

    def _observe(self) -> None:
        self._monitor.observe()
        plan, space = self._plan, self.run.state.space
        if plan.fallback and space.stored > 1.5 * self._stored:
            self._stored = space.stored
            seconds = spectral_seconds(plan, space.cutoff, space.stored)
            stateful = "mix_norm" in plan.request.statistics
            if seconds > 4 * (plan.fallback.forecast or 0.0) + 10 and not stateful:
                raise HopelessError("the modes grow past what was forecast")
