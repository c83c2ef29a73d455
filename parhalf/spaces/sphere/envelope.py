"""Which degrees a field on the sphere has, and whether it joins up. No MPI.

On any great circle, a harmonic of degree l is a sum of waves up to l. So circles in all directions
stand for the lines of a box.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.domain import Domain
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field, Gridded
from parhalf.problem.sphere import chart_of, frame_at, place_of, unit_vectors
from parhalf.sampling.envelope import NOISE, AnalysedField, Envelope, scattered, survey_axis
from parhalf.spaces.space import expect
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.sphere.snapshots import Snapshots

CIRCLES = 512
_SPARE = 384  # A degree that any run can afford to sample.
_POLES = np.array([[0, 0], [0, np.pi]])
_HAIR = 1e-12  # Radians.
_JUMP = 1e-5  # Of a field's size, over that distance.
# The angle along a circle, and the place and heading of its start.
_CIRCLES = Domain.torus([2 * np.pi] * 4)


class SphereField(AnalysedField):
    """A field with its envelope by degree. Circles also pass through the `features`' places."""

    def __init__(
        self, field: Analytic, time: float, size: float = 0.0, features: tuple[Analytic, ...] = ()
    ) -> None:
        self.field, self.size, self._features = field, size, features or (field,)
        self.envelope = Envelope((np.zeros(1),))
        self.look(time)

    @property
    def degree(self) -> int:
        return self.envelope.bandwidth[0]

    def reach(self, degree: int) -> int:
        """The function's degrees that a product with a field of that degree should allow for."""
        return min(self.degree, max(2 * degree, 2 * _SPARE))

    def resolving(self, degree: int) -> int:
        """The degree at which to sample the function, for its projection on `degree`."""
        return max(min(self.degree + 2, max(2 * degree, _SPARE)), degree)

    def on(self, rings: Rings, time: float) -> Real:
        return self.field(rings.offsets, time) if len(rings) else np.zeros((0, rings.longitudes))

    def look(self, time: float, through: Real | None = None, circles: int = CIRCLES) -> None:
        def along(angle: Real, lon: Real, offset: Real, heading: Real, time: float) -> Real:
            east, north = frame_at(lon, offset)
            ahead = np.cos(heading) * north + np.sin(heading) * east
            vectors = np.cos(angle) * unit_vectors(lon, offset) + np.sin(angle) * ahead
            return self.field(list(chart_of(vectors)), time)

        bases = scattered(circles, [2 * np.pi, 2.0, np.pi])
        bases[1] = np.arccos(1 - bases[1])
        places = np.hstack([_POLES, *(feature_points(f, time, time) for f in self._features)])
        for heading in (0.3, 1.35, 2.4):
            bases = np.hstack([bases, np.vstack([places, np.full(places.shape[1], heading)])])
        bases = np.vstack([np.zeros(bases.shape[1]), bases])[:, :, None]
        circular = Analytic(self.field.key, along, _CIRCLES, self.field.steady)
        amplitudes, self.size = survey_axis(circular, time, 0, self.size, bases)
        self.envelope |= Envelope.above(NOISE * self.size, [amplitudes])


class SphereFileField(SphereField):
    """A scalar in files, or a Cartesian component of a wind in files, between two times."""

    def __init__(self, field: Analytic, snapshots: Snapshots, start: float, end: float) -> None:
        self.field, self._snapshots, times = field, snapshots, snapshots.grid.times
        self.knots = () if times is None else tuple(times.tolist())
        self.envelope, self.size = snapshots.scan(start, end)

    def on(self, rings: Rings, time: float) -> Real:
        return self._snapshots.on(rings, time)[0]

    def look(self, time: float, through: Real | None = None, circles: int = 0) -> None:
        self.envelope, self.size = self._snapshots.scan(time, time)


def studied(field: Field, time: float) -> SphereField:
    if not isinstance(field, Gridded):
        return SphereField(expect(Analytic, field), time)
    snapshots = Snapshots([field])
    anywhere = Analytic(field.key, lambda *at: snapshots.at(*at)[0], field.domain, field.steady)
    return SphereFileField(anywhere, snapshots, time, time)


def chart_discontinuity(values: Callable[[Real, Real], Real], size: float) -> str:
    """Where a field jumps, of the places at which the chart has a seam. `values` takes offsets."""
    lon, offset = scattered(64, [2 * np.pi, np.pi])
    for name, pole in (("south", _HAIR), ("north", np.pi - _HAIR)):
        around = values(lon, 0 * lon + pole)
        if (jump := np.ptp(around, axis=-1).max()) > _JUMP * size:
            return f"at the {name} pole, where it differs by {jump:.3g} from one side to another"
    for name, west, east in (
        ("the date line", np.pi - _HAIR, np.pi + _HAIR),
        (
            "the date line of its formula, where lon goes from 2*pi back to 0",
            2 * np.pi - _HAIR,
            _HAIR,
        ),
    ):
        jumps = np.abs(values(0 * lon + west, offset) - values(0 * lon + east, offset))
        if (jumps := jumps.reshape(-1, len(lon)).max(axis=0)).max() > _JUMP * size:
            place = place_of(east - _HAIR, offset[jumps.argmax()])
            return f"across {name}: it jumps by {jumps.max():.3g} at {place}"
    return ""
