"""A region of the sphere: a box in longitude and latitude, whose edges absorb."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.domain import Axis
from parhalf.problem.ends import Absorbing
from parhalf.problem.sphere import SphereDomain, Spherical

_EDGES = (Absorbing, Absorbing)
_EXAMPLE = "{ lon = [15, 35], lat = [-42, -30] }"


@dataclass(frozen=True)
class Region(Spherical):
    """A box in longitude and latitude, in radians. It is periodic if it goes all the way round."""

    @property
    def shown(self) -> tuple[Axis, ...]:
        def degrees(angle: float) -> float:
            return round(math.degrees(angle), 11)

        return tuple(
            replace(a, length=degrees(a.length), origin=degrees(a.origin)) for a in self.axes
        )

    def modes(self, key: str, value: Any, parameters: values.Parameters) -> tuple[int, ...]:
        return super().modes(key, value, parameters) * 2

    def point(
        self, key: str, value: Any, parameters: values.Parameters, far: bool = False
    ) -> tuple[float, ...]:
        """Return the offsets of a place in the region, with its longitude in either convention."""
        given = values.per_axis(
            key, value, self.names, lambda k, v: values.number(k, v, parameters)
        )
        return super().point(key, [float(self.longitude(given[0])), given[1]], parameters)


def read_sphere(
    prefix: str, radius: Any, region: Any, parameters: values.Parameters
) -> SphereDomain | Region:
    """Return the whole sphere, or the part of it that a table gives in degrees."""
    sphere, key = SphereDomain.read(prefix, radius, parameters), f"{prefix}region"
    if region is None:
        return sphere
    if not isinstance(region, Mapping) or {str(name).lower() for name in region} != {"lon", "lat"}:
        raise InputError(f"{key}: it needs both lon and lat, and no more. Write {_EXAMPLE}.")
    given = {str(name).lower(): ends for name, ends in region.items()}
    (west, east), (south, north) = (_ends(f"{key}.{n}", given[n], parameters) for n in sphere.names)
    width = east - west + 360 if east < west else east - west
    if not 0 < width <= 360 + 1e-9:
        raise InputError(
            f"{key}.lon: it spans {width:g} degrees. Give its west end, then its east."
        )
    if not south < north:
        raise InputError(f"{key}.lat: it does not rise. Give its south end, then its north.")
    round_ = width > 360 - 1e-9
    if round_ and (south, north) == (-90, 90):
        return sphere
    if not -90 < south < north < 90:
        raise InputError(f"{key}.lat: it reaches a pole. Stop short of that, or drop the region.")
    lon = Axis("lon", math.radians(width), math.radians(west))
    lat = Axis("lat", math.radians(north - south), math.radians(south), _EDGES)
    return Region((lon if round_ else replace(lon, ends=_EDGES), lat), sphere.radius)


def _ends(key: str, value: Any, parameters: values.Parameters) -> Sequence[float]:
    if np.ndim(value) != 1 or len(value) != 2:
        raise InputError(f"{key}: give its two ends in degrees, as in {_EXAMPLE}.")
    return [values.number(key, end, parameters) for end in value]
