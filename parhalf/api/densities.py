"""Half-densities and densities on a box. They never change: a flow makes new ones."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from parhalf.api.box import Box, FieldLike, Numbers, Points
from parhalf.api.given import as_field
from parhalf.api.on_demand import OnDemand
from parhalf.arrays import Complex, Real
from parhalf.errors import InputError
from parhalf.integrate.state import State
from parhalf.messages import log
from parhalf.methods.solution import Frame
from parhalf.methods.spectral.cells import marginal_of
from parhalf.methods.spectral.density import clipped, squared
from parhalf.methods.spectral.roots import given_roots, roots_of
from parhalf.methods.spectral.run import InMemoryStart
from parhalf.methods.spectral.squares import SumOfSquares
from parhalf.outputs.checks import aliased
from parhalf.outputs.fields import Marginal, Values, marginal_title
from parhalf.outputs.integrals import Absorbed, Average, Mass, Outflux, ResidenceTime
from parhalf.outputs.output import Output
from parhalf.outputs.request import SAMPLINGS, Request
from parhalf.outputs.statistics import read_statistics
from parhalf.problem import values
from parhalf.problem.fields import Field
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.region import Region
from parhalf.problem.settings import ACCURACY, SIGNED
from parhalf.report.advice import doubtful
from parhalf.report.quality import UNDER_RESOLVED
from parhalf.spaces import kinds
from parhalf.spaces.generator import Generator
from parhalf.spaces.initial import InitialField
from parhalf.spaces.space import Signs
from parhalf.trajectories.velocity import at_rest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = ("mean", "covariance", "entropy", "mix_norm")


class _Carried:
    """A stack of half-densities, which a flow can advect.

    Where a tolerance has made the modes grow, `domain` is the box around them.
    """

    domain: Box
    _state: State
    _squares: SumOfSquares
    _least: tuple[int, ...]  # The modes that it was made with.
    _initial = Initial()  # The fields that it was made of, until it moves.
    _given: Mapping[str, Any] = {}  # The same as the table [initial].
    _signed = SIGNED[0]
    _on_demand: OnDemand | None = None

    @property
    def time(self) -> float:
        return self._state.time

    @property
    def _l1_bound(self) -> float:
        return self._squares.error_bound(self._state)

    def _hold(self, domain: Box, roots: list[InitialField], size: float) -> None:
        self.domain, self._least, space = domain, domain.modes, domain._space
        self._state = State.projected(
            space, *domain._discretisation.project_all(space, roots), roots[0].time
        )
        self._squares = SumOfSquares.of(roots, size)

    def _with(self, state: State) -> Self:
        other = copy.copy(self)
        other.domain = self.domain._around(state.space)
        other._state = state
        other._initial, other._given, other._on_demand = Initial(), {}, None
        return other

    def _as_start(self, problem: Problem, generator: Generator | None) -> InMemoryStart:
        """Return the coefficients, in the form from which a method starts."""
        state = self._state.restarted(problem.start)
        return InMemoryStart(state, {"squares": asdict(self._squares)}, generator)

    def _from_start(self, start: InMemoryStart) -> Self:
        """Return the item that has the coefficients which a method has left."""
        other = self._with(start.state)
        if "squares" in start.record:
            other._squares = SumOfSquares(**start.record["squares"])
        return other

    def _on_box(self) -> State:
        """A copy of the state with every mode of its box."""
        return self._state.on(self.domain._space)

    def _rows_at(self, coordinates: tuple[ArrayLike, ...]) -> Real:
        points, shape = self.domain._points(coordinates)
        state = self._state
        return np.array([state.space.at(row, points).reshape(shape) for row in state.rows])

    def _picture(
        self,
        field: Real,
        kept: Sequence[int],
        quantity: str,
        bound: float,
        what: str = "error bound",
    ) -> Figure:
        from parhalf.report.panels import single

        if len(kept) > 2:
            raise InputError(f"a plot has one or two axes, and this would have {len(kept)}.")
        title = f"t = {self.time:.10g}, {what} {bound:.2g}"
        return single(field, self.domain._geometry, kept, quantity, title, bound > UNDER_RESOLVED)


class HalfDensity(_Carried):
    """The projection psi_N of a real field, which a flow carries as the root of a density.

    Args:
        domain: Any `Box` or `Sphere`.
        field: A formula, a number, a callable of the axes and t, an array or a file.
        time: When the field is evaluated.

    Example:
        >>> psi = HalfDensity(Torus(65, "2*pi"), "sin(x)")
    """

    def __init__(self, domain: Box, field: FieldLike, *, time: float = 0.0) -> None:
        domain._require_modes("a HalfDensity")
        self._given = {"half_density": as_field(field)}
        space, source = domain._space, domain._read.scalar("half-density", *self._given.values())
        root = kinds.initial_field(
            source, 1.0, values.number("time", time), space.cutoff, space.comm
        )
        self._hold(domain, [root], root.norm() ** 2)
        self._initial = Initial(half_density=(source,))

    def __repr__(self) -> str:
        bound = f"L2 error at most {self.error_bound:.2g}"
        return f"<HalfDensity at t = {self.time:g}, {bound}, on {self.domain}>"

    def plot(self, points: Points = None) -> Figure:
        """A Matplotlib figure of its values, in one or two dimensions."""
        kept = range(len(self.domain.axes))
        return self._picture(self.values(points), kept, "half-density", self.error_bound)

    def _with(self, state: State) -> Self:
        other = super()._with(state)
        if state.space is not other.domain._space:  # Operators and coefficients need the box.
            other._state = other._on_box()
        return other

    @property
    def error_bound(self) -> float:
        """A bound on the L2 norm of psi - psi_N. It is NaN for the image under an operator."""
        return float(self._state.space_errors[0] + self._state.time_errors[0])

    def norm(self, order: float = 0.0) -> float:
        """The Sobolev norm with weights (1 + kappa^2)^order. Order 0 is the L2 norm."""
        if values.number("order", order) == 0:
            return self.domain._space.norm(self._state.rows[0])
        space = self.domain._fourier("a Sobolev norm")
        weights = 1 + sum(kappa**2 for kappa in space.wavevector())
        return space.norm(self._state.rows[0] * weights ** (values.number("order", order) / 2))

    def values(self, points: Points = None) -> Real:
        """On a whole grid, as for `Density.marginal`."""
        return self.domain._marginal(self._state.rows, None, None, points)

    def at(self, *coordinates: ArrayLike) -> Real:
        """At any points: one array for each axis, broadcast together."""
        return np.asarray(self._rows_at(coordinates)[0])

    def coefficients(self) -> Complex:
        """Of exp(i kappa_k . x), whole, with k rising from -K to K along each axis."""
        return self.domain._fourier("coefficients()").series(self._state.rows[0]).full_spectrum()


class Density(_Carried):
    """A density. It is held as its square root until it diffuses or decays, and then as it is.

    On a domain with no modes, or once it has been carried to an accuracy, each output is computed
    when it is asked for. One that misses the accuracy raises `AccuracyError`.

    Args:
        domain: Any `Box` or `Sphere`.
        field: A formula, a number, a callable of the axes and t, an array or a file.
        point: Instead, the place that has all of a mass of 1.
        signed: How one of both signs is held as a difference of squares: "shift" or "split".
        time: When the field is evaluated.

    Example:
        >>> rho = Density(Torus([33, 33]), "2 + sin(2*pi*x)")
        >>> along_x = rho.marginal("x", points=64)
    """

    _diffused: tuple[float, bool] | None = None  # Its first L1 norm, and whether it is signed.

    def __init__(
        self,
        domain: Box,
        field: FieldLike | None = None,
        *,
        point: Numbers | None = None,
        signed: str = "shift",
        time: float = 0.0,
    ) -> None:
        self._signed = values.choice("signed", signed, SIGNED)
        if (field is None) == (point is None):
            raise InputError("a Density needs a field or a point. Give one of them.")
        if point is None:
            self._given = {"density": as_field(field)}
            initial = Initial(density=domain._read.scalar("density", self._given["density"]))
        else:
            parameters = domain._read.parameters
            initial = Initial(point=domain._geometry.point("point", point, parameters))
            place = [values.number("point", x, parameters) for x in values.as_list(point)]
            self._given = {"point": place}
        self._begin(domain, initial, time)

    @classmethod
    def from_roots(cls, domain: Box, *roots: FieldLike, time: float = 0.0) -> Self:
        """The sum of the squares of the given fields, which may change sign."""
        if any(isinstance(root, HalfDensity) for root in roots):
            raise InputError("roots: got a HalfDensity. Give the formula or callable behind it.")
        density = cls.__new__(cls)
        density._given = {"half_density": (given := as_field(roots))}
        density._begin(domain, Initial(half_density=domain._read.several("roots", given)), time)
        return density

    def __repr__(self) -> str:
        # Not the mass or the bound: those are collective, and one rank may print alone.
        if self._on_demand:
            accuracy = self._on_demand.accuracy
            form = f"to an accuracy of {accuracy:g}" if accuracy else f"by {self.method}"
        else:
            form = "diffused" if self._diffused else f"{len(self._state.rows)} root(s)"
        return f"<Density at t = {self.time:g}, {form}, on {self.domain}>"

    @property
    def time(self) -> float:
        return self._on_demand.problem.end if self._on_demand else super().time

    @property
    def method(self) -> str:
        """The method that holds it, as a result would name that."""
        if self._on_demand:
            return self._on_demand.method
        return "modes" if self._diffused else "half-density"

    @property
    def mass(self) -> float:
        if self._on_demand:
            return float(self._on_demand.outputs([Mass()], float))
        if self._diffused:
            return self.domain._space.integral(self._state.rows[0])
        return self._squares.mass(self._state)

    @property
    def error_bound(self) -> float:
        """A bound on the L1 norm of rho - rho_N, relative to that of rho at the start.

        Characteristics have none, and give NaN.
        """
        if self._on_demand:
            return self._on_demand.error_bound()
        if self._diffused:
            return float(self._state.errors[0] * self._state.space.volume**0.5 / self._diffused[0])
        return self._squares.error_bound(self._state)

    @property
    def absorbed(self) -> Real:
        """The mass that has left by each absorbing end, as [axis, end]."""
        return np.asarray(self._account(Absorbed()))

    @property
    def outflux(self) -> Real:
        """The rate of `absorbed`, which is the density of the time of first passage."""
        return np.asarray(self._account(Outflux()))

    @property
    def residence_time(self) -> float:
        """The mass's integral so far, over the first mass. In the limit, the mean exit time."""
        return float(self._account(ResidenceTime()))

    def marginal(
        self, axes: str | Sequence[str], points: Points = None, *, sampling: str = "points"
    ) -> Real:
        """With all but `axes` integrated out, in the box's order.

        The points are evenly spaced from the origin. The far end is one, unless it is periodic.
        With `sampling="cells"` each value is the mean over the cell about its point.
        """
        domain, (kept, counts) = self.domain, self.domain._lattice(axes, points)
        cells = values.choice("sampling", sampling, SAMPLINGS) == "cells"
        output = Marginal(domain._geometry, tuple(kept))
        binned = frozenset([output.name] if cells else [])
        settings: dict[str, Any] = {"points": counts, "cells": binned, "sampling": SAMPLINGS[cells]}
        if self._on_demand:
            return np.asarray(self._on_demand.outputs([output], np.asarray, **settings))
        (space, rows), request = (
            (self._state.space, self._state.rows),
            Request((), (output,), **settings),
        )
        outputs = domain._discretisation.outputs
        block = marginal_of(
            outputs, domain._geometry, space, rows, self._signs, request, output.name
        )
        if self._diffused and not self._diffused[1]:
            block, _ = clipped(block, self.domain._geometry, kept, self.mass, space.comm)
        return block.gathered(space.comm)

    def at(self, *coordinates: ArrayLike) -> Real:
        """At any points: one array for each axis, broadcast together."""
        if self._on_demand:
            points, shape = self.domain._points(coordinates)
            return np.asarray(self._on_demand.outputs([Values(points)], lambda v: v.reshape(shape)))
        rows = self._rows_at(coordinates)
        if self._diffused:
            return np.asarray(rows[0] if self._diffused[1] else np.maximum(rows[0], 0.0))
        return np.tensordot(self._squares.signs, rows**2, 1)

    def average(self, field: FieldLike) -> float:
        """The integral of a function times the density. It is not divided by the mass.

        A function that is rough or not periodic gets a warning, which gives the error.
        """
        source = self.domain._field("function", field)
        if self._on_demand:
            return float(
                self._on_demand.outputs([Average("average", "the average", source)], float)
            )
        return self._average_of(source)

    def _average_of(self, source: Field) -> float:
        space = self._state.space
        function = kinds.study(source, space.comm, self.time)
        value, aliasing = self.domain._discretisation.outputs.average(
            space, self._state.rows, self._signs, function, self.time
        )
        if aliasing:
            log.warning(aliased("the average", aliasing))
        return value

    def statistics(self, *names: str) -> dict[str, Any]:
        """The "mean", "covariance", "entropy" and "mix_norm", or those that are named.

        On the sphere, "centre" is the longitude and the latitude of the mean, in degrees.
        """
        usual = _USUAL[:3] if isinstance(self.domain._geometry, Region) else _USUAL
        chosen = read_statistics("statistics", [*np.ravel(names)] or usual, self.domain._read)

        def by_name(*numbers: Any, errors: Mapping[str, Any] | None = None) -> dict[str, Any]:
            found = {output.name: value for output, value in zip(chosen, numbers, strict=True)}
            for name, value in found.items():
                if warning := doubtful(name, value, (errors or {}).get(f"aliasing_{name}", 0.0)):
                    log.warning(warning)
            return found

        if self._on_demand:
            return dict(self._on_demand.outputs(chosen, by_name))
        state, request = self._state, Request((), tuple(chosen))
        outputs = self.domain._discretisation.outputs
        found = outputs.statistics(state.space, state.rows, self._signs, request.statistics)
        for name, weight in request.averages.items():
            found[name] = self._average_of(weight)
        found = Frame(found | {"mass": self.mass}).with_derived(request, state.space.comm).values
        return by_name(*(found[output.name] for output in chosen), errors=found)

    def plot(self, axes: str | Sequence[str] | None = None, points: Points = None) -> Figure:
        """A Matplotlib figure of a marginal: by default, that of the first two axes."""
        axes = self.domain.axes[:2] if axes is None else axes
        kept, _ = self.domain._lattice(axes, points)
        quantity = marginal_title(self.domain._geometry, kept)
        if error := self._on_demand and self._on_demand.accuracy:
            return self._picture(self.marginal(axes, points), kept, quantity, error, "accuracy")
        return self._picture(self.marginal(axes, points), kept, quantity, self.error_bound)

    def _account(self, output: Output) -> Any:
        if not (self.domain._geometry.absorbs and self._on_demand):
            raise InputError(
                f"{output.name} needs a density that a flow has carried to an absorbing end."
            )
        return self._on_demand.outputs([output], lambda value: value)

    def _require_its_mass(self) -> None:
        """Compute one output, so that a refusal or a miss comes now."""
        assert self._on_demand is not None
        self._on_demand.outputs([Mass()], lambda mass: self)

    def _begin(self, domain: Box, initial: Initial, time: float) -> None:
        self.domain, self._least, time = domain, domain.modes, values.number("time", time)
        self._initial, geometry = initial, domain._geometry
        if initial.point or not domain._has_basis:
            resting = Problem(geometry, (at_rest(geometry),), initial, time, time)
            self._on_demand = OnDemand(resting, ACCURACY)
            return
        cutoff, comm = domain._space.cutoff, domain._space.comm
        if initial.density:
            self._hold(domain, *roots_of(initial.density, self._signed, time, cutoff, comm))
        else:
            self._hold(domain, *given_roots(initial.fields, time, cutoff, comm))

    @classmethod
    def _of(cls, domain: Box, solution: OnDemand, signed: str = SIGNED[0]) -> Self:
        density = cls.__new__(cls)
        density.domain, density._least, density._on_demand = domain, domain.modes, solution
        density._signed = signed
        return density

    def _as_start(self, problem: Problem, generator: Generator | None) -> InMemoryStart:
        if not (problem.further_terms or self._diffused):
            return super()._as_start(problem, generator)
        state, squares = self._state.restarted(problem.start), self._squares
        if self._diffused:
            return InMemoryStart(state, {"diffusing": self._diffused}, generator)
        state = squared(state.on(self.domain._space), squares, self.domain._discretisation)
        return InMemoryStart(
            state, {"diffusing": (squares.size, min(squares.signs) < 0)}, generator
        )

    def _from_start(self, start: InMemoryStart) -> Self:
        other = super()._from_start(start)
        other._diffused = start.record.get("diffusing")
        return other

    @property
    def _l1_bound(self) -> float:
        return self.error_bound

    @property
    def _signs(self) -> Signs:
        return None if self._diffused else self._squares.signs
