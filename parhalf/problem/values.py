"""Single values of a case, checked. Each reader takes the key, to name it in its message."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from parhalf.errors import InputError, suggest
from parhalf.formulas.functions import CONSTANTS, FUNCTIONS
from parhalf.formulas.parser import DECIMAL_COMMA, NAME, Scope

T = TypeVar("T")
Parameters = Mapping[str, float]

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_RESERVED = {
    "t": "the time",
    **dict.fromkeys(("\u03c0", *CONSTANTS), "a constant"),
    **dict.fromkeys(FUNCTIONS, "a function"),
}


def number(key: str, value: Any, parameters: Parameters | None = None) -> float:
    """A finite number, given as one or as a constant formula."""
    if isinstance(value, str):
        return float(Scope(parameters or {}).parse(key, value)(0.0))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f'{key}: {value!r:.60} is not a number. Write one, such as 0.5 or "2*pi".')
    size: Any = abs(value)  # Compared before `float`, which a huge integer overflows.
    if not size < 1e308:
        raise InputError(f"{key}: {value!r:.60} is not finite. Write a finite number.")
    return float(value)


def positive(key: str, value: Any, parameters: Parameters | None = None) -> float:
    result = number(key, value, parameters)
    if result <= 0:
        raise InputError(f"{key}: {result:g} is not positive. Give a number above zero.")
    return result


def integer(key: str, value: Any, parameters: Parameters | None = None, least: int = 1) -> int:
    result = number(key, value, parameters)
    if result != int(result) or not least <= result < 2**63:
        raise InputError(f"{key}: {result:g} is out of range. Give a whole number from {least} up.")
    return value if isinstance(value, int) else int(result)


def tolerance(key: str, value: Any, parameters: Parameters | None = None) -> float:
    result = number(key, value, parameters)
    if not 1e-14 <= result < 1:
        raise InputError(f"{key}: {result:g} is out of reach. Give a number from 1e-14 to below 1.")
    return result


def word(value: Any) -> str:
    """Return a choice in lower case, with hyphens between its parts."""
    return re.sub(r"[_ ]", "-", str(value).strip().lower())


def choice(key: str, value: Any, choices: Sequence[str]) -> str:
    known = {word(name): name for name in choices}
    if word(value) not in known:
        raise InputError(f"{key}: unknown choice {value!r:.60}. {suggest(word(value), choices)}")
    return known[word(value)]


def flag(key: str, value: Any) -> bool:
    return choice(key, value, ("true", "false")) == "true"


def duration(key: str, value: Any) -> float:
    """Seconds, from a number and a unit."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([smhd])\s*", str(value), re.IGNORECASE)
    if not found:
        remedy = DECIMAL_COMMA if "," in str(value) else 'Write a number and s, m, h or d: "1.5h".'
        raise InputError(f"{key}: {value!r:.60} is not a duration. {remedy}")
    return float(found[1]) * _SECONDS[found[2].lower()]


def as_list(value: Any) -> list[Any]:
    """Return a value as a list. One value stands for a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple) else [value]


def per_axis(
    key: str, value: Any, axes: Sequence[str], read: Callable[[str, Any], T]
) -> tuple[T, ...]:
    """One value for all axes, or a list with one for each."""
    items, dim = as_list(value), len(axes)
    if np.ndim(np.array(value, dtype=object)) == 0:
        items *= dim
    if len(items) != dim:
        raise InputError(
            f"{key}: {len(items)} value(s) for a {dim}-dimensional domain. "
            f"Give one for all, or one for each of {', '.join(axes)}."
        )
    return tuple(read(key, item) for item in items)


def require_free(subject: str, name: str, taken: Mapping[str, str]) -> None:
    """Refuse a name of the user's that formulas cannot use. `taken` says what others stand for."""
    meaning = taken.get(name) or _RESERVED.get(name)
    if meaning:
        raise InputError(f"{subject}: the name is that of {meaning}. Rename it.")
    if not re.fullmatch(NAME, name):
        raise InputError(f"{subject}: a formula cannot use this name. Use letters, digits and _.")


def parameters(table: Mapping[str, Any], axes: Sequence[str] = ()) -> dict[str, float]:
    """Named constants. Each may use those before it."""
    result: dict[str, float] = {}
    for name, value in table.items():
        require_free(key := f"parameters.{name}", name, dict.fromkeys(axes, "an axis"))
        result[name] = number(key, value, result)
    return result


def flattened(value: Any) -> list[Any]:
    """Return the entries of one value, of a list, or of a list of lists."""
    return [entry for item in as_list(value) for entry in as_list(item)]
