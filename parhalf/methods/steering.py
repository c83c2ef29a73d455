"""A method whose resolution is raised until its estimates meet an accuracy.

An error that has been made cannot be taken back, so a frame that misses starts the run again. The
frames before it stand, since each met the accuracy by its own estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from parhalf.adapt.resolution import TooRoughError
from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log, quiet
from parhalf.methods.companion import WithCompanion
from parhalf.methods.estimates import worst_error
from parhalf.methods.forecast import spectral_seconds
from parhalf.methods.measured import Measured
from parhalf.methods.method import Method, Monitor
from parhalf.methods.plan import Plan
from parhalf.methods.spectral import SpectralMethod
from parhalf.parallel.block import Block
from parhalf.problem.settings import PARTICLES
from parhalf.spaces.space import Record

_AIM = 0.7  # Of the accuracy, for an estimate that has an error of its own.
_MOST_ATTEMPTS = 6
_STALLED = 0.8  # An error over that of the attempt before, from which more would be no use.
_MOST_PARTICLES = 1 << 25

Start = Callable[[Plan, Monitor, Checkpoint | None], Method]


class _HopelessError(Exception):
    """The modes have grown until the fallback is far cheaper."""


class Steered:
    """A `Method`. `start` makes the `inner` one, at the start or at a checkpoint."""

    def __init__(
        self, start: Start, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None
    ) -> None:
        assert plan.comm is not None
        self._start, self._comm, self._monitor = start, plan.comm, monitor
        record = checkpoint.record.get("steering", {}) if checkpoint else {}
        self._misses: list[float] = record.get("misses", [])  # In this frame, by attempt.
        self._given_up: bool = record.get("given_up", False)
        if checkpoint and checkpoint.record["method"] != plan.solver.method and plan.fallback:
            plan = plan.fallback
        self._begin(_with(plan, **record.get("resolution", {})), checkpoint)

    @property
    def time(self) -> float:
        return self.inner.time

    def describe(self) -> str:
        return self.inner.describe()

    def advance(self, end: float) -> None:
        try:
            self.inner.advance(end)
        except _HopelessError:
            self._fall_back("the modes grow past what was forecast", end)
        except TooRoughError:
            if not self.plan.fallback:
                raise
            self._fall_back("the velocity turns out too rough for modes", end)

    def error_bound(self) -> float | None:
        return self.inner.error_bound()

    def frame(self) -> dict[str, Block]:
        time, accuracy = self.time, self.plan.solver.accuracy or 0.0
        while True:
            frame = self.inner.frame()
            error = worst_error(frame, self._comm)
            if error <= accuracy or self._given_up or self.plan.solver.method == "characteristics":
                self._misses = []
                return frame
            self._misses.append(error)
            miss = f"the error at t = {time:.6g} is {error:.2g}"
            lost = float(frame["lost"].gathered(self._comm)) if "lost" in frame else 0.0
            if lost < accuracy and (finer := self._finer(error / (_AIM * accuracy))):
                log.info(
                    f"{miss[0].upper()}{miss[1:]}, so the run starts again with more resolution."
                )
                self._restart(finer, time)
            elif self.plan.fallback:
                self._fall_back(miss, time)
            else:
                self._given_up = True
                return frame

    def save(self) -> tuple[Record, dict[str, Block]]:
        (record, blocks), solver = self.inner.save(), self.plan.solver
        resolution = {"tail": solver.tail, "particles": solver.particles}
        steering = {"resolution": resolution, "misses": self._misses, "given_up": self._given_up}
        return record | {"steering": steering, "method": solver.method}, blocks

    def _begin(self, plan: Plan, checkpoint: Checkpoint | None) -> None:
        self.plan, self._stored = plan, 0
        self.inner = self._start(plan, replace(self._monitor, observe=self._observe), checkpoint)

    def _restart(self, plan: Plan, time: float) -> None:
        if run := spectral_part(self.inner):
            run.evolution.generator.release()
        with quiet():  # Its notices have been given.
            self._begin(plan, None)
        self.advance(time)

    def _fall_back(self, cause: str, time: float) -> None:
        assert self.plan.fallback is not None
        log.info(f"Changing the method to characteristics, since {cause}.")
        self._restart(self.plan.fallback, time)

    def _finer(self, excess: float) -> Plan | None:
        """Return a plan that should lower the error by that factor, if there is one."""
        plan, misses, solver = self.plan, self._misses, self.plan.solver
        # An error that is of the order of the answer need not fall at the first attempt.
        stalled = len(misses) > 2 and misses[-1] > _STALLED * min(misses[:-1])
        if stalled or len(misses) >= _MOST_ATTEMPTS or (plan.fallback and len(misses) > 2):
            return None
        try:
            if solver.tail:
                finer = _with(plan, tail=max(solver.tail / min(2 * excess, 1e3), 1e-14))
                if finer.problem.initial.fields:
                    with quiet():
                        finer.initial_roots()
                return finer
            count = math.ceil((solver.particles or PARTICLES) * min(excess, 30.0) ** 2)
            if count * max(excess / 30, 1.0) ** 2 > _MOST_PARTICLES:
                return None
            finer = _with(plan, particles=count)
            finer.memory.require(solver.cutoff)
        except InputError:  # It would not fit.
            return None
        return finer

    def _observe(self) -> None:
        self._monitor.observe()
        run, fallback = spectral_part(self.inner), self.plan.fallback
        if run and fallback and run.state.space.stored > 1.5 * self._stored:
            space, self._stored = run.state.space, run.state.space.stored
            seconds = spectral_seconds(self.plan, space.cutoff, space.stored)
            if (
                seconds > 4 * (fallback.forecast or 0.0) + 10
                and "mix_norm" not in self.plan.output.statistics
            ):
                raise _HopelessError


def spectral_part(method: Method) -> SpectralMethod | None:
    """Return what holds a method's coefficients, if it has any."""
    method = method.inner if isinstance(method, Steered) else method
    method = method.run if isinstance(method, Measured | WithCompanion) else method
    return method if isinstance(method, SpectralMethod) else None


def _with(plan: Plan, **resolution: Any) -> Plan:
    solver = replace(plan.solver, **resolution)
    return replace(plan, solver=solver, memory=plan.memory.for_solver(solver))
