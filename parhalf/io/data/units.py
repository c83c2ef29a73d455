"""Units as files spell them. UDUNITS, through cf-units, knows their sizes."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from parhalf.errors import InputError, RunError

LEAST_RADIUS = 1e5  # Of a planet, in metres. A smaller one is likely in kilometres.
# Words that data sets use, and that UDUNITS lacks or takes for something else.
_WORDS = {
    "hrs": "hour",
    "mins": "minute",
    "secs": "second",
    "yrs": "year",
    "kt": "knot",
    "kts": "knot",
    "kph": "(km/hour)",
    "kmh": "(km/hour)",
    "mph": "(mile/hour)",
    "mps": "(m/s)",
    "deg": "degree",
    "nmi": "nautical_mile",
}
# To UDUNITS, ms-1 is "per millisecond". In a file it is a speed that has lost its space.
_JOINED = re.compile(r"(?<![A-Za-z])([ckm]?m2?)(s|sec|h|hr|d|day)(?=(\^|\*\*)?-1$)")


@dataclass(frozen=True)
class Conversion:
    """A value in the new units is `factor` times that in the old, plus `offset`."""

    factor: float = 1.0
    offset: float = 0.0


def conversion(key: str, old: str, new: str) -> Conversion | None:
    """Return the conversion between two units, or None if they measure different things.

    Raises InputError, naming `key`, for units that are not understood.
    """
    if old == new:
        return Conversion()
    first, second = _parsed(key, old), _parsed(key, new)
    # UDUNITS also converts a unit to its reciprocal, which a quotient tells apart.
    if not first.is_convertible(second) or not (first / second).is_dimensionless():
        return None
    factor = float((first / second).convert(1.0, "1"))
    return Conversion(factor, float(first.convert(0.0, second)))


def ratio(key: str, old: str, new: str) -> float | None:
    """Return the size of one old unit in the new, or None if no mere factor relates them."""
    found = conversion(key, old, new)
    return None if found is None or found.offset else found.factor


def in_degrees(units: str) -> bool:
    return bool(re.fullmatch(r"deg(rees?)?[ _]?([en]|east|north)?", units.strip().lower()))


def product(key: str, powers: Iterable[tuple[str, int]]) -> str:
    """Return the product of some units, each to a power."""
    return " ".join(f"({_parsed(key, units)})^{power}" for units, power in powers if power) or "1"


def standard_spelling(units: str) -> str:
    """Return units in words that UDUNITS knows."""
    text = units.strip().replace("\u2212", "-").replace("\u207b\u00b9", "-1")
    text = re.sub(r"[{}]", "", text).replace("_per_", " per ")
    text = _JOINED.sub(r"\1 \2", text)
    text = re.sub(r"\bNM\b", "nmi", text)  # In small letters it is a nanometre.
    return re.sub(r"[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)


@functools.cache
def _parsed(key: str, units: str) -> Any:
    try:
        import cf_units
    except ImportError:
        raise RunError(
            f'{key}: converting "{units}" needs cf-units. Install it from pip or conda-forge, or '
            "as Debian's python3-cf-units."
        ) from None
    # In UDUNITS, capitals are other units: M/S is not a speed, and S is the siemens.
    spellings = (
        [units.lower(), units] if units.isupper() and len(units) > 2 else [units, units.lower()]
    )
    for spelling in spellings:
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(standard_spelling(spelling))
        except ValueError:
            continue
        if unit.is_udunits():
            return unit
    raise InputError(
        f'{key}: the units "{units}" are not understood. Store them as UDUNITS spells them, such '
        'as "m s-1", or give them with the option units, or a factor with the option scale.'
    )
