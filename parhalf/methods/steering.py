"""A solution that is refined until its frames meet the goal, whatever its method.

An error that has been made cannot be taken back, so most methods must start again. The frames
before stand, since each met the accuracy by its own estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from parhalf.adapt.retry import until_accurate
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log, quiet
from parhalf.methods.method import BOUND, LOST, Plan
from parhalf.methods.solution import Frame, HopelessError, Monitor
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.request import Request
from parhalf.outputs.statistics import Derived
from parhalf.parallel.block import Block
from parhalf.spaces.space import Record

_BEFORE_FALLBACK = 3  # Attempts.
_NO_GAIN = "its error does not fall"


class Steering:
    """Holds the `plan` and the `solution` in use, which a miss may replace. Collective."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        record = checkpoint.record if checkpoint else {}
        saved = record.get("steering", {})
        self._parts = [
            Steering(part, monitor, checkpoint and checkpoint.part(_prefix(part)))
            for part in plan.parts
        ]
        if plan.fallback and record.get("method") == plan.fallback.method.name:
            plan = plan.fallback
        self.plan, self._monitor = plan.with_solver(**saved.get("resolution", {})), monitor
        self.solution = plan.method.start(self.plan, monitor, checkpoint)
        self._misses: list[float] = saved.get("misses", [])  # In this frame, by attempt.
        self._lost = 0.0  # The share of the mass, in the last attempt.
        if saved.get("given_up"):
            self.solution.limited = self.solution.limited or _NO_GAIN

    def advance(self, end: float) -> None:
        try:
            self.solution.advance(end)
        except HopelessError as cause:
            self._fall_back(str(cause), end)

    def has_series(self, times: Sequence[float], request: Request) -> bool:
        """Return whether the first of some times may come together with later ones."""
        derived = any(isinstance(output, Derived) for output in request.outputs)
        return not (derived or self._parts) and self.solution.has_series(times)

    def frames(self, times: Sequence[float], request: Request) -> list[Frame]:
        """Return frames for the first of some times, and for as many more as come with it."""
        frames = self._frames(times, request)
        for each in (self, *self._parts):
            each.solution.accept()
        return frames

    def _frames(self, times: Sequence[float], request: Request) -> list[Frame]:
        others = [part._frames(times, part.plan.request)[0] for part in self._parts]
        frames = self.solution.series(times, request) if self.has_series(times, request) else []
        if times and not frames:
            self.advance(times[0])
            frames = [self._accurate(request)]
        frames = frames or [Frame(count=0)]
        if sum(frame.count for frame in frames) == len(times):
            others.append(self.solution.timeless(request))
        for other in others:
            frames[-1].values |= other.values
            frames[-1].estimates |= other.estimates
        return frames

    def go_on_from(self, earlier: Steering) -> None:
        """Take over the work on the same problem to an earlier end, if that helps."""
        if earlier.plan.method is self.plan.method:
            self.solution.go_on_from(earlier.solution)

    def save(self) -> tuple[Record, dict[str, Block]]:
        (record, blocks), solver = self.solution.save(), self.plan.solver
        steering = {
            "resolution": {"tail": solver.tail, "particles": solver.particles},
            "misses": self._misses,
            "given_up": bool(self.solution.limited),
        }
        for part in self._parts:
            more, others = part.solution.save()
            record = record | {_prefix(part.plan) + key: value for key, value in more.items()}
            blocks = blocks | {_prefix(part.plan) + key: block for key, block in others.items()}
        return record | {"steering": steering, "method": self.plan.method.name}, blocks

    def _accurate(self, request: Request) -> Frame:
        solver, time = self.plan.solver, self.solution.time
        goal, errors = solver.accuracy or solver.tolerance or math.inf, []

        def attempt() -> Frame:
            return self.solution.frame(request).with_derived(request, self.plan.comm)

        def error_of(frame: Frame) -> float:
            errors.append(self._error(frame, request))
            self._lost = float(frame.values.get(LOST.name, 0.0))
            return errors[-1]

        frame = until_accurate(attempt, error_of, goal, self._refine, self._misses)
        self._misses = []
        if errors[-1] > goal and self.plan.fallback:
            self._fall_back(f"the error at t = {time:.6g} is {errors[-1]:.2g}", time)
            return self._accurate(request)
        if errors[-1] > goal:
            self.solution.limited = self.solution.limited or _NO_GAIN
        return frame

    def _error(self, frame: Frame, request: Request) -> float:
        """Return what the goal limits: the worst estimate, or else the bound."""
        error = 0.0
        if self.plan.solver.accuracy:
            asked = {output.name for output in request.outputs} & frame.estimates.keys()
            error = worst_estimate(frame.estimates[name] for name in asked)
        elif self.plan.solver.tolerance:
            error = float(frame.values[BOUND.name])
        return float(self.plan.comm.bcast(error))

    def _refine(self, excess: float, stalled: bool) -> bool:
        plan, time = self.plan, self.solution.time
        patient = not plan.fallback or len(self._misses) < _BEFORE_FALLBACK
        # No resolution brings back the trajectories that are lost.
        if self.solution.limited or not patient or self._lost >= (plan.solver.accuracy or math.inf):
            return False
        if self.solution.refine(excess, stalled):
            return True
        finer = plan.method.finer(plan, excess, stalled) if plan.solver.accuracy else None
        if finer:
            log.info(
                f"The error at t = {time:.6g} is {self._misses[-1]:.2g}, so the run starts again "
                "with more resolution."
            )
            self._restart(finer, time)
        return finer is not None

    def _restart(self, plan: Plan, time: float) -> None:
        self.solution.release()
        with quiet():  # Its notices have been given.
            self.plan, self.solution = plan, plan.method.start(plan, self._monitor, None)
        self.advance(time)

    def _fall_back(self, cause: str, time: float) -> None:
        assert self.plan.fallback is not None
        log.info(f"Changing the method to {self.plan.fallback.method.name}, since {cause}.")
        self._restart(self.plan.fallback, time)


def _prefix(part: Plan) -> str:
    """Return that of a further family's entries in a checkpoint."""
    return f"{part.request.family}_"
