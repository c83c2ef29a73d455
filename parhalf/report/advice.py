"""The warnings that a result calls for, each with its remedy."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.io.results.reader import ResultFile
from parhalf.outputs.checks import aliased
from parhalf.outputs.statistics import STATISTICS
from parhalf.problem.settings import ACCURACY, by_accuracy
from parhalf.report.quality import (
    UNDER_RESOLVED,
    accuracy_of,
    case_of,
    largest_so_far,
    last_modes,
    missed_outputs,
    relative_estimates,
)

_AIM = 1e-3


def warnings(result: ResultFile) -> list[str]:
    """What the error bounds and estimates call for."""
    found, open_ends = _lost_warnings(result), result.attributes.get("open_ends")
    if accuracy_of(result):
        return [warning for warning in (*found, _accuracy_warning(result), open_ends) if warning]
    solver = case_of(result).solver
    found, tolerance = [_density_warning(result), *found], solver.tolerance
    remedy = f"Try {by_accuracy(solver)}."
    for name, bound in largest_so_far(result, "bound_function_").items():
        if bound > (tolerance or UNDER_RESOLVED):
            found.append(
                f"function_{name} is under-resolved: its root mean square error may be "
                f"{min(bound, 2):.2g} of its largest value. {remedy}"
            )
    averages = largest_so_far(result, "aliasing_average_").items()
    found += [aliased(f"average_{name}", error) for name, error in averages if error]
    found += _statistics_warnings(result) if result.finished else []
    return [warning for warning in (*found, open_ends) if warning]


def doubtful(name: str, values: Real, error: float, binned: bool = False) -> str:
    """A warning for a statistic, if it has no value or its sampling error is large."""
    if np.isnan(values).any() and name == "dissipation":
        return "dissipation reads NaN at the start, where a jump or a point makes it infinite."
    if np.isnan(values).any():
        return f"{name} reads NaN, since the density has no mass. Add a constant to the density."
    if error <= _AIM * (1 if name == "entropy" else np.abs(values).max(initial=0)) + 1e-12:
        return ""
    cause = "it comes from a histogram" if binned else "the density is too fine for its grid"
    if name == "entropy":
        cause += ", or the density is negative in places"
    return f"{name} may be off by {error:.2g}, besides the density's own error: {cause}."


def _statistics_warnings(result: ResultFile) -> list[str]:
    errors, binned = largest_so_far(result, "aliasing_"), "stored_modes" not in result
    return [
        doubtful(name, result[name][: result.finished], errors.get(name, 0.0), binned)
        for name in STATISTICS
        if name in result
    ]


def lost(share: float, time: float) -> str:
    return (
        f"by t = {time:.10g} the trajectories of {share:.2g} of the mass have met a pole or a "
        "place with no velocity, stuck to a jump, or left every bound. That mass is in no output, "
        "and the estimates count it. A jump that the flow meets from both sides needs noise, or a "
        "smooth step such as tanh."
    )


def _lost_warnings(result: ResultFile) -> list[str]:
    """Of trajectories with no end, and of the values that they leave undefined."""
    found, times = [], result.times[: result.finished]
    if "lost" in result and (shares := np.nan_to_num(result["lost"][: result.finished])).any():
        found.append(lost(shares.max(), times[shares.argmax()]))
    if not result.finished:
        return found
    for name in result.names:
        if name.startswith("function_") and np.isnan(result.read(name, result.finished - 1)).any():
            found.append(
                f"{name}: some points have no value, and read NaN. They come from far beyond an "
                "open end, or from where a field has none."
            )
        elif name in STATISTICS and accuracy_of(result):
            emptied = np.isinf(times) | (result["mass"][: result.finished] == 0)  # As it should.
            found += filter(None, [doubtful(name, result[name][: result.finished][~emptied], 0.0)])
    return found


def _accuracy_warning(result: ResultFile) -> str:
    if not (misses := missed_outputs(result)):
        return ""
    accuracy = accuracy_of(result) or 0.0
    named = [
        f"{name} ({e.max():.2g}{_where(result, name, int(e.argmax()))})"
        for name, e in misses.items()
    ]
    worst = max(errors.max() for errors in misses.values())
    remedy = f"It can give --set solver.accuracy={2 * worst:.1g}." if worst < 0.25 else ""
    if "lost" in result and result["lost"][: result.finished].max() > 0.5 * accuracy:
        remedy += " End the run before its trajectories are lost."
    else:
        remedy = " ".join(
            filter(None, (remedy, _remedy(result, ""), result.attributes.get("remedy")))
        )
    return f"solver.accuracy = {accuracy:g} was not met by {', '.join(named)}. {remedy.strip()}"


def _where(result: ResultFile, name: str, index: int) -> str:
    if result._is_timed(name):
        return f" at t = {result.times[index]:.10g}"
    return f" in mode {index}" if "mode" in result.dimensions(f"estimate_{name}") else ""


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
    bound = np.fmax(bounds[-1], result.attributes["final_error_bound"])
    tolerance = case_of(result).solver.tolerance
    leaves = "open_ends" in result.attributes
    unsure = not leaves and "open" in domain.boundaries
    if tolerance and result.attributes["final_error_bound"] > tolerance:
        causes = "an open end" if leaves else "a full memory, a rough input, or round-off"
        if unsure:
            causes = f"an open end, if the density has reached one, or else {causes}"
        remedy = _remedy(result, f"The cause is {causes}.")
        if case_of(result).problem.initial.run:
            remedy += " The bound includes that of initial.run, which may need more modes too."
        else:
            remedy += (
                f" The true error is often far less: try {by_accuracy(case_of(result).solver)}."
            )
        return (
            f"solver.tolerance = {tolerance:g} was not met: the error bound reached {bound:.2g} "
            f"with {domain.in_words(modes)}. {remedy}"
        )
    if case_of(result).solver.estimate or "nodes" in result:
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
    caveat = " More modes do not help if it has reached an open end." if unsure else ""
    late = result.times[: result.finished][bounds > UNDER_RESOLVED]
    words = under_resolved(bound, f" from t = {late[0]:.10g} on" if late.size else "")
    return f"{words} Let the run choose its resolution: --set solver.accuracy={ACCURACY:g}.{caveat}"


def _remedy(result: ResultFile, otherwise: str) -> str:
    """Return the remedy for modes that have grown as far as they may, or else another."""
    most = case_of(result).solver.max_modes
    if most and np.greater_equal(last_modes(result) or 0, most).any():
        return "The modes have reached solver.max_modes: raise that."
    return otherwise


def _estimate_warning(result: ResultFile) -> str:
    """Return the warning that the estimates call for, or the one for a run that has none."""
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
