"""A velocity on a box, and what it does to half-densities, densities and functions."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parhalf.api.advection import advected
from parhalf.api.box import Box, FieldLike, Numbers
from parhalf.api.densities import Density, HalfDensity
from parhalf.api.operator import Operator
from parhalf.arrays import Complex, Real
from parhalf.driver.progress import Bar
from parhalf.errors import InputError
from parhalf.integrate.state import State
from parhalf.integrate.step import TimeTolerance
from parhalf.io.case.case import Solver, read_breaks
from parhalf.io.data.in_memory import is_array
from parhalf.messages import log, quiet
from parhalf.methods.evolution import Evolution, Monitor
from parhalf.parallel.world import alone
from parhalf.problem import values
from parhalf.sampling.velocity import require_steady
from parhalf.spaces import kinds
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.protocol import DENSITY, FUNCTION, HALF_DENSITY, Generator

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from parhalf.trajectories.characteristics import Trajectories

Carried = TypeVar("Carried", HalfDensity, Density, Operator)
_THETAS = {"half-density": HALF_DENSITY, "density": DENSITY, "function": FUNCTION}


class Flow:
    """`velocity` has a component for each axis: a formula, or a callable of the axes and t.

    A callable counts as unsteady unless `steady` is true. The other options are those of a case.
    """

    def __init__(
        self,
        torus: Box,
        velocity: FieldLike | Sequence[FieldLike],
        *,
        diffusivity: Numbers = 0.0,
        steady: bool = False,
        breaks: Sequence[float] = (),
        break_every: float | None = None,
        time_tolerance: float | None = None,
    ) -> None:
        domain = torus._domain.diffusing("diffusivity", diffusivity, torus._read.parameters)
        self.torus, self.diffusivity = torus, tuple(axis.diffusivity for axis in domain.axes)
        self._fields = torus._read.on(domain).vector("velocity", velocity, steady=steady)
        self._words = _described(velocity)
        given = {"breaks": breaks, "break_every": break_every}
        self._breaks = read_breaks(given, 0.0, torus._read.parameters)
        if time_tolerance is not None:
            time_tolerance = values.tolerance("time_tolerance", time_tolerance)
        self._solver = Solver(time_tolerance=time_tolerance)
        self._kept: tuple[object, Generator, float] | None = None

    def __repr__(self) -> str:
        diffusivity = f", diffusivity {list(self.diffusivity)}" * any(self.diffusivity)
        return f"<Flow with velocity {self._words}{diffusivity}, on {self.torus}>"

    def advect(
        self,
        item: Carried,
        end: float,
        *,
        start: float | None = None,
        tolerance: float | None = None,
        tail: float | None = None,
    ) -> Carried:
        """A new item: this one, carried from its own time or `start` to `end`.

        With a `tolerance` or a `tail` the modes grow, as they do in a case.
        """
        if not isinstance(item, HalfDensity | Density | Operator):
            raise InputError(
                f"cannot advect {item!r:.40}. Give a HalfDensity, Density or Operator."
            )
        self.torus._require_same(item.torus, modes=False)
        first = item.time if start is None else values.number("start", start)
        end = values.number("end", end)
        growth = {"tolerance": tolerance, "tail": tail}
        growth = {key: values.tolerance(key, v) for key, v in growth.items() if v is not None}
        self._require_possible(item, first, end, growth)
        if isinstance(item, Operator):
            forward = functools.partial(self._carry, item.torus, start=first, end=end)
            backward = functools.partial(self._carry, item.torus, start=end, end=first)
            return item._derived(  # type: ignore[return-value]
                lambda rows: forward(item._apply(backward(rows))),
                lambda rows: forward(item._adjoint(backward(rows))),
                end,
            )
        if first == end:
            return item._with(item._state.restarted(first))
        if "open" in self.torus.boundary and not any(self.diffusivity):
            self._scout(item, item._state.restarted(first), end)
        if growth or any(self.diffusivity):
            solver = replace(self._solver, signed=item._signed, **growth)  # type: ignore[arg-type]
            return advected(item, self._fields, self._breaks, solver, first, end)
        return item._with(self._evolve(item._on_box().restarted(first), end, bounded=True))

    def matrix(self, kind: str = "half-density", *, time: float = 0.0) -> csr_array:
        """The generator L_N, with dz/dt = -L_N z for z = `HalfDensity.coefficients().ravel()`.

        The kinds "density" and "function" give the standard Galerkin generators.
        """
        from parhalf.spaces.fourier.matrix import generator_matrix

        self._require_no_diffusion("matrix()")
        theta, time = _THETAS[values.choice("kind", kind, [*_THETAS])], values.number("time", time)
        space = self.torus._fourier("the generator's matrix")
        velocity = FourierVelocity(self._fields, time, time, self._breaks, space.comm)
        velocity.study(space.cutoff)
        return generator_matrix(velocity, space.cutoff, theta, time)

    @alone()
    def density_at(
        self, initial: FieldLike, *coordinates: ArrayLike, end: float, start: float = 0.0
    ) -> Real:
        """The exact density at `end`, at any points, by characteristics. It uses no modes."""
        points, shape = self.torus._points(coordinates)
        feet, volumes = self._trajectories(start, end).move_with_volume(points, end, start)
        return (self._initial_values(initial, feet, start) * volumes).reshape(shape)

    @alone()
    def function_at(
        self, initial: FieldLike, *coordinates: ArrayLike, end: float, start: float = 0.0
    ) -> Real:
        """The exact function at `end`, at any points, by characteristics. It uses no modes."""
        points, shape = self.torus._points(coordinates)
        feet = self._trajectories(start, end).move(points, end, start)
        return np.array(self._initial_values(initial, feet, start)).reshape(shape)

    def _require_possible(
        self, item: Carried, start: float, end: float, growth: Collection[str]
    ) -> None:
        if len(growth) > 1:
            raise InputError("tolerance and tail: these are alternatives. Keep one.")
        if growth and isinstance(item, Operator):
            raise InputError("an Operator has fixed modes. Drop the tolerance or the tail.")
        if growth and isinstance(item, HalfDensity) and not item.error_bound >= 0 < item.norm():
            raise InputError("this HalfDensity has no error bound to steer by. Drop the tolerance.")
        if not isinstance(item, Density):
            self._require_no_diffusion(f"the {type(item).__name__}")
        elif item._diffused and not any(self.diffusivity):
            raise InputError("a density that has diffused has no root. Give a flow a diffusivity.")
        if any(self.diffusivity) and end < start:
            raise InputError("end: with a diffusivity, time runs forward only. Make it later.")

    def _require_no_diffusion(self, what: str) -> None:
        if any(self.diffusivity):
            raise InputError(f"{what} needs a flow with no diffusivity. Only a Density diffuses.")

    def _carry(self, box: Box, rows: Complex, start: float, end: float) -> Complex:
        return self._evolve(State.exact(box._space, rows.copy(), start), end, False).rows

    def _evolve(self, state: State, end: float, bounded: bool) -> State:
        steady = all(field.steady for field in self._fields)
        interval = ("any" if steady else {state.time, end}), state.space, bounded
        if self._kept is None or self._kept[0] != interval:
            velocity = kinds.velocity(self._fields, state.time, end, self._breaks, state.space.comm)
            if bounded and (seam := velocity.roughness_warning()):
                log.warning(seam)
            self._kept = interval, state.space.generator(velocity), velocity.start
        else:
            for field in self._fields:
                require_steady(field, self._kept[2], end)
        thetas, accuracy = (
            [HALF_DENSITY] * len(state.rows),
            TimeTolerance(self._solver.time_error(), state.time, end),
        )
        with Bar(state.time, end, bounded and state.space.comm.rank == 0) as bar:
            monitor = Monitor(observe=lambda: bar.update(state.time), seconds=bar.STEP_SECONDS)
            evolution = Evolution(self._kept[1], state, thetas, accuracy, monitor, bounded=bounded)
            return evolution.advance(end)

    def _trajectories(self, start: float, end: float) -> Trajectories:
        from parhalf.trajectories.characteristics import Trajectories

        self._require_no_diffusion("following characteristics")
        start, end = values.number("start", start), values.number("end", end)
        velocity = kinds.velocity(self._fields, start, end, self._breaks, None)
        velocity.study((8 if len(self._fields) < 5 else 3,) * len(self._fields))
        return Trajectories(velocity, min(self._solver.time_error(), 1e-12))

    def _initial_values(self, initial: FieldLike, points: Real, time: float) -> Real:
        return kinds.study(self.torus._read.scalar("initial", initial), None, time).at(points, time)

    def _scout(self, item: HalfDensity | Density, state: State, end: float) -> None:
        """Warn if it will reach an open end."""
        from parhalf.trajectories.outflow import FAINT, OutflowCheck

        sources = item._sources
        scouts = (
            OutflowCheck.of_fields(*sources, item.time, FAINT)
            if sources
            else OutflowCheck.of_state(state)
        )
        with quiet():  # The evolution gives its notices.
            velocity = kinds.velocity(self._fields, state.time, end, self._breaks, None)
        if warning := scouts.warning(velocity, state.time, end):
            log.warning(warning)


def _described(field: object) -> str:
    if isinstance(field, list | tuple):
        return f"[{', '.join(map(_described, field))}]"
    if is_array(field):
        return f"array{np.shape(field)}"  # type: ignore[arg-type]
    return getattr(field, "__name__", None) or textwrap.shorten(repr(field), 60)
