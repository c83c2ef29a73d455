"""A velocity on a box, and what it does to half-densities, densities and functions."""

from __future__ import annotations

import datetime
import functools
import math
import os
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parhalf.api import as_case
from parhalf.api.box import Box, FieldLike
from parhalf.api.carrying import carried, job_for
from parhalf.api.densities import Density, HalfDensity
from parhalf.api.given import as_coefficient, as_field
from parhalf.api.on_demand import OnDemand
from parhalf.api.operator import Operator
from parhalf.arrays import Complex, Real
from parhalf.driver.loop import Loop
from parhalf.driver.store import Store
from parhalf.errors import InputError
from parhalf.integrate.controller import TimeTolerance
from parhalf.integrate.state import State
from parhalf.io.case.build import read_breaks
from parhalf.io.case.field_reader import file_sources
from parhalf.io.case.quantities import converted
from parhalf.io.data.clock import instant
from parhalf.io.data.in_memory import is_array
from parhalf.methods.auto import choose
from parhalf.methods.characteristics.method import Characteristics
from parhalf.methods.characteristics.solution import warn_of_jumps
from parhalf.methods.method import Job
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution, transport
from parhalf.outputs.integrals import Mass
from parhalf.outputs.output import Output
from parhalf.outputs.request import Request
from parhalf.outputs.spectrum import read_spectrum
from parhalf.parallel.world import alone, world
from parhalf.problem import values
from parhalf.problem.conditions import read_end_fields
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.sets import read_sets
from parhalf.problem.settings import ACCURACY, AUTO, Solver
from parhalf.problem.terms import read_terms
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.report.result import Result
from parhalf.spaces import kinds
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import DENSITY, FUNCTION, HALF_DENSITY
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import VelocityField, require_steady
from parhalf.trajectories.engine import Bundle, Effort, Engine
from parhalf.trajectories.velocity import for_trajectories

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MatrixLike = FieldLike | Sequence[FieldLike | Sequence[FieldLike]]
Table = Mapping[str, Any]
Time = float | str | datetime.date | np.datetime64
Carried = TypeVar("Carried", HalfDensity, Density, Operator)
_MANY = 1 << 12  # Points from which a kernel repays its compiling.
_THETAS = {"half-density": HALF_DENSITY, "density": DENSITY, "function": FUNCTION}


