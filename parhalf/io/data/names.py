"""What the names and attributes of a file's arrays say of their directions."""

from __future__ import annotations

import posixpath
import re
from typing import NamedTuple

import numpy as np

from parhalf.io.data.arrays import Array

# Names for the directions, as the usual models and archives have them.
_STAGGERED = r"([fcgtuvwqhs]|_?\d|p1|_\w+|[\u1d9c\u1da0\u1d43_]+)?"
_DIRECTIONS = {
    "x": rf"((n|dim_?|grid_)?x[tu]?|(\w+_|s?r|geo|[gx])?lon(g|s|gitudes?)?){_STAGGERED}|xi_\w+"
    r"|(west_)?east\w*",
    "y": rf"((n|dim_?|grid_)?y[tu]?|(\w+_|s?r|geo|[gx])?lat(s|itudes?)?){_STAGGERED}|eta_\w+"
    r"|(south_)?north\w*",
    "z": rf"n?z{_STAGGERED}|depth\w*|p?lev(el)?\d*|\w*_level|height\w*|alt(itude)?|bottom_top\w*",
    "t": r"t|nt|(\w+_)?times?(_\w+|\d)?",
}
_STANDARD = {
    "longitude|_x_|^x_grid": "x",
    "latitude|_y_|^y_grid": "y",
    "^(depth|height|altitude)": "z",
    "^time$": "t",
}


class Heading(NamedTuple):
    """Where a component of some `quantity` points: along x, y or z, with a `sign`.

    Its `frame` is "east-north" or "grid", if that is stated. `positive` is 1 or -1 if that
    attribute says up or down, which counts only along a vertical axis.
    """

    direction: str = ""
    sign: int = 1
    frame: str = ""
    positive: int = 0
    quantity: str = ""


_HEADINGS = {  # The first that a name has counts, as in surface_downward_x_stress.
    "grid_eastward": Heading("x", 1, "grid"),
    "grid_northward": Heading("y", 1, "grid"),
    "eastward": Heading("x", 1, "east-north"),
    "westward": Heading("x", -1, "east-north"),
    "northward": Heading("y", 1, "east-north"),
    "southward": Heading("y", -1, "east-north"),
    "x": Heading("x", 1, "grid"),
    "y": Heading("y", 1, "grid"),
    "upward": Heading("z", 1),
    "downward": Heading("z", -1),
}


def direction_of(name: str) -> str:
    """Return one of x, y, z and t, or nothing."""
    return next((d for d, names in _DIRECTIONS.items() if re.fullmatch(names, name.lower())), "")


def is_angle(name: str) -> bool:
    """Return whether a name is that of a longitude or a latitude."""
    return direction_of(name) in ("x", "y") and bool(re.search("lon|lat", name.lower()))


def standard_name(array: Array) -> str:
    return array.text("standard_name").lower()


def direction_along(array: Array) -> str:
    """Return the direction of an array of coordinates, as for `direction_of`."""
    units, standard = array.units.lower(), standard_name(array)
    found = [
        array.text("axis").lower()[:1].strip(),
        *(direction for words, direction in _STANDARD.items() if re.search(words, standard)),
        "t" if " since " in units else "",
        {"e": "x", "n": "y"}.get((re.findall(r"^degrees?_?([en])", units) or [""])[0], ""),
        "z" if _positive(array) else "",
        direction_of(posixpath.basename(array.name)),
    ]
    return next((direction for direction in found if direction in _DIRECTIONS), "")


def upward_sign(array: Array) -> int:
    """Return 1 for coordinates that count up, -1 for those that count down, and else 0."""
    words = f"{standard_name(array)} {posixpath.basename(array.name).lower()}"
    down = re.search(r"\bdepth|pressure", words) or array.units in ("Pa", "hPa", "mbar", "dbar")
    up = re.search(r"\b(height|altitude)", words)
    if down and array.kind in "fi" and np.nansum(array.read()) < 0:  # Depths that count up.
        down = False
    return _positive(array) or (-1 if down else 1 if up else 0)


def heading_of(array: Array) -> Heading:
    """Return the heading that a component's attributes state, if any."""
    name = f"_{standard_name(array)}_"
    word = next((word for word in _HEADINGS if f"_{word}_" in name), "")
    found = _HEADINGS.get(word, Heading())
    # cfgrib names a wind eastward whatever its frame, which this flag tells.
    if any(str(attribute).startswith("GRIB_") for attribute in array.attrs):
        flag = array.numbers("GRIB_uvRelativeToGrid")
        frame = "grid" if flag[:1].any() else "east-north"
        found = found._replace(frame=frame if flag.size else "")
    quantity = re.sub(rf"_({word}|[uv])(?=_)", "", name) if word else ""
    return found._replace(positive=_positive(array), quantity=quantity)


def _positive(array: Array) -> int:
    return {"up": 1, "down": -1}.get(array.text("positive").lower(), 0)
