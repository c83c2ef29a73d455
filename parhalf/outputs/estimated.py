"""A value with an estimate of its error."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Periodic


@dataclass(frozen=True)
class Estimated:
    """An output, an estimate of its error, and the scale against which an accuracy counts that."""

    value: Real
    error: Real
    scale: Real

    @property
    def relative(self) -> float:
        return float(relative(self.error, self.scale))

    def worse_by(self, error: Real | float) -> Estimated:
        return replace(self, error=self.error + error)


def relative(error: Real | float, scale: Real | float, axes: tuple[int, ...] | None = None) -> Real:
    """Return the largest error over its scale. An output that has no value has no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(np.fmax.reduce(np.abs(np.divide(error, scale)), axes, initial=0.0), 1e9)


def worst_estimate(outputs: Iterable[Estimated]) -> float:
    return max((output.relative for output in outputs), default=0.0)


def mean_gap(domain: Domain, first: Real, second: Real) -> Real:
    """Return the distance between two means along each axis, the short way round."""
    gap = np.abs(first - second)
    if domain.directions == domain.names:
        for j in domain.having(Periodic):
            gap[j] = min(gap[j], abs(domain.lengths[j] - gap[j]))
    return gap
