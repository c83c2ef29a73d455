"""A field's snapshots across its files, in order of time, and the gaps among them."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data.clock import Clock
from parhalf.io.data.formats import opened
from parhalf.io.data.header import Coordinate, read_header
from parhalf.io.data.names import Heading
from parhalf.io.data.roles import RoleAssignment, Roles
from parhalf.io.data.source import Source

_LONG = 3.000001  # An interval over its neighbours. Exactly 3 is a usual change of schedule.
_MOST_REPEATED = 1_000_000
_NEIGHBOURS = 3  # On either side, whose median counts too: one gap may lie beside another.


def roles_of(source: Source) -> Roles:
    """Return the roles in a field's first file, whose header is read once."""
    if not source.understood:
        source.understood.append(_read_roles(source, source.paths[0]))
    return cast(Roles, source.understood[0])


def _read_roles(source: Source, path: Path) -> Roles:
    return RoleAssignment(source, read_header(source, path)).roles()


def own_clock(roles: Roles) -> Clock | None:
    if roles.times and " as %" in roles.times.units:
        cause = f'its times are dates written as numbers, "{roles.times.units}"'
        roles.refuse(cause, "Count them from one date, as cdo -r copy does.")
    return roles.times.clock if roles.times else None


def is_steady(roles: Roles) -> bool:
    return roles.snapshots * len(roles.source.paths) == 1 and roles.source.times is None


def require_time_units(roles: Roles, clock: Clock) -> None:
    """Refuse times without units beside a file's that has some, unless the case gives them."""
    if roles.times and not (roles.times.clock or roles.source.context.clock or is_steady(roles)):
        roles.refuse(
            f'its times have no units, and another file\'s count "{clock.units}"',
            "Store their units, or give them as time.units.",
        )


def read_blocks(roles: Roles, snapshots: Sequence[int], block: Sequence[slice]) -> list[Real]:
    """Return a block of some snapshots in one file, its axes in the domain's order and rising."""
    source = roles.source
    dims, path, falling = roles.header.dims, roles.header.path, list[int]()
    place = {}
    for axis, (d, line, part) in enumerate(zip(roles.axes, roles.lines, block, strict=True)):
        indices = range(dims[d].size)
        if line and line.falls:
            indices, falling = indices[::-1][part][::-1], [*falling, axis]
        else:
            indices = indices[part]
        place[d] = slice(indices.start, max(indices.stop, 0), indices.step) if indices else slice(0)
    shape, blocks = [len(range(dims[d].size)[place[d]]) for d in roles.axes], []
    if 0 in shape:
        return [np.zeros(shape) for _ in snapshots]
    with opened(source.key, path, source.dataset) as contents:
        array = contents.require(f"{source.key}.dataset", source.dataset)
        if array.shape[: len(dims)] < tuple(d.size for d in dims):
            roles.refuse("it has shrunk during the run", "Restore it.")
        for index in snapshots:
            fixed = roles.fixed | ({} if roles.time is None else {roles.time: index})
            place |= {d: slice(n, n + 1) for d, n in fixed.items()}
            values = array.read(tuple(place[d] for d in sorted(place)))
            blocks.append(np.flip(values.transpose(*roles.axes, *fixed).reshape(shape), falling))
    return blocks


