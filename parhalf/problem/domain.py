"""The box that a case lives in: its axes, their names and their ends.

Inside the solver a coordinate is an offset from its axis's origin. Fields add the origin back.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.problem import values
from parhalf.problem.ends import End, Open, Periodic, Wall, given_ends, kind_of

Kept = tuple[int, ...]  # The axes that a marginal keeps, in the domain's order.

MOST_AXES = 6
_PLAIN = "xyz"
# A coordinate shares its file with these, or with names that start like them.
_DATASETS = re.compile(
    "time|axis2?|mass|error_bound|(stored_)?modes|mean|covariance|entropy|mix_norm|title|case"
    "|status|clipped|(density|function|average|estimate|bound_function|aliasing)_.*"
)
_POINTS = {1: (512, 65536), 2: (128, 1024), 3: (32, 128), 4: (16, 32), 5: (16, 16), 6: (8, 8)}
_FARTHEST = 1e9  # An origin, in lengths. Past it, a coordinate has few digits left for the box.

FARTHEST = 1e4  # Lengths past an open end, to which a density is followed as it spreads.


@dataclass(frozen=True)
class Axis:
    """One axis of a box. `ends` are the kinds of its low end and its high end."""

    name: str
    length: float
    origin: float = 0.0
    ends: tuple[type[End], type[End]] = (Periodic, Periodic)

    @property
    def uniform(self) -> bool:
        """Whether the axis's ends are of one kind, and keep the mass."""
        return self.ends[0] is self.ends[1] and not self.ends[0].absorbs

    @property
    def boundary(self) -> type[End]:
        """The kind of both ends. Files and output points treat any other axis as walled."""
        return self.ends[0] if self.uniform else Wall

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest offset on the axis proper, which goes on past an open end."""
        low, high = self.ends
        return -math.inf if low is Open else 0.0, math.inf if high is Open else self.length

    @property
    def periodic(self) -> bool:
        return self.ends[0] is Periodic

    def cells(self, points: int) -> int:
        return points if self.periodic else points - 1

    def lattice(self, points: int) -> Real:
        """The offsets of that many output points. Ends that differ are both among them."""
        return np.minimum(np.arange(points) * self.length / self.cells(points), self.length)

    def around(self, offsets: Real, turns: Real) -> Real:
        """Where points are after some turns: round a periodic axis, or to and fro along another.

        A smooth field is smooth in `turns`. With two ends, its series is Chebyshev's.
        """
        if self.periodic:
            return (offsets + turns * self.length) % self.length
        return self.length * np.sin(np.arcsin(np.sqrt(offsets / self.length)) + np.pi * turns) ** 2

    def inside(self, offsets: Real) -> Real:
        """Return offsets wrapped or clipped to the axis proper, which has no ends if open."""
        if self.periodic:
            return offsets - self.length * np.floor(offsets / self.length)
        return offsets if self.boundary is Open else np.clip(offsets, *self.limits)

    def place(self, offset: float, digits: int = 6) -> str:
        return f"{self.name} = {self.origin + offset:.{digits}g}"


@dataclass(frozen=True)
class Domain:
    """A box. `resolution` is the key that gives its modes, and `built_in` has further formulas."""

    axes: tuple[Axis, ...]

    resolution: ClassVar[str] = "domain.modes"
    built_in: ClassVar[Mapping[str, str]] = {}
    by_axis: ClassVar[str] = "axis"  # The dimension of a result that counts the axes.
    isotropic: ClassVar[bool] = False  # Whether no coefficient may differ from axis to axis.

    @staticmethod
    def torus(lengths: Sequence[float]) -> Domain:
        return Domain(tuple(map(Axis, "xyzuvw", lengths)))

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def origins(self) -> tuple[float, ...]:
        return tuple(axis.origin for axis in self.axes)

    @property
    def boundaries(self) -> tuple[str | tuple[str, str], ...]:
        """Each axis's kind as a user writes it: a pair only if its ends differ."""
        labels = ((axis.ends[0].label(), axis.ends[1].label()) for axis in self.axes)
        return tuple(low if low == high else (low, high) for low, high in labels)

    @property
    def absorbs(self) -> bool:
        return bool(self.absorbing_ends.any())

    @property
    def absorbing_ends(self) -> NDArray[np.bool_]:
        """Whether each [axis, end] absorbs."""
        return np.array([[kind.absorbs for kind in axis.ends] for axis in self.axes])

    @property
    def open_ends(self) -> NDArray[np.bool_]:
        """Whether each [axis, end] is open."""
        return np.array([[kind is Open for kind in axis.ends] for axis in self.axes])

    @property
    def volume(self) -> float:
        return math.prod(self.lengths)

    @property
    def periodic(self) -> bool:
        return all(axis.periodic for axis in self.axes)

    @property
    def shown(self) -> tuple[Axis, ...]:
        """The axes as results and pictures have them."""
        return self.axes

    @property
    def directions(self) -> tuple[str, ...]:
        """The directions of a mean."""
        return self.names

    def measure(self, points: Sequence[Real] | Real) -> Real:
        """The volume about some points, for a unit of their coordinates."""
        return np.ones(())

    def extent(self, modes: Sequence[int]) -> dict[str, Any]:
        """Return the dataset that records some modes."""
        return {"modes": modes}

    def in_words(self, modes: Sequence[int]) -> str:
        return f"{' x '.join(map(str, modes))} modes"

    @property
    def first_modes(self) -> int:
        """The count from which a run's modes grow, if it is given none."""
        return 9 if self.dim < 4 else 5

    def shown_modes(self, kept_axes: int) -> tuple[int, ...]:
        """Return modes whose default points suit trajectories, which pay for each point."""
        return ({1: 257, 2: 65, 3: 17}.get(kept_axes, 3),) * self.dim

    def default_points(self, modes: Sequence[int], kept_axes: int) -> tuple[int, ...]:
        """A power of two that shows the density's 2K modes, within about 16 MB a frame."""
        least, most = _POINTS[kept_axes]
        return tuple(min(max(1 << (2 * count - 3).bit_length(), least), most) for count in modes)

    def require_components(self, key: str, count: int) -> None:
        if count != self.dim:
            raise InputError(
                f"{key}: {count} component(s) on a {self.dim}-dimensional domain. "
                f"Give a list with one for each of {', '.join(self.names)}."
            )

    def having(self, boundary: type[End]) -> list[int]:
        return [j for j, axis in enumerate(self.axes) if axis.boundary == boundary]

    def cells(self, kept: Sequence[int], points: Sequence[int]) -> list[Real]:
        """For each axis of a marginal, the size of the cell about each output point."""
        sizes = []
        for axis, count in zip((self.axes[j] for j in kept), points, strict=True):
            sizes.append(np.full(count, axis.length / axis.cells(count)))
            if not axis.periodic:
                sizes[-1][[0, -1]] /= 2
        return sizes

    def inside(self, points: Iterable[Real]) -> list[Real]:
        return [axis.inside(x) for axis, x in zip(self.axes, points, strict=True)]

    def pick(self, key: str, value: Any) -> tuple[int, ...]:
        """Distinct axes in the order written: a list of names, one name, or a word of letters."""
        known = {name.lower(): j for j, name in enumerate(self.names)}
        known |= {name: j for j, name in enumerate(self.names)}
        words = [str(word).strip() for word in values.as_list(value)]
        if isinstance(value, str) and not {words[0], words[0].lower()} & known.keys():
            words = [*words[0]]
        picked = tuple(known.get(word, known.get(word.lower(), -1)) for word in words)
        if not picked or -1 in picked or len(set(picked)) < len(picked):
            example = f'"{self.label(range(self.dim))}"' if self._letters else [*self.names[:2]]
            raise InputError(
                f"{key}: {value!r:.60} does not name axes of this case. Use any of "
                f"{', '.join(self.names)}, each at most once, as in {example}."
            )
        return picked

    def label(self, kept: Iterable[int]) -> str:
        return ("" if self._letters else "_").join(self.names[j] for j in kept)

    def modes(self, key: str, value: Any, parameters: values.Parameters) -> tuple[int, ...]:
        """Read the modes. Fourier axes get odd counts: a lone Nyquist mode breaks symmetry."""
        given = self.counts(key, value, parameters)
        odd = tuple(
            n if a.boundary is Wall else n | 1 for n, a in zip(given, self.axes, strict=True)
        )
        if odd != given:
            log.warning(f"{key}: an even count is raised by one, to {' x '.join(map(str, odd))}.")
        return odd

    def points(self, key: str, value: Any, parameters: values.Parameters) -> tuple[int, ...]:
        counts = self.counts(key, value, parameters)
        for axis, count in zip(self.axes, counts, strict=True):
            if count < 2 and not axis.periodic:
                raise InputError(f"{key}: {axis.name} has two ends. Give it 2 points or more.")
        return counts

    def point(
        self, key: str, value: Any, parameters: values.Parameters, far: bool = False
    ) -> tuple[float, ...]:
        """Return the offsets of a place as results show it. If `far`, it may pass an open end."""
        given = values.per_axis(
            key, value, self.names, lambda k, v: values.number(k, v, parameters)
        )
        offsets, reaches = [], FARTHEST * far * self.open_ends
        for x, axis, shown, (low, high) in zip(given, self.axes, self.shown, reaches, strict=True):
            share = (x - shown.origin) / shown.length
            if not (axis.periodic or -1e-12 - low <= share <= 1 + 1e-12 + high):
                raise InputError(
                    f"{key}: {axis.name} = {x:g} lies outside the box, which runs from "
                    f"{shown.origin:g} to {shown.origin + shown.length:g}. Move either."
                )
            share = share % 1 if axis.periodic else float(np.clip(share, -low, 1 + high))
            offsets.append(axis.length * share)
        return tuple(offsets)

    def counts(self, key: str, value: Any, parameters: values.Parameters) -> tuple[int, ...]:
        return values.per_axis(
            key, value, self.names, lambda k, item: values.integer(k, item, parameters)
        )

    @property
    def _letters(self) -> bool:
        return all(len(name) == 1 for name in self.names)


