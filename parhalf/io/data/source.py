"""What a case says of a field's files. Nothing here opens one."""

from __future__ import annotations

import functools
import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NoReturn

from parhalf.errors import InputError, suggest
from parhalf.io.data.clock import Clock
from parhalf.problem import values
from parhalf.problem.domain import Domain

COMPONENTS, TIME = -1, -2  # Among `Source.axes`.
LAND = "land"  # For `Source.missing`.


@dataclass(eq=False)
class FileContext:
    """What the files of a case have in common. Those that lead give it any units that it lacks."""

    domain: Domain
    parameters: values.Parameters
    folder: Path = Path()
    clock: Clock | None = None
    leaders: Sequence[Source] = ()
    definitions: Sequence[Source] = ()
    repeats: tuple[float, float, float] | None = None  # A period, and the times to fill with it.


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keys that may stand beside `file` in a field's table."""

    dataset: str | None = None
    axes: tuple[int, ...] | None = None
    endpoint: tuple[bool, ...] | None = None
    origin: tuple[float, ...] | None = None
    times: str | tuple[float, ...] | None = None
    select: tuple[tuple[str, int], ...] = ()
    missing: float | str | None = None
    scale: float | None = None
    units: str | None = None
    components: str | None = None
    gaps: str | None = None


@dataclass(frozen=True)
class Source(Options):
    """Files are compared by their values, not by their paths.

    `files` are names, or one `InMemory` array.
    `direction` is the axis of a velocity's component. It is `stacked` if one array holds all.
    One that is `defined` has a name in formulas. `understood` keeps the roles in its first file.
    """

    key: str = field(compare=False)
    context: FileContext = field(compare=False)
    files: tuple[Any, ...] = field(compare=False)
    direction: int | None = None
    stacked: bool = False
    defined: bool = False
    understood: list[Any] = field(default_factory=list, init=False, compare=False)

    @property
    def domain(self) -> Domain:
        return self.context.domain

    @functools.cached_property
    def paths(self) -> list[Path]:
        """The files in the order given. A pattern's numbers count as numbers."""
        if not isinstance(self.files[0], str):
            return [*self.files]
        paths = []
        for name in self.files:
            path = self.context.folder / (written := Path(name).expanduser())
            if path.is_file():
                paths.append(path)
            elif matches := glob.glob(str(written), root_dir=self.context.folder):
                paths += [self.context.folder / match for match in sorted(matches, key=_natural)]
            else:
                raise InputError(
                    f"{self.key}: no file {path}. Give its path relative to the case file."
                )
        return paths

    def refuse(self, path: Any, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.key}: {cause} (in {path.name}). {remedy}")


def options_of(key: str, table: Mapping[str, Any]) -> dict[str, Any]:
    options = {name.strip().lower(): value for name, value in table.items()}
    known = ["file", *(option.name for option in fields(Options))]
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(f"{key}.{unknown[0]}: unknown key. {suggest(unknown[0], known)}")
    if not values.as_list(options.get("file", [])):
        raise InputError(f'{key}.file: missing. Write {{ file = "u.nc", dataset = "u" }}.')
    return options


def _natural(name: str) -> list[tuple[int, str]]:
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]
