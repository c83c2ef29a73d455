"""A velocity through time, whatever the space: its breaks, its poles, and what it must respect."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.schedule import Breaks, just_after
from parhalf.sampling.envelope import (
    NOISE,
    AnalysedField,
    StudiedField,
    require_periodic,
    scattered,
)
from parhalf.sampling.timeline import Timeline

_PROBES = 8  # Times at which an unsteady velocity is studied before the run.
_LINES = 16  # Of a survey at a later time, besides those through the features.
_SURVEYS = 16  # Of a run. The velocity is surveyed in each, and after each break.
_TANGENT_CHECKS = 128  # Parts of a run, in each of which the velocity is checked for tangency.
_TANGENT = 1e-12  # A speed through a wall, over the component's size, that is round-off.


def require_steady(field: Field, start: float, end: float) -> None:
    """Refuse a callable that is said to be steady, and is seen to change between two times."""
    if not isinstance(field, Analytic) or not field.steady or isinstance(field.function, Formula):
        return
    points = list(scattered(16, field.lengths))
    first = field(points, start).copy()
    times = [end, *(start + (end - start) * scattered(128, [1.0])[0]).tolist()]
    with np.errstate(all="ignore"):
        changes = np.abs([field.function(*points, time) - first for time in times]).max(axis=1)
    steady = changes <= NOISE * np.abs(first).max()
    if not steady.all():
        raise InputError(
            f"{field.key}: steady=True, but it differs between t = {start:.9g} and "
            f"t = {times[steady.argmin()]:.9g}. Drop steady=True."
        )


@dataclass(frozen=True)
class ApplyCost:
    """One way to apply an operator: its rough nanoseconds, and its bytes over all ranks."""

    name: str
    description: str
    nanoseconds: float
    memory: float


@dataclass(frozen=True)
class Dropped:
    """The part dX of a velocity that a space leaves out, by the axis along which it is too fine.

    `sizes[axis, component]` is max |dX|, and `divergence[axis]` is max |div dX|. `at_walls` has
    each component's largest speed through its walls, which is removed from a file's velocity.
    """

    sizes: Real
    divergence: Real
    at_walls: Real


class VelocityField(abc.ABC):
    """A velocity between two times, as one kind of space sees it.

    `study` makes its components, from a time and their sizes. No step crosses one of its `breaks`.
    At its `knots` only the slope jumps. It is `sampled` if its course in time is known only by
    samples, as a callable's is. `noise` is what the rounding of t puts in it.
    """

    components: Sequence[StudiedField]

    def __init__(
        self,
        fields: Sequence[Field],
        start: float,
        end: float,
        breaks: Breaks,
        study: Callable[[float, Sequence[float]], Sequence[StudiedField]],
        slip_walls: Sequence[int] = (),
    ) -> None:
        self.fields, self.domain, self.lengths = tuple(fields), fields[0].domain, fields[0].lengths
        self.steady = all(field.steady for field in fields)
        self.start, self.duration = just_after(start, end), abs(end - start)
        formulas = [field for field in fields if isinstance(field, Analytic)]
        for field in formulas:
            require_steady(field, start, end)
        self._timelines = [Timeline(f, start, end) for f in formulas if not f.steady]
        self.noise = sum(timeline.noise for timeline in self._timelines)
        stops = np.unique([stop for timeline in self._timelines for stop in timeline.stops])
        later = [] if self.steady else start + (end - start) * scattered(_PROBES, [1.0])[0]
        between = ((stops[1:] + stops[:-1]) / 2)[np.diff(stops) > 1e-6 * self.duration]
        later = [*later, *between[:: len(between) // _PROBES + 1]]
        self._probes = [self.start, *map(float, later)]
        self.components = study(self.start, [*map(self._typical_size, fields)])
        self._end, self._seen = end, set[tuple[int, float]]()
        knots = {time for component in self.components for time in component.knots}
        self.knots = set() if self._timelines else knots
        self.sampled = not all(isinstance(t.field.function, Formula) for t in self._timelines)
        self.breaks = Breaks(tuple(sorted({*breaks.times, *knots, *stops.tolist()})), breaks.period)
        self._wall_points, self._checked = {}, (-1, start)
        for wall in slip_walls:
            normal, count = self.fields[wall], 64 * self.domain.dim**2
            if not isinstance(normal, Analytic):
                continue  # Its interpolant is made tangent.
            points = np.hstack([scattered(count, self.lengths), feature_points(normal, start, end)])
            ends = np.c_[[0, self.lengths[wall]]]
            self._wall_points[wall] = [*points[:wall], ends, *points[wall + 1 :]]
        self.require_tangent(self.start)

    @property
    def size(self) -> float:
        return max(component.size for component in self.components)

    @abc.abstractmethod
    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        """Return the cheapest way to apply the operator on a box with that cutoff."""

    def unitary_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        """Return `apply_cost` for half-densities, whose bound can count a cheap form's aliasing."""
        return self.apply_cost(cutoff)

    def study(self, cutoff: Sequence[int]) -> None:
        """Look at times across the run, so that the operator and its grids seldom change."""
        for time in self._probes:
            try:
                self._probe(time, cutoff)
            except InputError:
                if time == self.start:
                    raise  # A later fault is the run's to meet, after the frames before it.

    def visit(self, time: float) -> None:
        """Check the velocity at a time at which it is about to be used."""
        self._look(time)
        if (moment := self._moment(time, _TANGENT_CHECKS)) != self._checked:
            self.require_tangent(time)
            self._checked = moment

    def require_tangent(self, time: float) -> None:
        """Refuse a velocity that crosses a wall at that time."""
        for wall, points in self._wall_points.items():
            component, axis = self.components[wall], self.domain.axes[wall]
            speeds = np.abs(component.at(points, time)).max(axis=1)
            noise = _TANGENT * (1 + abs(axis.origin) / axis.length) * component.size
            if speeds.max() > noise + 10 * self.noise:
                raise InputError(
                    f"{component.field.key}: it crosses the wall "
                    f"{axis.place(speeds.argmax() * axis.length, 9)} with a speed of up to "
                    f"{speeds.max():.3g}{self._when(time)}. Make it vanish at both ends of "
                    f'{axis.name}, or give that axis the domain.boundary "open" or a '
                    "flow.diffusivity."
                )

    def require_defined(self, time: float) -> None:
        """Refuse a formula or a callable that has no value in some part of the box at that time."""
        for field in self.fields:
            if isinstance(field, Analytic):
                field(list(scattered(256, self.lengths)), time)

    def require_bounded(self, start: float, end: float) -> None:
        """Refuse an interval of time in which trajectories go infinitely far."""
        slack = 1e-12 * self.duration + 2 * math.ulp(max(abs(start), abs(end)))
        earliest, latest = min(start, end) - slack, max(start, end) + slack
        for timeline in self._timelines:
            met = [t for t in timeline.poles if earliest <= t <= latest]
            if met and start != end:
                first = min(met, key=lambda time: abs(time - start))
                raise InputError(
                    f"{timeline.field.key}: it grows without bound near t = {first:.7g}, so no "
                    "run can get past that time. Keep it bounded, or end the run before."
                )

    def roughness_warning(self) -> str:
        """Why no number of modes bounds the error, if that is so: X or div X is not continuous."""
        for c, component in enumerate(self.components):
            for axis, name in enumerate(self.domain.names):
                discontinuity = component.envelope.discontinuity(axis)
                if discontinuity == "jump" or (discontinuity and axis == c):
                    what = "a jump or a pole" if discontinuity == "jump" else "a kink"
                    return (
                        f"{component.field.key}: it has {what} along {name}, so the error bound "
                        "does not fall as the modes rise."
                    )
        return ""

    def _typical_size(self, field: Field) -> float:
        """What round-off is judged against, even at an instant when the field vanishes."""
        if not isinstance(field, Analytic):
            return 0.0
        points, sizes = list(scattered(1024, self.lengths)), {}
        for time in self._probes[:1] if field.steady else self._probes:
            try:
                sizes[time] = float(np.abs(field(points, time)).max())
            except InputError:
                if time == self.start:
                    raise
        typical = float(np.median([size for size in sizes.values() if size] or [0.0]))
        for time, size in sizes.items():
            self._require_periodic(field, time, max(size, typical))
        return typical

    def _require_periodic(self, field: Analytic, time: float, size: float) -> None:
        require_periodic(field, time, size)

    def _when(self, time: float) -> str:
        return "" if self.steady else f" at t = {round(time, 12):.9g}"

    def _moment(self, time: float, count: int) -> tuple[int, float]:
        """Which of that many parts of the run a time lies in, and before which break."""
        part = int(count * abs(time - self.start) / (self.duration or 1.0))
        return part, self.breaks.next_stop(time, self._end)

    def _probe(self, time: float, cutoff: Sequence[int]) -> None:
        self._look(time)

    def _look(self, time: float) -> None:
        if self.steady or not self.duration:
            return
        if (key := self._moment(time, _SURVEYS)) not in self._seen:
            self._survey(time)
            self._seen.add(key)

    def _survey(self, time: float) -> None:
        """Add to the components' envelopes what they have at a later time."""
        for field, component in zip(self.fields, self.components, strict=True):
            if field.steady or not isinstance(field, Analytic):
                continue
            if isinstance(component, AnalysedField):
                features = feature_points(field, time, time)
                component.look(time, np.hstack([scattered(_LINES, self.lengths), features]))


class BoxVelocity(VelocityField):
    """A velocity on a product of axes, periodic or not, which the nodal form can apply."""

    @abc.abstractmethod
    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        """Return the further nodes along each axis that show the nodal form's residual."""
