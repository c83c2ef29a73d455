"""The units that a case's files give it, and the factor that takes a field's values to those."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from parhalf.errors import InputError
from parhalf.io.data.clock import Clock
from parhalf.io.data.names import Heading, direction_of, is_angle
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import is_steady, own_clock, roles_of
from parhalf.io.data.source import Source
from parhalf.io.data.units import LEAST_RADIUS, Conversion, conversion, in_degrees, product, ratio
from parhalf.messages import log
from parhalf.problem.sphere import Spherical

SCALE = "give the factor on its values with the option scale, even if that is 1"
_SPEEDS = ("m s-1", "s-1", "Pa s-1", "1")  # Along a length, an angle or a pressure, or scaled.
_TICKS = ("s", "minute", "hour", "day", "year")


@dataclass(frozen=True)
class CaseUnits:
    """The units of each axis's coordinates, of its `lengths`, and of t. Unknown ones are empty.

    `upward` is 1 or -1 for a vertical axis that is known to count up or down.
    """

    clock: Clock | None
    coordinates: tuple[str, ...]
    lengths: tuple[str, ...]
    tick: str
    upward: tuple[int, ...]

    def factor(
        self, key: str, units: str, lengths: Sequence[tuple[int, int]], power: int
    ) -> float | None:
        """Return the factor from some units to the case's, for powers of lengths and of time.

        If the case lacks some units, a field that needs no conversion of the others is taken as
        it is. Any other has no factor.
        """
        own = [(self.lengths[j] or "m", n) for j, n in lengths]
        known = all(self.lengths[j] for j, _ in lengths)
        if not (any(self.lengths[j] for j, _ in lengths) or self.tick):
            return 1.0
        seconds = ratio(key, self.tick, "s") if self.tick and power and not known else None
        if seconds and seconds != 1 and _is_decimal(seconds):
            return None  # Against milliseconds, a speed would pass for one in other lengths.
        for tick in [self.tick] if self.tick else _TICKS:
            factor = ratio(key, units, product(key, [*own, (tick, power)]))
            if factor and known and (self.tick or not power):
                return 1.0 if abs(factor - 1) < 1e-12 else factor
            if factor and (abs(factor - 1) < 1e-12 if known else _is_decimal(factor)):
                return 1.0
        return None

    def in_words(self, axis: int) -> str:
        length, tick = self.lengths[axis], self.tick
        first = f'"{length}"' if length else "coordinates without units"
        return first + " and " + (f'"{tick}"' if tick else "a time without units")


def case_units(source: Source) -> CaseUnits:
    """Return a case's units, each from the first of the leading files that states it."""
    context, sphere = source.context, isinstance(source.domain, Spherical)
    leaders = [*map(roles_of, context.leaders or [source])]
    # On the sphere, one snapshot is a steady wind, which counts in its own unit of time.
    timed = [roles for roles in leaders if not (sphere and is_steady(roles))]
    clock = next(filter(None, [context.clock, *map(own_clock, timed)]), None)
    axes = [[x for x in axis if x] for axis in zip(*(r.lines for r in leaders), strict=True)]
    coordinates = tuple(next((line.units for line in axis if line.units), "") for axis in axes)
    lengths = ("m", "m") if sphere else tuple("" if u == "1" else u for u in coordinates)
    speeds = [
        (roles.header.units, lengths[roles.source.direction or 0])
        for roles in leaders
        if roles.source.direction is not None or (roles.source.defined and is_speed(roles))
        if roles.source.scale is None and roles.header.units not in ("", "1")
    ]
    ticks = (
        tick
        for (units, length), tick in itertools.product(speeds, _TICKS)
        if length
        and abs((ratio(source.key, units, product("", [(length, 1), (tick, -1)])) or 0) - 1) < 1e-12
    )
    tick = clock.tick if clock else next(ticks, "s" if sphere and speeds else "")
    upward = tuple(next((line.upward for line in axis if line.upward), 0) for axis in axes)
    return CaseUnits(clock, coordinates, lengths, "" if tick == "1" else tick, upward)


