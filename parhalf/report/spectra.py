"""Pictures of the power spectrum, and of numbers that have no time."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatter

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.report.panels import ALERT, Picture
from parhalf.report.quality import error_of
from parhalf.report.report import entries
from parhalf.report.study import differing_keys, labels

_MOST_FRAMES = 6
_DECADES = 14


def power_spectra(results: Sequence[ResultFile], times: Sequence[float]) -> Picture:
    """One run has a line for each of some times, and several have one each for their last."""
    picture, panel = _one_panel(results, "power_spectrum")
    peak = 0.0
    for result, label in zip(results, labels(results), strict=True):
        stored = result.times[: result.finished]
        spread = np.linspace(len(stored) - 1, 0, _MOST_FRAMES if len(results) == 1 else 1)
        frames = (
            np.flatnonzero(np.isin(stored, times))
            if times
            else np.unique(spread.round()).astype(int)
        )
        for frame in frames[frames >= 0]:
            values = result.read("power_spectrum", int(frame))[1:]
            words = ", ".join(filter(None, (label, f"t = {stored[frame]:.6g}")))
            shells = np.flatnonzero(values > 0)
            panel.loglog(shells + 1, values[shells], ".-", markersize=3, label=words)
            peak = max(peak, values.max())
    panel.set(xlabel="wavenumber, over the least", ylabel="variance in a shell")
    if peak:
        panel.set_ylim(max(panel.get_ylim()[0], peak * 0.1**_DECADES), 3 * peak)
        panel.legend(fontsize=8)
    for axis in (panel.xaxis, panel.yaxis):  # The default's labels are TeX.
        axis.set_major_formatter(LogFormatter())
        axis.set_minor_formatter(LogFormatter())
    return picture


def by_run(results: Sequence[ResultFile], name: str) -> Picture:
    """Draw a number of each run against the one in which the cases differ, or by its label."""
    if lacking := [one for one in results if not (name in one and one._finished_of(name))]:
        raise InputError(f"{lacking[0]} has no {name}. Finish that run, or leave it out.")
    picture, panel = _one_panel(results, name)
    keys = {key: x for key, x in differing_keys(results).items() if key != "title"}
    numeric = len(keys) == 1 and all(x.dtype == float for x in keys.values())
    x = next(iter(keys.values())) if numeric else np.arange(len(results))
    values, errors = ([_numbers(r, n) for r in results] for n in (name, f"estimate_{name}"))
    for label in values[0]:
        y, bars = (
            [np.append(own.get(prefix + label, []), np.nan)[0] for own in each]
            for each, prefix in ((values, ""), (errors, "estimate_"))
        )
        panel.errorbar(x, y, bars, fmt="o", label=label)
    if numeric and 0 < 10 * x.min() <= x.max():
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter(LogFormatter())
        panel.xaxis.set_minor_formatter(LogFormatter())
    if not numeric:
        panel.set_xticks(x, labels(results), rotation=20, ha="right", fontsize=8)
    panel.set(
        xlabel=next(iter(keys)) if numeric else "", ylabel=results[0]._described[name]["long_name"]
    )
    if len(values[0]) > 1:
        panel.legend(fontsize=8)
    return picture


def _numbers(result: ResultFile, name: str) -> dict[str, Real]:
    """Return the `entries` of a dataset that has no time, or one for each of its modes."""
    if {"mode", "singular_mode"} & {*result.dimensions(name)}:
        return {f"{name} {n}": value for n, value in enumerate(result[name][:, None])}
    return entries(result, name)


def _one_panel(results: Sequence[ResultFile], name: str) -> tuple[Picture, Any]:
    picture = Picture(5.8, 4.4)
    panel = picture.add_subplot()
    picture.suptitle(textwrap.shorten(results[0].attributes["title"], 60), fontsize=11)
    words, poor = max(
        (error_of(result, name, slice(None)) for result in results), key=lambda e: e[1]
    )
    panel.set_title(words, fontsize=9, color=ALERT if poor else "black")
    return picture, panel
