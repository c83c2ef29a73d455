"""The keys of a case. A file, `--set` and the keywords of `Flow.solve` are checked by them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from parhalf.problem import values
from parhalf.problem.ends import ENDS
from parhalf.problem.fields import Reader
from parhalf.problem.settings import SIGNED
from parhalf.problem.terms import KEYS


def _tolerance(key: str, value: Any, read: Reader) -> float:
    return values.tolerance(key, value, read.parameters)


# Each is a field of `Solver`, with what reads it.
SOLVER: dict[str, Callable[[str, Any, Reader], Any]] = {
    "accuracy": _tolerance,
    "method": lambda key, value, read: values.word(value),  # The methods know their own names.
    "signed": lambda key, value, read: values.choice(key, value, SIGNED),
    "time_tolerance": _tolerance,
    "tolerance": _tolerance,
    "tail": _tolerance,
    "estimate": lambda key, value, read: values.flag(key, value),
    "max_modes": lambda key, value, read: read.domain.modes(key, value, read.parameters),
    "particles": lambda key, value, read: values.integer(key, value, read.parameters),
    "seed": lambda key, value, read: values.integer(key, value, read.parameters, least=0),
}

# Each table's keys, or None if their names are the user's.
TABLES: dict[str, tuple[str, ...] | None] = {
    "domain": (
        *("modes", "length", "axes", "origin", "boundary"),
        *("shape", "degree", "radius", "region"),
    ),
    "parameters": None,
    "definitions": None,
    "flow": KEYS,
    "initial": ("density", "half_density", "point", "run"),
    "functions": None,
    "sets": None,
    "time": ("start", "end", "breaks", "break_every", "period", "units", "calendar"),
    "solver": tuple(SOLVER),
    "output": (
        *("every", "times", "marginals", "points", "sampling", "checkpoint_every"),
        *("averages", "statistics", "eigenvalues", "coherent_sets", "slice", "current"),
        *("from_start", "transition", "power_spectrum", "ftle", "effective_diffusivity"),
    ),
    "output.averages": None,
}
TABLES[""] = ("title", *(name for name in TABLES if "." not in name))

ALTERNATIVES = {
    "flow": ("diffusivity", "noise"),
    "initial": ("density", "half_density", "point", "run"),
    "time": ("breaks", "break_every"),
    "solver": ("accuracy", "tolerance", "tail"),
    "output": ("every", "times"),
}

# The keys of the tables that hold fields, and are none themselves.
_HOLDING = {"point", "rate", "where", "boundary"} | {n for end in ENDS for n in end.coefficients}


def holds_fields(given: Any) -> bool:
    """Return whether a table is an end, a set, a point source or a reset."""
    return isinstance(given, Mapping) and any(str(key).lower() in _HOLDING for key in given)


def tables_in(given: Any) -> Iterator[Mapping[str, Any]]:
    """Yield each table that stands for a field, however deep it lies in an entry."""
    if holds_fields(given) or isinstance(given, list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from tables_in(item)
    elif isinstance(given, Mapping):
        yield given
