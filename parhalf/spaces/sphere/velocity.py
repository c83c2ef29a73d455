"""A velocity on the sphere, however it is given, and how much finer than a space it is. No MPI."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field, Gridded
from parhalf.problem.schedule import Breaks
from parhalf.problem.sphere import SphereDomain, frame_at, place_of, unit_vectors
from parhalf.sampling.envelope import scattered
from parhalf.spaces.space import expect
from parhalf.spaces.sphere import cost
from parhalf.spaces.sphere.envelope import SphereField, SphereFileField, chart_discontinuity
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.sphere.snapshots import Snapshots
from parhalf.spaces.velocity import ApplyCost, Dropped, VelocityField

_CIRCLES = 24  # Of a survey at a later time, besides those through the features.
_TANGENT = 1e-10  # A radial speed, over the largest, that is round-off.


class SphereVelocity(VelocityField):
    """A velocity with Cartesian `components`, since those are smooth wherever it is."""

    components: Sequence[SphereField]

    def __init__(self, fields: Sequence[Field], start: float, end: float, breaks: Breaks) -> None:
        self._key = fields[0].key.rpartition("[")[0] or fields[0].key
        self._formulas = tuple(field for field in fields if isinstance(field, Analytic))
        files = [field for field in fields if isinstance(field, Gridded)]
        if files and (self._formulas or len(files) > 2):
            raise InputError(
                f"{self._key}: on the sphere, files must give both of [east, north], and no more."
            )
        self._wind = Snapshots(files) if files else None
        domain, steady = fields[0].domain, all(field.steady for field in fields)
        features = [feature_points(field, start, end) for field in self._formulas]
        self._points = np.hstack([scattered(256, domain.lengths), *features])

        def components(time: float, sizes: Sequence[float]) -> list[SphereField]:
            parts = [
                Analytic(self._key, functools.partial(self._part, c), domain, steady)
                for c in range(3)
            ]
            if self._wind:
                return [SphereFileField(part, self._wind, time, end) for part in parts]
            self._require_joined(time, max(sizes))
            return [SphereField(part, time, max(sizes), self._formulas) for part in parts]

        super().__init__(fields, start, end, breaks, components)

    def cartesian(self, lon: Real, offset: Real, time: float) -> Real:
        given = self._given(lon, offset, time)
        if len(given) == 3:
            return np.array(given)
        east, north = frame_at(lon, offset)
        return np.asarray(east * given[0] + north * given[1])

    def on(self, rings: Rings, time: float, degree: int) -> Sequence[Real] | Real:
        """East and north. A wind from files comes without the degrees above that one."""
        if self._wind:
            return self._wind.on(rings, time, degree)
        if not len(rings):
            return np.zeros((2, 0, rings.longitudes))
        (lon, offset), given = rings.offsets, self._given(*rings.offsets, time)
        if len(given) == 2:
            return given
        (x, y, z), sin, cos = given, np.sin(lon), np.cos(lon)
        return [y * cos - x * sin, (x * cos + y * sin) * np.cos(offset) + z * np.sin(offset)]

    def require_tangent(self, time: float) -> None:
        if len(self.fields) == 2:
            return
        lon, offset = self._points
        speeds = np.abs((self.cartesian(lon, offset, time) * unit_vectors(lon, offset)).sum(axis=0))
        if speeds.max() > _TANGENT * self.size + 10 * self.noise:
            raise InputError(
                f"{self._key}: it is not tangent to the sphere: its radial part is "
                f"{speeds.max():.3g} at {place_of(*self._points[:, speeds.argmax()])}"
                f"{self._when(time)}. Subtract that part, or give [east, north]."
            )

    def roughness_warning(self) -> str:
        discontinuities = {component.envelope.discontinuity(0) for component in self.components}
        if "jump" not in discontinuities:
            return ""
        return (
            f"{self._key}: it has a jump or a pole, so the error bound does not fall as the degree "
            "rises. Smooth it, with tanh for instance."
        )

    def reach(self, degree: int) -> int:
        """The velocity's degrees whose products with a field of that degree are measured."""
        return min(max(component.degree for component in self.components), cost.most_reach(degree))

    def dropped(self, degree: int) -> Dropped:
        """Return estimates for the part past `reach`."""
        parts = self.components[:1] if self._wind else self.components  # A wind's is its whole.
        tails = [[c.envelope.tail(0, cost.most_reach(degree), n) for c in parts] for n in (0, 1)]
        divergence = 2 * sum(tails[1]) / expect(SphereDomain, self.domain).radius
        return Dropped(
            np.array([[2 * np.linalg.norm(tails[0])]]), np.array([divergence]), np.zeros(1)
        )

    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        return cost.apply_cost(cutoff[0], self.reach(cutoff[0]), self.steady)

    def _require_periodic(self, field: Analytic, time: float, size: float) -> None:
        """Check nothing: the vector must join up, and not each component."""

    def _require_joined(self, time: float, size: float) -> None:
        if place := chart_discontinuity(functools.partial(self.cartesian, time=time), size):
            raise InputError(
                f"{self._key}: it is not continuous {place}{self._when(time)}. A factor cos(lat) "
                "makes it so at the poles, and a tangent field in x, y and z is so everywhere."
            )

    def visit(self, time: float) -> None:
        if self._wind:
            self._survey(time)
        super().visit(time)

    def _survey(self, time: float) -> None:
        for component in self.components:
            component.look(time, circles=_CIRCLES)
        if not self._wind:
            self._require_joined(time, self.size)

    def _given(self, lon: Real, offset: Real, time: float) -> Sequence[Real] | Real:
        if self._wind:
            return self._wind.at(lon, offset, time)
        return [field((lon, offset), time) for field in self._formulas]

    def _part(self, direction: int, lon: Real, offset: Real, time: float) -> Real:
        if len(self._formulas) == 3:
            return self._formulas[direction]((lon, offset), time)
        return np.asarray(self.cartesian(lon, offset, time)[direction])
