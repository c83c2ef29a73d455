"""Algorithm 1: a stack of fields carried by a velocity, on modes that may grow."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from parhalf.errors import RunError
from parhalf.generators.generator import Generator
from parhalf.generators.protocol import Poll
from parhalf.generators.velocity import just_after
from parhalf.methods.growth import Growth
from parhalf.stepping.audited import AuditedStepper, chosen_type
from parhalf.stepping.propagator import Accuracy, Propagator, Step
from parhalf.stepping.state import State
from parhalf.stepping.stepper import Stepper

_SHORTEST_SPAN = 24.0  # Below it, most of a series is overhead.
_GROWING_SPAN = 100.0  # Short enough to follow the modes that are needed, and to redo cheaply.
_MOST_PRODUCTS = 1e11  # Days of work on the smallest space.


@dataclass(frozen=True)
class Watch:
    """How a run looks on.

    `poll` is called often and may raise. `observe` is called after each step, when the state is
    fit for a checkpoint. Steps should last about `seconds` at most.
    """

    poll: Poll = lambda: None
    observe: Callable[[], None] = lambda: None
    seconds: float = math.inf


class Evolution:
    """Advances `state`, whose rows have the given thetas. Collective.

    Leaks are measured if `bounded`. With `growth`, `state` and `generator` are replaced in flight.
    """

    def __init__(
        self,
        generator: Generator,
        state: State,
        thetas: Sequence[float],
        accuracy: Accuracy,
        watch: Watch,
        *,
        bounded: bool = False,
        growth: Growth | None = None,
    ) -> None:
        self.generator, self.state, self.accuracy = generator, state, accuracy
        self._thetas, self._watch, self._bounded, self._growth = thetas, watch, bounded, growth
        self._cutoff, self._size = state.space.cutoff, math.inf

    def advance(self, end: float) -> State:
        self.generator.velocity.require_bounded(self.state.time, end)
        while self.state.time != end:
            with self.stepper() as stepper:
                self._size = self._longest(end)
                stepper.advance(end, self._size)
            del stepper  # It would keep a generator that growth replaces.
            if self._cutoff != self.state.space.cutoff:
                self._grow()
                self._watch.observe()
        return self.state

    def stepper(self) -> Stepper:
        propagator = Propagator(
            self.generator, self._thetas, self.accuracy, self._watch.poll, self._bounded
        )
        kind = Stepper if chosen_type() == "python" else AuditedStepper
        return kind(propagator, self.state, self._accept, self._observe)

    def _accept(self, step: Step) -> bool:
        if self._growth is None:
            return True
        accepted, self._cutoff = self._growth.judge(self.state, step, self.accuracy.end, self._size)
        return accepted

    def _observe(self) -> bool:
        if self._cutoff != self.state.space.cutoff:
            return False
        self._watch.observe()
        return True

    def _grow(self) -> None:
        space = self.state.space.with_cutoff(self._cutoff)
        self.generator = Generator(space, self.generator.velocity)
        self.state = self.state.on(space)

    def _longest(self, end: float) -> float:
        """The longest step that suits the watch and the growth of the modes."""
        space, span = self.state.space, _GROWING_SPAN if self._growth else math.inf
        if math.isfinite(self._watch.seconds):
            nanoseconds = self.generator.velocity.path(space.cutoff).nanoseconds
            product = 1e-9 * nanoseconds * len(self._thetas) / math.prod(space.mesh)
            span = min(span, max(self._watch.seconds / product, _SHORTEST_SPAN))
        speed = self.generator.freeze([just_after(self.state.time, end)]).speed
        time = self.state.time
        products = speed * abs(self.generator.velocity.breaks.next_stop(time, end) - time)
        if products > _MOST_PRODUCTS:
            raise RunError(
                f"flow.velocity: at t = {time:.9g} it is so large that the run would take "
                f"{products:.0e} products, and never end. Check its units, and those of the time."
            )
        return span / speed if speed else math.inf
