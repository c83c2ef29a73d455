"""One field in one panel: its colour scale, its shape, and its line or image."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure

from parhalf.arrays import Real
from parhalf.problem.domain import Axis, Domain
from parhalf.problem.ends import Pole

ALERT = "#b00020"
STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none"}
_NEGATIVE = "#00e5ff"
_LAND = "#8d8878"
_ROUND_OFF = 1e-12
_THINNEST = 20.0


class Picture(Figure):
    """A figure that a notebook shows, whether or not pyplot has been imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def is_negative(values: Real) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0.0) < -_ROUND_OFF * np.abs(finite).max(initial=0.0))


def colour_scale(
    low: float, high: float, signed: bool, dim: int, linear: bool = False
) -> ScalarMappable:
    """Return a field's colours. `signed` is for both signs, and `linear` for what is no density."""
    size = max(-low, high) or 1.0
    if dim == 1:
        return ScalarMappable(Normalize(min(low, 0.0), max(high, 0.0) or size))
    if linear and high > low:
        return ScalarMappable(Normalize(low, high), "viridis")
    if signed or high <= 0:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    if high > low > 0.2 * high:  # A scalar that varies about its mean.
        return ScalarMappable(Normalize(low, high), "magma")
    # A square-root scale shows the thin sheets and the faint background together.
    pair = (lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v))
    colours = mpl.colormaps["magma"].with_extremes(under=_NEGATIVE)
    return ScalarMappable(FuncNorm(pair, -_ROUND_OFF * high, high), colours)


def aspect(axes: Sequence[Axis]) -> float:
    """A panel's height over its width: true to the box, unless that would leave a line.

    Axes that have other names than x, y and z may have unlike units, and get a square.
    """
    if [axis.name for axis in axes] == ["lon", "lat"] and not _is_map(axes):  # True at its middle.
        across = axes[0].length * math.cos(math.radians(axes[1].origin + axes[1].length / 2))
        return float(np.clip(axes[1].length / abs(across), 1 / _THINNEST, _THINNEST))
    spatial = _is_map(axes) or (len(axes) > 1 and {axis.name for axis in axes} <= set("xyz"))
    ratio = axes[1].length / axes[0].length if spatial else 1.0
    return min(max(ratio, 1 / _THINNEST), _THINNEST)


def panels_for(figure: Any, count: int, axes: Sequence[Axis]) -> Any:
    """A row of them, with their axes named. The sphere gets Mollweide's map, true to area."""
    if _is_map(axes):
        panels = figure.subplots(1, count, squeeze=False, subplot_kw={"projection": "mollweide"})[0]
        for panel in panels:
            panel.set(
                xticks=np.radians([-120, -60, 0, 60, 120]),
                xticklabels=[],
                xlabel="lon from 0 to 360",
            )
            panel.set(yticks=np.radians([-60, -30, 0, 30, 60]))
            panel.tick_params(labelsize=7)
        return panels
    panels = figure.subplots(1, count, squeeze=False, sharey=True)[0]
    for panel in panels:
        panel.set_xlabel(axes[0].name)
    panels[0].set_ylabel(axes[1].name if len(axes) > 1 else "")
    return panels


def paint(
    panel: Any, values: Real, axes: Sequence[Axis], cells: Sequence[float], scale: ScalarMappable
) -> None:
    """Values along one or two axes, `cells` apart from the origin."""
    if values.ndim == 1:
        x, (low, high) = axes[0].origin + cells[0] * np.arange(len(values)), scale.get_clim()
        panel.plot(x, values, linewidth=1)
        panel.fill_between(x, values, 0, where=values < 0, color=_NEGATIVE, interpolate=True)
        panel.set_xlim(x[0], x[0] + axes[0].length)
        panel.set_ylim(1.05 * low - 0.03 * high, 1.05 * high - 0.03 * low)
        return
    if _is_map(axes):
        closed = np.vstack([values, values[:1]])
        lon, lat = (
            cell * (np.arange(n + 1) - 0.5) for cell, n in zip(cells, closed.shape, strict=True)
        )
        edges = np.radians(lon.clip(0, 360) - 180), np.radians(lat.clip(0, 180) - 90)
        panel.pcolormesh(*edges, closed.T, norm=scale.norm, cmap=scale.get_cmap(), rasterized=True)
        panel.grid(color="grey", linewidth=0.3)
        return
    extent, limits = [], []
    for axis, cell, count in zip(axes, cells, values.shape, strict=False):
        extent += [axis.origin - cell / 2, axis.origin + (count - 0.5) * cell]
        limits.append(extent[-2:] if axis.periodic else [axis.origin, axis.origin + axis.length])
    panel.imshow(scale.to_rgba(values.T), origin="lower", extent=extent, aspect="auto")
    panel.set(xlim=limits[0], ylim=limits[1])
    panel.set_box_aspect(aspect(axes))


def paint_land(panel: Any, land: Real, axes: Sequence[Axis]) -> None:
    """Cover it, and draw its coast. `land` is 1 or 0 at the output points."""
    if not land.any():
        return
    x, y = (axis.origin + axis.lattice(n) for axis, n in zip(axes, land.shape, strict=True))
    if _is_map(axes):
        x, y = np.radians(x - 180), np.radians(y)
    panel.contourf(x, y, land.T, [0.5, 1.5], colors=_LAND)
    panel.contour(x, y, land.T, [0.5], colors="white", linewidths=0.6)


def single(
    values: Real, domain: Domain, kept: Sequence[int], quantity: str, title: str, alert: bool
) -> Picture:
    """A field at the output points of one or two axes."""
    axes = [domain.shown[j] for j in kept]
    signed = values.min() < -0.02 * np.abs(values).max()
    scale = colour_scale(values.min(), values.max(), signed, values.ndim)
    with mpl.rc_context(STYLE):
        picture = Picture(5.6, 4.4 if aspect(axes) > 0.5 else 3.0)
        (panel,) = panels_for(picture, 1, axes)
        panel.set_title(title, fontsize=10, color=ALERT if alert else "black")
        cells = [a.length / a.cells(n) for a, n in zip(axes, values.shape, strict=True)]
        paint(panel, values, axes, cells, scale)
        if values.ndim > 1:
            picture.colorbar(scale, ax=panel, label=quantity, pad=0.02)
        else:
            panel.set_ylabel(quantity)
    return picture


def _is_map(axes: Sequence[Axis]) -> bool:
    return len(axes) == 2 and axes[1].boundary is Pole
