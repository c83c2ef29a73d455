"""A field's files, which are opened when their samples are first wanted."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from parhalf.errors import InputError
from parhalf.io.data.in_memory import InMemory, is_array
from parhalf.io.data.land import SeaGrid
from parhalf.io.data.source import COMPONENTS, LAND, TIME, FileContext, Source, options_of
from parhalf.problem import values
from parhalf.problem.domain import Domain
from parhalf.problem.fields import SampleGrid, SampleSource

if TYPE_CHECKING:
    from parhalf.io.data.grid import GridFile


class FileSource(Source):
    """See `SampleSource`."""

    @functools.cached_property
    def grid(self) -> GridFile:
        from parhalf.io.data.grid import GridFile  # Most cases need none of its libraries.

        return GridFile(self)

    @functools.cached_property
    def sea(self) -> SampleSource | None:
        return _Sea(self) if self.missing == LAND else None


class _Sea:
    """See `SampleSource`."""

    direction = None
    sea = None

    def __init__(self, velocity: FileSource) -> None:
        self._velocity, self.key, self.domain = velocity, velocity.key, velocity.domain

    @functools.cached_property
    def grid(self) -> SampleGrid:
        return SeaGrid(self._velocity.grid)


def read_source(key: str, table: Mapping[str, Any], context: FileContext) -> FileSource:
    options, names = options_of(key, table), context.domain.names

    def number(key: str, value: Any) -> float:
        return values.number(key, value, context.parameters)

    def flag(key: str, value: Any) -> bool:
        return values.choice(key, value, ("true", "false")) == "true"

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
        "endpoint": lambda key, value: values.per_axis(key, value, names, flag),
        "origin": lambda key, value: values.per_axis(key, value, names, number),
        "times": times,
        "select": select,
        "missing": lambda key, value: LAND if str(value).lower() == LAND else number(key, value),
        "scale": number,
        "units": lambda key, value: str(value).strip(),
    }
    given: dict[str, Any] = dict.fromkeys(readers) | {"select": ()}
    given |= {n: readers[n](f"{key}.{n}", value) for n, value in options.items() if n != "file"}
    if is_array(options["file"]):
        return FileSource(key, context, (InMemory(options["file"]),), **given)
    return FileSource(key, context, tuple(map(str, values.as_list(options["file"]))), **given)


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
