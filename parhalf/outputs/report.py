"""A result in plain words."""

from __future__ import annotations

import math
import textwrap

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.case.case import Case
from parhalf.io.case.load import stored_case
from parhalf.io.results.reader import ResultFile
from parhalf.problem.settings import STATISTICS

UNDER_RESOLVED = 1e-2
_AIM = 1e-3


def case_of(result: ResultFile) -> Case:
    return stored_case(result.case, len(result["axis"]))


def last_modes(result: ResultFile) -> list[int]:
    """Those of the last finished frame, counted as a case counts them."""
    if "degree" in result:
        return [2 * int(result.read("degree", result.finished - 1)) + 1]
    return [*result.read("modes", result.finished - 1).tolist()]


def meets_tolerance(result: ResultFile) -> bool:
    tolerance = case_of(result).solver.tolerance
    bounds = [result.attributes["final_error_bound"], *_worst(result, "bound_function_").values()]
    return tolerance is None or not any(bound > tolerance for bound in bounds)


def _worst(result: ResultFile, prefix: str) -> dict[str, float]:
    """The largest value so far of each dataset with that prefix, by the rest of its name."""
    return {
        name.removeprefix(prefix): float(
            np.fmax.reduce(result[name][: result.finished], None, initial=0)
        )
        for name in result.names
        if name.startswith(prefix)
    }


def statistics_of(result: ResultFile) -> list[str]:
    if not (found := [name for name in STATISTICS if name in result]):
        raise InputError(f"{result.path} has no statistics. Ask for some in output.statistics.")
    return found


def entries(result: ResultFile, name: str) -> dict[str, Real]:
    """The finished frames of a dataset with no grid. A vector or symmetric matrix has several."""
    values, axes = result[name][: result.finished], case_of(result).domain.directions
    places = (place for place in np.ndindex(values.shape[1:]) if [*place] == sorted(place))
    return {"_".join([name, *(axes[j] for j in place)]): values[:, *place] for place in places}


def summary(result: ResultFile) -> str:
    """The mass and the error bound so far."""
    if not result.finished:
        return "no frame yet"
    mass, final = result["mass"][: result.finished], result.attributes["final_error_bound"]
    change = np.abs(mass - mass[0]).max() / max(abs(mass[0]), 1.0)
    words = f"mass {mass[-1]:.12g} (changed by {change:.0e}{' of it' * bool(abs(mass[0]) > 1)})"
    if "error_bound" in result:
        bound = result["error_bound"][result.finished - 1] if math.isnan(final) else final
        words += f", relative L1 error at most {bound:.2g}"
    if "clipped" in result and (clipped := result["clipped"][: result.finished].max()) > 0:
        words += f"; a negative part of up to {clipped:.1g} of the mass was set to zero"
    if estimates := _worst(result, "estimate_"):
        words += "; estimated error " + ", ".join(f"of {n} {e:.2g}" for n, e in estimates.items())
    return words


def aliased(what: str, error: float) -> str:
    return (
        f"{what} may be off by {error:.2g}, besides the density's own error: its integrand is "
        "rough or not periodic, and is known only at samples. A smooth, periodic one is exact."
    )


def warnings(result: ResultFile) -> list[str]:
    """What the error bounds and estimates call for."""
    found, tolerance = [_density_warning(result)], case_of(result).solver.tolerance
    remedy = f"Raise {case_of(result).domain.resolution}, or set solver.tolerance."
    if tolerance:
        remedy = f"To meet solver.tolerance = {tolerance:g}, raise solver.max_modes or the memory."
    for name, bound in _worst(result, "bound_function_").items():
        if bound > (tolerance or UNDER_RESOLVED):
            found.append(
                f"function_{name} is under-resolved: its root mean square error may be "
                f"{min(bound, 2):.2g} of its largest value. {remedy}"
            )
    averages = _worst(result, "aliasing_average_").items()
    found += [aliased(f"average_{name}", error) for name, error in averages if error]
    found += _statistics_warnings(result) if result.finished else []
    return [warning for warning in (*found, result.attributes.get("open_ends")) if warning]


def doubtful(name: str, values: Real, error: float, particles: bool = False) -> str:
    """A warning for a statistic, if it has no value or its sampling error is large."""
    if np.isnan(values).any():
        return f"{name} reads NaN, since the density has no mass. Add a constant to the density."
    if error <= _AIM * (1 if name == "entropy" else np.abs(values).max()) + 1e-12:
        return ""
    cause = "it comes from a histogram" if particles else "the density is too fine for its grid"
    return (
        f"{name} may be off by {error:.2g}, besides the density's own error: "
        f"{cause}{', or the density is negative in places' * (name == 'entropy')}."
    )


def _statistics_warnings(result: ResultFile) -> list[str]:
    errors, particles = _worst(result, "aliasing_"), case_of(result).solver.method == "particles"
    return [
        doubtful(name, result[name][: result.finished], errors.get(name, 0.0), particles)
        for name in STATISTICS
        if name in result
    ]


