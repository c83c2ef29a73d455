"""A density that is held as a solved problem, and computes each output when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.driver.loop import Loop
from parhalf.errors import AccuracyError, InputError
from parhalf.messages import log
from parhalf.methods.method import LOST
from parhalf.methods.solution import Frame, Solution
from parhalf.methods.start import rough_start
from parhalf.outputs.output import Output
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import world
from parhalf.problem.problem import Problem
from parhalf.report.advice import lost
from parhalf.report.quality import UNDER_RESOLVED


@dataclass(frozen=True)
class OnDemand:
    """The density at a problem's end. Without a `loop` nothing has moved it yet. Collective."""

    problem: Problem
    accuracy: float | None
    loop: Loop | None = None

    @property
    def solution(self) -> Solution | None:
        return self.loop.steering.solution if self.loop else None

    @property
    def method(self) -> str:
        return self.loop.steering.plan.method.name if self.loop else "none"

    def outputs(
        self, outputs: Sequence[Output], answer: Callable[..., Any], **settings: Any
    ) -> Any:
        """Return the `answer` that is made of the outputs' values, or raise it with their miss."""
        times = (self.problem.end,) if any(output.timed for output in outputs) else ()
        points = (2,) * self.problem.domain.dim
        frame = self._frame(replace(Request(times, tuple(outputs), points), **settings))
        found = answer(*(frame.whole(output.name, world())[()] for output in outputs))
        if share := float(frame.values.get(LOST.name, 0.0)):
            log.warning(lost(share, self.problem.end))
        estimates = [(one, frame.estimates.get(one.name)) for one in outputs]
        errors = world().bcast({one.title: e.relative for one, e in estimates if e})
        limit = self.accuracy or UNDER_RESOLVED
        missed = ", ".join(f"{name} ({e:.2g})" for name, e in errors.items() if e > limit)
        if missed and self.accuracy:
            message = f"accuracy = {self.accuracy:g} was not met by {missed}. {self._remedy()}"
            raise AccuracyError(message.strip(), found)
        if missed:
            log.warning(f"under-resolved, by the estimate of {missed}. Give an accuracy.")
        return found

    def error_bound(self) -> float:
        bound = self.solution.error_bound() if self.solution else None
        return math.nan if bound is None else bound

    def as_callable(self) -> Callable[..., Real] | None:
        """Return the density as a field that one rank may evaluate alone, if its method can."""
        density, origins = self.solution and self.solution.evaluator(), self.problem.domain.origins
        if not density:
            return None

        def carried_density(*arguments: Any) -> Real:
            grid = np.array(np.broadcast_arrays(*arguments[:-1]), float)
            offsets = grid.reshape(len(grid), -1) - np.c_[list(origins)]
            return np.reshape(density(offsets), grid.shape[1:])

        return carried_density

    def continues_as(self, further: Problem) -> bool:
        """Return whether another problem is this one's equation, from where this one ends."""
        return further.terms is self.problem.terms and further.start == self.problem.end

    def _frame(self, request: Request) -> Frame:
        if self.loop is None:
            assert self.accuracy
            found = rough_start(self.problem, request, self.accuracy, Team(world()), {})
            return Frame.of(found).with_derived(request, world())
        plan = self.loop.steering.plan
        if cause := plan.method.refusal(replace(plan.job, request=request)):
            raise InputError(f"{cause}. Ask for another output, or give advect another method.")
        return self.loop.frame(request)

    def _remedy(self) -> str:
        return self.loop.remedy() if self.loop and self.loop.steering.solution.limited else ""
