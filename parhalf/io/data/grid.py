"""A field in files, understood against the case, and read block by block."""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.io.checksum import checksum
from parhalf.io.data import components
from parhalf.io.data.case_units import case_units, conversion_of, length_factor
from parhalf.io.data.chart import CurvedChart, UnusableError
from parhalf.io.data.coordinates import AxisSamples, SamplePositions
from parhalf.io.data.reader import Reader
from parhalf.io.data.snapshots import SnapshotIndex, first_gap, own_clock
from parhalf.io.data.source import LAND, Source
from parhalf.io.data.sphere import SphereAxisSamples
from parhalf.io.data.units import Conversion
from parhalf.problem.region import Region
from parhalf.problem.sphere import Spherical

_SMALL = 1 << 16  # Samples in a snapshot that is read whole, and once, for any part of it.
_BRIDGE = 'add the option gaps = "interpolate" to bridge it'
_CHARTS = LRUCache[Hashable, CurvedChart](4)  # Fields on one grid share its chart.


class GridFile:
    """The `SampleGrid` of a field in files. With a `chart`, its `offsets` are indices.

    `places` has all that says where the samples lie.
    `checksums` has those of the snapshots that have been read whole, to spare another reading.
    """

    def __init__(self, source: Source, partner: GridFile | None) -> None:
        """The y component on a curved grid comes with the x, as its `partner`."""
        self.source, self.dim, self.units = source, source.domain.dim, case_units(source)
        self._index = stack = SnapshotIndex(source, self.units.clock)
        self.clock = self.units.clock if isinstance(source.domain, Spherical) else stack.clock
        if source.gaps and stack.times is not None:
            empty = {*stack.empty(range(len(stack.places)))}
            stack.drop(empty if len(empty) < len(stack.places) else ())
        if source.context.repeats and stack.times is not None:
            stack.repeat(*source.context.repeats)
        self.times, self.roles, self._reader = stack.times, stack.first, Reader(stack)
        self.checksums: dict[int, int] = {}
        self._filled: set[int] = set()  # The snapshots that are known to hold data.
        self._ahead: dict[int, Real] = {}  # One that has been read for its mask.
        self.chart: CurvedChart | None = None
        digest = b""
        if self.roles.header.places:
            self.chart, digest = self._chart(partner)
        self._positions = [self._along(axis) for axis in range(self.dim)]
        self.offsets = [positions.offsets for positions in self._positions]
        self.points = tuple(map(len, self.offsets))
        self.places: list[NDArray[Any]] = [*self.offsets, np.frombuffer(digest, np.uint8)]
        self._conversions = {
            stated: conversion_of(self.roles, stated, self.units)
            for stated in dict.fromkeys(file.header.units for file in stack.files)
        }
        self.converted = set(self._conversions.values()) != {Conversion()}
        self.epsilon = max(file.header.epsilon for file in stack.files)
        self.quantum = max(
            f.header.quantum * abs(self._conversions[f.header.units].factor) for f in stack.files
        )

    def _chart(self, first: GridFile | None) -> tuple[CurvedChart, bytes]:
        """Return a curved grid's chart, and a digest of its longitudes and latitudes."""
        header, region = self.roles.header, self.source.domain
        assert header.places is not None
        if not isinstance(region, Region):
            self.roles.refuse("its grid is curved", "Give a region, in degrees.")
        tables = components.oriented(self.roles)
        digest = hashlib.sha256(np.array(tables).tobytes()).digest()
        if first and first.chart and first.places[-1].tobytes() == digest:
            return first.chart, digest
        if (key := (region, digest, first and first.chart)) not in _CHARTS:
            try:
                _CHARTS[key] = CurvedChart(region, *tables, header.places.epsilon)
            except UnusableError as error:
                self.roles.refuse(*error.args)
            if first and first.chart:
                _CHARTS[key].follow(first.chart)
        return _CHARTS[key], digest

    def _along(self, axis: int) -> SamplePositions:
        source, roles = self.source, self.roles
        if self.chart:
            indices = self.chart.window[axis]
            return SamplePositions(np.arange(len(indices), dtype=float), indices=indices)
        if isinstance(source.domain, Spherical):
            return SphereAxisSamples(roles, axis).positions()
        components.require_along_box(roles)
        factor = length_factor(roles, axis, self.units)
        return AxisSamples(roles, axis, factor).positions()

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        """One block of one snapshot, with its axes in the domain's order."""
        source, roles = self.source, self._index.file_of(snapshot)
        ahead = self._ahead.pop(snapshot, None)
        values = self._stored(snapshot, block) if ahead is None else ahead[tuple(block)]
        if (change := self._conversions[roles.header.units]) != Conversion():
            values *= change.factor
            values += change.offset
        if (masked := np.isnan(values)).any():
            if source.missing is None:
                roles.refuse(
                    f"the data has NaN or masked values{self._when(snapshot)}",
                    'Add the option missing = "land", or give them a value, as in missing = 0.',
                )
            values[masked] = 0.0 if source.missing == LAND else source.missing
        if values.shape == self.points and snapshot not in self.checksums:
            self.checksums[snapshot] = checksum(values, [0] * self.dim, self.points)
        return values

    def masked(self, snapshot: int) -> NDArray[np.bool_]:
        self._ahead = {snapshot: self._stored(snapshot, [slice(None)] * self.dim)}
        return np.isnan(self._ahead[snapshot])

    def original(self, snapshot: int) -> int:
        return snapshot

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
            self._require_data(range(1))
            return range(1)
        if self.source.context.repeats and math.isinf(end):
            end = self.source.context.repeats[-1]
        (low, high), first, last = sorted((start, end)), self.times[0], self.times[-1]
        slack = self._index.epsilon * max(abs(first), abs(last))
        slack = min(slack, 0.01 * np.diff(self.times).min(initial=math.inf))
        if low < first - slack or high > last + slack:
            self.roles.refuse(
                f"the snapshots from {self._span(first, last)} do not cover the run from "
                f"{self._span(start, end)}",
                "Add snapshots, or change time.start and time.end.",
            )
        index, weight = self.bracket(high)
        used = range(self.bracket(low)[0], index + 1 + bool(weight))
        if not self.source.gaps and (n := first_gap(self.times, used)) is not None:
            self._index.file_of(n).refuse(
                f"its snapshots have a gap from {self._span(*self.times[n : n + 2])}, over three "
                "times as long as the intervals beside it",
                f"Add those that are missing, or {_BRIDGE}.",
            )
        self._require_data(used)
        return used

    def _require_data(self, snapshots: range) -> None:
        """Refuse an empty snapshot. Without the option `missing`, reading it does that."""
        if self.source.missing is None:
            return
        unknown = [n for n in snapshots if n not in self._filled]
        if empty := self._index.empty(unknown):
            self._index.file_of(empty[0]).refuse(
                f"its snapshot{self._when(empty[0])} is empty: every sample is masked",
                "Store its data." if self.times is None else f"Store its data, or {_BRIDGE}.",
            )
        self._filled.update(unknown)

    @functools.cached_property
    def literal(self) -> bool:
        """Whether the field is one file, taken as stored: not turned, moved or converted."""
        source, roles, stack = self.source, self.roles, self._index
        stored = tuple(np.argsort(roles.axes).tolist())
        falling = any(line and line.falls for line in roles.lines)
        moved = source.origin is None and any(offsets[0] for offsets in self.offsets)
        retimed = self.times is not None and own_clock(roles) not in (None, stack.clock)
        changed = falling or moved or retimed or self.converted
        return (
            len(stack.files) == 1
            and stored == (source.axes or tuple(range(self.dim)))
            and not changed
        )

    def describe(self) -> list[str]:
        """Return lines that say how the field was understood."""
        source, roles, paths = self.source, self.roles, self.source.paths
        dims = roles.header.dims
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        lines = [f"{source.dataset or 'the array'} {roles.header.shape} in {paths[0].name}{more}"]
        lines += map(self._describe_axis, range(self.dim))
        if self.chart and components.lies_along_grid(roles):
            lines.append("it lies along the grid")
        if self.times is None:
            lines.append("steady")
        else:
            clock, span = self._index.clock, self._span(self.times[0], self.times[-1])
            label = "one in each file" if roles.time is None else self._label(roles.time)
            lines.append(f"t is {label}: {len(self.times)} snapshots from {span}")
            if clock:
                lines.append(f't counts "{clock.units}", calendar {clock.calendar}')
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

    def _describe_axis(self, j: int) -> str:
        domain, line, label = (
            self.source.domain,
            self.roles.lines[j],
            self._label(self.roles.axes[j]),
        )
        if self.chart:
            return f"the curved grid's {'xy'[j]} is {label}: {self.points[j]} in use"
        axis, steps = domain.shown[j], np.diff(self.offsets[j])
        first, last = axis.origin + axis.length / domain.lengths[j] * self.offsets[j][[0, -1]]
        span = f"from {first:.7g} to {last:.7g} {self.units.coordinates[j]}".strip()
        remarks = {
            "uneven": steps.size and np.ptp(steps) > 1e-6 * steps.max(),
            "stored falling": line and line.falls,
            "and a last one that repeats the first": self._positions[j].repeats,
            "with no coordinates in the file": line is None,
        }
        words = [span, *(remark for remark, holds in remarks.items() if holds)]
        return f"{axis.name} is {label}: {self.points[j]} samples {', '.join(words)}"

    def _label(self, d: int) -> str:
        header = self.roles.header
        return header.dims[d].name or f"dim_{len(header.dims) - 1 - d if header.backward else d}"

    def _when(self, snapshot: int) -> str:
        return "" if self.times is None else f" at t = {self.times[snapshot]:.10g}"

    def _span(self, first: float, last: float) -> str:
        clock = self._index.clock
        dates = [clock.date_of(time) for time in (first, last)] if clock and clock.dated else [""]
        span = f"t = {first:.12g} to {last:.12g}"
        return f"{span} ({' to '.join(dates)})" if all(dates) else span