class SnapshotIndex:
    """`times` rise, and are None for a steady field. `places` has each one's file and index."""

    def __init__(self, source: Source, clock: Clock | None) -> None:
        self.source, self.first = source, roles_of(source)
        later = (self._like_first(_read_roles(source, path)) for path in source.paths[1:])
        self.files = [self.first, *later]
        self.places = [(file, n) for file, r in enumerate(self.files) for n in range(r.snapshots)]
        self.clock, self.times, self.epsilon = clock or own_clock(self.first), None, 1e-14
        if len(self.places) > 1 or source.times is not None:
            self.times = self._ordered(self._times())
            self.epsilon = max(1e-14, *(2 * r.times.epsilon for r in self.files if r.times), 0.0)

    def file_of(self, snapshot: int) -> Roles:
        return self.files[self.places[snapshot][0]]

    def read(self, snapshots: Sequence[int], block: Sequence[slice]) -> list[Real]:
        """Return a block of some snapshots, which lie in one file."""
        indices = [self.places[n][1] for n in snapshots]
        return read_blocks(self.file_of(snapshots[0]), indices, block)

    def empty(self, snapshots: Sequence[int]) -> list[int]:
        """Return the snapshots whose samples are all masked. Of most, one sample is read."""
        empty, probe = [], [size // 2 for size in self.first.sizes]
        for _, run in itertools.groupby(snapshots, lambda n: self.places[n][0]):
            waiting = [*run]
            with contextlib.suppress(InputError):  # Damage is for the run to meet, if it does.
                while waiting:
                    samples = self.read(waiting, [slice(n, n + 1) for n in probe])
                    waiting = [*itertools.compress(waiting, np.isnan(samples).ravel())]
                    while waiting:
                        snapshot = waiting.pop(0)
                        known = ~np.isnan(self.read([snapshot], [slice(None)] * len(probe))[0])
                        if known.any():
                            probe = [int(n) for n in np.unravel_index(known.argmax(), known.shape)]
                            break
                        empty.append(snapshot)
        return empty

    def drop(self, snapshots: Collection[int]) -> None:
        assert self.times is not None
        kept = [n for n in range(len(self.places)) if n not in snapshots]
        self.places, self.times = [self.places[n] for n in kept], self.times[kept]

    def repeat(self, period: float, low: float, high: float) -> None:
        """Go on with the first period's snapshots before it, and with the last one's after it."""
        assert self.times is not None
        times, places = self.times, self.places
        slack = max(self.epsilon * np.abs(times).max(), 1e-9 * period)
        first = np.flatnonzero(times < times[0] + period - slack)
        last = np.flatnonzero(times > times[-1] - period + slack)
        counts = np.ceil(np.array([times[0] - low, high - times[-1]]) / period).clip(0)
        if counts @ [len(first), len(last)] > _MOST_REPEATED:
            raise InputError(
                f"time.period: {self.source.key} would have over {_MOST_REPEATED:,} snapshots. "
                "Start nearer to those of its files, or end sooner."
            )
        before = np.add.outer(period * np.arange(-counts[0], 0), times[first])
        after = np.add.outer(period * np.arange(1, counts[1] + 1), times[last])
        self.times = np.concatenate([before.ravel(), times, after.ravel()])
        earlier, later = [places[n] for n in first], [places[n] for n in last]
        self.places = earlier * len(before) + places + later * len(after)

    def _like_first(self, roles: Roles) -> Roles:
        """Return a later file's roles with the first file's coordinates, so those are held once."""
        first, lines = self.first, []
        if _differ(first.header.heading, roles.header.heading) or _levels(first) != _levels(roles):
            roles.refuse(
                f"its standard_name or its level differs from that of {first.header.path.name}",
                "Give files of one quantity, on the same levels.",
            )
        for axis, (a, b) in enumerate(zip(first.lines, roles.lines, strict=True)):
            same_size = first.sizes[axis] == roles.sizes[axis]
            if not (same_size and _alike(a, b) and _same_places(first, roles)):
                roles.refuse(
                    f"its grid along {self.source.domain.names[axis]} differs from that "
                    f"of {first.header.path.name}",
                    "Give files on one grid.",
                )
            lines.append(a if a and b and np.array_equal(a.values, b.values) else b)
        dims = tuple(replace(d, line=None) for d in roles.header.dims)
        header = replace(roles.header, dims=dims, loose=(), places=None)
        return replace(roles, lines=tuple(lines), header=header)

    def _times(self) -> Real:
        source = self.source
        untimed = [roles for roles in self.files if not roles.times]
        stated = [] if untimed else [*map(self._stated_times, self.files)]
        if not isinstance(source.times, tuple):
            if untimed:
                untimed[0].refuse("it has no time", "List those of all files: times = [0, 1].")
            return np.concatenate(stated)
        listed = np.array(source.times)
        if len(listed) != len(self.places):
            raise InputError(
                f"{source.key}.times: {len(listed)} time(s) for {len(self.places)} snapshot(s). "
                "Give one for each."
            )
        if stated and np.abs(listed - np.concatenate(stated)).max() > 2e-7 * np.abs(listed).max():
            first, last = stated[0][0], stated[-1][-1]
            cause = f"the option times contradicts its own, from {first:.10g} to {last:.10g}"
            self.first.refuse(cause, "Drop the option.")
        return listed

    def _stated_times(self, roles: Roles) -> Real:
        assert roles.times is not None
        times, clock = roles.times.values, roles.times.clock
        if not np.isfinite(times).all():
            roles.refuse("a time is missing", "Store a number for each.")
        if self.clock and not clock:
            require_time_units(roles, self.clock)
        return self.clock.convert(self.source.key, times, clock) if self.clock and clock else times

    def _ordered(self, times: Real) -> Real:
        order = np.argsort(times, kind="stable")
        self.places, times = [self.places[n] for n in order], times[order]
        files, done = [file for file, _ in self.places], set()
        for n in range(1, len(times)):
            done |= {files[n - 1]} - {files[n]}
            if times[n] - times[n - 1] <= 1e-14 * abs(times[n]) or files[n] in done:
                names = dict.fromkeys(self.files[f].header.path.name for f in files[n - 1 : n + 1])
                raise InputError(
                    f"{self.source.key}: snapshots overlap at t = {times[n - 1]:.10g} (in "
                    f"{' and '.join(names)}). Give each time once."
                )
        return times


def first_gap(times: Real, used: range) -> int | None:
    """Return the first snapshot in use whose interval to the next is far too long."""
    steps = np.diff(times)
    if not (steps.size and np.ptp(steps)):
        return None
    for n in used[:-1]:
        sides = [steps[max(n - _NEIGHBOURS, 0) : n][::-1], steps[n + 1 : n + 1 + _NEIGHBOURS]]
        usual = [min(side[0], np.sort(side)[len(side) // 2]) for side in sides if len(side)]
        if usual and steps[n] > _LONG * max(usual):
            return n
    return None


def _differ(first: Heading, second: Heading) -> bool:
    return bool(first.direction and second.direction and first[:3] != second[:3])


def _levels(roles: Roles) -> list[str]:
    """Return the depths or heights at which a file's other dimensions are held."""
    held = ((roles.header.dims[d].line, n) for d, n in roles.fixed.items())
    return [f"{line.values[n]:.5g}" for line, n in held if line and line.upward]


def _same_places(first: Roles, second: Roles) -> bool:
    a, b = first.header.places, second.header.places
    if a is None or b is None:
        return a is b
    slack = 720 * max(a.epsilon, b.epsilon, 1e-12)
    return all(
        x.shape == y.shape and np.allclose(x, y, 0, slack, equal_nan=True)
        for x, y in ((a.lon, b.lon), (a.lat, b.lat))
    )


def _alike(a: Coordinate | None, b: Coordinate | None) -> bool:
    if a is None or b is None:
        return a is b
    slack = 2 * max(a.epsilon, b.epsilon, 1e-12) * np.abs(a.values).max()
    return a.units == b.units and np.abs(np.sort(a.values) - np.sort(b.values)).max() <= slack
