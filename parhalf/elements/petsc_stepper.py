"""Steps by PETSc's TS: explicit ones, or implicit ones for the stiffest systems.

The implicit rule solves its stages by GMRES. Its preconditioner is a fast diagonalisation or, where
that converges slowly, a stage's factors.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.diagonalisation import Diagonalisation
from parhalf.elements.slabs import Whole, part_of
from parhalf.elements.stepping import Stepper
from parhalf.elements.system import System
from parhalf.errors import InputError, RunError
from parhalf.parallel.petsc import default_options, last_line, plain_comm, start_petsc

_STALE = 6  # Iterations of GMRES from which new factors are cheaper.
_SLOW = 50  # Iterations from which any factors are cheaper than the diagonalisation.
_PREFIX = "elements_"
_OWN = ("ts_max_time", "ts_final_time", "ts_init_time", "ts_exact_final_time", "ts_rtol", "ts_atol")


def refuse_own_options() -> None:
    """Refuse those of PETSc's options that would move the end, or would be overwritten."""
    for name in _OWN:
        if start_petsc().Options(_PREFIX).hasName(name):
            raise InputError(
                f"-{_PREFIX}{name}: the run sets that itself, from time.end and solver.accuracy. "
                "Leave it out."
            )


class PetscStepper(Stepper):
    """`factorise` says whether the memory has room for that. Unless it may `diagonalise`, it uses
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
        super().__init__(system, Whole(system) if implicit else part_of(system), start, end)
        self._implicit, self._steps_a_look = implicit, 4 if implicit else 25
        self._failure: BaseException | None = None
        self._stage = self._factored = (start, 0.0)  # A time, and a shift.
        self._iterations, self._factorise = 0, factorise
        self._diagonalisation: Diagonalisation | None = None
        if implicit and diagonalise and system.grid.domain.dim > 1 and not system.grid.cut:
            self._diagonalisation = Diagonalisation(system, self._earliest)

    @property
    def _damps_stiff_modes(self) -> bool:
        return self._implicit

    def _begin(self, y: Real, time: float, stack: contextlib.ExitStack) -> None:
        comm = plain_comm(self._system.comm)
        self._vector = start_petsc().Vec().createMPI(self._part.sizes(y), comm=comm)
        stack.callback(self._vector.destroy)
        self._ts = ts = self._solver(self._vector, stack)
        self._part.write(self._vector, y / self._scales)
        ts.setSolution(self._vector)
        ts.setUp()
        ts.setTime(time)

    def _step(
        self, y: Real, time: float, step: float, tolerance: float, depth: float, peak: float
    ) -> tuple[Real, float, float]:
        ts, count = self._ts, self._system.grid.size
        ts.setTimeStep(step)
        ts.setTolerances(tolerance, tolerance * peak * depth)
        if self._implicit:  # Without what has left, which may far outweigh the density.
            size = max(float(np.linalg.norm(y[:count] / self._scales[:count])), y[-1])
            residual = 0.02 * tolerance * depth * size
            ts.getSNES().getKSP().setTolerances(1e-12, residual, max_it=2 * _SLOW)
        try:
            ts.step()
        except start_petsc().Error as error:
            self._failure = self._failure or RunError(f"a time step failed: {last_line(error)}")
        if self._failure:
            raise self._failure
        y = self._part.read(self._vector) * self._scales
        return y, ts.getTime(), ts.getTimeStep()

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
        # petsc4py has no calls for these. A callable's course is known only by its samples.
        own: dict[str, Any] = {"ts_adapt_wnormtype": "infinity"}
        own["ts_adapt_dt_max"] = self._longest
        own["ts_adapt_dt_min"] = 1e-18 * self._span
        if self._implicit:
            own["ts_arkimex_initial_guess_extrapolate"] = "true"
            own["ksp_gmres_restart"] = _SLOW
        with default_options(_PREFIX, own):
            ts.setFromOptions()
        if self._implicit:  # After the options, whose preconditioner is meant for the factors.
            ts.getSNES().getKSP().getPC().setType("python")
            ts.getSNES().getKSP().getPC().setPythonContext(self)
        return ts

    def _set_rule(self, ts: Any, vector: Any, stack: contextlib.ExitStack) -> None:
        if not self._implicit:
            ts.setType("rk")
            ts.setRKType("5dp")
            ts.setRHSFunction(self._slope)
            return
        sizes = vector.getSizes()
        jacobian = start_petsc().Mat().createPython((sizes, sizes), self, comm=vector.comm)
        stack.callback(jacobian.destroy)
        jacobian.setUp()
        ts.setType("arkimex")
        ts.setARKIMEXType("5")
        ts.setIFunction(self._residual)
        ts.setIJacobian(self._jacobian, jacobian)
        # With no explicit part, a newer PETSc solves for the first slope by a scaled Jacobian.
        ts.setRHSFunction(lambda _, elapsed, x, slope: slope.zeroEntries())
        ts.getSNES().setType("ksponly")
        ts.setMaxSNESFailures(2**31 - 1)

    def _slope(self, _: Any, elapsed: float, x: Any, slope: Any) -> None:
        self._mapped(lambda y: self._part.slope(self._time(elapsed), y), x, slope)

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
                y = self._part.read(x) * self._scales
                return self._part.write(image, function(y) / self._scales)
        except Exception as error:
            self._failure = error
        image.zeroEntries()
