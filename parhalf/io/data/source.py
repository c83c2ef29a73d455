"""What a case says of a field's files. Nothing here opens one, until `grid` is asked for."""

from __future__ import annotations

import functools
import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from parhalf.errors import InputError, suggest
from parhalf.io.data.clock import Clock
from parhalf.io.data.in_memory import InMemory, is_array
from parhalf.problem import values
from parhalf.problem.domain import Domain

if TYPE_CHECKING:
    from parhalf.io.data.grid import GridFile

COMPONENTS, TIME = -1, -2  # Among `Source.axes`.
_OPTIONS = ("file", "dataset", "axes", "endpoint", "origin", "times", "select", "missing", "scale")


@dataclass(eq=False)
class Setting:
    """What the files of a case have in common. Those that lead give it any units that it lacks."""

    domain: Domain
    parameters: values.Parameters
    folder: Path = Path()
    clock: Clock | None = None
    leaders: Sequence[Source] = ()


@dataclass(frozen=True)
class Source:
    """Files are compared by their values, not by their paths. An option that is absent is None.

    `files` are names, or one `InMemory` array.
    `direction` is the axis of a velocity's component. It is `stacked` if one array holds all.
    """

    key: str = field(compare=False)
    setting: Setting = field(compare=False)
    files: tuple[Any, ...] = field(compare=False)
    dataset: str | None
    axes: tuple[int, ...] | None
    endpoint: tuple[bool, ...] | None
    origin: tuple[float, ...] | None
    times: str | tuple[float, ...] | None
    select: tuple[tuple[str, int], ...]
    missing: float | None
    scale: float | None
    direction: int | None = None
    stacked: bool = False

    @functools.cached_property
    def grid(self) -> GridFile:
        from parhalf.io.data.grid import GridFile

        return GridFile(self)

    @functools.cached_property
    def paths(self) -> list[Path]:
        """In the order given. A pattern's numbers count as numbers."""
        if not isinstance(self.files[0], str):
            return [*self.files]
        paths = []
        for name in self.files:
            path = self.setting.folder / (written := Path(name).expanduser())
            matches = (
                [] if path.is_file() else glob.glob(str(written), root_dir=self.setting.folder)
            )
            if not (matches or path.is_file()):
                raise InputError(
                    f"{self.key}: no file {path}. Give its path relative to the case file."
                )
            paths += [self.setting.folder / match for match in sorted(matches, key=_natural)] or [
                path
            ]
        return paths

    def refuse(self, path: Path, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.key}: {cause} (in {path.name}). {remedy}")


def options_of(key: str, table: Mapping[str, Any]) -> dict[str, Any]:
    options = {name.strip().lower(): value for name, value in table.items()}
    for name in options.keys() - set(_OPTIONS):
        raise InputError(f"{key}.{name}: unknown key. {suggest(name, _OPTIONS)}")
    if not is_array(given := options.get("file", [])) and not values.as_list(given):
        raise InputError(f'{key}.file: missing. Write {{ file = "u.nc", dataset = "u" }}.')
    return options


def read_source(key: str, table: Mapping[str, Any], setting: Setting) -> Source:
    options, names = options_of(key, table), setting.domain.names

    def number(key: str, value: Any) -> float:
        return values.number(key, value, setting.parameters)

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
        "axes": lambda key, value: _order(key, value, setting.domain),
        "endpoint": lambda key, value: values.per_axis(key, value, names, flag),
        "origin": lambda key, value: values.per_axis(key, value, names, number),
        "times": times,
        "select": select,
        "missing": number,
        "scale": number,
    }
    given: dict[str, Any] = dict.fromkeys(readers) | {"select": ()}
    given |= {n: readers[n](f"{key}.{n}", value) for n, value in options.items() if n != "file"}
    if is_array(options["file"]):
        return Source(key, setting, (InMemory(options["file"]),), **given)
    return Source(key, setting, tuple(map(str, values.as_list(options["file"]))), **given)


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


def _natural(name: str) -> list[tuple[int, str]]:
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]
