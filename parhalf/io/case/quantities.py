"""Coefficients that state their units, as in { value = 100, units = "m2 s-1" }."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from parhalf.errors import InputError
from parhalf.io.case.field_reader import FieldReader, file_sources
from parhalf.io.data.units import ratio
from parhalf.messages import quiet
from parhalf.problem import values
from parhalf.problem.sphere import Spherical

_LENGTHS = {"velocity": 1, "diffusivity": 2, "decay": 0}  # Their power. Each is over a time.


def states_units(given: Any) -> bool:
    return any(isinstance(item, Mapping) and "units" in item for item in values.flattened(given))


def is_quantity(item: Any) -> bool:
    return isinstance(item, Mapping) and "value" in item


def converted(prefix: str, flow: Mapping[str, Any], read: FieldReader) -> dict[str, Any]:
    """Return those entries of a flow that state units, in the case's own."""
    stating = {name: given for name, given in flow.items() if states_units(given)}
    constant = any(map(is_quantity, values.flattened(flow["velocity"])))
    if not constant:  # A velocity's file is converted as it is read.
        stating.pop("velocity", None)
    if not stating:
        return {}
    with quiet():
        files = [] if constant else file_sources(read.vector(f"{prefix}velocity", flow["velocity"]))
        units = files[0].grid.counts if files else None
    if units is None and isinstance(read.domain, Spherical):
        units = "m", read.clock.tick if read.clock else "s"
    return {name: _converted(prefix, name, given, units, read) for name, given in stating.items()}


def _converted(
    prefix: str, name: str, given: Any, units: tuple[str, str] | None, read: FieldReader
) -> Any:
    key = prefix + name
    if isinstance(given, list | tuple):
        return [_converted(prefix, name, item, units, read) for item in given]
    if not states_units(given) or "scale" in given:
        return given
    if name not in _LENGTHS or units is None:
        cause = (
            "no velocity's file says which units the case has"
            if name in _LENGTHS
            else "it takes none"
        )
        raise InputError(f"{key}.units: {cause}. Give it in the case's own units, without these.")
    wanted = (
        f"({units[0]})^{_LENGTHS[name]} / ({units[1]})" if _LENGTHS[name] else f"1 / ({units[1]})"
    )
    if (factor := ratio(key, str(given["units"]), wanted)) is None:
        raise InputError(
            f'{key}.units: "{given["units"]}" is no {name}. Give the like of "{wanted}".'
        )
    if not is_quantity(given):
        return {**given, "scale": factor}
    if given.keys() != {"value", "units"}:
        raise InputError(f"{key}: a value takes only its units. Drop the other keys.")
    if isinstance(given["value"], str):
        return f"{factor!r} * ({given['value']})"
    return factor * values.number(f"{key}.value", given["value"])
