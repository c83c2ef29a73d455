"""What samples miss of a start or a weight that has a pole."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import scattered

# Shares of the box. A pole's place is known far better than to `_NEAR`.
_ROUNDING, _NEAR, _APART = 1e-15, 1e-10, 1e-6


def with_poles(
    outputs: Mapping[str, Estimated], problem: Problem, request: Request, time: float
) -> dict[str, Estimated]:
    """Return outputs with the error from what a start or a weight has at a pole."""
    start = sum(_share(field, problem.start) for field in problem.initial.summands)
    shares = dict.fromkeys(outputs, start)
    for name, field in request.averages.items():
        shares[name] = start + _share(field, time)
    return {
        name: one.worse_by(shares[name] * one.scale) if shares[name] else one
        for name, one in outputs.items()
    }


def _share(field: Field, time: float) -> float:
    """Return the share of a formula's integral that lies within rounding of its poles.

    No sample gets there. The formula is taken to go on as the power that it has just outside.
    """
    points, _, widths, lengths = features(field, time, time)
    points = points[:, (widths < 1e-9 * lengths).any(axis=0)]
    if not (points.size and isinstance(field, Analytic)):
        return 0.0
    inward = np.copysign(lengths, lengths / 2 - points) / np.sqrt(np.c_[1 : len(lengths) + 1])

    def size(step: Real) -> Real:
        return np.abs(field.anywhere([*points + step * inward], time))

    near = size(np.array(_NEAR))
    across = sum(size(_NEAR + _APART * np.c_[row]) < near / 2 for row in np.eye(len(lengths)))
    with np.errstate(all="ignore"):
        power = np.log(near / size(np.array(100 * _NEAR))) / np.log(100)
        spare = np.maximum(across - power, 1e-3)
        shares = 4 * near * _NEAR**across * (_ROUNDING / _NEAR) ** spare / spare
        shares /= np.abs(field.anywhere([*scattered(512, field.lengths)], time)).mean()
    return float(min(shares[(across > 0) & (power > 0.2) & (power < 8)].max(initial=0.0), 1.0))
