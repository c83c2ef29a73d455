"""Pictures of marginals: a row for each run, a column for each time, and one scale for all."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.io.results.staging import staged
from parhalf.outputs.fields import marginal_title
from parhalf.outputs.plane import OnPlane, Plane
from parhalf.report.curves import curves, series_named
from parhalf.report.modes import is_of_modes, mode_picture
from parhalf.report.overlays import paint_current, paint_sets
from parhalf.report.panels import (
    ALERT,
    STYLE,
    Picture,
    aspect,
    colour_scale,
    is_negative,
    paint,
    paint_land,
    panels_for,
)
from parhalf.report.quality import accuracy_of, case_of, error_of, last_modes, method_of
from parhalf.report.report import default_dataset
from parhalf.report.spectra import by_run, power_spectra
from parhalf.report.study import labels, require_a_shared_output

_FORMATS = ("png", "pdf", "svg", "gif")
_SPECTRUM = "power_spectrum"
_MOST_COLUMNS, _MOST_STILLS, _MOST_PIXELS = 6, 200, 1024


class _Row:
    """One run's frames of one dataset, reduced to at most two axes.

    `entry` is its place in any further dimensions, and `words` tell it from the other rows.
    """

    def __init__(self, result: ResultFile, name: str, entry: tuple[int, ...], words: str) -> None:
        self.result, self.name, self.case, self.words = result, name, case_of(result), words
        domain, self.entry, self.timed = self.case.domain, entry, result._is_timed(name)
        self.dims = [dim for dim in result.dimensions(name) if dim in domain.names]
        self.times = result.times[: result.finished]
        if not self.timed:
            self.times = self.times[-1:][: result._finished_of(name)]
        self.kept = [domain.names.index(name) for name in self.dims]
        self.axes = [domain.shown[j] for j in self.kept]
        self.counts = result._shape(name)[-len(self.dims) :]
        self.is_density = name.startswith(("density_", "slice_"))
        self.current = ""  # The dataset whose streamlines it shows.

    def frame(self, time: float) -> int | None:
        near = np.flatnonzero(np.isclose(self.times, time, rtol=1e-14, atol=0) | (not self.timed))
        return int(near[0]) if near.size else None

    def plane(self) -> Plane | None:
        """Return the one that it shows, unless it is integrated over any axis."""
        domain, outputs = self.case.domain, self.case.request.outputs
        planes = [
            one.plane for one in outputs if one.name == self.name and isinstance(one, OnPlane)
        ]
        if not planes and (len(self.dims) < domain.dim or (self.is_density and domain.dim > 2)):
            return None
        offsets = planes[0].offsets if planes else (None,) * domain.dim
        return Plane(domain, tuple(0.0 if j in self.kept[2:] else x for j, x in enumerate(offsets)))

    def values(self, frame: int) -> Real:
        first = (frame, *self.entry) if self.timed else self.entry
        if len(self.dims) < 3 or not self.is_density:
            shown = (slice(0, None, stride) for stride in self.strides())
            return self.result.read(self.name, *first, *shown, *[0] * len(self.dims[2:]))
        parts = []
        for _, values in self.result._pieces(self.name, frame):
            for axis in self.axes[:1:-1]:  # By the trapezoid rule.
                ends = 0 if axis.periodic else (values[..., 0] + values[..., -1]) / 2
                values = (values.sum(-1) - ends) * (axis.length / axis.cells(values.shape[-1]))
            parts.append(values[0])
        return np.concatenate(parts)

    def starts_signed(self) -> bool:
        """Return whether its first frame has both signs, so that the others are meant to."""
        return bool(self.times.size) and is_negative(self.values(0))

    def strides(self) -> list[int]:
        return [-(-n // _MOST_PIXELS) if len(self.dims) == 2 else 1 for n in self.counts[:2]]

    def label(self) -> str:
        solver, title = self.case.solver, self.result.attributes["title"]
        size, modes = method_of(self.result), last_modes(self.result) if self.times.size else []
        if accuracy := accuracy_of(self.result):
            size += f", accuracy {accuracy:g}"
        elif solver.particles:
            size = f"{solver.particles} {size}"
        elif modes and "nodes" in self.result:
            size += f", {' x '.join(map(str, modes))} nodes"
        elif solver.tail:
            size += f", tail {solver.tail:g}"
        elif modes:
            size += f", {self.case.domain.in_words(modes)}"
        words = f": {self.words}" if self.words else ""
        return f"{textwrap.shorten(title, 120) or title[:120]}{words} ({size})"

    def quantity(self) -> str:
        name = str(self.result._described[self.name].get("long_name", self.name))
        if len(self.dims) < 3:
            return name
        if not self.is_density:
            return f"{name} at {', '.join(axis.place(0.0) for axis in self.axes[2:])}"
        return marginal_title(self.case.domain, self.kept[:2])


def _rows(results: Sequence[ResultFile], name: str) -> list[_Row]:
    """Return one for each run, and for each end of a dataset that has those."""
    rows = []
    for result, words in zip(results, labels(results), strict=True):
        dims, domain = result.dimensions(name), case_of(result).domain
        if name.startswith("current_") and len(dims) == 4:
            rows.append(_Row(result, name.replace("current", "density", 1), (), words))
            rows[-1].current = name
        elif name.startswith("current_"):
            rows.append(_Row(result, name, (domain.names.index(dims[2]),), words))
        elif "end" in dims:
            for j, side in np.argwhere(domain.absorbing_ends).tolist():
                end = f"{domain.names[j]}'s {('low', 'high')[side]} end"
                rows.append(_Row(result, name, (j, side), ", ".join(filter(None, (words, end)))))
        else:
            rows.append(_Row(result, name, (), words))
    return rows


def plot(
    results: Sequence[ResultFile], path: Path, name: str | None = None, times: Sequence[float] = ()
) -> None:
    """Draw the dataset `name` at `times`, or at a few spread over the run."""
    form = path.suffix.lower().lstrip(".")
    if form not in _FORMATS:
        raise InputError(f"-o {path}: unknown format. End the name in .png, .pdf, .svg or .gif.")
    name = name or default_dataset(results[0])
    with mpl.rc_context(STYLE), staged(path) as scratch:
        if form != "gif":
            return picture(results, name, times).savefig(scratch, format=form, dpi=130)
        if is_of_modes(results[0], name) or series_named(results[0], name) or name == _SPECTRUM:
            raise InputError(
                f"--data {name}: it has no frames on a grid to animate. Draw it as .png."
            )
        rows = _rows(results, name)
        times = _choose_times(rows, times, _MOST_STILLS)
        figure, scale = _blank(rows, 5.2, 4.6), _shared_scale(rows, times)
        writer = PillowWriter(fps=min(max(len(times) // 4, 2), 15))
        # Pillow takes the format from the name.
        with writer.saving(figure, moving := scratch.with_suffix(".gif"), dpi=100):
            for time in times:
                figure.clear()
                _draw(figure, rows, [[time]] * len(rows), scale)
                writer.grab_frame()
        moving.replace(scratch)


def picture(results: Sequence[ResultFile], name: str | None, times: Sequence[float]) -> Picture:
    """Return the figure that `plot` saves. A dataset with no grid is drawn against time."""
    name = default_dataset(results[0]) if name in (None, "land") else name  # Every map shows that.
    require_a_shared_output(results)
    with mpl.rc_context(STYLE):
        if is_of_modes(results[0], name):
            return mode_picture(results, name)
        if name == _SPECTRUM and name in results[0]:
            return power_spectra(results, times)
        if names := series_named(results[0], name):
            timed = results[0]._is_timed(names[0])
            return curves(results, names) if timed else by_run(results, name)
        rows = _rows(results, name)
        wanted = _choose_times(rows, times, _MOST_COLUMNS)
        # Runs with other frames show their own.
        alike = times or all(np.array_equal(row.times, rows[0].times) for row in rows)
        columns = [
            wanted if alike or not row.times.size else _choose_times([row], (), _MOST_COLUMNS)
            for row in rows
        ]
        figure = _blank(rows, max(2.7 * max(map(len, columns)) + 1.1, 5.2), 3.5)
        _draw(figure, rows, columns, _shared_scale(rows, [t for own in columns for t in own]))
    return figure


def _blank(rows: Sequence[_Row], width: float, height: float) -> Picture:
    if (ratio := max(aspect(row.axes) for row in rows)) <= 0.5:  # Wider panels, in a lower figure.
        width, height = 1.6 * width, 1.5 + (2.4 * height - 4.4) * ratio
    return Picture(width, height * len(rows))


def _choose_times(rows: Sequence[_Row], wanted: Sequence[float], most: int) -> list[float]:
    for time in wanted:
        if all(row.frame(time) is None for row in rows):
            stored = np.concatenate([row.times for row in rows])
            nearest = stored[np.argsort(np.abs(stored - min(time, 1e300)))[:1]].tolist()
            remedy = f"The nearest is {nearest[0]!r}." if nearest else "Run the case first."
            raise InputError(f"--times {time:g}: no run has that frame. {remedy}")
    longest = max(rows, key=lambda row: len(row.times)).times.tolist()
    if not longest:
        raise InputError(f"{rows[0].result}: no frame is finished yet. Run the case first.")
    shared = [time for time in longest if all(row.frame(time) is not None for row in rows)]
    times = shared if len(shared) > 1 else longest
    picks = np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))
    return list(wanted) or [times[index] for index in picks]


def _shared_scale(rows: Sequence[_Row], times: Sequence[float]) -> ScalarMappable:
    low, high = np.inf, -np.inf
    for row in rows:
        for frame in {row.frame(time) for time in times} - {None}:
            values = row.values(frame or 0)
            values = values[np.isfinite(values)]
            low = np.fmin.reduce(values, None, initial=low)
            high = np.fmax.reduce(values, None, initial=high)
    size = max(-low, high) or 1.0
    # A field that starts with both signs is meant to have them.
    signed = any(row.times.size and row.values(0).min() < -0.02 * size for row in rows)
    linear = not (rows[0].is_density or rows[0].name.startswith("function_"))
    return colour_scale(low, high, signed, len(rows[0].dims), linear)


def _draw(
    figure: Figure, rows: Sequence[_Row], columns: Sequence[Sequence[float]], scale: ScalarMappable
) -> None:
    strips = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
    for row, times, strip in zip(rows, columns, strips, strict=True):
        strip.suptitle(textwrap.fill(row.label(), int(11 * figure.get_figwidth())), fontsize=11)
        panels = panels_for(strip, len(times), row.axes)
        frames = [row.frame(time) for time in times]
        negative = [_panel(*parts, row, scale) for parts in zip(panels, times, frames, strict=True)]
        if len(row.dims) == 1:
            panels[0].set_ylabel(row.quantity())
        if len(row.dims) > 1:
            marked = any(negative) and scale.get_cmap().name == "magma"
            label = f"{row.quantity()} (cyan: negative)" if marked else row.quantity()
            strip.colorbar(
                scale, ax=panels, label=label, extend="min" if marked else "neither", pad=0.01
            )


def _panel(axes: Any, time: float, frame: int | None, row: _Row, scale: ScalarMappable) -> bool:
    """Draw one frame, and say whether it has negative values."""
    if frame is None:
        axes.set_title(f"t = {time:.10g}: no frame", fontsize=9)
        return False
    distinct = len({f"{t:.5g}" for t in row.times}) == len(row.times)
    values, title = row.values(frame), f"t = {time:.{5 if distinct else 10}g}"
    if (
        (clock := row.case.clock)
        and clock.dated
        and np.isfinite(time)
        and (date := clock.date_of(time))
    ):
        title = f"{date.removesuffix(':00')}\n{title}"
    negative = is_negative(values)
    words, poor = error_of(row.result, row.current or row.name, slice(frame, frame + 1))
    title, colour = f"{title},\n{words}" if row.timed else words, ALERT if poor else "black"
    if negative and row.name.startswith("density_") and not row.starts_signed():
        title, colour = f"{title}\nleast {values.min():.2g}", ALERT
    axes.set_title(title, fontsize=9, color=colour)
    spans = zip(row.axes, row.strides(), row.counts, strict=False)
    paint(axes, values, row.axes, [s * a.length / a.cells(n) for a, s, n in spans], scale)
    if "land" in row.result and len(row.dims) == 2:
        paint_land(axes, row.result["land"], row.axes)
    if row.current:
        paint_current(axes, row.result.read(row.current, frame)[row.kept], row.axes)
    if plane := row.plane():
        paint_sets(axes, row.case.problem.sets, plane, min(time, row.case.problem.finite.end))
    return negative
