"""Steps by PETSc's TS, for a system that is unsteady or too large to factorise.

An explicit rule serves unless the system is stiff. The implicit one solves its stages by GMRES.
Its preconditioner is a fast diagonalisation or, where that converges slowly, a stage's factors.
Where only a constant diffusion is stiff, that alone is implicit, and needs no iteration.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.diagonalisation import Diagonalisation
from parhalf.elements.krylov import scales_of
from parhalf.elements.notes import Observe, Stride
from parhalf.elements.system import System
from parhalf.errors import InputError, RunError
from parhalf.parallel.direct import fill, whole
from parhalf.parallel.petsc import default_options, last_line, plain_comm, start_petsc
from parhalf.problem.schedule import just_after

_STABLE = 3.3  # Dormand and Prince's longest stable step, times the spectral radius.
_LOOKS = 16  # The fewest times in a span at which the density is observed.
_STEPS_A_LOOK = 25
_STALE = 6  # Iterations of GMRES from which new factors are cheaper.
_SLOW = 50  # Iterations from which any factors are cheaper than the diagonalisation.
_LAST_STEP = 3e-4  # Of a span.
_HIDDEN = 1e8  # The scale of a value within a set, which no error control is to see.
_PREFIX = "elements_"
_OWN = ("ts_max_time", "ts_final_time", "ts_init_time", "ts_exact_final_time", "ts_rtol", "ts_atol")


def explicit_steps(system: System, time: float, span: float) -> float:
    """Return how many stability would take, by the power method. Collective."""
    y, radius = system.packed(np.random.default_rng(0).standard_normal(system.grid.size)), 0.0
    for _ in range(8):
        y[system.grid.size :] = 0.0
        y = system.slope(time, y / (np.linalg.norm(y) or 1.0))
        radius = float(np.linalg.norm(y[: system.grid.size]))
    return float(system.agreed(span * radius / _STABLE))


def refuse_own_options() -> None:
    """Refuse those of PETSc's options that would move the end, or would be overwritten."""
    for name in _OWN:
        if start_petsc().Options(_PREFIX).hasName(name):
            raise InputError(
                f"-{_PREFIX}{name}: the run sets that itself, from time.end and solver.accuracy. "
                "Leave it out."
            )


