"""Algorithm 1: a stack of fields carried by a velocity, on a space that may grow."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.errors import RunError
from parhalf.integrate.petsc_types import BuiltInStepper, chosen_type
from parhalf.integrate.state import State
from parhalf.integrate.step import Step, TimeTolerance
from parhalf.integrate.stepper import Stepper
from parhalf.integrate.unitary import Propagator
from parhalf.sampling.velocity import just_after
from parhalf.spaces.protocol import (
    HALF_DENSITY,
    Generator,
    Poll,
    Refinement,
    TooManyModesError,
    Trial,
)

TIME_SHARE = 0.05  # Of a tolerance, the most that time stepping may take.
_SHORTEST_SPAN = 24.0  # Below it, most of a series is overhead.
_MOST_PRODUCTS = 1e11  # Days of work on the smallest space.


@dataclass(frozen=True)
class Monitor:
    """How a run looks on.

    `poll` is called often and may raise. `observe` is called after each step, when the state is
    fit for a checkpoint. Steps on a fixed space should last about `seconds` at most.
    """

    poll: Poll = lambda: None
    observe: Callable[[], None] = lambda: None
    seconds: float = math.inf


class Evolution:
    """Advances `state`, whose rows have the given thetas. Collective.

    Residuals are measured if `bounded`. A `refinement` replaces `state` and `generator` in flight.
    """

    def __init__(
        self,
        generator: Generator,
        state: State,
        thetas: Sequence[float],
        accuracy: TimeTolerance,
        monitor: Monitor,
        *,
        bounded: bool = False,
        refinement: Refinement | None = None,
    ) -> None:
        self.state, self.accuracy, self.refinement = state, accuracy, refinement
        self._thetas, self._monitor, self._bounded = thetas, monitor, bounded
        self._use(generator)

    def advance(self, end: float) -> State:
        self.generator.velocity.require_bounded(self.state.time, end)
        while self.state.time != end:
            until = self._refine(end)
            with contextlib.suppress(TooManyModesError):
                self._step_to(until, self._longest(end))
        return self.state

    def stepper(self) -> Stepper:
        propagator = Propagator(
            self.generator, self._thetas, self.accuracy, self._monitor.poll, self._bounded
        )
        kind = Stepper if chosen_type() == "python" else BuiltInStepper
        return kind(propagator, self.state, self._accept, self._monitor.observe)

    def _use(self, generator: Generator) -> None:
        self.generator = generator
        if self._bounded and set(self._thetas) == {HALF_DENSITY}:
            generator.allow_aliasing()

    def _step_to(self, until: float, longest: float) -> None:
        with self.stepper() as stepper:
            stepper.advance(until, longest)

    def _refine(self, end: float) -> float:
        """Move to the space for the next interval of time, and say when that ends."""
        if self.refinement is None:
            return end
        state = self.state
        space, until = self.refinement.plan(
            self.generator, state.rows, state.time, end, state.errors
        )
        if space is not state.space:
            self.generator.release()
            self._use(space.generator(self.generator.velocity))
            self.state = state.on(space)
        return until

    def _accept(self, step: Step) -> bool:
        if self.refinement is None:
            return True
        state = self.state
        residual, rate = np.array(
            [(errors.residual, errors.rate) for errors in step.errors]
        ).swapaxes(0, 1)
        trial = Trial(state.time, step.end, step.rows, state.errors, residual, rate)
        return self.refinement.judge(state.space, trial)

    def _longest(self, end: float) -> float:
        """The longest step that suits the monitor. A refinement's steps must not depend on that."""
        time, span = self.state.time, math.inf
        if math.isfinite(self._monitor.seconds) and self.refinement is None:
            product = self.generator.seconds() * len(self._thetas)
            span = max(self._monitor.seconds / product, _SHORTEST_SPAN)
        speed = self.generator.at([just_after(time, end)]).speed
        products = speed * abs(self.generator.velocity.breaks.next_stop(time, end) - time)
        if products > _MOST_PRODUCTS:
            raise RunError(
                f"flow.velocity: at t = {time:.9g} it is so large that the run would take "
                f"{products:.0e} products, and never end. Check its units, and those of the time."
            )
        return span / speed if speed else math.inf
