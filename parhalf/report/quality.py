"""How a result was made, and how good it is by its own bounds and estimates."""

from __future__ import annotations

import functools
import math

import numpy as np

from parhalf.arrays import Real
from parhalf.io.case.case import Case
from parhalf.io.case.load import stored_case
from parhalf.io.results.reader import ResultFile
from parhalf.outputs.estimated import relative
from parhalf.problem.settings import ACCURACY

UNDER_RESOLVED = 1e-2


@functools.lru_cache(4)  # A report asks for it again and again.
def case_of(result: ResultFile) -> Case:
    return stored_case(result.case, len(result["axis"]))


def method_of(result: ResultFile) -> str:
    """Return the method that ran last."""
    if "first_method" in result.attributes:
        return str(result.attributes["method"])
    # Before format 3 it was the case's own, and before format 6 one name stood for two.
    name = str(result.attributes.get("method") or first_method_of(result))
    diffused = "nodes" not in result and case_of(result).problem.further_terms
    return "modes" if name == "half-density" and diffused else name


def first_method_of(result: ResultFile) -> str:
    """Return the method that a run began with. Before format 6 its datasets tell that."""
    if "first_method" in result.attributes:
        return str(result.attributes["first_method"])
    if "error_bound" in result and "nodes" not in result:
        return "modes" if case_of(result).problem.further_terms else "half-density"
    return str(result.attributes.get("method") or case_of(result).solver.method)


def accuracy_of(result: ResultFile) -> float | None:
    """Return the accuracy that a run aimed at, which may be its method's default."""
    if "accuracy" in result.attributes:
        return None if math.isnan(result.attributes["accuracy"]) else result.attributes["accuracy"]
    solver = case_of(result).solver
    adapts = solver.method == "elements" and not (solver.modes or solver.grows)
    return solver.accuracy or (ACCURACY if adapts or solver.method == "characteristics" else None)


def last_modes(result: ResultFile) -> list[int]:
    """Return the modes or nodes of the last finished frame, if any, as a case counts them."""
    if "nodes" in result:
        return [*result.read("nodes", result.finished - 1).tolist()]
    if "degree" in result:
        return [2 * int(result.read("degree", result.finished - 1)) + 1]
    return [*result.read("modes", result.finished - 1).tolist()] if "modes" in result else []


def meets_goal(result: ResultFile) -> bool:
    """Return whether a run has met its accuracy or its tolerance, if it has one."""
    if accuracy_of(result):
        return not missed_outputs(result)
    bounds = [result.attributes["final_error_bound"]]
    bounds += largest_so_far(result, "bound_function_").values()
    return not any(bound > (case_of(result).solver.tolerance or math.inf) for bound in bounds)


def relative_estimates(result: ResultFile) -> dict[str, Real]:
    """Return each output's estimated error over its scale, for each finished frame or mode."""
    found = {}
    for name in result.names:
        if f"estimate_{name}" in result and result.finished:
            errors, scales = result._so_far(f"estimate_{name}"), _scales(result, name)
            if result.dimensions(f"estimate_{name}")[:1] == ("mode",) and len(errors):
                errors, scales = errors[0], np.squeeze(scales, 0) if np.ndim(scales) else scales
            if len(errors):
                found[name] = relative(errors, scales, tuple(range(1, errors.ndim)))
    return found


def missed_outputs(result: ResultFile) -> dict[str, Real]:
    accuracy = accuracy_of(result) or math.inf
    estimates = relative_estimates(result).items()
    return {name: errors for name, errors in estimates if errors.max() > accuracy}


def error_of(result: ResultFile, name: str, frames: slice) -> tuple[str, bool]:
    """Return the best that is known of an output's error in some frames, and whether it is poor."""
    if name in (estimates := relative_estimates(result)):
        in_parts = {"time", "mode"} & {*result.dimensions(f"estimate_{name}")}
        error = float(estimates[name][frames if in_parts else slice(None)].max(initial=0.0))
        words = "estimated error" if name.startswith("density_") else "estimated relative error"
        return f"{words} {error:.2g}", error > max(UNDER_RESOLVED, accuracy_of(result) or 0)
    function = name.startswith("function_")
    whose = "" if function or name.startswith("density_") else "the density's "
    for dataset in [f"bound_{name}"] if function else ["error_bound", "measured_error"]:
        if dataset in result and (error := result[dataset][frames].max(initial=0.0)) >= 0:
            words = "error bound" if "bound" in dataset else "measured error"
            return f"{whose}{words} {error:.2g}", error > UNDER_RESOLVED
    return "error unknown", False


def largest_so_far(result: ResultFile, prefix: str) -> dict[str, float]:
    """The largest value so far of each dataset with that prefix, by the rest of its name."""
    return {
        name.removeprefix(prefix): float(np.fmax.reduce(result._so_far(name), None, initial=0))
        for name in result.names
        if name.startswith(prefix)
    }


def _scales(result: ResultFile, name: str) -> Real | float:
    """Return what an output's estimate is measured against, or else a rough stand-in."""
    if f"scale_{name}" in result:
        return result._so_far(f"scale_{name}")
    if name.startswith("density_") or name == "entropy" or "accuracy" in result.attributes:
        return 1.0
    if name == "mean":
        if "covariance" in result:
            return math.sqrt(np.abs(result["covariance"][: result.finished]).max())
        return 0.1 * min(case_of(result).domain.lengths)
    return float(np.abs(result[name][: result.finished]).max())
