"""PETSc TS around an integrator, which is its TSPYTHON type."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self

from parhalf.arrays import Coefficients
from parhalf.errors import InputError, RunError
from parhalf.integrate.controller import StepController, TimeTolerance
from parhalf.integrate.state import State
from parhalf.integrate.step import Integrator, Step
from parhalf.parallel.petsc import last_line, plain_comm, require_length, start_petsc
from parhalf.problem.schedule import even_step


class Stepper:
    """Advances a state in place, inside a `with` block. Collective.

    TS works on the state's own memory. Its clock is t, or -t when the run goes backward.
    `accept` may refuse a step, which is then not taken. That halts the stepper and leaves the state
    whole, as does an exception. `observe` is called after each step that is taken.
    """

    def __init__(
        self,
        integrator: Integrator,
        tolerance: TimeTolerance,
        state: State,
        accept: Callable[[Step], bool],
        observe: Callable[[], None],
    ) -> None:
        self.integrator, self.tolerance, self.state = integrator, tolerance, state
        self._accept, self._observe = accept, observe
        self._petsc = start_petsc()
        self._sign = math.copysign(1.0, tolerance.end - tolerance.start)
        self._norms = integrator.norms(state.rows)
        self._failure: BaseException | None = None
        self._halted = False
        self._owned: list[Any] = []
        require_length(state.space.sum(state.rows.nbytes // 8))

    def __enter__(self) -> Self:
        petsc, comm = self._petsc, plain_comm(self.state.space.comm)
        numbers = self._storage().reshape(-1).view(float)
        self._vector = petsc.Vec().createWithArray(numbers, (numbers.size, None), comm=comm)
        self._ts = ts = petsc.TS().create(comm)
        self._owned += [ts, self._vector]
        ts.setExactFinalTime(petsc.TS.ExactFinalTime.MATCHSTEP)
        ts.setMaxSteps(2**31 - 1)
        ts.setPostStep(self._guarded(self._after_step))
        try:
            self._configure()
            ts.setFromOptions()
            self._set_up()
        except petsc.Error as error:
            self.__exit__()
            raise InputError(
                f"PETSc options: {last_line(error)} Check the options after '--'."
            ) from None
        except InputError:
            self.__exit__()
            raise
        self._size: float = ts.getTimeStep() or math.inf
        return self

    def __exit__(self, *exception: object) -> None:
        # Destroying is collective, so it cannot be left to the garbage collector.
        while self._owned:
            self._owned.pop(0).destroy()

    def advance(self, end: float, longest: float) -> None:
        """Step to `end` exactly, stopping at breaks on the way, unless halted."""
        ts, state, self._longest = self._ts, self.state, min(longest, self._size)
        while state.time != end and not self._halted:
            self._from = state.time
            self._limit = self.integrator.generator.velocity.breaks.next_stop(state.time, end)
            ts.setTime(self._sign * state.time)
            ts.setMaxTime(self._sign * self._limit)
            ts.setTimeStep(min(self._longest, abs(self._limit - state.time)))
            try:
                ts.solve(self._vector)
            except self._petsc.Error as error:
                cause = f"PETSc failed after t = {state.time:.9g}: {last_line(error)}"
                self._failure = self._failure or RunError(cause)
            if self._failure:
                traceback.clear_frames(self._failure.__traceback__)  # They hold PETSc's objects.
                raise self._failure
            if state.time != self._limit and not self._halted:
                raise RunError(f"PETSc stopped at t = {state.time:.9g}. Check its options.")

    def _storage(self) -> Coefficients:
        return self.state.rows

    def _configure(self) -> None:
        self._ts.setType("python")
        self._ts.setPythonContext(SimpleNamespace(step=self._guarded(self._step)))
        self._ts.setTimeStep(0.0)  # No limit, unless the options set one.

    def _set_up(self) -> None:
        """TSPYTHON keeps two work vectors like the one that it is set up with, and needs none."""
        self._owned.append(small := self._petsc.Vec().createMPI((1, None), comm=self._ts.comm))
        self._ts.setSolution(small)
        self._ts.setUp()

    def _guarded(self, method: Callable[..., None]) -> Callable[..., None]:
        """A callback that keeps exceptions out of PETSc."""

        def callback(_: Any, *arguments: Any) -> None:
            try:
                if not self._failure:
                    method(*arguments)
            except BaseException as error:
                self._failure = error
            if self._failure or self._halted:
                self._ts.setConvergedReason(self._ts.ConvergedReason.CONVERGED_USER)

        return callback

    def _offer(self, step: Step) -> None:
        if self._accept(step):
            self.state.take(step)
        else:
            self._halted = True

    def _step(self) -> None:
        state = self.state
        # TSPYTHON ignores MATCHSTEP, so the step is clipped here.
        time, limit = state.time, even_step(state.time, self._limit, self._longest)
        spent = float((state.time_errors / self._norms).max())
        controller = StepController(self.tolerance, state.step_size, spent)
        self._offer(self.integrator.step(state.rows, time, limit, controller))
        self._ts.setTime(self._sign * state.time)
        self._ts.setTimeStep(abs(state.time - time) or abs(limit - time))

    def _after_step(self) -> None:
        if not self._halted:
            self._observe()
