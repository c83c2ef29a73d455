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
from parhalf.problem.settings import ACCURACY, STATISTICS, by_accuracy, relative
from parhalf.problem.terms.diffusion import Diffusion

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
    missed = tolerance is not None and any(bound > tolerance for bound in bounds)
    return not (missed or _misses(result))


def method_of(result: ResultFile) -> str:
    """Return the method that ran. Before format 3 that is the case's own."""
    return str(result.attributes.get("method") or case_of(result).solver.method)


def relative_estimates(result: ResultFile) -> dict[str, Real]:
    """Return each output's estimated error over its scale, for each finished frame."""
    found = {}
    for name in result.names:
        if f"estimate_{name}" in result and result.finished:
            errors = result[f"estimate_{name}"][: result.finished]
            scales = _scales(result, name) * np.ones_like(errors)
            found[name] = np.array([*map(relative, errors, scales)])
    return found


def error_of(result: ResultFile, name: str, frames: slice) -> tuple[str, bool]:
    """Return the best that is known of an output's error in some frames, and whether it is poor."""
    if f"estimate_{name}" in result and result.finished:
        error = float(relative_estimates(result)[name][frames].max())
        words = "estimated error" if name.startswith("density_") else "estimated relative error"
        return f"{words} {error:.2g}", error > max(
            UNDER_RESOLVED, case_of(result).solver.accuracy or 0
        )
    function = name.startswith("function_")
    whose = "" if function or name.startswith("density_") else "the density's "
    for dataset in [f"bound_{name}"] if function else ["error_bound", "measured_error"]:
        if dataset in result and (error := result[dataset][frames].max(initial=0.0)) >= 0:
            words = "error bound" if "bound" in dataset else "measured error"
            return f"{whose}{words} {error:.2g}", error > UNDER_RESOLVED
    return "error unknown", False


def _misses(result: ResultFile) -> dict[str, Real]:
    accuracy = case_of(result).solver.accuracy
    estimates = relative_estimates(result).items() if accuracy else ()
    return {name: errors for name, errors in estimates if errors.max() > accuracy}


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
    if "error_bound" in result and method_of(result) != "characteristics":
        bound = result["error_bound"][result.finished - 1] if math.isnan(final) else final
        words += f", relative L1 error at most {bound:.2g}"
    if "measured_error" in result and (error := result["measured_error"][result.finished - 1]) >= 0:
        words += ", and" if "error_bound" in result else ", relative L1 error"
        words += f" measured as {error:.2g}"
    if "clipped" in result and (clipped := result["clipped"][: result.finished].max()) > 0:
        words += f"; a negative part of up to {clipped:.1g} of the mass was set to zero"
    if case_of(result).solver.accuracy:
        estimates = {name: errors.max() for name, errors in relative_estimates(result).items()}
    else:
        estimates = _worst(result, "estimate_")
    if shown := [f"of {name} {e:.2g}" for name, e in estimates.items() if name != "mass"]:
        kind = "relative error" if case_of(result).solver.accuracy else "error"
        words += f"; estimated {kind} {', '.join(shown)}"
    return words


def aliased(what: str, error: float) -> str:
    return (
        f"{what} may be off by {error:.2g}, besides the density's own error: its integrand is "
        "rough or not periodic, and is known only at samples. A smooth, periodic one is exact."
    )


def warnings(result: ResultFile) -> list[str]:
    """What the error bounds and estimates call for."""
    solver, found = case_of(result).solver, _lost_warnings(result)
    if solver.accuracy:
        return [
            *found,
            *filter(None, (_accuracy_warning(result), result.attributes.get("open_ends"))),
        ]
    found, tolerance = [_density_warning(result), *found], solver.tolerance
    remedy = f"Try {by_accuracy(solver)}."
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
    errors, particles = _worst(result, "aliasing_"), method_of(result) == "particles"
    return [
        doubtful(name, result[name][: result.finished], errors.get(name, 0.0), particles)
        for name in STATISTICS
        if name in result
    ]


def lost(share: float, time: float) -> str:
    return (
        f"by t = {time:.10g} the trajectories of {share:.2g} of the mass have met a pole or a "
        "place with no velocity, or left every bound. That mass is in no output, and the "
        "estimates count it."
    )


def _lost_warnings(result: ResultFile) -> list[str]:
    """Of trajectories with no end, and of the values that they leave undefined."""
    found, times = [], result.times[: result.finished]
    if "lost" in result and (shares := np.nan_to_num(result["lost"][: result.finished])).any():
        found.append(lost(shares.max(), times[shares.argmax()]))
    for name in result.names if result.finished else ():
        if name.startswith("function_") and np.isnan(result.read(name, result.finished - 1)).any():
            found.append(
                f"{name}: some points have no value, and read NaN. They come from far beyond an "
                "open end, or from where a field has none."
            )
        elif name in STATISTICS and case_of(result).solver.accuracy:
            found += filter(None, [doubtful(name, result[name][: result.finished], 0.0)])
    return found


