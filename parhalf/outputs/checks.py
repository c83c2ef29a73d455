"""What any right answer satisfies, whichever method gave it. A breach counts as an error.

An estimate compares a method with itself, and these need no second run.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.problem.conditions import SUPPLYING
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.sphere import Spherical

_UNBOUNDED = 1e30
_ROUND_OFF = 1e-13


def checked(
    outputs: Mapping[str, Estimated], domain: Domain, request: Request, time: float, signed: bool
) -> dict[str, Estimated]:
    """Return a frame's outputs, each with an error no less than its breach.

    Only a density that is not `signed` is known to keep its outputs within bounds.
    """
    found = {name: _finite(name, one, request) for name, one in outputs.items()}
    mass = found["mass"]
    if signed or not np.isfinite(mass.value):
        return found
    most = float(mass.value + mass.error)
    supplied = any(set(end.coefficients) & {*SUPPLYING} for a in domain.axes for end in a.ends)
    positive = ["mass", "residence_time"] + ([] if supplied else ["absorbed"])
    bounds = dict.fromkeys(positive, (0.0, math.inf))
    for name, field in request.averages.items():
        low, high = range_of(field, time)
        least = max(float(mass.value - mass.error), 0.0)
        if most > 0:
            bounds[name] = (
                low * most if low < 0 else low * least,
                high * most if high > 0 else high * least,
            )
    for name in bounds.keys() & found.keys():
        value, (low, high) = found[name].value, bounds[name]
        with np.errstate(invalid="ignore"):
            found[name] = _with_breach(found[name], np.fmax(low - value, value - high))
    if "covariance" in found:
        variances = np.diag(found["covariance"].value)
        found["covariance"] = _with_breach(found["covariance"], np.diag(-variances))
    if not isinstance(domain, Spherical):
        for name in request.cells & found.keys():
            found[name] = _balanced(found, name, domain, request.marginals[name])
    return found


def aliased(what: str, error: float) -> str:
    """Return the warning for an integral whose sampling has that error."""
    return (
        f"{what} may be off by {error:.2g}, besides the density's own error: its integrand is "
        "rough or not periodic, and is known only at samples. A smooth, periodic one is exact."
    )


def _finite(name: str, output: Estimated, request: Request) -> Estimated:
    """Return an output that has no digits if its value or its error has been lost to overflow.

    A statistic may rightly be NaN, and a marginal or an account infinite.
    """
    value, marginal = np.asarray(output.value), name in request.marginals
    if name == "mass" or name in request.averages:
        broken = not np.isfinite(value).all()
    else:
        broken = marginal and bool(np.isnan(value).any())
    unknown = np.isfinite(value).all() and np.isnan(output.error + output.scale).any()
    if broken or unknown or (marginal and np.isinf(output.scale)):
        # A mass of NaN would mark its frame as one that is still to come.
        value = np.where(np.isnan(value) & (name == "mass"), math.inf, value)
        return Estimated(value, np.array(math.inf), np.ones(()))
    return output


def range_of(field: Field, time: float) -> tuple[float, float]:
    """Return bounds on a field, anywhere on its axes."""
    if not (isinstance(field, Analytic) and isinstance(field.function, Formula)) or field.pointwise:
        return -math.inf, math.inf
    cell = [Interval(*np.clip(axis.limits, -1e100, 1e100)) for axis in field.domain.axes]
    low, high, _ = enclose(field.function, *cell, Interval(np.float64(time), np.float64(time)))
    return float(np.fmax(low, -1e300) if low < 1e300 else -1e300), float(np.fmin(high, 1e300))


def bound_on(field: Field, time: float) -> float:
    """Return one on a field's size. It is infinite if it only comes from how far out one looks."""
    bound = max(map(abs, range_of(field, time)))
    return bound if bound < _UNBOUNDED else math.inf


def _with_breach(output: Estimated, breach: Real) -> Estimated:
    breach = np.nan_to_num(breach - _ROUND_OFF * output.scale, nan=0.0)
    return replace(output, error=np.maximum(output.error, breach)) if (breach > 0).any() else output


def _balanced(found: Mapping[str, Estimated], name: str, domain: Domain, kept: Kept) -> Estimated:
    """Return a marginal of cell means with what it lacks of the mass, or of the mean."""
    marginal, mass = found[name], found["mass"]
    sizes = np.asarray(math.prod(np.ix_(*domain.cells(kept, marginal.value.shape))))
    masses, whole = marginal.value * sizes, not domain.open_ends[[*kept]].any()
    gap = masses.sum() - mass.value
    breach = (abs(gap) if whole else gap) - mass.error
    for place, j in enumerate(kept if whole and "mean" in found else ()):
        axis, count, mean = domain.axes[j], masses.shape[place], found["mean"]
        if not axis.periodic and np.isfinite(mean.value[j]):
            moment = np.moveaxis(masses, place, -1) @ (
                axis.lattice(count) + axis.origin - mean.value[j]
            )
            allowed = (
                axis.length / axis.cells(count) / 2 + np.broadcast_to(mean.error, domain.dim)[j]
            )
            breach = max(breach, (abs(moment.sum()) - allowed * masses.sum()) / axis.length)
    return _with_breach(marginal, np.asarray(breach / sizes.sum()))
