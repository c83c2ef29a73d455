"""Algorithm 1: a stack of fields carried through time, on a space that may grow."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.adapt.goal import Refinement, Trial
from parhalf.errors import InputError, RunError
from parhalf.integrate.controller import TimeTolerance
from parhalf.integrate.petsc_types import BuiltInStepper, chosen_type
from parhalf.integrate.state import State
from parhalf.integrate.step import Integrator, Step
from parhalf.integrate.stepper import Stepper
from parhalf.integrate.transport import Transport
from parhalf.methods.solution import Monitor
from parhalf.problem.schedule import just_after
from parhalf.spaces.generator import Generator, TooManyModesError
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Space

_SHORTEST_SPAN = 24.0  # Of a series, as time times speed. Below it, most of the work is overhead.
_MOST_PRODUCTS = 1e11  # Days of work on the smallest space.


class Evolution:
    """Advances `state`. A `refinement` replaces it, and `generator`, in flight. Collective.

    `generator_on` gives the generator on a space, and `integrator_for` the scheme for a generator.
    """

    def __init__(
        self,
        state: State,
        generator_on: Callable[[Space], Generator],
        integrator_for: Callable[[Generator], Integrator],
        tolerance: TimeTolerance,
        monitor: Monitor,
        refinement: Refinement | None = None,
    ) -> None:
        self.state, self.tolerance, self.refinement = state, tolerance, refinement
        self._generator_on, self._integrator_for = generator_on, integrator_for
        self._monitor, self.generator = monitor, generator_on(state.space)

    def advance(self, end: float) -> State:
        self.generator.velocity.require_bounded(self.state.time, end)
        while self.state.time != end:
            until = self._refine(end)
            with contextlib.suppress(TooManyModesError), self.stepper() as stepper:
                stepper.advance(until, self._longest(end))
        return self.state

    def stepper(self) -> Stepper:
        integrator, kind = self._integrator_for(self.generator), Stepper
        if chosen_type() != "python":
            if not isinstance(integrator, Transport):
                raise InputError(
                    "-ts_type: with flow.diffusivity or another term, only the default applies. "
                    "Drop it."
                )
            kind = BuiltInStepper
        return kind(integrator, self.tolerance, self.state, self._accept, self._monitor.observe)

    def _refine(self, end: float) -> float:
        """Move to the space for the next interval of time, and return when that ends."""
        if self.refinement is None:
            return end
        state = self.state
        space, until = self.refinement.plan(
            self.generator, state.rows, state.time, end, state.errors
        )
        if space is not state.space:
            previous, self.generator = self.generator, self._generator_on(space)
            self.generator.replace(previous)
            self.state = state.on(space)
        return until

    def _accept(self, step: Step) -> bool:
        if self.refinement is None:
            return True
        state = self.state
        residual = np.array([errors.residual for errors in step.errors])
        rate = np.array([errors.rate for errors in step.errors])
        trial = Trial(state.time, step.end, step.rows, state.errors, residual, rate)
        return self.refinement.judge(state.space, trial)

    def _longest(self, end: float) -> float:
        """Return the longest step that suits the monitor. A refinement's must not depend on it."""
        time, span = self.state.time, math.inf
        if math.isfinite(self._monitor.seconds) and self.refinement is None:
            product = self.generator.seconds() * len(self.state.rows)
            span = max(self._monitor.seconds / product, _SHORTEST_SPAN)
        speed = self.generator.at([just_after(time, end)]).speed
        products = speed * abs(self.generator.velocity.breaks.next_stop(time, end) - time)
        if products > _MOST_PRODUCTS:
            raise RunError(
                f"flow.velocity: at t = {time:.9g} it is so large that the run would take "
                f"{products:.0e} products, and never end. Check its units, and those of the time."
            )
        return span / speed if speed else math.inf


def transport(
    thetas: Sequence[float], poll: Poll, bounded: bool
) -> Callable[[Generator], Integrator]:
    """Return the maker of integrators for pure transport, of fields with those thetas."""

    return functools.partial(Transport, thetas=thetas, poll=poll, bounded=bounded)
