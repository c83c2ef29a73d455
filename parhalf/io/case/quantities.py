"""Coefficients that state their units: in their files, or as { value = 100, units = "m2 s-1" }."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from parhalf.errors import InputError
from parhalf.io.case.field_reader import FieldReader, file_sources
from parhalf.io.case.keys import holds_fields
from parhalf.io.data.files import FileSource
from parhalf.io.data.units import product, ratio
from parhalf.messages import quiet
from parhalf.problem import values
from parhalf.problem.sphere import Spherical

if TYPE_CHECKING:
    from parhalf.io.data.case_units import CaseUnits

_LENGTHS = {"velocity": 1, "diffusivity": 2, "decay": 0}  # Their power. Each is over a time.


def states_units(given: Any) -> bool:
    return any(isinstance(item, Mapping) and "units" in item for item in values.flattened(given))


def is_quantity(item: Any) -> bool:
    return isinstance(item, Mapping) and "value" in item


def converted(
    prefix: str, flow: Mapping[str, Any], read: FieldReader, density: Any = None
) -> dict[str, Any]:
    """Return those entries of a flow that change if they are put in the case's own units.

    A source is converted to those of the start's `density`, if a file states them.
    """
    constant = any(map(is_quantity, values.flattened(flow["velocity"])))
    tables = {name: given for name, given in flow.items() if _has_a_table(given)}
    if not constant:  # A velocity's file is converted as it is read.
        tables.pop("velocity", None)
    if not tables:
        return {}
    with quiet():
        leaders = (
            [] if constant else file_sources(read.vector(f"{prefix}velocity", flow["velocity"]))
        )
    converter = _Converter(read, leaders, density)
    found = {n: converter.entry(prefix + n, n, given, ()) for n, given in tables.items()}
    return {name: entry for name, entry in found.items() if name in converter.changed}


def _has_a_table(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(map(_has_a_table, given))
    return isinstance(given, Mapping) and not holds_fields(given)


class _Converter:
    """Puts coefficients in the case's units. `changed` names those that it has converted."""

    def __init__(self, read: FieldReader, leaders: Sequence[FileSource], density: Any) -> None:
        self._read, self._leaders, self._density = read, leaders, density
        self.changed: set[str] = set()

    def entry(self, key: str, name: str, given: Any, place: tuple[int, ...]) -> Any:
        """Return a coefficient, or its row or entry at some place."""
        if isinstance(given, list | tuple):
            return [self.entry(key, name, item, (*place, n)) for n, item in enumerate(given)]
        if not isinstance(given, Mapping) or "scale" in given or "callable" in given:
            return given
        source = None if is_quantity(given) else file_sources([self._read.scalar(key, given)])[0]
        if not (stated := _units_in(source) if source else str(given.get("units", ""))):
            return given
        units, axes = self._units(source), range(self._read.domain.dim)
        if not place and _LENGTHS.get(name) and len({*units.lengths}) > 1:
            return [self.entry(key, name, given, (j,)) for j in axes]
        factor = self._factor(
            key, name, stated, units, [min(j, axes[-1]) for j in place or [0]], source
        )
        if source:
            if factor != 1 or "units" in given:
                self.changed.add(name)
            return {**given, "scale": factor}
        if given.keys() != {"value", "units"}:
            raise InputError(f"{key}: a value takes only its units. Drop the other keys.")
        self.changed.add(name)
        if isinstance(given["value"], str):
            return f"{factor!r} * ({given['value']})"
        return factor * values.number(f"{key}.value", given["value"])

    def _units(self, source: FileSource | None) -> CaseUnits:
        from parhalf.io.data.case_units import CaseUnits, case_units

        clock, domain = self._read.clock, self._read.domain
        if leader := next(iter(self._leaders), source):
            return case_units(leader)
        sphere, unknown = isinstance(domain, Spherical), ("",) * domain.dim
        tick = clock.tick if clock else "s" if sphere else ""
        return CaseUnits(clock, unknown, ("m", "m") if sphere else unknown, tick, (0,) * domain.dim)

    def _factor(
        self,
        key: str,
        name: str,
        stated: str,
        units: CaseUnits,
        axes: Sequence[int],
        source: FileSource | None,
    ) -> float:
        lengths = [(axes[0], 1), (axes[-1], 1)][: _LENGTHS.get(name, 0)]
        known = units.tick and all(units.lengths[j] for j, _ in lengths)
        if not (source or (known and name in _LENGTHS)):
            cause = "no velocity's file says which units the case has"
            raise InputError(
                f"{key}.units: {cause if name in _LENGTHS else 'it takes none'}. Give it in the "
                "case's own units, without these."
            )
        factor: float | None = 1.0
        if name in _LENGTHS and (stated != "1" or known):
            factor = units.factor(key, stated, lengths, -1)
        elif name == "source" and units.tick:
            factor = self._of_source(key, stated, units.tick)
        elif stated != "1" and units.tick:
            factor = None
        if factor is None:
            raise InputError(
                f'{key}.units: "{stated}" is no {name} in {units.in_words(axes[0])}. Correct them'
                + (", or give the factor on its values with the option scale." if source else ".")
            )
        return factor

    def _of_source(self, key: str, stated: str, tick: str) -> float | None:
        """Without the density's units, a source's stay but for their time."""
        if isinstance(self._density, Mapping):
            starts = file_sources([self._read.scalar("initial.density", self._density)])
            if density := next(filter(None, map(_units_in, starts)), ""):
                return ratio(key, stated, product(key, [(density, 1), (tick, -1)]))
        if not (found := re.search(r"(/\s*|per\s+)([a-z]+)$|\b([a-z]+)\^?-1$", stated.strip())):
            return None
        return ratio(key, tick, found[2] or found[3])


def _units_in(source: FileSource) -> str:
    from parhalf.io.data.snapshots import roles_of

    return roles_of(source).header.units
