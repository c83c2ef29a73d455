"""The rate at which mass leaves by each absorbing end, from trajectories back from that end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated
from parhalf.parallel.team import Team
from parhalf.problem.ends import Absorbing
from parhalf.problem.fields import Rim
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.backward import Backward
from parhalf.trajectories.engine import Effort
from parhalf.trajectories.marginals import Marginal

_NEAREST = 12  # Witnesses that show where the mass meets an end.


class _Flux(Backward):
    """The density, times the rate at which its offset along an axis leaves the nearer end."""

    def __init__(self, density: Backward, axis: int) -> None:
        super().__init__(density.engine, density.start, density.time, density.value, f"flux {axis}")
        self._axis = axis

    def __call__(self, points: Real, effort: Effort) -> Real:
        length = self.engine.domain.lengths[self._axis]
        time = self.time + 1e-12 * (self.start - self.time)  # Before a jump at that very time.
        rates = length * self.engine.rates(points, time)[self._axis]
        outward = np.where(points[self._axis] > length / 2, rates, -rates)
        return np.maximum(outward, 0.0) * super().__call__(points, effort)


def outflux(
    density: Backward,
    rims: Sequence[Rim],
    witnesses: Real,
    accuracy: float,
    least: float,
    most: float,
    team: Team,
) -> Estimated:
    """Return the outflux by [axis, end], with a scale of `least` or more. Collective."""
    domain = density.engine.domain
    values, errors = np.zeros((2, domain.dim, 2))
    for j, axis in enumerate(domain.axes):
        if Absorbing not in axis.ends:
            continue
        flux, ends = _Flux(density, j), np.array([0.0, axis.length])
        if domain.dim == 1:
            rough, values[j] = (flux(ends[None], Effort(s * accuracy, False)) for s in (1e-4, 1e-6))
            errors[j] = np.abs(rough - values[j])
            continue
        order, count = np.argsort(witnesses[j], kind="stable"), min(_NEAREST, witnesses.shape[1])
        near = witnesses[:, [*order[:count], *order[::-1][:count]]]
        near[j] = ends.repeat(count)
        marginal = Marginal(flux, [2] * domain.dim, (j,), False, near, witnesses)
        sizes = np.ones(2)
        if isinstance(domain, Spherical):  # Its marginals are means by area.
            along = domain.measure([ends, ends]) * domain.lengths[0]
            sizes = along if j else sizes * domain.volume / axis.length
        tuned = marginal.tune(accuracy, most, team, least / sizes.max())
        values[j], errors[j] = sizes * marginal.values(tuned.rule, team), sizes * tuned.error
    values, errors = values * domain.absorbing_ends, errors * domain.absorbing_ends
    for rim in rims:
        more, unsure = _through_rim(density, rim, accuracy, team)
        values, errors = values + more, errors + unsure
    return Estimated(values, errors, np.maximum(np.abs(values).max(), least))


def _through_rim(density: Backward, rim: Rim, accuracy: float, team: Team) -> tuple[Real, Real]:
    """Return the outflux through a curved grid's edge by the midpoint rule, and its error."""
    engine, domain = density.engine, density.engine.domain
    time = density.time + 1e-12 * (density.start - density.time)

    def fluxes(part: slice) -> Real:
        points = rim.points[:, part]
        rates = np.c_[list(domain.lengths)] * engine.rates(points, time)
        outward = np.sum(rates * rim.normals[:, part], axis=0).clip(0)
        values = np.zeros(len(outward))
        values[outward > 0] = density(points[:, outward > 0], Effort(1e-4 * accuracy))
        return np.asarray(outward * values * domain.measure(points))

    if not rim.ends.size:
        return np.zeros((domain.dim, 2)), np.zeros((domain.dim, 2))
    terms = team.map(fluxes, len(rim.ends), 1024)[0]
    even, odd = (np.bincount(rim.ends[n::2], terms[n::2], 2 * domain.dim) for n in (0, 1))
    return (even + odd).astype(float).reshape(-1, 2), np.abs(even - odd).reshape(-1, 2)