class Flow:
    """An equation on a domain: d rho/dt + div(rho X) = div(K grad rho) - k rho + s.

    Args:
        domain: Any `Box` or `Sphere`.
        velocity: X, with a field for each axis: a formula, a callable of the axes and t, an array
            or a file.
        diffusivity: K, as one field, one for each axis, or a symmetric matrix of fields.
        noise: Instead, B in dx = X dt + B dW: a row for each axis, or a diagonal.
        calculus: The sense of that equation, "ito" or "stratonovich".
        decay: k, a field.
        source: s, a field, or {"point": ..., "rate": ...}, or a list of such.
        reset: Where all that is absorbed or decays starts again: {"point": ...} or
            {"density": ...}.
        sets: By name, {"where": ...} for each, with a "boundary" if it is cut out.
        steady: Whether the callables ignore t, which is much faster.
        breaks: Times at which a callable jumps.
        break_every: Instead, their period.
        time_tolerance: The relative error of the time steps, over each call of `advect`.

    Example:
        >>> torus = Torus(129, "2*pi")
        >>> rho = Flow(torus, ["-sin(2*x)"]).advect(Density(torus, 1.0), end=0.5)
    """

    def __init__(
        self,
        domain: Box,
        velocity: FieldLike | Sequence[FieldLike],
        *,
        diffusivity: MatrixLike = 0.0,
        noise: MatrixLike = 0.0,
        calculus: str = "ito",
        decay: FieldLike = 0.0,
        source: FieldLike | Table | Sequence[Table] = 0.0,
        reset: Table | None = None,
        sets: Mapping[str, Table] | None = None,
        steady: bool = False,
        breaks: Sequence[float] = (),
        break_every: float | None = None,
        time_tolerance: float | None = None,
    ) -> None:
        given: dict[str, Any] = {"velocity": velocity, "diffusivity": diffusivity, "noise": noise}
        given |= {"calculus": calculus, "decay": decay, "source": source, "reset": reset}
        self.domain, self._steady, read = domain, steady, domain._read
        self._given = {k: as_coefficient(k, v, read.domain, steady) for k, v in given.items()}
        self._terms = read_terms("", self._given | converted("", self._given, read), read)
        self._ends = as_field(domain._table.get("boundary"), steady)
        self._end_fields = read_end_fields("boundary", self._ends, read)
        self._set_tables = as_field(sets or {}, steady)
        self._sets = read_sets("sets", self._set_tables, read)
        self._breaks = read_breaks(
            {"breaks": breaks, "break_every": break_every}, 0.0, read.parameters
        )
        if time_tolerance is not None:
            time_tolerance = values.tolerance("time_tolerance", time_tolerance)
        self._time_tolerance = time_tolerance
        diffusion = self._problem(0.0, 0.0).term(Diffusion)
        # K's diagonal, or None if K is more than that.
        self.diffusivity = diffusion.constants if diffusion else (0.0,) * len(domain.axes)
        given["diffusivity"] = self.diffusivity or diffusivity
        self._words = ", ".join(f"{t.key} {_described(given[t.key])}" for t in self._terms)
        # The last generator with fixed modes, and the span of its velocity, for a loop of calls.
        self._generator: Generator | None = None
        self._studied: tuple[object, VelocityField] | None = None

    def __repr__(self) -> str:
        return f"<Flow with {self._words}, on {self.domain}>"

    def solve(
        self,
        start: Density | HalfDensity | FieldLike | None = None,
        end: Time = math.inf,
        *,
        folder: str | os.PathLike[str] | None = None,
        wall_time: str | None = None,
        overwrite: bool = False,
        **keys: Any,
    ) -> Result:
        """Return the result that `parhalf.run` gives for the same case.

        Args:
            start: The density to start from, or its field. A limit needs none.
            end: The time to end at, a date if the velocity has dates, or infinity for the limit.
            folder: Where to write the run, or to go on with it. By default it stays in memory.
            wall_time: With a folder, when to stop at a checkpoint, such as "90m".
            overwrite: Whether to replace the run that the folder holds.
            keys: Any key of a case's [time], [solver] or [output], any field that `Flow` takes,
                `functions` and `title`. `start_time` stands for `time.start`, and is by default
                the density's own time.

        Raises:
            AccuracyError: If the accuracy or the tolerance is missed. It holds the result.

        Example:
            >>> line = Box(length=2, origin=-1, boundary="absorbing")
            >>> flow = Flow(line, lambda x, t: 0.7 - x, noise=1, steady=True)
            >>> result = flow.solve(Density(line, point=[0]), 3, every=0.1, accuracy=1e-6)
        """
        table = {term.key: self._given[term.key] for term in self._terms}
        table |= {"calculus": self._given["calculus"]} if "noise" in table else {}
        own = {"breaks": self._breaks.times, "break_every": self._breaks.period}
        own["time_tolerance"] = self._time_tolerance
        case = as_case.tables(self.domain, start, self._ends) | {"flow": table}
        case |= {"sets": self._set_tables} if self._sets else {}
        defaults = {key: value for key, value in own.items() if value} | {"end": end}
        settings = as_case.settings(defaults | keys, self.domain, self._steady)
        return as_case.solved(case, settings, folder, wall_time, overwrite)

    def advect(
        self,
        item: Carried,
        end: Time,
        *,
        start: Time | None = None,
        tolerance: float | None = None,
        tail: float | None = None,
        accuracy: float | None = None,
        method: str = AUTO,
    ) -> Carried:
        """Return a new item: this one, carried to the time `end`.

        Args:
            item: A `Density`, a `HalfDensity` or an `Operator`.
            end: The time to carry it to, or a date if the velocity has dates. With diffusion,
                infinity gives the limit.
            start: The time to carry it from, which is its own by default.
            tolerance: The error bound to stay below. The modes grow to meet it.
            tail: Instead, the share of the root's norm that the modes may leave out.
            accuracy: Instead, the error that each output may have. On a domain with no modes the
                default is 1e-3.
            method: As `solver.method` in a case.

        Raises:
            AccuracyError: If the tolerance is missed, or the mass misses the accuracy.
        """
        if not isinstance(item, HalfDensity | Density | Operator):
            raise InputError(
                f"cannot advect {item!r:.40}. Give a HalfDensity, Density or Operator."
            )
        self.domain._require_same(item.domain, modes=False)
        first = item.time if start is None else self._instant("start", start)
        end = math.inf if isinstance(end, float) and end == math.inf else self._instant("end", end)
        goals: dict[str, Any] = {"tolerance": tolerance, "tail": tail, "accuracy": accuracy}
        goals = {key: values.tolerance(key, v) for key, v in goals.items() if v is not None}
        problem = self._problem(first, end)
        self._require_possible(item, problem, goals)
        solver = Solver(method=values.word(method), time_tolerance=self._time_tolerance, **goals)
        if isinstance(item, Operator):
            solver = replace(solver, modes=item.domain.modes)
            forward = functools.partial(self._carry, item.domain, solver, first, end)
            backward = functools.partial(self._carry, item.domain, solver, end, first)
            return item._derived(  # type: ignore[return-value]
                lambda rows: forward(item._apply(backward(rows))),
                lambda rows: forward(item._adjoint(backward(rows))),
                end,
            )
        held = item._on_demand
        if held and not goals:
            solver = replace(solver, accuracy=held.accuracy)
        if first == end and (not held or first == item.time):
            return item if held else item._with(item._state.restarted(first))
        job = self._with_velocity(job_for(item, problem, solver, self._generator))
        result, state = carried(item, job)
        if state and state.generator:
            self._remember(job.problem, state.generator, keep=not job.solver.grows)
        return result

    def stationary(self, *, accuracy: float | None = None) -> Density:
        """Return the limit, with mass 1 or what the source sets. The equation must be steady.

        Args:
            accuracy: The error that each output may have. On a domain with no modes the default
                is 1e-3.

        Example:
            >>> rho = Flow(Box(length=6, origin=-3, boundary="open"), "-x", noise=1).stationary()
        """
        problem = self._problem(0.0, math.inf)
        problem.require_long_run("stationary()")
        density = Density._of(self.domain, self._long_run(problem, accuracy, (Mass(),)))
        density._require_its_mass()
        return density

    def eigenvalues(self, count: int, *, accuracy: float | None = None) -> Complex:
        """Return the generator's slowest, by rising rate of decay. A conjugate pair counts once.

        Args:
            count: How many are wanted, zero included.
            accuracy: As for `stationary`, against the largest of them.

        Example:
            >>> ring = Flow(Torus(length="2*pi"), "2 + sin(x)", diffusivity=0.1)
            >>> rates = -ring.eigenvalues(3).real
        """
        problem = self._problem(0.0, 1.0)
        problem.require_long_run("eigenvalues()")
        if not (outputs := read_spectrum("count", count, {})):
            return np.zeros(0, complex)
        held = self._long_run(problem, accuracy, tuple(outputs))
        return np.asarray(held.outputs(outputs, lambda rates, turns: 1j * turns - rates))

    def matrix(self, kind: str = "half-density", *, time: float = 0.0) -> csr_array:
        """The generator L_N, with dz/dt = -L_N z for z = `HalfDensity.coefficients().ravel()`.

        The kinds "density" and "function" give the standard Galerkin generators.
        """
        from parhalf.spaces.fourier.matrix import generator_matrix

        self._require_transport("matrix()")
        theta, time = _THETAS[values.choice("kind", kind, [*_THETAS])], values.number("time", time)
        space = self.domain._fourier("the generator's matrix")
        velocity = expect(FourierVelocity, kinds.velocity(self._problem(time, time), space.comm))
        velocity.study(space.cutoff)
        return generator_matrix(velocity, space.cutoff, theta, time)

    @alone()
    def density_at(
        self, initial: FieldLike, *coordinates: ArrayLike, end: Time, start: Time = 0.0
    ) -> Real:
        """The exact density at `end`, at any points, by characteristics. It uses no modes."""
        points, shape = self.domain._points(coordinates)
        start, end = self._instant("start", start), self._instant("end", end)
        feet = self._feet(points, start, end)
        warn_of_jumps(self._problem(start, end))
        with np.errstate(over="ignore"):
            factors = np.exp(feet.log_volume - feet.log_mass) * (feet.exits < 0)
        return (self._initial_values(initial, feet.points, start) * factors).reshape(shape)

    @alone()
    def function_at(
        self, initial: FieldLike, *coordinates: ArrayLike, end: Time, start: Time = 0.0
    ) -> Real:
        """The exact function at `end`, at any points, by characteristics. It uses no modes."""
        points, shape = self.domain._points(coordinates)
        start, end = self._instant("start", start), self._instant("end", end)
        self._require_transport("a function")
        if self.domain._geometry.absorbs:
            raise InputError("a function is not carried with an absorbing end. Use density_at.")
        feet = self._feet(points, start, end).points
        return np.array(self._initial_values(initial, feet, start)).reshape(shape)

    def _problem(self, start: float, end: float) -> Problem:
        domain, ends = self.domain._geometry, self._end_fields
        return Problem(
            domain, self._terms, Initial(), start, end, self._breaks, {}, ends, self._sets
        )

    def _instant(self, key: str, time: Time) -> float:
        """Return a time as the velocity's files count it."""
        sources = file_sources(self._terms[0].fields)
        clock = sources[0].grid.clock if sources else None
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
        return instant(key, time, {}, clock)

    def _long_run(
        self, problem: Problem, accuracy: float | None, outputs: tuple[Output, ...]
    ) -> OnDemand:
        """Return the solution of a problem that has no start."""
        modes = self.domain._given_modes
        if accuracy is not None or not modes:
            accuracy = values.tolerance("accuracy", ACCURACY if accuracy is None else accuracy)
        request = Request((problem.end,) if math.isinf(problem.end) else (), outputs)
        loop = Loop(Job(problem, Solver(modes, accuracy=accuracy), request, world()), Store())
        loop.run()
        return OnDemand(problem, accuracy, loop)

    def _require_possible(self, item: Carried, problem: Problem, goals: Collection[str]) -> None:
        if len(goals) > 1:
            raise InputError(f"{' and '.join(goals)}: these are alternatives. Keep one.")
        if goals and isinstance(item, Operator):
            raise InputError(f"an Operator has fixed modes. Drop the {' and '.join(goals)}.")
        unbounded = isinstance(item, HalfDensity) and (
            math.isnan(item.error_bound) or not item.norm()
        )
        if goals and unbounded:
            raise InputError("this HalfDensity has no error bound to steer by. Drop the tolerance.")
        if not isinstance(item, Density):
            self._require_transport(f"the {type(item).__name__}")
        problem.require_well_posed("a ", "end")

    def _require_transport(self, what: str) -> None:
        if terms := self._problem(0.0, 0.0).further_terms:
            raise InputError(
                f"{what} needs a flow with no {terms[0].key}. Only a Density has that term."
            )

    def _with_velocity(self, job: Job) -> Job:
        """Return a job with the last call's velocity, if that has been studied for its span."""
        problem = job.problem
        if not self._studied or self._studied[0] != _span(problem):
            return job
        for field in problem.velocity:
            require_steady(field, self._studied[1].start, problem.end)
        return replace(job, velocity=self._studied[1])

    def _remember(self, problem: Problem, generator: Generator, keep: bool) -> None:
        self._studied = _span(problem), generator.velocity
        self._generator = generator if keep else None

    def _carry(self, box: Box, solver: Solver, start: float, end: float, rows: Complex) -> Complex:
        """Return half-densities at another time, without their errors."""
        problem, generator = self._problem(start, end), self._generator
        job = self._with_velocity(Job(problem, solver, Request((end,)), world()))
        plan = choose(job)
        if not plan.method.unitary:
            raise InputError(f'method: "{plan.method.name}" carries no Operator. Use "auto".')
        if not (
            generator and generator.space is box._space and generator.velocity is plan.velocity
        ):
            generator = box._discretisation.generator(box._space, plan.velocity)
        self._remember(problem, generator, keep=True)
        evolution = Evolution(
            State.exact(box._space, rows.copy(), start),
            lambda _: generator,
            transport([HALF_DENSITY] * len(rows), lambda: None, bounded=False),
            TimeTolerance(solver.time_error(), start, end),
            Monitor(),
        )
        return evolution.advance(end).rows

    def _feet(self, points: Real, start: float, end: float) -> Bundle:
        problem = self._problem(start, end)
        if cause := Characteristics().refusal(Job(problem, Solver(), Request((end,)), None)):
            raise InputError(f"{cause}. Use advect.")
        engine = Engine(problem, for_trajectories(problem))
        effort = Effort(min(self._time_tolerance or 1.0, 1e-12) / 10, points.shape[1] >= _MANY)
        feet = engine.move(points, problem.end, problem.start, effort)
        if feet.lost.any():
            raise InputError(
                "velocity: a trajectory from those points meets a pole, or a place with no value, "
                "or leaves every bound. Give other points, or a shorter time."
            )
        return feet

    def _initial_values(self, initial: FieldLike, points: Real, time: float) -> Real:
        field = self.domain._field("initial", initial)
        if self.domain._geometry.absorbs:  # A foot may lie just past an end.
            points = np.array(self.domain._geometry.inside(points))
        return kinds.study(field, None, time).at(points, time)


def _span(problem: Problem) -> object:
    """Return what a study of a problem's velocity depends on."""
    return "any" if problem.steady else {problem.start, problem.end}


def _described(field: object) -> str:
    if isinstance(field, list | tuple):
        return f"[{', '.join(map(_described, field))}]"
    if is_array(field):
        return f"array{np.shape(field)}"  # type: ignore[arg-type]
    return getattr(field, "__name__", None) or textwrap.shorten(repr(field), 60)
