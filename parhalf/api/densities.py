"""Half-densities and densities on a box. They never change: a flow makes new ones."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from parhalf.api.box import Box, FieldLike, Points
from parhalf.case import values
from parhalf.case.fields import Field, Real
from parhalf.case.model import SIGNED
from parhalf.errors import InputError
from parhalf.methods.roots import given_roots, roots_of
from parhalf.methods.squares import Squares
from parhalf.results.report import aliased
from parhalf.spaces import kinds
from parhalf.spaces.fields.series import Complex
from parhalf.spaces.protocol import Root
from parhalf.stepping.state import State


class _Carried:
    """A stack of half-densities, which a flow can advect."""

    torus: Box
    _state: State
    _sources: tuple[list[Field], int] | None = None  # Fields, and their power in the density.

    @property
    def time(self) -> float:
        return self._state.time

    def _with(self, state: State) -> Self:
        other = copy.copy(self)
        other._state, other._sources = state, None
        return other

    def _rows_at(self, coordinates: tuple[ArrayLike, ...]) -> Real:
        points, shape = self.torus._points(coordinates)
        return np.array(
            [self.torus._space.at(row, points).reshape(shape) for row in self._state.rows]
        )


class HalfDensity(_Carried):
    """The projection psi_N of a real field, evaluated at `time`."""

    def __init__(self, torus: Box, field: FieldLike, *, time: float = 0.0) -> None:
        space, source = torus._space, torus._read.scalar("half-density", field)
        root = kinds.root(source, 1.0, values.number("time", time), space.cutoff, space.comm)
        self.torus, self._state = torus, State.projected(space, *space.project([root]), root.time)
        self._sources = [source], 2

    @property
    def error_bound(self) -> float:
        """A bound on the L2 norm of psi - psi_N. It is NaN for the image under an operator."""
        return float(self._state.space_errors[0] + self._state.time_errors[0])

    def norm(self, order: float = 0.0) -> float:
        """The Sobolev norm with weights (1 + |kappa|^2)^order. Order 0 is the L2 norm."""
        if values.number("order", order) == 0:
            return self.torus._space.norm(self._state.rows[0])
        space = self.torus._fourier("a Sobolev norm")
        weights = 1 + sum(kappa**2 for kappa in space.wavevector())
        return space.norm(self._state.rows[0] * weights ** (values.number("order", order) / 2))

    def values(self, points: Points = None) -> Real:
        """On a whole grid, as for `Density.marginal`."""
        return self.torus._marginal(self._state.rows, None, None, points)

    def at(self, *coordinates: ArrayLike) -> Real:
        """At any points: one array for each axis, broadcast together."""
        return np.asarray(self._rows_at(coordinates)[0])

    def coefficients(self) -> Complex:
        """Of exp(i kappa_k . x), whole, with k rising from -K to K along each axis."""
        return self.torus._fourier("coefficients()").series(self._state.rows[0]).full_spectrum()


class Density(_Carried):
    """A density, evaluated at `time` and held as its square root.

    One of both signs is held as a difference of two squares; `signed` is "shift" or "split".
    """

    def __init__(
        self, torus: Box, field: FieldLike, *, signed: str = "shift", time: float = 0.0
    ) -> None:
        space, source = torus._space, torus._read.scalar("density", field)
        signed, time = values.choice("signed", signed, SIGNED), values.number("time", time)
        self._hold(torus, *roots_of(source, signed, time, space.cutoff, space.comm))
        self._sources = [source], 1

    @classmethod
    def from_roots(cls, torus: Box, *roots: FieldLike, time: float = 0.0) -> Self:
        """The sum of the squares of the given fields, which may change sign."""
        if any(isinstance(root, HalfDensity) for root in roots):
            raise InputError("roots: got a HalfDensity. Give the formula or callable behind it.")
        density, space = cls.__new__(cls), torus._space
        fields, time = torus._read.several("roots", roots), values.number("time", time)
        density._hold(torus, *given_roots(fields, time, space.cutoff, space.comm))
        density._sources = list(fields), 2
        return density

    def _hold(self, torus: Box, roots: list[Root], size: float) -> None:
        self.torus, space = torus, torus._space
        self._state = State.projected(space, *space.project(roots), roots[0].time)
        self._squares = Squares.of(roots, size)

    @property
    def mass(self) -> float:
        return self._squares.mass(self._state)

    @property
    def error_bound(self) -> float:
        """A bound on the L1 norm of rho - rho_N, relative to that of rho at the start."""
        return self._squares.error_bound(self._state)

    def marginal(self, axes: str | Sequence[str], points: Points = None) -> Real:
        """With all but `axes` integrated out, in the box's order.

        The points are evenly spaced from the origin. The far end is one, unless it is periodic.
        """
        return self.torus._marginal(self._state.rows, self._squares.signs, axes, points)

    def at(self, *coordinates: ArrayLike) -> Real:
        """At any points: one array for each axis, broadcast together."""
        return np.tensordot(self._squares.signs, self._rows_at(coordinates) ** 2, 1)

    def average(self, field: FieldLike) -> float:
        """The integral of a function times the density. It is not divided by the mass.

        A function that is rough or not periodic gets a warning, which gives the error.
        """
        space = self.torus._space
        function = kinds.study(self.torus._read.scalar("function", field), space.comm, self.time)
        value, aliasing = space.average(self._state.rows, self._squares.signs, function, self.time)
        if aliasing:
            values.log.warning(aliased("the average", aliasing))
        return value
