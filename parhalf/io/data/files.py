"""A field's files, which are opened when their samples are first wanted."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.data.in_memory import InMemory
from parhalf.io.data.land import Sea
from parhalf.io.data.source import COMPONENTS, LAND, TIME, FileContext, Source, options_of
from parhalf.problem import values
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Chart, Gridded, SampleSource, Share

if TYPE_CHECKING:
    from parhalf.io.data.grid import GridFile


class FileSource(Source):
    """The `SampleSource` of a field in files."""

    @functools.cached_property
    def grid(self) -> GridFile:
        from parhalf.io.data.grid import GridFile  # Most cases need none of its libraries.
        from parhalf.io.data.snapshots import roles_of

        second = roles_of(self).header.places and self.pair and self.pair[1] is self
        return GridFile(self, self.pair[0].grid if second else None)

    @property
    def chart(self) -> Chart | None:
        return self.grid.chart

    @functools.cached_property
    def terms(self) -> Sequence[Share]:
        from parhalf.io.data import components

        if not (self.grid.chart and components.lies_along_grid(self.grid.roles)):
            return ()
        grids, terms = [one.grid for one in self.pair], []
        if not (grids and all(g.chart and components.lies_along_grid(g.roles) for g in grids)):
            self.grid.roles.refuse(
                "it lies along a curved grid, and has no such partner to be turned with",
                "Give both components from that grid, the x first.",
            )
        own = [one is self for one in self.pair].index(True)
        first, second = (grid.chart for grid in grids)
        assert first is not None and second is not None
        charts = first, first if second.indices is first.indices else second
        for along, sign in enumerate(components.grid_signs(grids[0].roles, first)):
            cosine, factor = charts[along].headings[along][own]
            terms.append(Share(Gridded(self.pair[along]), cosine, sign * factor))
        return terms

    @functools.cached_property
    def pair(self) -> list[FileSource]:
        """The x and the y component, if this field is one of them."""
        from parhalf.io.data.components import pair_of

        return [one for one in pair_of(self) if isinstance(one, FileSource)]

    @property
    def wind(self) -> Sequence[Gridded]:
        return [Gridded(one) for one in self.pair]

    @property
    def has_land(self) -> bool:
        return self.missing == LAND

    def sea_among(self, sources: Sequence[SampleSource]) -> SampleSource | None:
        grids = [s.grid for s in sources if isinstance(s, FileSource) and s.has_land]
        alike = [grid for grid in grids if _on_one_grid(grid, self.grid)]
        return Sea(alike) if alike and alike[0] is self.grid else None


def _on_one_grid(first: GridFile, second: GridFile) -> bool:
    pairs = zip((*first.offsets, first.times), (*second.offsets, second.times), strict=True)
    return first.chart is second.chart and all(np.array_equal(*pair) for pair in pairs)  # type: ignore[arg-type]


def read_source(key: str, table: Mapping[str, Any], context: FileContext) -> FileSource:
    options, names = options_of(key, table), context.domain.names

    def number(key: str, value: Any) -> float:
        return values.number(key, value, context.parameters)

    def dataset(key: str, value: Any) -> str:
        if len(listed := values.as_list(value)) != 1:
            raise InputError(f"{key}: {len(listed)} names for one field. Give one.")
        return str(listed[0])

    def times(key: str, value: Any) -> str | tuple[float, ...]:
        listed = values.as_list(value)
        return value if isinstance(value, str) else tuple(number(key, time) for time in listed)

    def select(key: str, value: Any) -> tuple[tuple[str, int], ...]:
        if not isinstance(value, Mapping) or not all(type(n) is int for n in value.values()):
            raise InputError(f"{key}: give a whole index for each dimension, as {{ depth = 0 }}.")
        return tuple(sorted(value.items()))

    readers: dict[str, Any] = {
        "dataset": dataset,
        "axes": lambda key, value: _order(key, value, context.domain),
        "endpoint": lambda key, value: values.per_axis(key, value, names, values.flag),
        "origin": lambda key, value: values.per_axis(key, value, names, number),
        "times": times,
        "select": select,
        "missing": lambda key, value: LAND if str(value).lower() == LAND else number(key, value),
        "scale": number,
        "units": lambda key, value: str(value).strip(),
        "components": lambda key, value: values.choice(key, value, ("east-north", "grid")),
        "gaps": lambda key, value: values.choice(key, value, ("interpolate",)),
    }
    files = options.pop("file")
    files = (files,) if isinstance(files, InMemory) else tuple(map(str, values.as_list(files)))
    given = {name: readers[name](f"{key}.{name}", value) for name, value in options.items()}
    return FileSource(key, context, files, **given)


def _order(key: str, value: Any, domain: Domain) -> tuple[int, ...]:
    """The axes as stored. Among them c may place the components, and t the time."""
    words = [str(word).strip() for word in values.as_list(value)]
    if isinstance(value, str) and words[0] not in domain.names:
        words = [*words[0]]
    marks = {m: role for m, role in {"c": COMPONENTS, "t": TIME}.items() if m not in domain.names}
    axes = iter(picked := domain.pick(key, [w for w in words if w.lower() not in marks]))
    order = tuple(marks[w.lower()] if w.lower() in marks else next(axes) for w in words)
    if len(picked) != domain.dim or len(set(order)) != len(order):
        raise InputError(
            f"{key}: name each of {', '.join(domain.names)} once, in the file's order."
        )
    return order
