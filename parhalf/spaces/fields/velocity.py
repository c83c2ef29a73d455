"""A velocity's Fourier series through time, and the modes that it has shown so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.case.fields import Analytic, Field, Real
from parhalf.case.formula import AXES, Formula
from parhalf.case.schedule import Breaks
from parhalf.errors import InputError
from parhalf.spaces.fields.expansion import GriddedExpansion, expand
from parhalf.spaces.fields.series import Modes, Series
from parhalf.spaces.fields.survey import NOISE, require_periodic, scattered
from parhalf.spaces.fields.timeline import Timeline
from parhalf.spaces.torus import cost

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_PROBES = 8  # Times at which an unsteady velocity is studied before the run.
_RECENT = 6  # Earlier times whose series are kept: the other nodes of a Magnus step.


def just_after(time: float, toward: float) -> float:
    """A time clearly on one side of a break, and too near to matter."""
    nudge = min(max(2e-15 * abs(time), 1e-14 * abs(toward - time)), abs(toward - time) / 4)
    return time + nudge if toward > time else time - nudge


def require_steady(field: Field, start: float, end: float) -> None:
    """Refuse a callable that is said to be steady, and is seen to change between two times."""
    if not isinstance(field, Analytic) or not field.steady or isinstance(field.function, Formula):
        return
    points = list(scattered(16, field.lengths))
    first = field(points, start).copy()
    for time in (end, *(start + (end - start) * scattered(128, [1.0])[0]).tolist()):
        if np.abs(field(points, time) - first).max() > NOISE * np.abs(first).max():
            raise InputError(
                f"{field.key}: steady=True, but it differs between t = {start:.9g} and "
                f"t = {time:.9g}. Drop steady=True."
            )


class Velocity:
    """The components of X between two times. Collective; serial without a communicator."""

    def __init__(
        self,
        fields: Sequence[Field],
        start: float,
        end: float,
        breaks: Breaks,
        comm: Intracomm | None,
    ) -> None:
        self.fields, self.lengths = tuple(fields), fields[0].lengths
        self.steady = all(field.steady for field in fields)
        self.start, self.duration = just_after(start, end), abs(end - start)
        formulas = [field for field in fields if isinstance(field, Analytic)]
        for field in formulas:
            require_steady(field, start, end)
        self._timelines = [Timeline(f, start, end) for f in formulas if not f.steady]
        self.jitter = sum(timeline.jitter for timeline in self._timelines)
        stops = np.unique([stop for timeline in self._timelines for stop in timeline.stops])
        later = [] if self.steady else start + (end - start) * scattered(_PROBES, [1.0])[0]
        between = ((stops[1:] + stops[:-1]) / 2)[np.diff(stops) > 1e-6 * self.duration]
        later = [*later, *between[:: len(between) // _PROBES + 1]]
        self._probes = [self.start, *map(float, later)]
        self.components = [expand(f, comm, self.start, self._typical_size(f)) for f in fields]
        knots = {time for component in self.components for time in component.knots}
        self.breaks = Breaks(tuple(sorted({*breaks.times, *knots, *stops.tolist()})), breaks.period)
        for component in self.components:
            if isinstance(component, GriddedExpansion):
                component.require(start, end)
        self._modes: set[tuple[int, ...]] | None = set()
        self._recent: dict[tuple[float, tuple[int, ...]], list[Series]] = {}

    def require_bounded(self, start: float, end: float) -> None:
        """Refuse a stretch of time in which trajectories go infinitely far."""
        slack = 1e-12 * self.duration + 2 * math.ulp(max(abs(start), abs(end)))
        for timeline in self._timelines:
            met = [
                t for t in timeline.poles if min(start, end) - slack <= t <= max(start, end) + slack
            ]
            if met and start != end:
                first = min(met, key=lambda time: abs(time - start))
                raise InputError(
                    f"{timeline.field.key}: it grows without bound near t = {first:.7g}, so no "
                    "run can get past that time. Keep it bounded, or end the run before."
                )

    def seam(self) -> str:
        """Why no number of modes bounds the error, if that is so: X or div X is not continuous."""
        for c, component in enumerate(self.components):
            for axis, name in enumerate(AXES[: len(self.components)]):
                flaw = component.profile.flaw(axis)
                if flaw == "jump" or (flaw and axis == c):
                    what = "a jump or a pole" if flaw == "jump" else "a kink"
                    return (
                        f"{component.field.key}: it has {what} along {name}, so the error bound "
                        "does not fall as the modes rise. Smooth it, with tanh for instance."
                    )
        return ""

    def study(self, cutoff: Sequence[int]) -> None:
        """Look at times across the run, so that the generator seldom has to be rebuilt."""
        for component in self.components:
            component.confirm(self.start, cutoff)
        self._recent = {}  # Confirming may have found more modes.
        for time in self._probes:
            try:
                self.at(time, cutoff)
            except InputError:
                if time == self.start:
                    raise  # A later fault is the run's to meet, after the frames before it.

    def at(self, time: float, cutoff: Sequence[int]) -> list[Series]:
        """Each component with the modes that act on a space of that cutoff."""
        time = self.start if self.steady else time
        if (time, tuple(cutoff)) in self._recent:
            return self._recent[time, tuple(cutoff)]
        needed = [2 * k for k in cutoff]
        series = [component.series(time, needed) for component in self.components]
        for component, one in zip(self.components, series, strict=True):
            if self._modes is not None:
                found = one.modes_above(NOISE * component.size, cost.MAX_POINTS)
                self._modes = (
                    None if found is None else self._modes | set(map(tuple, found.tolist()))
                )
        self._recent = dict([*self._recent.items()][-_RECENT:]) | {(time, tuple(cutoff)): series}
        return series

    def reach(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        """The highest wavenumbers in use. None past 2K links two kept modes."""
        bandwidth = np.max([c.profile.bandwidth for c in self.components], axis=0)
        return tuple(np.minimum(bandwidth, np.multiply(cutoff, 2)).tolist())

    def modes(self, cutoff: Sequence[int]) -> Modes | None:
        """The modes within reach and their opposites, unless they are too many for a stencil."""
        if self._modes is None:
            return None
        near = [
            m for m in self._modes if all(abs(a) <= 2 * k for a, k in zip(m, cutoff, strict=True))
        ]
        both = {*near, *(tuple(-a for a in m) for m in near)}
        return np.array(sorted(both) or [(0,) * len(cutoff)], dtype=np.int64)

    def path(self, cutoff: Sequence[int]) -> cost.Path:
        modes = self.modes(cutoff)
        return cost.cheaper_path(cutoff, self.reach(cutoff), None if modes is None else len(modes))

    def dropped(self, cutoff: Sequence[int]) -> tuple[Real, Real]:
        """Estimates for the part dX of the velocity that is out of reach or aliased.

        For the modes past each axis's reach: max |dX| by [axis, component], and max |div dX|.
        """
        dim, needed = len(cutoff), [2 * k for k in cutoff]
        kappa = 2 * np.pi / np.array(self.lengths)
        sizes, divergence = np.zeros((dim, dim)), np.zeros(dim)
        for c, component in enumerate(self.components):
            profile, sampled = component.profile, component.cutoff(needed)
            for axis in range(dim):
                ends = (needed[axis], sampled[axis])
                sizes[axis, c] = sum(profile.tail(axis, end) for end in ends)
                if axis == c:
                    divergence[axis] += kappa[c] * sum(profile.tail(c, end, 1) for end in ends)
                else:
                    divergence[axis] += kappa[c] * profile.bandwidth[c] * sizes[axis, c]
        return sizes, divergence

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
            require_periodic(field, time, max(size, typical))
        return typical