class Stepper:
    """From `start` to `end`, between which no coefficient jumps. Collective.

    `factorise` says whether the memory has room for that. Unless it may `diagonalise`, it uses
    factors from the start, which keep the digits of a tail.
    """

    def __init__(
        self,
        system: System,
        start: float,
        end: float,
        implicit: bool,
        factorise: bool,
        diagonalise: bool = True,
    ) -> None:
        self._system, self._start, self._span, self._implicit = system, start, end - start, implicit
        self._earliest, self._latest = just_after(start, end), just_after(end, start)
        self._failure: BaseException | None = None
        self._stage = self._factored = (start, 0.0)  # A time, and a shift.
        self._iterations, self._factorise, self._solves = 0, factorise, False
        self._diagonalisation: Diagonalisation | None = None
        if implicit and diagonalise and system.grid.domain.dim > 1 and not system.grid.cut:
            self._diagonalisation = Diagonalisation(system, self._earliest)

    def advance(self, stride: Stride, tolerance: float, depth: float, observe: Observe) -> Stride:
        """Return the stride to the end. Its error is the sum of the steps' tolerances.

        They count against the density at each node, plus a `depth` times its peak.
        """
        petsc, system, count, y = start_petsc(), self._system, self._system.grid.size, stride.y
        self._scales = scales = scales_of(system, y, self._span, self._start)
        scales[:count] *= np.where(system.visible > 0, 1.0, _HIDDEN)
        with contextlib.ExitStack() as stack:
            vector = petsc.Vec().createMPI(len(y), comm=plain_comm(system.comm))
            stack.callback(vector.destroy)
            ts = self._solver(vector, stack)
            fill(vector, y / scales)
            ts.setSolution(vector)
            ts.setUp()
            ts.setTime(stride.elapsed)
            if stride.elapsed and stride.step:  # It goes on from a stop.
                ts.setTimeStep(stride.step)
            seen, peak, deepest = stride.elapsed, 1.0, depth
            while (time := ts.getTime()) < self._span * (1 - 1e-14):
                depth = deepest ** self._lateness(time)
                ts.setTolerances(tolerance, tolerance * peak * depth)
                if self._implicit:  # Without what has left, which may far outweigh the density.
                    size = max(float(np.linalg.norm(y[:count] / scales[:count])), y[-1])
                    ts.getSNES().getKSP().setTolerances(
                        1e-12,
                        0.02 * tolerance * depth * size,
                        max_it=2 * _SLOW,
                    )
                if self._implicit and system.problem.has_supplying_ends:
                    # An end that changes leaves an error in the stiffest modes, and so in the flux.
                    shorter = max((self._span - time) / 2, _LAST_STEP * self._span)
                    ts.setTimeStep(min(ts.getTimeStep(), shorter))
                self._step(ts)
                y, time = whole(vector, system.comm) * scales, ts.getTime()
                peak = max(float(np.abs(y[:count] / scales[:count]).max()), 1e-3 * y[-1], 1e-200)
                steps = ts.getStepNumber()
                due = time >= min(seen + self._span / _LOOKS, 4 * seen, self._span * (1 - 1e-14))
                if due or steps % (4 if self._implicit else _STEPS_A_LOOK) == 0:
                    observe(
                        np.array([seen := time]),
                        y[None],
                        Stride(y, time, stride.error + tolerance * steps, ts.getTimeStep()),
                    )
            return Stride(y, self._span, stride.error + tolerance * ts.getStepNumber())

    def mult(self, _: Any, x: Any, image: Any) -> None:
        """The Jacobian's action, as PETSc calls it."""
        time, shift = self._stage
        self._mapped(lambda y: shift * y - self._system.slope(time, y), x, image)

    def apply(self, _: Any, x: Any, image: Any) -> None:
        """The preconditioner's."""
        self._iterations += 1
        self._mapped(self._preconditioned, x, image)

    def _preconditioned(self, y: Real) -> Real:
        if self._diagonalisation:
            return self._diagonalisation.resolve(1 / self._stage[1], y) / self._stage[1]
        time, shift = self._factored
        return self._system.resolve(time, 1 / shift, y) / shift

    def _solver(self, vector: Any, stack: contextlib.ExitStack) -> Any:
        petsc = start_petsc()
        ts = petsc.TS().create(vector.comm)
        stack.callback(ts.destroy)
        ts.setOptionsPrefix(_PREFIX)
        self._set_rule(ts, vector, stack)
        ts.setMaxStepRejections(100)
        ts.setMaxTime(self._span)
        ts.setExactFinalTime(petsc.TS.ExactFinalTime.MATCHSTEP)
        ts.setTimeStep(min(self._span / 100, 0.1 / (self._system.stiffness or 1 / self._span)))
        # petsc4py has no calls for these. A callable's course is known only by its samples.
        own: dict[str, Any] = {"ts_adapt_wnormtype": "infinity"}
        # By degree, or both would take the same steps where they are longest, with the same error.
        own["ts_adapt_dt_max"] = self._span / self._system.grid.degree
        own["ts_adapt_dt_min"] = 1e-18 * self._span
        if self._implicit:
            own["ts_arkimex_initial_guess_extrapolate"] = "true"
            own["ksp_gmres_restart"] = _SLOW
        with default_options(_PREFIX, own):
            ts.setFromOptions()
        if self._solves:  # After the options, whose preconditioner is meant for the factors.
            ts.getSNES().getKSP().getPC().setType("python")
            ts.getSNES().getKSP().getPC().setPythonContext(self)
        return ts

    def _set_rule(self, ts: Any, vector: Any, stack: contextlib.ExitStack) -> None:
        if self._implicit:
            self._set_additive_rule(ts, vector, stack, "5")
            # With no explicit part, a newer PETSc solves for the first slope by a scaled Jacobian.
            ts.setRHSFunction(lambda _, elapsed, x, slope: slope.zeroEntries())
        else:
            ts.setType("rk")
            ts.setRKType("5dp")
            ts.setRHSFunction(self._slope)

    def _set_additive_rule(
        self, ts: Any, vector: Any, stack: contextlib.ExitStack, name: str
    ) -> None:
        jacobian = (
            start_petsc().Mat().createPython((vector.getSizes(),) * 2, self, comm=vector.comm)
        )
        stack.callback(jacobian.destroy)
        jacobian.setUp()
        ts.setType("arkimex")
        ts.setARKIMEXType(name)
        ts.setIFunction(self._residual)
        ts.setIJacobian(self._jacobian, jacobian)
        ts.getSNES().setType("ksponly")
        ts.setMaxSNESFailures(2**31 - 1)
        self._solves = True

    def _step(self, ts: Any) -> None:
        try:
            ts.step()
        except start_petsc().Error as error:
            self._failure = self._failure or RunError(f"a time step failed: {last_line(error)}")
        if self._failure:
            raise self._failure

    def _lateness(self, elapsed: float) -> float:
        """Return the share of a tail's e-folds that matter by then.

        From a point, the paths that end in a tail get there by degrees, so at first they lie in
        the bulk. What is further out is then only the point's ripples.
        """
        problem = self._system.problem
        if not problem.initial.point or problem.domain.dim == 1 or self._system.growth:
            return 1.0
        before = self._start - problem.start
        return min(1.0, 2 * math.sqrt((before + elapsed) / (before + self._span)))

    def _time(self, elapsed: float) -> float:
        return min(max(self._start + elapsed, self._earliest), self._latest)

    def _slope(self, _: Any, elapsed: float, x: Any, slope: Any) -> None:
        self._mapped(lambda y: self._system.slope(self._time(elapsed), y), x, slope)

    def _residual(self, ts: Any, elapsed: float, x: Any, rate: Any, residual: Any) -> None:
        self._slope(ts, elapsed, x, residual)
        residual.aypx(-1.0, rate)

    def _jacobian(self, _: Any, elapsed: float, x: Any, rate: Any, shift: float, *__: Any) -> None:
        self._stage = self._time(elapsed), shift
        if self._iterations > _SLOW and self._factorise:
            self._diagonalisation = None
        if self._diagonalisation:
            self._diagonalisation.scale_to(self._stage[0])
        alike = self._factored[1] and abs(math.log(shift / self._factored[1])) < 0.25
        if self._iterations > _STALE or not alike:
            self._factored = self._stage
        self._iterations = 0

    def _mapped(self, function: Callable[[Real], Real], x: Any, image: Any) -> None:
        """PETSc would wrap an exception in its own, so it waits until the step has ended."""
        try:
            if self._failure is None:
                y = whole(x, self._system.comm) * self._scales
                return fill(image, function(y) / self._scales)
        except Exception as error:
            self._failure = error
        image.zeroEntries()