def _density_warning(result: ResultFile) -> str:
    if "error_bound" not in result or not result.finished:
        return _estimate_warning(result) if result.finished else ""
    bounds, modes = result["error_bound"][: result.finished], last_modes(result)
    domain = case_of(result).domain
    bound, tolerance = (
        np.fmax(bounds[-1], result.attributes["final_error_bound"]),
        case_of(result).solver.tolerance,
    )
    leaves = "open_ends" in result.attributes
    unsure = not leaves and "open" in domain.boundaries
    if tolerance and result.attributes["final_error_bound"] > tolerance:
        causes = "an open end" if leaves else "a full memory, a rough input, or round-off"
        causes = "an open end, if the density has reached one, or else " * unsure + causes
        remedy = _remedy(result, f"The cause is {causes}.")
        if case_of(result).problem.initial.run:
            remedy += " The bound includes that of initial.run, which may need more modes too."
        return (
            f"solver.tolerance = {tolerance:g} was not met: the error bound reached {bound:.2g} "
            f"with {domain.in_words(modes)}. {remedy}"
        )
    if case_of(result).solver.estimate:
        return _estimate_warning(result)
    if bound <= max(UNDER_RESOLVED, tolerance or 0.0):
        return ""
    share = f"{bound:.0%}" if bound < 10 else f"{bound:.1g}"
    if leaves:
        return f"the result may be wrong: its relative L1 error may be {share}."
    if tail := case_of(result).solver.tail:
        return (
            f"the full density may be under-resolved: its relative L1 error may be {share}. "
            "A marginal is often a hundred times better, and --set solver.estimate=true tells. "
            + _remedy(result, f"For more modes, try --set solver.tail={tail / 10:g}.")
        )
    # If the bound falls exponentially from 2, its greatest value, as the modes rise from none.
    factor = min(math.log(2 / _AIM) / max(math.log(2 / bound), 1e-9), 4.0)
    suggested = [int(factor * count) | 1 for count in modes]
    shown = suggested[0] if len(set(suggested)) == 1 else f"'{suggested}'"
    shown = suggested[0] // 2 if "degree" in result else shown
    caveat = " More modes do not help if it has reached an open end." * unsure
    late = result.times[: result.finished][bounds > UNDER_RESOLVED]
    return (
        f"the result is under-resolved{f' from t = {late[0]:.10g} on' if late.size else ''}: it "
        f"keeps its mass and may look right, but its relative L1 error may be {share}. Try "
        f"--set {domain.resolution}={shown}{' or more' * (factor == 4)}, or "
        f"--set solver.tolerance={_AIM:g} to let the run choose.{caveat}"
    )


def _remedy(result: ResultFile, otherwise: str) -> str:
    """For a run whose modes grow."""
    most, modes = case_of(result).solver.max_modes, last_modes(result)
    if most and np.greater_equal(modes, most).any():
        return "The modes have reached solver.max_modes: raise that."
    return otherwise


def _scale_of(result: ResultFile, statistic: str) -> float:
    """Return the size against which a statistic's error is judged."""
    if statistic == "entropy":
        return 1.0
    if statistic != "mean":
        return float(np.abs(result[statistic][: result.finished]).max())
    if "covariance" in result:
        return math.sqrt(np.abs(result["covariance"][: result.finished]).max())
    return 0.1 * min(case_of(result).domain.lengths)


def _estimate_warning(result: ResultFile) -> str:
    """Of the outputs that were asked for. An average is judged against its size, or the mass."""
    scales = {
        name: max(np.abs(result[name][: result.finished]).max(), 0.01 * abs(result["mass"][0]))
        for name in result.names
        if name.startswith("average_")
    }
    scales |= {name: _scale_of(result, name) for name in STATISTICS if name in result}
    poor = [
        f"{name} ({error:.2g}{'' if name in scales else ' of its maximum'})"
        for name, error in _worst(result, "estimate_").items()
        if error > UNDER_RESOLVED * scales.get(name, 1.0)
    ]
    if not poor:
        return ""
    solver = case_of(result).solver
    key = "solver.tail" if solver.tail else "solver.tolerance"
    remedy = (
        _remedy(result, f"Lower {key}.")
        if solver.grows
        else f"Raise {case_of(result).domain.resolution}."
    )
    return f"under-resolved, by the estimate of the error of {', '.join(poor)}. {remedy}"


def info(result: ResultFile) -> str:
    """The status, the case, and a table of the invariants by time."""
    columns = {"time": [f"{time:.10g}" for time in result.times[: result.finished]]}
    averages = [name for name in result.names if name.startswith("average_")]
    for name, form in {
        "mass": ".15g",
        "error_bound": ".2e",
        "clipped": ".1e",
        **dict.fromkeys(averages, ".10g"),
        **dict.fromkeys(STATISTICS, ".6g"),
        **{name: ".2e" for name in result.names if name.startswith("estimate_")},
        "stored_modes": "d",
        "degree": "d",
    }.items():
        for label, values in entries(result, name).items() if name in result else ():
            columns[label] = [format(value, form) for value in values]
    if "modes" in result:
        columns["modes"] = ["x".join(map(str, row)) for row in result["modes"][: result.finished]]
    cells = [[name, *values] for name, values in columns.items()]
    cells = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    attributes = result.attributes
    lines = [
        f"{attributes['title']} ({result.path})",
        f"status: {result.status}, {result.finished} of {len(result.times)} frames, "
        f"on {attributes['ranks']} rank(s), by parhalf {attributes['parhalf_version']}",
        f"holds: {', '.join(result.names)}",
        "",
        textwrap.indent(result.case.strip(), "    "),
        "",
        *("  ".join(row) for row in zip(*cells, strict=True)),
        "",
        summary(result),
    ]
    return "\n".join([*lines, *(f"warning: {warning}" for warning in warnings(result))])


def default_dataset(result: ResultFile) -> str:
    """The first marginal that the case asks for, or else the first function, or the statistics."""
    output = case_of(result).output
    functions = [name for name in result.names if name.startswith("function_")]
    return next(
        iter([*output.marginals, *functions, *["statistics"] * bool(output.statistics)]), "mass"
    )
