"""Which of an array's dimensions is which axis, which is the time, and which holds components."""

from __future__ import annotations

import json
import posixpath
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from parhalf.errors import suggest
from parhalf.io.data.header import MADE, Coordinate, Dimension, Header
from parhalf.io.data.names import direction_of
from parhalf.io.data.source import COMPONENTS, TIME, Source


@dataclass(frozen=True)
class Roles:
    """The dimension of each axis, with its coordinates if it has any, and that of the time.

    The others are `fixed` at an index.
    """

    source: Source
    header: Header
    axes: tuple[int, ...]
    lines: tuple[Coordinate | None, ...]
    time: int | None
    times: Coordinate | None
    fixed: dict[int, int]

    @property
    def sizes(self) -> list[int]:
        """The count of samples along each axis."""
        return [self.header.dims[d].size for d in self.axes]

    @property
    def snapshots(self) -> int:
        return 1 if self.time is None else self.header.dims[self.time].size

    def refuse(self, cause: str, remedy: str) -> NoReturn:
        self.source.refuse(self.header.path, cause, remedy)


class RoleAssignment:
    """Each step takes dimensions out of those that are `free`."""

    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header, self.dims = source, header, header.dims
        self.names, self.order = source.domain.names, source.axes or ()
        self.free, self.fixed = [*range(len(self.dims))], dict[int, int]()
        self.stacked = source.stacked and (len(self.names) > 1 or COMPONENTS in self.order)
        if COMPONENTS in self.order and not source.stacked:
            self._refuse("axes has a c, but this field has no components", "Drop the c.")
        self.either_order = header.backward and self._as_plain_hdf5()
        if header.backward and not self.either_order:
            self.free.reverse()

    def roles(self) -> Roles:
        self._select()
        time, times = self._time()
        if self.stacked:
            self._component()
        if len(self.free) != len(self.names):
            self._refuse_shape()
        axes = self._axes()
        curved = self.header.places
        if curved and {*curved.dims} != {*axes}:
            self._refuse_shape()
        lines = tuple(
            self.dims[d].line or (None if curved else self._loose(j, d)) for j, d in enumerate(axes)
        )
        return Roles(self.source, self.header, axes, lines, time, times, self.fixed)

    def _as_plain_hdf5(self) -> bool:
        """Whether the case's options fit a MATLAB file read as any HDF5 file, too."""
        source, sizes = self.source, [d.size for d in self.dims]
        leading = [len(source.times)] if isinstance(source.times, tuple) else []
        if self.stacked:
            leading.append(len(self.names))
        newer = source.select or min(self.order, default=0) < 0 or isinstance(source.times, str)
        plain = source.domain.periodic and len(source.paths) == 1 and not newer
        return plain and sizes[: -len(self.names)] == leading and len(sizes) >= len(self.names)

    def _select(self) -> None:
        known = {f"dim_{n}": d for n, d in enumerate(self.free)}
        known |= {name: d for d in self.free for name in self.dims[d].names}
        for name, index in self.source.select:
            if known.get(name) not in self.free:
                self._refuse(f"select: there is no dimension '{name}'", suggest(name, known))
            if not -(size := self.dims[known[name]].size) <= index < size:
                self._refuse(f"select: {name} has no index {index}", f"Give 0 to {size - 1}.")
            self._fix(known[name], index % size)

    def _time(self) -> tuple[int | None, Coordinate | None]:
        given, alone = self.source.times, len(self.source.paths) == 1
        time = next((d for d in self.free if self._is_time(self.dims[d])), None)
        times = None if time is None else self.dims[time].line
        if isinstance(given, str):
            name = posixpath.basename(given)
            time = next((d for d in self.free if name in self.dims[d].names), time)
            lines = [*self.header.loose, *(d.line for d in self.dims if d.line)]
            if (times := next((line for line in lines if line.name == name), None)) is None:
                self._refuse(f"times: '{given}' is no list", "Name one time for each snapshot.")
        needed = len(self.names) + self.stacked
        spare = sum(self.dims[d].size > 1 for d in self.free if d != time) > needed
        if times is None and given is None and (spare or time is not None or not alone):
            times = next((line for line in self.header.loose if line.direction == "t"), None)
            sizes = [d.size for d in self.dims if not d.name or self._is_time(d)]
            if times and len(times.values) not in (sizes if alone else (1, *sizes)):
                times = None
        count = len(times.values) if times else len(given) if given and alone else None
        timed = time is not None or TIME in self.order or (count or 0) > 1 or bool(spare and given)
        self._drop_single(needed + timed, time)
        if timed:
            time = self._place(TIME, time, count, "the time")
            self.free.remove(time)
        size = 1 if time is None else self.dims[time].size
        if times and times.standard == MADE and given is None and not (alone and size == 1):
            self._refuse(
                f"{times.name} says when forecasts were made, and nothing when they hold",
                f'Name those times with the option times, even if that is "{times.name}".',
            )
        if count not in (None, size):
            self._refuse(
                f"{count} time(s) for data of shape {self.header.shape}",
                "Give one distinct time for each snapshot.",
            )
        if size > 1 and not (times or given):
            self._refuse(f"its {size} snapshots have no times", "Give them with 'times'.")
        return time, times

    def _component(self) -> None:
        count, direction = len(self.names), self.source.direction or 0
        vague = [d for d in self.free if not (self.dims[d].direction or self._named(d) is not None)]
        fitting = [d for d in vague if self.dims[d].size == count]
        if len(self.free) != count + 1 or not fitting:
            self._refuse_shape()
        known = fitting[0] if self.dims[fitting[0]].name and len(vague) == 1 else None
        if (stack := self._place(COMPONENTS, known, count, "the components")) not in fitting:
            self._refuse_shape()
        line = self.dims[stack].line
        for labels in ("uvw", "xyz", [name.lower() for name in self.names]):
            if line and sorted(line.labels) == sorted(labels[:count]):
                return self._fix(stack, line.labels.index(labels[direction]))
        self._fix(stack, direction)

    def _place(self, role: int, known: int | None, size: int | None, what: str) -> int:
        """Return a role's dimension: by the option `axes`, by the file, or else first or last."""
        order = [r for r in self.order if r != TIME or role == TIME]
        if role in order and len(order) <= len(self.free):
            placed = self.free[order.index(role) - len(order)]
            if known not in (None, placed):
                self._refuse(
                    f"axes puts {what} elsewhere than {self.header.shape} does", "Drop it."
                )
            return placed
        if known is not None:
            return known
        if not self.free:
            self._refuse_shape()
        ends = (d for d in (self.free[0], self.free[-1]) if self.dims[d].size == size)
        return next(ends, self.free[0])

    def _axes(self) -> tuple[int, ...]:
        """Return each axis's dimension: by name, by direction, or by the length of coordinates."""
        claims: dict[int, int] = {}
        for find in (self._named, self._directed, self._sized):
            for d in self.free:
                if d not in claims.values() and (axis := find(d)) is not None:
                    if axis in claims and find != self._sized:
                        self._refuse(
                            f"two dimensions of {self.header.shape} lie along {self.names[axis]}",
                            "Pick an index along one with 'select'.",
                        )
                    claims.setdefault(axis, d)
        rest = [d for d in self.free if d not in claims.values()]
        if given := [axis for axis in self.order if axis >= 0]:
            for axis, d in claims.items():
                if (other := given[self.free.index(d)]) != axis:
                    self._refuse(
                        f"the file has axis {self.names[axis]} where the case expects "
                        f"{self.names[other]}: its shape is {self.header.shape}",
                        "Drop the option axes, or give the storage order.",
                    )
            return tuple(self.free[given.index(axis)] for axis in range(len(given)))
        if self.either_order and len(rest) > 1:
            order = [*self.names]
            self._refuse(
                "MATLAB 7.3 stores its axes in reverse, and either order would fit",
                f"Give the order that HDF5 has: axes = {json.dumps(order[::-1])} for an array that "
                f"MATLAB indexes as ({', '.join(order)}), and else {json.dumps(order)}.",
            )
        if all(self.dims[d].direction for d in rest):
            rest.sort(key=lambda d: self.dims[d].direction)
        elif len(rest) > 1 and all(self.dims[d].name for d in rest):
            self._refuse(
                f"the dimensions {self.header.shape} do not say which axis is which",
                f"Give their order in the file, as in axes = {json.dumps([*self.names])}.",
            )
        axes = tuple(claims[j] if j in claims else rest.pop(0) for j in range(len(self.names)))
        directions = [self.dims[d].direction for d in axes]
        if len(claims) < len(axes) and all(directions) and directions != sorted(directions):
            self._refuse(f"its axes are {self.header.shape}", "Give such names in domain.axes.")
        return axes

    def _named(self, d: int) -> int | None:
        names = self.dims[d].names
        found = [j for j, name in enumerate(self.names) if name in names]
        found += [j for j, name in enumerate(self.names) if name.lower() in map(str.lower, names)]
        return next(iter(found), None)

    def _directed(self, d: int) -> int | None:
        direction = self.dims[d].direction
        found = [j for j, name in enumerate(self.names) if direction_of(name) == direction]
        return found[0] if direction and len(found) == 1 else None

    def _sized(self, d: int) -> int | None:
        sizes = [self.dims[other].size for other in self.free]
        found = [j for j in range(len(self.names)) if self._loose(j, d)]
        return found[0] if len(found) == 1 and sizes.count(self.dims[d].size) == 1 else None

    def _loose(self, axis: int, d: int) -> Coordinate | None:
        """Coordinates beside the array that fit that axis and that dimension."""
        name, size = self.names[axis], self.dims[d].size
        if size < 2:
            return None
        fits = [x for x in self.header.loose if len(x.values) == size]
        fits = [x for x in fits if not np.isnan(x.values).all()]
        named = [x for x in fits if x.name.lower() == name.lower()]
        lines = named or [x for x in fits if x.direction and x.direction == direction_of(name)]
        return lines[0] if len(lines) == 1 else None

    def _is_axis(self, d: int) -> bool:
        return self._named(d) is not None or self._directed(d) is not None

    def _is_time(self, dim: Dimension) -> bool:
        return dim.direction == "t" and not set(dim.names) & set(self.names)

    def _drop_single(self, wanted: int, time: int | None) -> None:
        """Dimensions of length 1 go, unless the axes need them."""
        single = [d for d in self.free if self.dims[d].size == 1 and d != time]
        single.sort(key=self._is_axis)
        for d in single[: max(len(self.free) - wanted, 0)]:
            self._fix(d, 0)

    def _fix(self, d: int, index: int) -> None:
        self.free.remove(d)
        self.fixed[d] = index

    def _refuse_shape(self) -> NoReturn:
        layout = ", ".join(self.names)
        extra = [self.dims[d].name for d in self.free if not self._is_axis(d)]
        remedy = "Store it so, or set 'times' for a leading axis of snapshots."
        if extra and extra[0]:
            remedy = f"Pick an index along {extra[0]} with select = {{ {extra[0]} = 0 }}."
            if any(d.name == extra[0] and d.line and not d.direction for d in self.dims):
                remedy += f' If it is the time, add the option times = "{extra[0]}" instead.'
        if self.stacked:
            layout = f"{len(self.names)} components, {layout}"
            remedy += ' If each component has its own array, list them: dataset = ["u", "v"].'
        self._refuse(f"shape {self.header.shape} is not ({layout})", remedy)

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        self.source.refuse(self.header.path, cause, remedy)