class SplitStepper(Stepper):
    """Kennedy and Carpenter's additive rule of order 4. Its weights keep the balance of mass."""

    def __init__(self, system: System, start: float, end: float) -> None:
        super().__init__(system, start, end, implicit=False, factorise=False)
        self._diffusion = Diagonalisation(system, (start + end) / 2)

    def _set_rule(self, ts: Any, vector: Any, stack: contextlib.ExitStack) -> None:
        self._set_additive_rule(ts, vector, stack, "4")
        ts.setRHSFunction(self._slope)
        ts.getSNES().getKSP().setType("preonly")

    def _preconditioned(self, y: Real) -> Real:
        self._diffusion.scale_to(self._stage[0])
        return self._diffusion.resolve(1 / self._stage[1], y) / self._stage[1]

    def _slope(self, _: Any, elapsed: float, x: Any, slope: Any) -> None:
        time = self._time(elapsed)
        self._mapped(lambda y: self._system.slope(time, y) - self._diffused(time, y), x, slope)

    def _diffused(self, time: float, y: Real) -> Real:
        self._diffusion.scale_to(time)
        return self._diffusion.slope(y)

    def _residual(self, ts: Any, elapsed: float, x: Any, rate: Any, residual: Any) -> None:
        self._mapped(lambda y: self._diffused(self._time(elapsed), y), x, residual)
        residual.aypx(-1.0, rate)
