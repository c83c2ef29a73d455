"""A field's snapshots across its files, in order of time. The box plays no part yet."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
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


def roles_of(source: Source, file: int = 0) -> Roles:
    if file or not source.understood:
        roles = RoleAssignment(source, read_header(source, source.paths[file])).roles()
        if file:
            return roles
        source.understood.append(roles)
    return cast(Roles, source.understood[0])


def own_clock(source: Source, roles: Roles) -> Clock | None:
    if roles.times and " as %" in roles.times.units:
        cause = f'its times are dates written as numbers, "{roles.times.units}"'
        source.refuse(roles.header.path, cause, "Count them from one date, as cdo -r copy does.")
    return roles.times.clock if roles.times else None


def is_steady(source: Source, roles: Roles) -> bool:
    snapshots = 1 if roles.time is None else roles.header.dims[roles.time].size
    return snapshots * len(source.paths) == 1 and source.times is None


def require_time_units(source: Source, roles: Roles, clock: Clock) -> None:
    """Refuse times without units beside a file's that has some, unless the case gives them."""
    if roles.times and not (roles.times.clock or source.context.clock or is_steady(source, roles)):
        source.refuse(
            roles.header.path,
            f'its times have no units, and another file\'s count "{clock.units}"',
            "Store their units, or give them as time.units.",
        )


def read_blocks(
    source: Source, roles: Roles, snapshots: Sequence[int], block: Sequence[slice]
) -> list[Real]:
    """Of some snapshots in one file, with their axes in the domain's order and rising."""
    dims, path, falling = roles.header.dims, roles.header.path, list[int]()
    place = {}
    for axis, (d, line, part) in enumerate(zip(roles.axes, roles.lines, block, strict=True)):
        indices = range(dims[d].size)
        if line and line.values[0] > line.values[-1]:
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
            source.refuse(path, "it has shrunk during the run", "Restore it.")
        for index in snapshots:
            fixed = roles.fixed | ({} if roles.time is None else {roles.time: index})
            place |= {d: slice(n, n + 1) for d, n in fixed.items()}
            values = array.read(tuple(place[d] for d in sorted(place)))
            blocks.append(np.flip(values.transpose(*roles.axes, *fixed).reshape(shape), falling))
    return blocks


class SnapshotIndex:
    """`times` rise, and are None for a steady field. `places` has each one's file and index."""

    def __init__(self, source: Source, clock: Clock | None) -> None:
        self.source, self.files = source, [roles_of(source)]
        self.first = self.files[0]
        for file in range(1, len(source.paths)):
            self.files.append(self._like_first(roles_of(source, file)))
        counts = [1 if r.time is None else r.header.dims[r.time].size for r in self.files]
        self.places = [(file, n) for file, count in enumerate(counts) for n in range(count)]
        self.clock, self.times, self.epsilon = clock or own_clock(source, self.first), None, 1e-14
        if len(self.places) > 1 or source.times is not None:
            self.times = self._ordered(self._times())
            self.epsilon = max(1e-14, *(2 * r.times.epsilon for r in self.files if r.times), 0.0)

    def drop(self, snapshots: Collection[int]) -> None:
        assert self.times is not None
        kept = [n for n in range(len(self.places)) if n not in snapshots]
        self.places, self.times = [self.places[n] for n in kept], self.times[kept]

    def _like_first(self, roles: Roles) -> Roles:
        """The same, but with the first file's coordinates, so that they are held once."""
        first, lines = self.first, []
        if _differ(first.header.heading, roles.header.heading) or _levels(first) != _levels(roles):
            self.source.refuse(
                roles.header.path,
                f"its standard_name or its level differs from that of {first.header.path.name}",
                "Give files of one quantity, on the same levels.",
            )
        for axis, (d, e) in enumerate(zip(first.axes, roles.axes, strict=True)):
            a, b = first.lines[axis], roles.lines[axis]
            sizes = first.header.dims[d].size, roles.header.dims[e].size
            if sizes[0] != sizes[1] or not (_alike(a, b) and _same_places(first, roles)):
                self.source.refuse(
                    roles.header.path,
                    f"its grid along {self.source.domain.names[axis]} differs from that "
                    f"of {first.header.path.name}",
                    "Give files on one grid.",
                )
            lines.append(a if a and b and np.array_equal(a.values, b.values) else b)
        dims = tuple(replace(d, line=None) for d in roles.header.dims)
        header = replace(roles.header, dims=dims, loose=(), places=None)
        return replace(roles, lines=tuple(lines), header=header)

    def _times(self) -> Real:
        source, stated = self.source, []
        for roles in self.files if all(roles.times for roles in self.files) else ():
            assert roles.times is not None
            times, clock = roles.times.values, roles.times.clock
            if not np.isfinite(times).all():
                source.refuse(roles.header.path, "a time is missing", "Store a number for each.")
            if self.clock and not clock:
                require_time_units(source, roles, self.clock)
            stated.append(
                self.clock.convert(source.key, times, clock) if self.clock and clock else times
            )
        if not isinstance(source.times, tuple):
            if not stated:
                path = next(roles.header.path for roles in self.files if not roles.times)
                source.refuse(path, "it has no time", "List those of all files: times = [0, 1].")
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
            source.refuse(self.first.header.path, cause, "Drop the option.")
        return listed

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


def _differ(first: Heading, second: Heading) -> bool:
    return bool(first.direction and second.direction and first[:3] != second[:3])


def _levels(roles: Roles) -> list[str]:
    """Return the depths or heights at which its other dimensions are held."""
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
