"""A result in plain words."""

from __future__ import annotations

import math
import textwrap

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.outputs.output import DENSITY
from parhalf.outputs.spectrum import ByMode
from parhalf.outputs.statistics import STATISTICS, Statistic
from parhalf.report.advice import warnings
from parhalf.report.quality import (
    accuracy_of,
    case_of,
    largest_so_far,
    method_of,
    relative_estimates,
)

_FORMS = {"mass": ".15g", "stored_modes": "d", "degree": "d"}
_FORMS |= dict.fromkeys(("error_bound", "measured_error", "clipped"), ".2e")
_NOT_IN_TABLES = ("scale_", "aliasing_", "bound_", "lost", "modes", "nodes")


def is_tabular(result: ResultFile, name: str) -> bool:
    """Return whether a dataset has a few numbers in each frame, and no grid."""
    return set(result.dimensions(name)) <= {"time", "axis", "axis2", "angle", "end"}


def statistics_of(result: ResultFile) -> list[str]:
    if not (found := [name for name in STATISTICS if name in result]):
        raise InputError(f"{result} has no statistics. Ask for some in output.statistics.")
    return found


def entries(result: ResultFile, name: str) -> dict[str, Real]:
    """The finished frames of a dataset with no grid. A vector or symmetric matrix has several."""
    values, domain = result._so_far(name), case_of(result).domain
    axes = domain.names if "angle" in result.dimensions(name) else domain.directions
    if "end" in result.dimensions(name):
        ends = [
            (j, n)
            for j, a in enumerate(case_of(result).domain.axes)
            for n in (0, 1)
            if a.ends[n].absorbs
        ]
        return {f"{name}_{axes[j]}_{('low', 'high')[n]}": values[:, j, n] for j, n in ends}
    places = (place for place in np.ndindex(values.shape[1:]) if [*place] == sorted(place))
    return {"_".join([name, *(axes[j] for j in place)]): values[:, *place] for place in places}


def summary(result: ResultFile) -> str:
    """The mass and the error bound so far."""
    if not result.finished:
        return "no frame yet"
    mass, final = result["mass"][: result.finished], result.attributes["final_error_bound"]
    change = np.abs(mass - mass[0]).max() / max(abs(mass[0]), 1.0)
    followed = case_of(result).request.family == DENSITY
    words = f"mass {mass[-1]:.12g}" if followed else "no density is followed"
    if len(mass) > 1 and followed:
        digits = 1 if change < 9.5 else 4  # So that 20 is not shown as 2e+01.
        words += f" (changed by {change:.{digits}g}{' of it' if abs(mass[0]) > 1 else ''}"
        first = result.times[0]
        words += ")" if first == case_of(result).problem.start else f" since t = {first:.13g})"
    if "error_bound" in result:
        bound = result["error_bound"][result.finished - 1] if math.isnan(final) else final
        if bound < (1 if "nodes" in result else math.inf):  # The estimates of elements say more.
            words += f", relative L1 error at most {bound:.2g}"
    if "residence_time" in result and math.isinf(result.times[len(mass) - 1]) and mass[-1] == 0:
        words += f", mean time to exit {result['residence_time'][-1]:.8g}"
        names = [
            name
            for name in result.names
            if name.startswith("absorbed") and is_tabular(result, name)
        ]
        if len(ends := {k: v for name in names for k, v in entries(result, name).items()}) > 1:
            words += "".join(f", {name} {values[-1]:.8g}" for name, values in ends.items())
    words += "".join(f", {label} {value:.8g}" for label, value in _timeless(result).items())
    if "measured_error" in result and (error := result["measured_error"][result.finished - 1]) >= 0:
        words += ", and" if "error_bound" in result else ", relative L1 error"
        words += f" measured as {error:.2g}"
    if "clipped" in result and (clipped := result["clipped"][: result.finished].max()) > 0:
        words += f"; a negative part of up to {clipped:.1g} of the mass was set to zero"
    if accuracy_of(result):
        estimates = {name: errors.max() for name, errors in relative_estimates(result).items()}
    else:
        estimates = largest_so_far(result, "estimate_")
    if shown := [f"of {name} {e:.2g}" for name, e in estimates.items() if e and name != "mass"]:
        kind = "relative error" if accuracy_of(result) else "error"
        words += f"; estimated {kind} {', '.join(shown)}"
    return words


def _timeless(result: ResultFile) -> dict[str, float]:
    """Return the entries of the outputs that have no time, no mode and no grid."""
    names = [one.name for one in case_of(result).request.outputs if not one.timed]
    tables = [
        entries(result, name) for name in names if name in result and is_tabular(result, name)
    ]
    return {label: values[0] for table in tables for label, values in table.items() if len(values)}


def info(result: ResultFile) -> str:
    """The status, the case, and a table of the invariants by time."""
    columns = {"time": [f"{time:.10g}" for time in result.times[: result.finished]]}
    timed = [name for name in result.names if result._is_timed(name)]
    shown = {name: _FORMS.get(name, ".10g") for name in timed if is_tabular(result, name)}
    shown |= {name: ".2e" for name in shown if name.startswith("estimate_")}
    for name in sorted(shown, key=lambda name: (name != "mass", shown[name] in (".2e", "d"))):
        if not name.startswith(_NOT_IN_TABLES):
            columns |= {
                label: [format(value, shown[name]) for value in values]
                for label, values in entries(result, name).items()
            }
    for name in {"modes", "nodes"} & {*result.names}:
        rows = result[name][: result.finished, : case_of(result).domain.dim]
        columns[name] = ["x".join(map(str, row)) for row in rows]
    tables = _table(columns)
    if "decay_rate" in result and result._finished_of("decay_rate"):
        forms = {
            "mode": "d",
            "decay_rate": ".10g",
            "frequency": ".10g",
            "estimate_decay_rate": ".2e",
        }
        tables += [
            "",
            *_table({n: [format(v, form) for v in result[n]] for n, form in forms.items()}),
        ]
    if "singular_value" in result and result._finished_of("singular_value"):
        forms = {"singular_value": ".10g", "estimate_singular_value": ".2e"}
        tables += ["", *_table({n: [format(v, f) for v in result[n]] for n, f in forms.items()})]
    attributes = result.attributes
    held = (f"{n} (means over cells)" if n in result._cells else n for n in result.names)
    lines = [
        f"{attributes['title']} ({result})",
        f"status: {result.status}, {result.finished} of {len(result.times)} frames, "
        f"by {method_of(result)} on {attributes['ranks']} rank(s), "
        f"with parhalf {attributes['parhalf_version']}",
        f"holds: {', '.join(held)}",
        "",
        textwrap.indent(result.case.strip(), "    "),
        "",
        *tables,
        "",
        summary(result),
    ]
    return "\n".join([*lines, *(f"warning: {warning}" for warning in warnings(result))])


def _table(columns: dict[str, list[str]]) -> list[str]:
    cells = [[name, *values] for name, values in columns.items()]
    cells = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return ["  ".join(row) for row in zip(*cells, strict=True)]


def default_dataset(result: ResultFile) -> str:
    """The first field that the case asks for, or else the statistics, or the first other output."""
    case = case_of(result)
    asked = [
        one for one in case.request.outputs if one.name in result and not isinstance(one, ByMode)
    ]
    fields = [one.name for one in asked if {*one.dimensions(case.domain)} & {*case.domain.names}]
    statistics = ["statistics" for one in asked if isinstance(one, Statistic)]
    return [*fields, *statistics, *(one.name for one in asked if one.key), "mass"][0]
