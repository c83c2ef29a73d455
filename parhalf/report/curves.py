"""Datasets that have no grid, against time: a panel for each, and a line style for each run."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import LogFormatter

from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.report.panels import ALERT, Picture
from parhalf.report.quality import case_of, error_of
from parhalf.report.report import entries, is_tabular, statistics_of
from parhalf.report.study import labels

_PASSAGE = ("outflux", "absorbed", "residence_time")
_DECAYING = (
    "scalar_variance",
    "dissipation",
    "mix_norm",
    "error_bound",
    "measured_error",
    "estimate_",
    "aliasing_",
    "bound_",
)


def series_named(result: ResultFile, name: str) -> list[str]:
    """The datasets that a name stands for, or none if it has a grid."""
    if name == "statistics":
        return statistics_of(result)
    if name == "passage":
        names = [n for n in result.names if n.startswith(_PASSAGE) and is_tabular(result, n)]
        if not names:
            raise InputError(f'{result} has no first passage. Give an end that is "absorbing".')
        return ["mass", *(n for kind in _PASSAGE for n in names if n.startswith(kind))]
    if result.dimensions(name) == (name,):
        raise InputError(f"--data {name}: a coordinate. Use one of: {', '.join(result.names)}.")
    return [name] if is_tabular(result, name) else []


def curves(results: Sequence[ResultFile], names: Sequence[str]) -> Picture:
    runs = labels(results)
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    picture = Picture(5.2 * columns, 3.4 * rows + 0.3)
    titles = dict.fromkeys(result.attributes["title"] for result in results)
    picture.suptitle(textwrap.shorten("; ".join(titles), 55 * columns), fontsize=11)
    for index, name in enumerate(names):
        panel, least = picture.add_subplot(rows, columns, index + 1), np.inf
        for run, (result, style) in enumerate(zip(results, itertools.cycle(("-", "--", ":")))):
            times, lines = result.times[: result.finished], entries(result, name)
            first, partner = run * (len(lines) == 1), f"estimate_{name}"
            errors = [*entries(result, partner).values()] if partner in result else []
            for colour, (label, values) in enumerate(lines.items(), first):
                label = f"{runs[run]}: {label}" if len(results) > 1 else label
                marker = "." if len(times) < 30 else ""
                panel.plot(times, values, f"C{colour % 10}{marker}{style}", label=label)
                if np.isinf(times[-1:]).any() and np.isfinite(values[-1]):
                    panel.axhline(values[-1], color=f"C{colour % 10}", ls=":", lw=1)  # The limit.
                if errors:
                    band = values - errors[colour - first], values + errors[colour - first]
                    panel.fill_between(times, *band, color=f"C{colour % 10}", alpha=0.25, lw=0)
                least = np.fmin.reduce(values, initial=least)
        panel.set(xlabel="t", ylabel=results[0]._described[name].get("long_name", name))
        if any(output.name == name for output in case_of(results[0]).request.outputs):
            known = [error_of(result, name, slice(result.finished)) for result in results]
            words, poor = max(known, key=lambda one: one[1])
            panel.set_title(words, fontsize=9, color=ALERT if poor else "black")
        # Within one decade, a logarithmic axis would round several ticks to one label.
        if name.startswith(_DECAYING) and 0 < 10 * least < panel.dataLim.ymax:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter(LogFormatter())  # The default's labels are TeX.
            panel.yaxis.set_minor_formatter(LogFormatter())
        if len(panel.get_legend_handles_labels()[0]) > 1:
            panel.legend(fontsize=8, ncols=-(-len(panel.lines) // 8))
    return picture
