"""PETSc's own integrators, chosen by `-ts_type`, on the same generator."""

from __future__ import annotations

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from parhalf.arrays import Coefficients
from parhalf.errors import InputError, RunError
from parhalf.integrate.controller import StepController
from parhalf.integrate.nodes import Window
from parhalf.integrate.step import Step, added
from parhalf.integrate.stepper import Stepper
from parhalf.integrate.transport import Transport
from parhalf.parallel.petsc import start_petsc
from parhalf.problem.schedule import just_after

_EXPLICIT = ("euler", "rk", "ssp", "glee")
# For second-order, split or gradient systems, for steady states, or in need of a stored matrix.
_UNFIT = ("alpha2", "basicsymplectic", "discgrad", "irk", "mimex", "mprk", "pseudo")


def chosen_type() -> str:
    return str(start_petsc().Options().getString("ts_type", "python"))


class BuiltInStepper(Stepper):
    """A `Stepper` that measures each step against the unitary one, so the error bound holds."""

    integrator: Transport

    def _storage(self) -> Coefficients:
        self._rows = self.state.rows.copy()  # The comparison needs the state from before the step.
        return self._rows

    def _configure(self) -> None:
        """Set defaults that suit this equation. The user's options override them."""
        ts, state, tolerance, kind = self._ts, self.state, self.tolerance, chosen_type()
        if kind in _UNFIT:
            raise InputError(
                f"-ts_type {kind} cannot advance this equation. Choose another, such as rk or cn."
            )
        ts.setType(kind)
        speed = self.integrator.generator.at([just_after(state.time, tolerance.end)]).speed
        ts.setTimeStep(min(0.5 / speed if speed else math.inf, tolerance.span / 100))
        # PETSc's tolerance is for one step, and for the root mean square of the entries.
        entries = state.space.sum(state.rows.nbytes // 8)
        typical = self._norms.min() / math.sqrt(state.space.volume * entries)
        ts.setTolerances(rtol=0.0, atol=max(tolerance.tolerance / 100, 1e-15) * typical)
        ts.setMaxStepRejections(100)
        self._owned.append(work := self._vector.duplicate())
        if kind in _EXPLICIT:
            ts.setRHSFunction(self._guarded(self._slope), work)
            if kind == "rk":
                ts.setRKType("5dp")
            return
        context = SimpleNamespace(mult=self._guarded(self._jacobian), scale=self._scale_jacobian)
        matrix = self._petsc.Mat().createPython((work.getSizes(),) * 2, context, ts.comm)
        matrix.setUp()
        self._owned += [matrix, snes := ts.getSNES(), solver := snes.getKSP(), pc := solver.getPC()]
        ts.setIFunction(self._guarded(self._residual), work)
        ts.setIJacobian(self._guarded(self._move_jacobian), matrix)
        snes.setType("ksponly")
        pc.setType("none")
        solver.setTolerances(rtol=1e-14, atol=1e-300)  # The default would lose mass.

    def _set_up(self) -> None:
        self._ts.setSolution(self._vector)
        self._ts.setUp()

    def _after_step(self) -> None:
        state, space, end = self.state, self.state.space, self._sign * self._ts.getTime()
        if abs(end - self._limit) <= 1e-12 * max(abs(self._from), abs(self._limit)):
            end = self._limit
        if end != state.time:
            step = self._unitary_step_to(end)
            for index, row in enumerate(self._rows):
                space.make_real(row)
                step.errors[index].time += space.norm(step.rows[index] - row)
                if not space.norm(row) < 1e100 * self._norms[index]:
                    raise RunError(
                        f"-ts_type {chosen_type()} blew up at t = {end:.9g}. Take smaller steps."
                    )
            self._offer(replace(step, rows=self._rows))
        if end == self._limit:  # Earlier slopes and states do not hold past a break.
            self._ts.restartStep()
        super()._after_step()

    def _unitary_step_to(self, end: float) -> Step:
        """Return as many of the integrator's own steps as reach `end`, as one."""
        state = self.state
        controller = StepController(self.tolerance, abs(end - state.time))
        step = self.integrator.step(state.rows, state.time, end, controller)
        while step.end != end:
            later = self.integrator.step(step.rows, step.end, end, controller)
            step = replace(later, errors=added(step.errors, later.errors))
        return step

    def _apply(self, clock: float, x: Any, out: Any) -> None:
        """out = sign * L x, with the time kept on this side of the breaks."""
        time = Window(self._from, self._limit, self.tolerance).inside(self._sign * clock)
        operator = self.integrator.generator.at([time])
        fields = x.getArray(readonly=True).view(self._rows.dtype).reshape(self._rows.shape)
        images = out.getArray().view(self._rows.dtype).reshape(self._rows.shape)
        for theta, field, image in zip(self.integrator.thetas, fields, images, strict=True):
            operator.apply(field, theta, image)
        images *= self._sign

    def _slope(self, clock: float, x: Any, out: Any) -> None:
        self._apply(clock, x, out)
        out.scale(-1.0)

    def _residual(self, clock: float, x: Any, slope: Any, out: Any) -> None:
        self._apply(clock, x, out)
        out.axpy(1.0, slope)

    def _move_jacobian(
        self, clock: float, x: Any, slope: Any, shift: float, *matrices: Any
    ) -> None:
        self._clock, self._shift, self._factor = clock, shift, 1.0

    def _scale_jacobian(self, _: Any, factor: float) -> None:
        """For an explicit stage, PETSc takes a huge shift and scales it back."""
        self._shift, self._factor = factor * self._shift, factor * self._factor

    def _jacobian(self, x: Any, out: Any) -> None:
        """out = (shift + factor * L) x, as a shell matrix."""
        self._apply(self._clock, x, out)
        out.axpby(self._shift, self._factor, x)
