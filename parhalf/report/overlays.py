"""What is drawn over a field in a plane: the edges of the sets, and the current."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.outputs.plane import Plane
from parhalf.problem.domain import Axis
from parhalf.problem.ends import Pole
from parhalf.problem.fields import Analytic
from parhalf.problem.sets import CutOut, Set

_POINTS = 401
_CUT_OUT, _EDGE = "#8d8878", "#35d0a0"


def paint_sets(panel: Any, sets: Sequence[Set], plane: Plane, time: float) -> None:
    """Cover those that are cut out, and outline and name each. A callable's is left out."""
    axes = [plane.domain.shown[j] for j in plane.free]
    lines = [np.linspace(0, 1, _POINTS) if x is None else np.zeros(1) for x in plane.offsets]
    offsets = np.ix_(
        *(
            shares * axis.length + (x or 0)
            for shares, axis, x in zip(lines, plane.domain.axes, plane.offsets, strict=True)
        )
    )
    places = [
        axis.origin + axis.length * lines[j] for axis, j in zip(axes, plane.free, strict=True)
    ]
    if axes[-1].boundary is Pole:
        places = [np.radians(places[0] - 180), np.radians(places[1])]
    for one in (one for one in sets if isinstance(one.where, Analytic)):
        with contextlib.suppress(InputError):
            held = one.where.anywhere(offsets, time).squeeze() > 0.5  # type: ignore[union-attr]
            if held.any() and not held.all():
                _paint_a_set(panel, one, places, held)


def paint_current(panel: Any, current: Real, axes: Sequence[Axis]) -> None:
    """Draw the streamlines of two components, as wide as the current is strong."""
    x, y = (axis.origin + axis.lattice(n) for axis, n in zip(axes, current.shape[1:], strict=True))
    u, v = np.nan_to_num(current).swapaxes(1, 2)
    if axes[0].name == "lon":
        u = u / np.cos(np.radians(y))[:, None]
    if (speeds := np.hypot(u, v)).any():
        limits, widths = (panel.get_xlim(), panel.get_ylim()), 1.6 * np.sqrt(speeds / speeds.max())
        u, v = (np.ma.masked_where(speeds < 1e-3 * speeds.max(), part) for part in (u, v))
        panel.streamplot(x, y, u, v, color="white", linewidth=widths, arrowsize=0.6, density=0.8)
        panel.set(xlim=limits[0], ylim=limits[1])


def _paint_a_set(panel: Any, one: Set, places: Sequence[Real], held: Any) -> None:
    colour = _CUT_OUT if isinstance(one, CutOut) else _EDGE
    if held.ndim == 1:
        panel.fill_between(
            places[0],
            0,
            1,
            where=held,
            color=colour,
            alpha=0.3,
            lw=0,
            transform=panel.get_xaxis_transform(),
        )
        return
    if isinstance(one, CutOut):
        panel.contourf(*places, held.T, [0.5, 1.5], colors=colour)
    panel.contour(*places, held.T, [0.5], colors=_EDGE, linewidths=0.8)
    deepest = np.unravel_index(
        distance_transform_edt(np.pad(held, 1))[1:-1, 1:-1].argmax(), held.shape
    )
    place = (line[n] for line, n in zip(places, deepest, strict=True))
    panel.text(
        *place,
        one.name,
        color="white" if isinstance(one, CutOut) else _EDGE,
        fontsize=8,
        ha="center",
        va="center",
    )