def _accuracy_warning(result: ResultFile) -> str:
    if not (misses := _misses(result)):
        return ""
    solver, method = case_of(result).solver, method_of(result)
    named = [
        f"{name} ({e.max():.2g} at t = {result.times[e.argmax()]:.10g})"
        for name, e in misses.items()
    ]
    worst = max(errors.max() for errors in misses.values())
    remedy = f"It can give --set solver.accuracy={2 * worst:.1g}." if worst < 0.25 else ""
    if "lost" in result and result["lost"][: result.finished].max() > 0.5 * (solver.accuracy or 0):
        remedy += " End the run before its trajectories are lost."
    elif method == "characteristics":
        remedy += " Earlier times and fewer output.points are cheaper."
    elif solver.method != "auto" and not case_of(result).problem.term(Diffusion):
        remedy += f" Or let the run choose its method: {by_accuracy(solver)}."
    elif method != "particles":
        remedy += " " + _remedy(result, "The cause is an open end, a rough input or a full memory.")
    return (
        f"solver.accuracy = {solver.accuracy:g} was not met by {', '.join(named)}. {remedy.strip()}"
    )


def under_resolved(bound: float, when: str = "") -> str:
    share = f"{bound:.0%}" if bound < 10 else f"{bound:.1g}"
    return (
        f"the result is under-resolved{when}: it keeps its mass and may look right, but its "
        f"relative L1 error may be {share}."
    )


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
        if not case_of(result).problem.initial.run:
            remedy += (
                f" The true error is often far less: try {by_accuracy(case_of(result).solver)}."
            )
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
    caveat = " More modes do not help if it has reached an open end." * unsure
    late = result.times[: result.finished][bounds > UNDER_RESOLVED]
    words = under_resolved(bound, f" from t = {late[0]:.10g} on" if late.size else "")
    return f"{words} Let the run choose its resolution: --set solver.accuracy={ACCURACY:g}.{caveat}"


def _remedy(result: ResultFile, otherwise: str) -> str:
    """For a run whose modes grow."""
    most, modes = case_of(result).solver.max_modes, last_modes(result)
    if most and np.greater_equal(modes, most).any():
        return "The modes have reached solver.max_modes: raise that."
    return otherwise


def _scales(result: ResultFile, name: str) -> Real | float:
    """Return what an output's estimate is measured against, or else a rough stand-in."""
    if name.startswith("density_") or name == "entropy":
        return 1.0
    if f"scale_{name}" in result:
        return result[f"scale_{name}"][: result.finished]
    if name == "mean":
        if "covariance" in result:
            return math.sqrt(np.abs(result["covariance"][: result.finished]).max())
        return 0.1 * min(case_of(result).domain.lengths)
    return float(np.abs(result[name][: result.finished]).max())


def _estimate_warning(result: ResultFile) -> str:
    """Of the outputs that were asked for. A run with neither bound nor estimate has another."""
    if not (estimates := relative_estimates(result)):
        error = (
            result["measured_error"][: result.finished].max()
            if "measured_error" in result
            else np.nan
        )
        if error <= UNDER_RESOLVED:
            return ""
        if error >= 0:
            return f"{under_resolved(error)} Try {by_accuracy(case_of(result).solver)}."
        return (
            f"this run's error is unknown. To have it, try {by_accuracy(case_of(result).solver)}."
        )
    poor = [
        f"{name} ({errors.max():.2g} of its {'maximum' if 'density_' in name else 'scale'})"
        for name, errors in estimates.items()
        if errors.max() > UNDER_RESOLVED
    ]
    if not poor:
        return ""
    solver = case_of(result).solver
    remedy = f"Try {by_accuracy(solver)}."
    return f"under-resolved, by the estimate of the error of {', '.join(poor)}. {remedy}"


def info(result: ResultFile) -> str:
    """The status, the case, and a table of the invariants by time."""
    columns = {"time": [f"{time:.10g}" for time in result.times[: result.finished]]}
    averages = [name for name in result.names if name.startswith("average_")]
    for name, form in {
        "mass": ".15g",
        "error_bound": ".2e",
        "measured_error": ".2e",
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
        f"by {method_of(result)} on {attributes['ranks']} rank(s), "
        f"with parhalf {attributes['parhalf_version']}",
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
