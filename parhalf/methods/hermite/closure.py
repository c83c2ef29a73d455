"""The Gaussian that a steady drift and a constant noise hold, if the drift has one well."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.problem.problem import Problem
from parhalf.problem.terms.advection import Advection
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.velocity import for_trajectories

_UNBOUNDED = 1e8  # A moment, in units of the box.
_DOUBLINGS = 60  # Of the time, for the moments to settle.
_HOME = 0.6  # Deviations from each other, within which all trajectories must end.
_RELAXATIONS = 30.0  # For which those are followed.
_STIFFEST = 100.0  # The fastest rate over the slowest.


@dataclass(frozen=True)
class Gaussian:
    """`rate` is the slowest at which the drift, as the Gaussian feels it, brings mass back."""

    mean: Real
    covariance: Real
    rate: float

    @property
    def deviations(self) -> Real:
        """Those of a basis along the axes: between the marginal and the conditional ones."""
        conditional = 1 / np.diag(np.linalg.inv(self.covariance))
        return np.asarray((np.diag(self.covariance) * conditional) ** 0.25)


def gaussian_of(problem: Problem) -> Gaussian | None:
    """Return the Gaussian whose moments the equation keeps, unless mass may gather elsewhere."""
    found = _settled(problem)
    if found is None:
        return None
    lengths, turns = np.c_[list(problem.domain.lengths)], scattered(64, [1.0] * problem.domain.dim)
    deviations = np.c_[np.sqrt(np.diag(found.covariance))]
    starts = [lengths * (0.5 + (turns - 0.5) * reach) for reach in (1, 4, 30)]
    starts += [np.c_[found.mean] + deviations * (turns - 0.5) * reach for reach in (10, 30)]
    drift = replace(
        problem,
        terms=tuple(term for term in problem.terms if isinstance(term, Advection)),
        end=problem.start + _RELAXATIONS / found.rate,
    )
    effort = Effort(1e-4, many=False, volumes=False, most_steps=2000)
    ends = Engine(drift, for_trajectories(drift)).move(
        np.hstack(starts), drift.start, drift.end, effort
    )
    return found if (np.ptp(ends.points, axis=1) < _HOME * found.deviations).all() else None


def _settled(problem: Problem) -> Gaussian | None:
    from scipy.integrate import solve_ivp

    dim, lengths = problem.domain.dim, np.array(problem.domain.lengths)
    coefficients, units = Coefficients(problem), np.outer(lengths, lengths)
    normal = math.sqrt(dim) * np.hstack([np.eye(dim), -np.eye(dim)])  # A rule of degree 3.

    def linearised(moments: Real) -> tuple[Real, Real, Real]:
        """Return the mean drift, its slopes and K, in units of the box."""
        sizes, vectors = np.linalg.eigh(moments[dim:].reshape(dim, dim))
        offsets = vectors * np.sqrt(sizes.clip(1e-12 * sizes.max())) @ normal
        points = (np.c_[moments[:dim]] + offsets) * np.c_[lengths]
        values = coefficients.at([*points], problem.start, finite=False)
        drift = np.array([values.velocity.get(j, 0.0) + 0 * x for j, x in enumerate(points)]).T
        slopes = np.linalg.lstsq(offsets.T, drift / lengths, None)[0].T
        return drift.mean(axis=0) / lengths, slopes, values.matrices((), dim) / units

    def rates(_: float, moments: Real) -> Real:
        if not np.abs(moments).max() < _UNBOUNDED:  # LSODA would creep toward a blow-up for ever.
            raise ValueError
        drift, slopes, diffusivity = linearised(moments)
        spread = slopes @ moments[dim:].reshape(dim, dim) + diffusivity
        return np.append(drift, spread + spread.T)

    moments = np.append(np.full(dim, 0.5), np.eye(dim) / 100)
    try:
        span = 1 / np.abs(linearised(moments)[1]).max()
        for _ in range(_DOUBLINGS):
            moments = solve_ivp(rates, (0, span), moments, "LSODA", rtol=1e-4, atol=1e-14).y[:, -1]
            values = np.linalg.eigvals(linearised(moments)[1])
            rate, fastest = -values.real.max(), np.abs(values).max()
            if span * rate > 6 or span * fastest > 10 * _STIFFEST:
                break
            span *= 2
    except (np.linalg.LinAlgError, ValueError):  # The moments have left every bound.
        return None
    covariance = moments[dim:].reshape(dim, dim)
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    spread = np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0] > 1e-2
    if not (spread and span * rate > 6 and deviations.min() > 1e-6):
        return None
    return Gaussian(moments[:dim] * lengths, covariance * units, float(rate))
