"""Named parts of the domain, which are watched or are cut out of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parhalf.errors import InputError, suggest
from parhalf.problem.conditions import Condition
from parhalf.problem.ends import ENDS
from parhalf.problem.fields import Field, Reader

_KEYS = ("where", "boundary")


@dataclass(frozen=True)
class Set:
    """The points at which the field `where` is 1, and not 0."""

    name: str
    where: Field


@dataclass(frozen=True)
class CutOut(Set):
    """A set that holds no density. Its `edge` is an end of the domain."""

    edge: Condition


def read_sets(key: str, tables: Any, read: Reader) -> tuple[Set, ...]:
    """Return the sets that some tables describe, each under its name."""
    if not isinstance(tables, Mapping):
        raise InputError(f'{key}: expected a table. Write {key}.NAME.where = "x < 0".')
    return tuple(_read(f"{key}.{name}", name, table, read) for name, table in tables.items())


def _read(key: str, name: str, given: Any, read: Reader) -> Set:
    if not isinstance(given, Mapping):
        raise InputError(f'{key}: expected a table. Write {key} = {{ where = "x < 0" }}.')
    table = {str(written).lower(): value for written, value in given.items()}
    for unknown in table.keys() - _KEYS:
        raise InputError(f"{key}.{unknown}: unknown key. {suggest(unknown, _KEYS)}")
    if "where" not in table:
        raise InputError(f'{key}.where: missing. Give a comparison, such as "hypot(x, y) < 1".')
    where = read.scalar(f"{key}.where", table["where"])
    if table.get("boundary") is None:
        return Set(name, where)
    edge = Condition.read(f"{key}.boundary", table["boundary"], read)
    if not edge.kind.closed:
        closed = ", ".join(end.label() for end in ENDS if end.closed)
        raise InputError(f"{key}.boundary: an edge cannot be {edge.kind.word}. Use {closed}.")
    return CutOut(name, where, edge)
