"""A box, and the modes or nodes kept on it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parhalf.adapt.memory import has_room
from parhalf.api.given import as_field
from parhalf.arrays import Coefficients, Real
from parhalf.errors import InputError
from parhalf.io.case.field_reader import FieldReader
from parhalf.parallel.world import world
from parhalf.problem import values
from parhalf.problem.domain import MOST_AXES, Domain, axis_names, read_domain
from parhalf.problem.ends import Pole, given_ends
from parhalf.problem.fields import Field
from parhalf.problem.region import read_sphere
from parhalf.problem.sphere import EARTH, SphereDomain, Spherical
from parhalf.spaces import kinds
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.space import Grid, Signs, Space

FieldLike = str | float | Callable[..., Any] | Mapping[str, Any] | NDArray[Any]
End = str | Mapping[str, FieldLike]
Points = int | Sequence[int] | None
Numbers = float | str | Sequence[float | str]


class Box:
    """A box of one to six axes, with its basis. Under `mpirun` every rank must make every call.

    The longest argument fixes the dimension. One value stands for all axes.

    Args:
        modes: The unknowns along each axis. Without them a `Density` is held to an accuracy.
        length: The axes' lengths.
        origin: Where they start.
        boundary: "periodic", "wall", "open" or "absorbing". In a list, an axis may have a pair:
            its low end and its high end. An end may be a table, such as `{"reactivity": 2}`.
        axes: Their names, which are x, y and z by default.
        parameters: Constants for the formulas of everything on this box.
        definitions: Formulas that the others may use by name.

    Example:
        >>> plane = Box([49, 65], ["2*pi", 8], origin=["-pi", -4], boundary=["periodic", "open"])
    """

    _table: dict[str, Any]  # Its keys under [domain], but for the modes.

    def __init__(
        self,
        modes: int | Sequence[int] | None = None,
        length: Numbers = 1.0,
        *,
        origin: Numbers = 0.0,
        boundary: End | Sequence[End | Sequence[End]] = "periodic",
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
        domain = read_domain("", table, self.axes, named)
        self._set_up(domain, modes, named, definitions)
        self._table = {"length": self.length, "origin": self.origin, "axes": self.axes}
        self._table["boundary"] = given_ends("boundary", boundary, self.axes)

    def _set_up(
        self,
        domain: Domain,
        given: int | Sequence[int] | None,
        parameters: Mapping[str, float],
        definitions: Mapping[str, float | str] | None,
    ) -> None:
        key, self._has_modes = domain.resolution.removeprefix("domain."), given is not None
        modes = domain.modes(key, domain.first_modes if given is None else given, parameters)
        self._geometry, self.modes, self.axes = domain, modes, domain.names
        self.length, self.origin, self.boundary = domain.lengths, domain.origins, domain.boundaries
        if not has_room(domain, modes, world()):
            raise InputError(f"{key}: too many for this memory. Use fewer, or more nodes.")
        self._definitions = as_field(definitions or {})
        self._read = FieldReader(domain, parameters, definitions=self._definitions)

    def _field(self, key: str, value: Any, steady: bool = False) -> Field:
        return self._read.scalar(key, as_field(value, steady))

    def _tables(self, modes: tuple[int, ...]) -> dict[str, Any]:
        """Return the tables of a case on it, with those modes or none."""
        table = {**self._table, "modes": modes} if modes else dict(self._table)
        named = {"parameters": self._read.parameters, "definitions": self._definitions}
        return {"domain": table} | {name: entries for name, entries in named.items() if entries}

    @property
    def _given_modes(self) -> tuple[int, ...]:
        return self.modes if self._has_modes else ()

    @functools.cached_property
    def _discretisation(self) -> Discretisation:
        """The basis, which is made only if something needs it."""
        return kinds.discretisation(self._geometry, world())

    @functools.cached_property
    def _space(self) -> Grid:
        return self._discretisation.grid(self.modes)

    @property
    def _has_basis(self) -> bool:
        return self._has_modes and all(axis.uniform for axis in self._geometry.axes)

    def __repr__(self) -> str:
        names = ("modes", "length", "origin", "boundary", "axes")
        return f"Box({', '.join(f'{name}={list(getattr(self, name))}' for name in names)})"

    def _require_same(self, other: Box, modes: bool = True) -> None:
        if self._geometry != other._geometry or (modes and self.modes != other.modes):
            raise InputError(f"{self} and {other} differ. Build both objects on one domain.")

    def _around(self, space: Space) -> Self:
        """Return the box with the modes that a space has grown to."""
        if space.modes == self.modes and self._has_modes:
            return self
        other = copy.copy(self)
        other.modes, other._space = space.modes, self._discretisation.grid(space.modes)
        other._has_modes = True
        return other

    def _require_modes(self, what: str) -> None:
        if not self._has_modes:
            key = self._geometry.resolution.removeprefix("domain.")
            raise InputError(f"{what} needs a domain with {key}. Give some, or use a Density.")
        if not self._has_basis:
            raise InputError(f"{what} cannot have ends that absorb or differ. Use a Density.")

    def _fourier(self, what: str) -> ModeBox:
        self._require_modes(what)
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
        space, outputs = self._space, self._discretisation.outputs
        block = outputs.marginal(space, rows, signs, *self._lattice(axes, points))
        return block.gathered(space.comm)

    def _lattice(
        self, axes: str | Sequence[str] | None, points: Points
    ) -> tuple[list[int], tuple[int, ...]]:
        """The axes that a marginal keeps, and the output points along every axis."""
        kept = sorted(self._geometry.pick("axes", self.axes if axes is None else axes))
        shown = self.modes if self._has_modes else self._geometry.shown_modes(len(kept))
        given = self._geometry.default_points(shown, len(kept)) if points is None else points
        return kept, self._geometry.points("points", given, {})

    def _points(self, coordinates: Sequence[ArrayLike]) -> tuple[Real, tuple[int, ...]]:
        """Coordinates as an array of offsets (axis, point), and the shape they broadcast to."""
        if len(coordinates) != len(self.axes):
            raise InputError(f"{len(coordinates)} coordinate(s) on {self}. Give one for each axis.")
        grid = np.array(np.broadcast_arrays(*coordinates), dtype=float)
        if not np.isfinite(grid).all():
            raise InputError("a coordinate is not finite. Give points of the box.")
        if isinstance(self._geometry, Spherical) and not self._geometry.axes[0].periodic:
            grid[0] = np.radians(self._geometry.longitude(np.degrees(grid[0])))
        offsets = grid.reshape(len(grid), -1) - np.c_[list(self.origin)]
        for j, axis in enumerate(self._geometry.axes):
            if not all(end.closed or end is Pole for end in axis.ends):
                continue
            inside = axis.inside(offsets[j])
            if np.any(np.abs(inside - offsets[j]) > 1e-12 * (self.length[j] + abs(self.origin[j]))):
                end = f"a {axis.boundary}" if axis.uniform else "an end"
                units = ", in radians" if isinstance(self._geometry, Spherical) else ""
                raise InputError(
                    f"a point lies beyond {end} of {axis.name}. Give one of {self}{units}."
                )
            offsets[j] = inside
        return offsets, grid.shape[1:]


class Torus(Box):
    """A periodic `Box` in x, y and z that starts at 0.

    Args:
        modes: The Fourier modes along each axis.
        length: The periods. The longer of these two arguments fixes the dimension.
        parameters: Constants for the formulas of everything on this torus.

    Example:
        >>> circle = Torus(513, "2*pi")
    """

    def __init__(
        self,
        modes: int | Sequence[int] | None = None,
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

    Args:
        degree: The highest degree of its harmonics.
        radius: Its radius: by default 1, or with a region the Earth's in metres.
        region: The ends of "lon" and of "lat" in degrees, for a part of it whose edges absorb.
        parameters: Constants for the formulas of everything on this sphere.
        definitions: Formulas that the others may use by name.

    Example:
        >>> earth = Sphere(64, radius=6.371e6)
        >>> agulhas = Sphere(region={"lon": [15, 35], "lat": [-42, -30]})
    """

    def __init__(
        self,
        degree: int | None = None,
        radius: float | str | None = None,
        *,
        region: Mapping[str, Sequence[float]] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        definitions: Mapping[str, float | str] | None = None,
    ) -> None:
        named = values.parameters(parameters or {}, (*SphereDomain().names, *SphereDomain.built_in))
        default = 1.0 if region is None else EARTH
        domain = read_sphere("", default if radius is None else radius, region, named)
        self.radius = domain.radius
        self._set_up(domain, degree, named, definitions)
        self._table = {"shape": "sphere", "radius": self.radius}
        self._table |= {"region": dict(region)} if region else {}

    def _tables(self, modes: tuple[int, ...]) -> dict[str, Any]:
        tables = super()._tables(())
        tables["domain"] |= {"degree": modes[0] // 2} if modes else {}
        return tables

    @property
    def degree(self) -> int:
        return self.modes[0] // 2

    def __repr__(self) -> str:
        ends = {a.name: [a.origin, a.origin + a.length] for a in self._geometry.shown}
        region = "" if isinstance(self._geometry, SphereDomain) else f", region={ends}"
        return f"Sphere(degree={self.degree}, radius={self.radius:g}{region})"
