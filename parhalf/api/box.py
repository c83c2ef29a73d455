"""A box, and the modes or nodes kept on it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parhalf.adapt.memory import node_bytes
from parhalf.arrays import Coefficients, Real
from parhalf.errors import InputError
from parhalf.parallel.world import failing_together, world
from parhalf.problem import values
from parhalf.problem.domain import MOST_AXES, axis_names, read_domain
from parhalf.problem.fields import FieldReader
from parhalf.problem.sphere import SphereDomain
from parhalf.spaces import kinds
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.protocol import Signs, Space
from parhalf.spaces.sphere.cost import apply_cost

FieldLike = str | float | Callable[..., Any] | Mapping[str, Any] | NDArray[Any]
Points = int | Sequence[int] | None
Numbers = float | str | Sequence[float | str]


class Box:
    """A box of one to six axes, with `modes[j]` unknowns along axis j.

    Each `boundary` is "periodic", "wall" or "open". The longest argument fixes the dimension, and
    `axes` names the axes: x, y and z by default. `parameters` and `definitions` serve the formulas
    of everything on this box. Under `mpirun` every rank must make every call of the API.
    """

    def __init__(
        self,
        modes: int | Sequence[int],
        length: Numbers = 1.0,
        *,
        origin: Numbers = 0.0,
        boundary: str | Sequence[str] = "periodic",
        axes: Sequence[str] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        definitions: Mapping[str, float | str] | None = None,
    ) -> None:
        table = {"length": length, "origin": origin, "boundary": boundary}
        dim = max(len(values.as_list(given)) for given in (modes, axes, *table.values()))
        if not 1 <= dim <= MOST_AXES:
            raise InputError(f"modes: {dim} dimensions. Give a count for 1 to {MOST_AXES} axes.")
        self.axes = axis_names("axes", axes, dim)
        named = values.parameters(parameters or {}, self.axes)
        self._domain = domain = read_domain("", table, self.axes, named)
        self.length, self.origin, self.boundary = domain.lengths, domain.origins, domain.boundaries
        self.modes, comm = domain.modes("modes", modes, named), world()
        walls = sum(self.modes[j] ** 2 for j in domain.having("wall"))
        numbers = (5 if domain.periodic else 20) * math.prod(self.modes) / comm.size + 24 * walls
        if 8 * numbers > comm.allreduce(node_bytes(1), op=min):
            raise InputError("modes: too many for this memory. Use fewer, or more nodes.")
        self._space = kinds.grid(domain, self.modes, comm)
        self._read = FieldReader(domain, named, definitions=definitions, guard=failing_together)

    def __repr__(self) -> str:
        names = ("modes", "length", "origin", "boundary", "axes")
        return f"Box({', '.join(f'{name}={list(getattr(self, name))}' for name in names)})"

    def _require_same(self, other: Box, modes: bool = True) -> None:
        if self._domain != other._domain or (modes and self.modes != other.modes):
            raise InputError(f"{self} and {other} differ. Build both objects on one domain.")

    def _around(self, space: Space) -> Self:
        """The same box with the modes that a space has grown to."""
        if space.modes == self.modes:
            return self
        other = copy.copy(self)
        other.modes, other._space = space.modes, kinds.grid(self._domain, space.modes, space.comm)
        return other

    def _fourier(self, what: str) -> ModeBox:
        if not isinstance(self._space, ModeBox):
            raise InputError(f"{what} needs Fourier modes, so every axis must be periodic.")
        return self._space

    def _marginal(
        self,
        rows: Coefficients,
        signs: Signs,
        axes: str | Sequence[str] | None,
        points: Points,
    ) -> Real:
        space = self._space
        return space.marginal(rows, signs, *self._lattice(axes, points)).gathered(space.comm)

    def _lattice(
        self, axes: str | Sequence[str] | None, points: Points
    ) -> tuple[list[int], tuple[int, ...]]:
        """The axes that a marginal keeps, and the output points along every axis."""
        kept = sorted(self._domain.pick("axes", self.axes if axes is None else axes))
        given = self._domain.default_points(self.modes, len(kept)) if points is None else points
        return kept, self._domain.points("points", given, {})

    def _points(self, coordinates: Sequence[ArrayLike]) -> tuple[Real, tuple[int, ...]]:
        """Coordinates as an array of offsets (axis, point), and the shape they broadcast to."""
        if len(coordinates) != len(self.axes):
            raise InputError(f"{len(coordinates)} coordinate(s) on {self}. Give one for each axis.")
        grid = np.array(np.broadcast_arrays(*coordinates), dtype=float)
        if not np.isfinite(grid).all():
            raise InputError("a coordinate is not finite. Give points of the box.")
        offsets = grid.reshape(len(grid), -1) - np.c_[list(self.origin)]
        for j in (*self._domain.having("wall"), *self._domain.having("pole")):
            inside = self._domain.axes[j].inside(offsets[j])
            if np.any(np.abs(inside - offsets[j]) > 1e-12 * (self.length[j] + abs(self.origin[j]))):
                raise InputError(
                    f"a point lies beyond a {self.boundary[j]} of {self.axes[j]}. "
                    f"Give one of {self}{', in radians' * (self.boundary[j] == 'pole')}."
                )
            offsets[j] = inside
        return offsets, grid.shape[1:]


class Torus(Box):
    """A periodic box in x, y and z that starts at 0, with `modes[j]` Fourier modes along axis j.

    The longer of `modes` and `length` fixes the dimension. `parameters` are constants for the
    formulas of everything on this torus. Under `mpirun` every rank must make every call of the API.
    """

    def __init__(
        self,
        modes: int | Sequence[int],
        length: Numbers = 1.0,
        *,
        parameters: Mapping[str, float | str] | None = None,
    ) -> None:
        dim = max(len(values.as_list(modes)), len(values.as_list(length)))
        if not 1 <= dim <= 3:
            raise InputError(f"modes: {dim} dimensions. Give 1, 2 or 3 counts, or use a Box.")
        super().__init__(modes, length, parameters=parameters)

    def __repr__(self) -> str:
        return f"Torus(modes={list(self.modes)}, length={list(self.length)})"


class Sphere(Box):
    """A sphere, with the spherical harmonics up to `degree`.

    Its axes are lon and lat, in radians. Formulas may also use x, y and z on the unit sphere. A
    velocity is [east, north], or three Cartesian components. A density is per unit area.
    """

    def __init__(
        self,
        degree: int,
        radius: float | str = 1.0,
        *,
        parameters: Mapping[str, float | str] | None = None,
        definitions: Mapping[str, float | str] | None = None,
    ) -> None:
        named = values.parameters(parameters or {}, (*SphereDomain().names, *SphereDomain.built_in))
        self._domain = domain = SphereDomain.read("", radius, named)
        self.length, self.origin, self.boundary = domain.lengths, domain.origins, domain.boundaries
        self.axes, self.radius, comm = domain.names, domain.radius, world()
        self.modes = domain.modes("degree", degree, named)
        if apply_cost(self.degree, 0, True).memory / comm.size > comm.allreduce(
            node_bytes(1), op=min
        ):
            raise InputError("degree: too high for this memory. Lower it, or use more nodes.")
        self._space = kinds.grid(domain, self.modes, comm)
        self._read = FieldReader(domain, named, definitions=definitions, guard=failing_together)

    @property
    def degree(self) -> int:
        return self.modes[0] // 2

    def __repr__(self) -> str:
        return f"Sphere(degree={self.degree}, radius={self.radius:g})"