def is_speed(roles: Roles) -> bool:
    """Return whether a file states a length over a time."""
    return _powers(roles.source.key, roles.header.units) == (1, -1)


def length_factor(roles: Roles, axis: int, units: CaseUnits) -> float:
    """Return the factor from a file's coordinates to the case's."""
    line, wanted = roles.lines[axis], units.coordinates[axis]
    if line and line.upward * units.upward[axis] < 0:
        cause = f"its coordinates {line.name} count the other way up from the velocity's"
        roles.refuse(cause, "Store all files with the same sign.")
    if not (line and line.units and wanted):
        return 1.0
    if (factor := ratio(roles.source.key, line.units, wanted)) is None:
        roles.refuse(
            f'its coordinates {line.name} are in "{line.units}", and the case\'s in "{wanted}"',
            "Store all files with coordinates of one kind.",
        )
    return factor


def conversion_of(roles: Roles, stated: str, units: CaseUnits) -> Conversion:
    """Return the conversion of a file with `stated` units. `roles` are the first file's."""
    source = roles.source
    first = roles.header.units
    change = conversion(source.key, stated, first) if stated and first else Conversion()
    if change is None:
        raise InputError(
            f'{source.key}: its files are in "{first}" and "{stated}", which measure different '
            "things. Give files of one quantity."
        )
    if source.scale is not None:
        turns = source.direction is not None and _sign(roles, units) < 0
        factor = -abs(source.scale) if turns else source.scale
    elif source.direction is not None:
        factor = _sign(roles, units) * _speed_factor(roles, source.direction, units)
    else:
        factor = _defined_factor(roles, units) if source.defined else 1.0
    return Conversion(factor * change.factor, factor * change.offset)


def _sign(roles: Roles, units: CaseUnits) -> int:
    """Return -1 for a component that points against its axis."""
    source = roles.source
    if source.stacked:
        return 1
    heading, j = roles.header.heading, source.direction or 0
    name, line = source.domain.names[j], roles.lines[j]
    along = "xy"[j] if isinstance(source.domain, Spherical) else line.direction if line else ""
    if along in ("x", "y", "z") and heading.direction not in ("", along):
        roles.refuse(
            f"by its standard_name, '{source.dataset}' is no velocity along {name}",
            "List the components in the order of the axes.",
        )
    if along == "z" and not heading.direction and heading.positive:
        heading = Heading("z", heading.positive)
    if heading.direction != "z":
        return heading.sign
    upward = units.upward[j] or (-1 if line is None and name.lower().startswith("depth") else 0)
    if not upward and source.scale is None:
        roles.refuse(
            f"it points up or down, and nothing says which way {name} counts",
            'Store positive = "up" or "down" with the coordinates, or give the option scale: the '
            "factor on its values, with its sign.",
        )
    return heading.sign * upward or 1


def _speed_factor(roles: Roles, j: int, units: CaseUnits) -> float:
    source = roles.source
    stated, domain = roles.header.units, source.domain
    if stated in ("", "1"):
        if units.lengths[j] and units.tick and not (stated and isinstance(domain, Spherical)):
            cause = f"it states no units, where the case counts in {units.in_words(j)}"
            roles.refuse(cause, f'Add the like of units = "m s-1", or {SCALE}.')
        return 1.0
    if not any(ratio(source.key, stated, speed) for speed in _SPEEDS):
        raise InputError(
            f'{source.key}: its units, "{stated}", are not those of a speed. Correct them, or '
            "give the factor on its values with the option scale."
        )
    _require_lengths(roles, j)
    factor = units.factor(source.key, stated, [(j, 1)], -1)
    if factor is None or not (units.lengths[j] or _alike(source, stated)):
        roles.refuse(
            f'its units, "{stated}", cannot be matched to {units.in_words(j)}',
            "Store units with the coordinates, and give time.units. Or " + SCALE + ".",
        )
    if not units.clock and units.lengths[j] and not is_steady(roles):
        roles.refuse(
            f'it is in "{stated}", and its times have no units',
            f'Say what they count under [time], as in units = "hours", or {SCALE}.',
        )
    if factor != 1:
        log.info(
            f'{source.key}: converted from "{stated}" to match {units.in_words(j)}: '
            f"times {factor:.7g}."
        )
    return factor


