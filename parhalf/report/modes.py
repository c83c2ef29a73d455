"""Pictures of the slowest eigenvalues, of their modes, and of coherent sets."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.report.panels import ALERT, Picture, colour_scale, paint, panels_for
from parhalf.report.quality import case_of, error_of
from parhalf.report.spectra import by_run
from parhalf.report.study import labels

_MOST_MODES = 6


def is_of_modes(result: ResultFile, name: str) -> bool:
    by_mode = name in result and {"mode", "singular_mode"} & {*result.dimensions(name)}
    return name == "spectrum" or bool(by_mode)


def mode_picture(results: Sequence[ResultFile], name: str) -> Picture:
    if name.startswith("coherent_"):
        return _coherent_sets(results)
    if name == "singular_value" or (name in ("decay_rate", "frequency") and len(results) > 1):
        return by_run(results, name)
    for result in results:
        if "decay_rate" not in result or not result._finished_of("decay_rate"):
            raise InputError(f"{result} has no eigenvalues. Finish a run with output.eigenvalues.")
    if not name.startswith("eigenmode_"):
        return _spectrum(results)
    if len(results) > 1:
        raise InputError(f"--data {name}: a picture has the modes of one run. Give one.")
    return _modes(results[0], name)


def _spectrum(results: Sequence[ResultFile]) -> Picture:
    picture = Picture(5.6, 4.4)
    panel = picture.add_subplot()
    for result, label, marker in zip(
        results, labels(results), "ox+^sv" * len(results), strict=False
    ):
        real, imaginary = -result["decay_rate"], result["frequency"]
        errors = np.tile(result["estimate_decay_rate"], 2)
        points = np.tile(real, 2), np.append(imaginary, -imaginary)
        panel.errorbar(*points, errors, errors, marker, label=label)
        for mode, place in enumerate(zip(real, imaginary, strict=True)):
            panel.annotate(str(mode), place, (5, 5), textcoords="offset points", fontsize=8)
    words, poor = max((error_of(r, "decay_rate", slice(None)) for r in results), key=lambda e: e[1])
    picture.suptitle(textwrap.shorten(results[0].attributes["title"], 60), fontsize=11)
    panel.set_title(words, fontsize=9, color=ALERT if poor else "black")
    panel.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")
    panel.grid(linewidth=0.3)
    if len(results) > 1:
        panel.legend(fontsize=8)
    return picture


def _coherent_sets(results: Sequence[ResultFile]) -> Picture:
    """Two rows for each run, at the start and at the end."""
    widest = min(max(result._shape("singular_value")[0] for result in results) - 1, _MOST_MODES)
    picture = Picture(max(3.2 * widest + 1.1, 5.2), 5.6 * len(results))
    strips = picture.subfigures(2 * len(results), 1, squeeze=False).reshape(-1, 2)
    for result, label, pair in zip(results, labels(results), strips, strict=True):
        _singular_functions(result, label, pair)
    return picture


def _singular_functions(result: ResultFile, label: str, strips: Sequence[Any]) -> None:
    """A column for each but the constant one."""
    domain, dims = case_of(result).domain, result.dimensions("coherent_start")[1:]
    if len(dims) > 2:
        raise InputError("--data coherent_start: a plot has one or two axes. Give output.slice.")
    if not result._finished_of("singular_value"):
        raise InputError(f"{result} has no coherent sets yet. Finish the run.")
    axes, values = [domain.shown[domain.names.index(d)] for d in dims], result["singular_value"]
    shown = range(len(values))[len(values) > 1 :][:_MOST_MODES]
    for strip, moment in zip(strips, ("start", "end"), strict=True):
        functions = result[f"coherent_{moment}"][shown.start : shown.stop]
        size = np.abs(np.nan_to_num(functions)).max()
        scale, panels = (
            colour_scale(-size, size, True, len(dims)),
            panels_for(strip, len(shown), axes),
        )
        cells = [a.length / a.cells(n) for a, n in zip(axes, functions.shape[1:], strict=True)]
        words, poor = error_of(result, f"coherent_{moment}", slice(None))
        title = ", ".join(filter(None, (label, f"at the {moment}: {words}")))
        strip.suptitle(title, fontsize=10, color=ALERT if poor else "black")
        for panel, function, n in zip(panels, functions, shown, strict=True):
            paint(panel, function, axes, cells, scale)
            panel.set_title(f"singular value {values[n]:.4g}", fontsize=9)
        if len(dims) > 1:
            strip.colorbar(scale, ax=panels, label="singular function", pad=0.01)


def _modes(result: ResultFile, name: str) -> Picture:
    """A column for each mode. A second row has the imaginary parts, if there are any."""
    domain, dims = case_of(result).domain, result.dimensions(name)[2:]
    if len(dims) > 2:
        raise InputError(f"--data {name}: a plot has one or two axes. Ask for such a marginal.")
    axes, modes = [domain.shown[domain.names.index(d)] for d in dims], result[name][:_MOST_MODES]
    rates, frequencies = result["decay_rate"], result["frequency"]
    rows = 1 + bool(frequencies[: len(modes)].any())
    picture = Picture(max(2.7 * len(modes) + 1.1, 5.2), 3.2 * rows)
    heading = textwrap.shorten(result.attributes["title"], 25 * len(modes) + 30)
    size = np.abs(modes).max()
    scale = colour_scale(-size, size, True, len(dims))
    cells = [axis.length / axis.cells(n) for axis, n in zip(axes, modes.shape[2:], strict=True)]
    for part, strip in enumerate(picture.subfigures(rows, 1, squeeze=False)[:, 0]):
        panels, label = panels_for(strip, len(modes), axes), f"{('real', 'imaginary')[part]} part"
        if not part:
            strip.suptitle(heading, fontsize=11)
        for n, panel in enumerate(panels):
            paint(panel, modes[n, part], axes, cells, scale)
            words, poor = error_of(result, name, slice(n, n + 1))
            title = f"rate {rates[n]:.4g}, frequency {frequencies[n]:.4g}\n{words}"
            panel.set_title("" if part else title, fontsize=9, color=ALERT if poor else "black")
        if len(dims) > 1:
            strip.colorbar(scale, ax=panels, label=label, pad=0.01)
        else:
            panels[0].set_ylabel(label)
    return picture
