"""A field in files, understood against the case, and read block by block."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.checksum import checksum
from parhalf.io.data.clock import Clock
from parhalf.io.data.coordinates import AxisSamples
from parhalf.io.data.header import is_angle
from parhalf.io.data.reader import Reader
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import SnapshotIndex, is_steady, own_clock, roles_of
from parhalf.io.data.source import LAND, Source
from parhalf.io.data.sphere import SphereAxisSamples
from parhalf.io.data.units import Conversion, conversion, in_degrees, per, ratio
from parhalf.messages import log
from parhalf.problem.sphere import Spherical

_SMALL = 1 << 16  # Samples in a snapshot that is read whole, and once, for any part of it.
_PLANET = 1e5  # Metres. A smaller radius beside a wind is likely a slip.
_SPEEDS = ("m s-1", "s-1", "Pa s-1", "1")  # Along a length, an angle or a pressure, or scaled.
_TICKS = ("s", "minute", "hour", "day", "year")


def leading_units(source: Source) -> tuple[Clock | None, list[str]]:
    """Those of the time and of each axis, from the first of the leading files that has them."""
    context = source.context
    leaders = [(leader, roles_of(leader)) for leader in context.leaders or [source]]
    # On the sphere, one snapshot is a steady wind, which counts in its own unit of time.
    timed = [
        (leader, roles)
        for leader, roles in leaders
        if not (isinstance(source.domain, Spherical) and is_steady(leader, roles))
    ]
    clocks = [context.clock, *(own_clock(*leader) for leader in timed)]
    lines = zip(*(roles.lines for _, roles in leaders), strict=True)
    units = [next((line.units for line in axis if line and line.units), "") for axis in lines]
    return next(filter(None, clocks), None), units


def length_factor(source: Source, roles: Roles, axis: int, units: str) -> float:
    """Return the factor from a file's coordinates to the case's, which have those units."""
    line = roles.lines[axis]
    if not (line and line.units and units):
        return 1.0
    if (factor := ratio(source.key, line.units, units)) is None:
        source.refuse(
            roles.header.path,
            f'its coordinates {line.name} are in "{line.units}", and the case\'s in "{units}"',
            "Store all files with coordinates of one kind.",
        )
    return factor


class GridFile:
    """`offsets` are those of the distinct samples along each axis, and `points` their counts.

    Rounding in the file moves a value by up to `quantum`, plus `epsilon` times its size.
    `checksums` has those of the snapshots that have been read whole, to spare another reading.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.dim = source, source.domain.dim
        clock, self._units = leading_units(source)
        self._index = stack = SnapshotIndex(source, clock)
        self.clock = clock if isinstance(source.domain, Spherical) else stack.clock
        self._reader = Reader(stack)
        self.checksums: dict[int, int] = {}
        self.times, roles = stack.times, stack.first
        self.counts: tuple[str, str] | None = None  # A velocity's units of length and time.
        self.converted = False  # Whether those differ from its file's.
        self._notices = [roles.notice, *stack.notices]
        line = None if source.direction is None else roles.lines[source.direction]
        if line and {line.direction, roles.header.heading} == {"x", "y"}:
            name = source.domain.names[source.direction or 0]
            self._notices.append(
                f"by its standard_name, '{source.dataset}' is no velocity along {name}. "
                "List the components in the order of the axes."
            )
        self._positions = []
        for axis, units in enumerate(self._units):
            if isinstance(source.domain, Spherical):
                self._positions.append(SphereAxisSamples(source, roles, axis).positions())
                continue
            factor = length_factor(source, roles, axis, units)
            self._positions.append(AxisSamples(source, roles, axis, factor).positions())
        self.offsets = [positions.offsets for positions in self._positions]
        self.points = tuple(map(len, self.offsets))
        stated = dict.fromkeys(file.header.units for file in stack.files)
        self._conversions = {units: self._conversion(units) for units in stated}
        self.epsilon = max(file.header.epsilon for file in stack.files)
        self.quantum = max(
            f.header.quantum * abs(self._conversions[f.header.units].factor) for f in stack.files
        )
        for notice in filter(None, (*self._notices, *(p.notice for p in self._positions))):
            log.warning(f"{source.key}: {notice}")

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        """One block of one snapshot, with its axes in the domain's order."""
        source, roles = self.source, self._index.files[self._index.places[snapshot][0]]
        values = self._stored(snapshot, block)
        if (change := self._conversions[roles.header.units]) != Conversion():
            values *= change.factor
            values += change.offset
        if (masked := np.isnan(values)).any():
            if source.missing is None:
                when = "" if self.times is None else f" at t = {self.times[snapshot]:.10g}"
                source.refuse(
                    roles.header.path,
                    f"the data has NaN or masked values{when}",
                    'Add the option missing = "land", or give them a value, as in missing = 0.',
                )
            values[masked] = 0.0 if source.missing == LAND else source.missing
        if values.shape == self.points and snapshot not in self.checksums:
            self.checksums[snapshot] = checksum(values, [0] * self.dim, self.points)
        return values

    def masked(self, snapshot: int) -> NDArray[np.bool_]:
        return np.isnan(self._stored(snapshot, [slice(None)] * self.dim))

    def _stored(self, snapshot: int, block: Sequence[slice]) -> Real:
        """A region's block may lie across the file's first meridian, and so be in pieces."""
        whole = [slice(None)] * self.dim
        if math.prod(self.points) <= _SMALL and [*block] != whole:
            return self._stored(snapshot, whole)[tuple(block)].copy()
        runs = []
        for part, positions in zip(block, self._positions, strict=True):
            if positions.indices is None:
                runs.append([slice(*part.indices(len(positions.offsets)))])
                continue
            indices = positions.indices[part]
            pieces = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
            runs.append(
                [slice(int(p[0]), int(p[-1]) + 1, 1) for p in pieces if len(p)] or [slice(0, 0, 1)]
            )
        if max(map(len, runs)) == 1:
            return self._reader(snapshot, [run for (run,) in runs])
        return np.block([[self._reader(snapshot, [a, b]) for b in runs[1]] for a in runs[0]])

    def bracket(self, time: float) -> tuple[int, float]:
        """The snapshot at or before a time, and the weight of the next."""
        if self.times is None or time >= self.times[-1]:
            return len(self._index.places) - 1, 0.0
        index = max(int(np.searchsorted(self.times, time, "right")) - 1, 0)
        before, after = self.times[index : index + 2] if len(self.times) > 1 else (time, math.inf)
        return index, max(float((time - before) / (after - before)), 0.0)

    def in_use(self, start: float, end: float) -> range:
        """The snapshots that a span of time needs. It refuses one that they do not cover."""
        if self.times is None:
            return range(1)
        (low, high), first, last = sorted((start, end)), self.times[0], self.times[-1]
        slack = self._index.epsilon * max(abs(first), abs(last))
        slack = min(slack, 0.01 * np.diff(self.times).min(initial=math.inf))
        if low < first - slack or high > last + slack:
            self.source.refuse(
                self._index.first.header.path,
                f"the snapshots from {self._span(first, last)} do not cover the run from "
                f"{self._span(start, end)}",
                "Add snapshots, or change time.start and time.end.",
            )
        index, weight = self.bracket(high)
        return range(self.bracket(low)[0], index + 1 + bool(weight))

    @functools.cached_property
    def literal(self) -> bool:
        """Whether it is one file, taken as it is stored: nothing is turned, moved or converted."""
        source, roles, stack = self.source, self._index.first, self._index
        stored = tuple(np.argsort(roles.axes).tolist())
        falling = any(line and line.values[0] > line.values[-1] for line in roles.lines)
        moved = source.origin is None and any(offsets[0] for offsets in self.offsets)
        retimed = self.times is not None and own_clock(source, roles) not in (None, stack.clock)
        changed = falling or moved or retimed or set(self._conversions.values()) != {Conversion()}
        return (
            len(stack.files) == 1
            and stored == (source.axes or tuple(range(self.dim)))
            and not changed
        )

    def describe(self) -> list[str]:
        """How it was understood."""
        source, roles, paths = self.source, self._index.first, self.source.paths
        dims = roles.header.dims
        files = f"{paths[0].name}" + f" and {len(paths) - 1} more" * (len(paths) > 1)
        lines = [f"{source.dataset or 'the array'} {roles.header.shape} in {files}"]
        for j, (axis, positions) in enumerate(
            zip(source.domain.shown, self._positions, strict=True)
        ):
            scale, line = axis.length / source.domain.lengths[j], roles.lines[j]
            first, last = axis.origin + scale * positions.offsets[[0, -1]]
            steps = np.diff(positions.offsets)
            words = [
                f"{self.points[j]} samples from {first:.7g} to {last:.7g} {self._units[j]}".strip()
            ]
            words += ["uneven"] * bool(steps.size and np.ptp(steps) > 1e-6 * steps.max())
            words += ["stored falling"] * bool(line and line.values[0] > line.values[-1])
            words += ["and a last one that repeats the first"] * bool(positions.repeats)
            words += ["with no coordinates in the file"] * (line is None)
            lines.append(f"{axis.name} is {self._label(roles.axes[j])}: {', '.join(words)}")
        if self.times is None:
            lines.append("steady")
        else:
            clock, span = self._index.clock, self._span(self.times[0], self.times[-1])
            label = "one in each file" if roles.time is None else self._label(roles.time)
            lines.append(f"t is {label}: {len(self.times)} snapshots from {span}")
            lines += [f't counts "{clock.units}", calendar {clock.calendar}'] if clock else []
        lines += [
            f"{self._label(d)} is held at index {n}"
            for d, n in roles.fixed.items()
            if dims[d].size > 1
        ]
        for units, change in self._conversions.items():
            words = [f"values in {units or 'no stated units'}"]
            if change.factor != 1:
                words.append(f"times {change.factor:.7g}")
            if change.offset:
                words.append(f"plus {change.offset:.7g}")
            lines.append(", ".join(words))
        return lines

    def _label(self, d: int) -> str:
        header = self._index.first.header
        return header.dims[d].name or f"dim_{len(header.dims) - 1 - d if header.backward else d}"

    def _span(self, first: float, last: float) -> str:
        clock = self._index.clock
        dates = [clock.date_of(time) for time in (first, last)] if clock and clock.dated else [""]
        return f"t = {first:.12g} to {last:.12g}" + f" ({' to '.join(dates)})" * all(dates)

    def _conversion(self, units: str) -> Conversion:
        """Return that of the values in a file with those units. A scalar's first file leads."""
        source, first = self.source, self._index.first.header.units
        if source.scale is not None:
            return Conversion(source.scale)
        if source.direction is not None:
            return Conversion(self._speed_factor(units, source.direction))
        if not (units and first):
            return Conversion()
        if (found := conversion(source.key, units, first)) is None:
            raise InputError(
                f'{source.key}: its files are in "{first}" and "{units}", which measure different '
                "things. Give files of one quantity."
            )
        return found

    def _require_lengths(self, units: str, direction: int) -> None:
        """Refuse a speed in a box whose axis is an angle."""
        roles, domain = self._index.first, self.source.domain
        line = roles.lines[direction]
        angle = line and (in_degrees(line.units) or (not line.units and is_angle(line.name)))
        if line and angle and not isinstance(domain, Spherical):
            self.source.refuse(
                roles.header.path,
                f'it is in "{units}", but the box is flat, and {line.name} is in degrees',
                'Put shape = "sphere" under [domain] in place of the box, and write formulas '
                "in lon and lat, or with distance(lon, lat).",
            )

    def _speed_factor(self, units: str, direction: int) -> float:
        """Return the factor from a velocity in those units to the case's lengths and time."""
        source, clock = self.source, self.clock
        domain = source.domain
        length = "m" if isinstance(domain, Spherical) else self._units[direction]
        if units and ratio(source.key, units, _SPEEDS[0]):
            self._require_lengths(units, direction)
        if length and clock and not units:
            self._notices.append(
                f'it states no units, so its values are taken as "{length}" over "{clock.tick}". '
                "Give the right factor with the option scale, even if that is 1."
            )
        if not (units and length) or (units == "1" and isinstance(domain, Spherical)):
            return 1.0
        if isinstance(domain, Spherical) and domain.radius < _PLANET and source.direction == 0:
            self._notices.append(
                f'it is in "{units}", so domain.radius = {domain.radius:g} is taken as metres. '
                "The Earth's is 6371000."
            )
        # Where time states no units, the velocity's own will do, if its lengths are the axis's.
        ticks = [clock.tick] if clock else _TICKS
        factors = {t: ratio(source.key, units, per(source.key, length, t)) for t in ticks}
        same = [tick for tick, factor in factors.items() if factor and abs(factor - 1) < 1e-12]
        tick = (same or ticks)[0]
        if (factor := factors[tick]) and (same or clock or isinstance(domain, Spherical)):
            self.counts, self.converted = (length, tick), not same
            if not same:
                log.info(
                    f'{source.key}: converted from "{units}" to match "{length}" and "{tick}": '
                    f"times {factor:.7g}."
                )
            if self.times is not None and not clock and direction == 0:
                self._notices.append(
                    f'its times have no units, so they are taken as "{tick}". If they count '
                    'otherwise, say so under [time], as in units = "hours".'
                )
            return 1.0 if same else factor
        wanted = f'"{length}" and ' + (f'"{clock.tick}"' if clock else "a time without units")
        if not any(ratio(source.key, units, speed) for speed in _SPEEDS):
            raise InputError(
                f'{source.key}: its units, "{units}", are not those of a speed. Correct them, or '
                "give the factor on its values with the option scale."
            )
        self._notices.append(
            f'its units, "{units}", cannot be matched to {wanted}, so its values are taken as they '
            "are. Give the right factor with the option scale, even if that is 1."
        )
        return 1.0
