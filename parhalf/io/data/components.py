"""Which files are the two components of one vector, and whether they lie along their grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.case_units import is_speed
from parhalf.io.data.chart import CurvedChart
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import roles_of
from parhalf.io.data.source import Source
from parhalf.problem.sphere import Spherical

_CHOOSE = (
    'Add the option components = "east-north" if they are true directions, or "grid" if they lie '
    "along its rows and columns."
)


def pair_of(source: Source) -> list[Source]:
    """Return the x and the y component, if that file is one of two."""
    if source.direction is not None:
        pair = [other for other in source.context.leaders if other.direction in (0, 1)]
        cartesian = isinstance(source.domain, Spherical) and len(source.context.leaders) > 2
        return pair if len(pair) == 2 and not cartesian else []
    # Definitions pair off in their order, each with the next that fits it.
    if not source.defined:
        return []
    waiting = [*filter(_is_component, map(roles_of, source.context.definitions))]
    while waiting:
        own = waiting.pop(0)
        fitting = (n for n, other in enumerate(waiting) if _fit_together(own, other))
        if (n := next(fitting, None)) is not None:
            first, second = own.source, waiting.pop(n).source
            if first is source or second is source:
                return [second, first] if own.header.heading.direction == "y" else [first, second]
    return []


def lies_along_grid(roles: Roles) -> bool:
    """Return whether a field is a component along a grid whose rows do not run east."""
    source = roles.source
    header, given = roles.header, source.components
    if not (header.turned and (source.direction in (0, 1) or source.defined)):
        return False
    if source.defined and not _is_component(roles):
        return False
    stated = header.heading.frame
    if given and stated and given != stated:
        cause = f'the option components contradicts its attributes, which say "{stated}"'
        roles.refuse(cause, "Drop the option, or correct the file.")
    if not (given or stated or _is_staggered([roles_of(one) for one in pair_of(source)])):
        cause = "its grid is curved or projected, and nothing says where its components point"
        roles.refuse(cause, _CHOOSE)
    return (given or stated) != "east-north"


def require_along_box(roles: Roles) -> None:
    """Refuse true directions in a flat box whose axes are those of a map."""
    source = roles.source
    component = source.direction in (0, 1) or (source.defined and _is_component(roles))
    doubtful = roles.header.turned and component and source.components != "grid"
    if doubtful and not lies_along_grid(roles):
        roles.refuse(
            "it points east or north, and the box's axes are those of its map",
            'Put shape = "sphere" under [domain] in place of the box. If the map is hardly turned, '
            'add the option components = "grid".',
        )


def grid_signs(roles: Roles, chart: CurvedChart) -> tuple[float, float]:
    """Return -1 for each component that points toward lower indices, from the x's roles."""
    header, places = roles.header, roles.header.places
    assert places is not None
    if not header.directed:
        cause = f"its components lie along the grid, and {header.shape} does not say which is x"
        roles.refuse(cause, 'Give the order, as in axes = ["lat", "lon"] for (y, x).')
    if places.angle is not None:
        lon, lat = oriented(roles)
        i, j = lon.shape[0] // 2, lon.shape[1] // 2
        east = ((lon[i, j] - lon[i - 1, j] + 180) % 360 - 180) * math.cos(math.radians(lat[i, j]))
        agreement = math.cos(math.atan2(lat[i, j] - lat[i - 1, j], east) - places.angle)
        if abs(agreement) > 0.9:
            sign = math.copysign(1.0, agreement)
            return sign, math.copysign(chart.handedness, sign * chart.handedness)
    if chart.handedness < 0 and None in roles.lines:
        roles.refuse(
            "its components lie along a grid that is mirrored, so one dimension may be reversed",
            "Store each dimension with coordinates that rise along its component.",
        )
    return 1.0, 1.0


def oriented(roles: Roles) -> tuple[Real, Real]:
    """Return a curved grid's longitudes and latitudes as its samples are read: [x, y], rising."""
    places = roles.header.places
    assert places is not None
    order = [places.dims.index(d) for d in roles.axes]
    falling = [j for j, line in enumerate(roles.lines) if line and line.falls]
    lon, lat = (np.flip(table.transpose(order), falling) for table in (places.lon, places.lat))
    return lon, lat


def _is_component(roles: Roles) -> bool:
    direction = roles.header.heading.direction
    return (
        bool(roles.source.components)
        or direction in ("x", "y")
        or (not direction and is_speed(roles))
    )


def _fit_together(first: Roles, second: Roles) -> bool:
    sizes = first.sizes, second.sizes
    headings = {roles.header.heading.direction for roles in (first, second)}
    alike = first.header.heading.quantity == second.header.heading.quantity
    return alike and bool(np.ptp(sizes, axis=0).max() <= 1) and headings in ({""}, {"x", "y"})


def _is_staggered(pair: Sequence[Roles]) -> bool:
    if len(pair) != 2 or not all(roles.header.places for roles in pair):
        return False
    (lon, lat), (other_lon, other_lat) = map(oriented, pair)
    if lon.shape != other_lon.shape:
        return True
    gaps = np.hypot((lon - other_lon + 180) % 360 - 180, lat - other_lat)
    return bool(np.nanmedian(gaps) > 0.05 * np.nanmedian(np.hypot(np.diff(lon), np.diff(lat))))