def axis_names(key: str, value: Any, dim: int) -> tuple[str, ...]:
    """Return the axes' names as given, or else x, y and z."""
    if value is None:
        if dim > len(_PLAIN):
            example = ", ".join(f'"x{j + 1}"' for j in range(dim))
            raise InputError(f"{key}: missing, and {dim} axes need names. Give [{example}].")
        return tuple(_PLAIN[:dim])
    names = values.as_list(value)
    if isinstance(value, str) and dim > 1:
        names = [*value]
    if len(names) != dim or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{key}: {value!r:.60} is not {dim} name(s). Give one for each velocity component."
        )
    for j, name in enumerate(names):
        values.require_free(f"{key}: '{name}'", name, dict.fromkeys(names[:j], "another axis"))
        if _DATASETS.fullmatch(name):
            raise InputError(f"{key}: '{name}' is the name of a dataset in the result. Rename it.")
    return tuple(names)


def read_domain(
    prefix: str, table: Mapping[str, Any], names: Sequence[str], parameters: values.Parameters
) -> Domain:
    """Return the box in a table with `length`, `origin` and `boundary`. Keys have that prefix."""

    def each(name: str, default: Any, read: Any) -> tuple[Any, ...]:
        given = table.get(name, default)
        return values.per_axis(prefix + name, given, names, lambda k, v: read(k, v, parameters))

    lengths, origins = each("length", 1.0, values.positive), each("origin", 0.0, values.number)
    if not all(abs(math.log10(length)) < 50 for length in lengths):
        raise InputError(
            f"{prefix}length: the box is out of range. Rescale it to between 1e-50 and 1e50."
        )
    if any(abs(origin) > _FARTHEST * n for origin, n in zip(origins, lengths, strict=True)):
        raise InputError(
            f"{prefix}origin: it is over {_FARTHEST:g} lengths from zero, so coordinates in the "
            "box would be mostly round-off. Count them from nearer the box."
        )
    key = f"{prefix}boundary"
    given = given_ends(key, table.get("boundary", Periodic.word), tuple(names))
    ends = [(kind_of(key, low), kind_of(key, high)) for low, high in given]
    return Domain(tuple(map(Axis, names, lengths, origins, ends)))
