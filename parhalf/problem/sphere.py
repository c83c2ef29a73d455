"""The sphere as a domain: the chart of longitude and latitude, in radians, and its areas."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.domain import Axis, Domain
from parhalf.problem.ends import Pole

_CHART = (Axis("lon", 2 * math.pi), Axis("lat", math.pi, -math.pi / 2, (Pole, Pole)))
_IN_DEGREES = (Axis("lon", 360.0), Axis("lat", 180.0, -90.0, (Pole, Pole)))
_KEYS = ("degree", "radius", "region")
EARTH = 6_371_000  # Its radius, in metres.
_UNIT_VECTOR = {"x": "cos(lat)*cos(lon)", "y": "cos(lat)*sin(lon)", "z": "sin(lat)"}


@dataclass(frozen=True)
class Spherical(Domain):
    """The sphere or a part of it. Densities are per unit area, and marginals are means by area."""

    radius: float = 1.0

    resolution = "domain.degree"
    built_in = _UNIT_VECTOR
    by_axis = "angle"  # Its `axis` counts a vector's three directions.
    isotropic = True

    @property
    def south(self) -> float:
        """The angle from the south pole to the first latitude."""
        return self.axes[1].origin + math.pi / 2

    @property
    def volume(self) -> float:
        return self.radius**2 * self.lengths[0] * float(self.band(0.0, self.lengths[1]))

    @property
    def directions(self) -> tuple[str, ...]:
        return tuple(_UNIT_VECTOR)

    def band(self, low: Real | float, high: Real | float) -> Real:
        """Return the area between two offsets in latitude, for a radian of the unit sphere."""
        return 2 * np.sin(self.south + (low + high) / 2) * np.sin((high - low) / 2)

    def vectors(self, points: Sequence[Real] | Real) -> Real:
        """Return the unit vectors at some offsets, as [direction, ...]."""
        return unit_vectors(points[0] + self.axes[0].origin, points[1] + self.south)

    def longitude(self, degrees: Real | float) -> Real:
        """Return a longitude wrapped to within half a turn of the domain's middle."""
        middle = self.shown[0].origin + self.shown[0].length / 2
        return degrees - 360 * np.floor((degrees - middle) / 360 + 0.5)

    def measure(self, points: Sequence[Real] | Real) -> Real:
        return np.asarray(self.radius**2 * np.sin(points[1] + self.south))

    def cells(self, kept: Sequence[int], points: Sequence[int]) -> list[Real]:
        """Return cell sizes whose products are areas, so that a marginal is a mean by area."""
        sizes = super().cells(kept, points)
        if kept[-1] == 1:
            edges = np.append(0.0, np.cumsum(sizes[-1]))
            sizes[-1] = self.band(edges[:-1], edges[1:])
        shares = [size / size.sum() for size in sizes]
        return [self.volume * shares[0], *shares[1:]]

    def modes(self, key: str, value: Any, parameters: values.Parameters) -> tuple[int, ...]:
        if len(listed := values.as_list(value)) != 1:
            raise InputError(f"{key}: on the sphere this is one degree. Give one number.")
        return (2 * values.integer(key, listed[0], parameters) + 1,)


@dataclass(frozen=True)
class SphereDomain(Spherical):
    """The whole sphere. Its resolution is 2 * degree + 1: the modes around a great circle."""

    axes: tuple[Axis, ...] = _CHART

    @staticmethod
    def read(prefix: str, radius: Any, parameters: values.Parameters) -> SphereDomain:
        radius = values.positive(f"{prefix}radius", radius, parameters)
        if not abs(math.log10(radius)) < 50:
            raise InputError(f"{prefix}radius: out of range. Rescale it to between 1e-50 and 1e50.")
        return SphereDomain(radius=radius)

    @property
    def shown(self) -> tuple[Axis, ...]:
        return _IN_DEGREES

    def default_points(self, modes: Sequence[int], kept_axes: int) -> tuple[int, ...]:
        around = min(max(1 << (modes[0] - 2).bit_length(), 128), 2048)
        return around, around // 2 + 1

    def extent(self, modes: Sequence[int]) -> dict[str, Any]:
        return {"degree": modes[0] // 2}

    def in_words(self, modes: Sequence[int]) -> str:
        return f"degree {modes[0] // 2}"

    def require_components(self, key: str, count: int) -> None:
        if count not in (2, 3):
            raise InputError(
                f"{key}: {count} component(s) on the sphere. Give [east, north], or three "
                "Cartesian components that are tangent."
            )


def is_sphere(table: Mapping[str, Any]) -> bool:
    """Whether a table [domain] describes a sphere. It refuses the keys of the other shape."""
    sphere = values.choice("domain.shape", table.get("shape", "box"), ("box", "sphere")) == "sphere"
    for key in table.keys() - {"shape"}:
        if sphere and key not in _KEYS:
            raise InputError(
                f"domain.{key}: the sphere has only a degree, a radius and a region. Drop it."
            )
        if not sphere and key in _KEYS:
            raise InputError(f'domain.{key}: only the sphere has one. Add shape = "sphere".')
    return sphere


def unit_vectors(lon: Real, offset: Real) -> Real:
    """Return unit vectors as [direction, ...]. `offset` is the latitude from the south pole."""
    across = np.sin(offset)
    return np.array(
        np.broadcast_arrays(across * np.cos(lon), across * np.sin(lon), -np.cos(offset))
    )


def chart_of(vectors: Real) -> Real:
    """The inverse of `unit_vectors`, for vectors of any length."""
    x, y, z = vectors
    return np.array([np.arctan2(y, x) % (2 * np.pi), np.arctan2(np.hypot(x, y), -z)])


def frame_at(lon: Real, offset: Real) -> tuple[Real, Real]:
    """The unit vectors to the east and to the north."""
    sin, cos, up = np.sin(lon), np.cos(lon), np.cos(offset)
    vectors = np.array(np.broadcast_arrays(-sin, cos, 0.0, up * cos, up * sin, np.sin(offset)))
    return vectors[:3], vectors[3:]


def place_of(lon: float, offset: float) -> str:
    return f"lon = {math.degrees(lon):.4g}, lat = {math.degrees(offset) - 90:.4g} degrees"


def centre_of(domain: Spherical, mean: Real) -> Real:
    """Return the longitude and the latitude of a mean, in degrees."""
    lon, offset = np.degrees(chart_of(mean))
    return np.array([domain.longitude(lon), offset - 90])


def in_degrees(mean: Real, change: Real) -> Real:
    """Return the most that such a change in a mean turns its longitude and its latitude."""
    with np.errstate(divide="ignore", invalid="ignore"):
        angles = np.linalg.norm(change) / np.array([np.hypot(*mean[:2]), np.linalg.norm(mean)])
    return np.degrees(angles)