def _alike(source: Source, stated: str) -> bool:
    """Return whether all components that state units have those, and have no `scale`."""
    leaders = (leader for leader in source.context.leaders if leader.scale is None)
    others = {roles_of(leader).header.units for leader in leaders} - {""}
    return all(conversion(source.key, units, stated) == Conversion() for units in others)


def _defined_factor(roles: Roles, units: CaseUnits) -> float:
    """Return the factor for a definition. Only units of length and time have a match in a case."""
    source = roles.source
    stated, heading = roles.header.units, roles.header.heading
    if (powers := _powers(source.key, stated)) is None:
        return 1.0
    pairs = zip(roles.lines, source.domain.names, strict=True)
    directions = [x.direction if x and x.direction else direction_of(n) for x, n in pairs]
    j = directions.index(heading.direction) if heading.direction in {*directions} - {""} else None
    if j is not None and heading.direction == "z" and heading.sign * units.upward[j] <= 0:
        cause = f"it may point against {source.domain.names[j]}, and a formula may allow for that"
        roles.refuse(cause, "Give the option scale: the factor on its values, with its sign.")
    if powers[0]:
        _require_lengths(roles, j or 0)
    axes = range(source.domain.dim) if j is None else [j]
    factors = {units.factor(source.key, stated, [(k, powers[0])], powers[1]) for k in axes}
    if (factor := factors.pop()) is None or factors:
        cause = f'its units, "{stated}", match no one unit of the axes and the time'
        roles.refuse(cause, f"Give time.units if there are none, or {SCALE}.")
    if powers[1] and not units.clock and units.tick and not is_steady(roles):
        cause = f'it is in "{stated}", and its times have no units'
        roles.refuse(cause, 'Say what they count under [time], as in units = "hours".')
    return factor


def _require_lengths(roles: Roles, j: int) -> None:
    """Refuse a speed along an angle in a flat box, or on a sphere that is not in metres."""
    stated, domain, line = roles.header.units, roles.source.domain, roles.lines[j]
    length, _ = _powers(roles.source.key, stated) or (0, 0)
    if not length:
        return
    if isinstance(domain, Spherical):
        if domain.radius < LEAST_RADIUS:
            roles.refuse(
                f'it is in "{stated}", so domain.radius = {domain.radius:g} would be in metres',
                f"The Earth's is 6371000. For so small a sphere, {SCALE}.",
            )
    elif line and (in_degrees(line.units) or (not line.units and is_angle(line.name))):
        roles.refuse(
            f'it is in "{stated}", but the box is flat, and {line.name} is in degrees',
            'Put shape = "sphere" under [domain] in place of the box, and write formulas '
            "in lon and lat, or with distance(lon, lat).",
        )


@functools.cache
def _powers(key: str, units: str) -> tuple[int, int] | None:
    """Return the powers of length and of time in units that are made of nothing else."""
    if not units:
        return None
    candidates = sorted(itertools.product(range(-3, 4), repeat=2), key=lambda p: p != (1, -1))
    try:
        for length, time in candidates:
            if (length or time) and ratio(key, units, f"m^{length} s^{time}"):
                return length, time
    except InputError:  # Such as "psu".
        pass
    return None


def _is_decimal(factor: float) -> bool:
    return abs(math.log10(factor) - round(math.log10(factor))) < 1e-12
