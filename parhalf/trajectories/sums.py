"""Outputs as sums over weighted points, with their errors from the spread between groups."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.program import PointField
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.ends import Open
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.sobol import GROUPS, error_of_mean

_MASSLESS = 1e-9  # A mass, or a mean on a circle, that is nothing against the integral of |rho|.
_NOISE = 1.5  # Times its estimated error: a length that chance seldom gives such a mean.

LARGEST = 1e290  # Of an average's weight, so that its sums stay finite.


@dataclass(frozen=True)
class Wanted:
    """What is summed. `averages` and `marginals` are listed by their datasets' names."""

    domain: Domain
    points: tuple[int, ...]
    marginals: Mapping[str, Kept]
    averages: Mapping[str, PointField]
    statistics: Collection[str]
    jumping: Collection[str] = ()  # The averages whose weights have jumps.

    @property
    def names(self) -> list[str]:
        return [*self.marginals, *self.averages, *sorted(self.statistics)]

    @staticmethod
    def of(domain: Domain, request: Request, marginals: Mapping[str, Kept]) -> Wanted:
        """Return all that sums can give of an output, with those of its marginals."""
        statistics = set(request.statistics) - {"mix_norm"}
        statistics |= {"mean"} if "covariance" in statistics else set()
        fields = {name: PointField.of(field) for name, field in request.averages.items()}
        return Wanted(domain, request.points, marginals, fields, statistics)


class Sums:
    """For one time. Moments are taken about a `centre`, which should be near the mean."""

    def __init__(self, wanted: Wanted, time: float, centre: Real) -> None:
        self.wanted, self.time, self.centre, domain = wanted, time, centre, wanted.domain
        dim = len(domain.directions)
        self._origins, self._periods = np.zeros(dim), np.zeros(dim)
        if not isinstance(domain, Spherical):
            self._origins = np.array(domain.origins)
            self._periods = np.array([axis.length * axis.periodic for axis in domain.axes])
        shapes: dict[str, tuple[int, ...]] = {"mass": (), "size": (), "entropy": ()}
        shapes |= {"first": (dim,), "second": (dim, dim), "waves": (2, dim)}
        shapes |= dict.fromkeys(wanted.averages, (2,))
        for name, kept in wanted.marginals.items():
            shapes[name] = tuple(wanted.points[j] for j in kept)
        shapes |= {"absorbed": (domain.dim, 2), "residence": ()}
        self.sums = {name: np.zeros((GROUPS, *shape)) for name, shape in shapes.items()}

    def add(self, points: Real, weights: Real, groups: IntArray, logarithms: Real | None) -> None:
        """Add points, with the logarithm of the density at each if that is known."""
        self.add_to_integrals(points, weights, groups, logarithms)
        self.add_to_marginals(points, weights, groups)

    def add_to_integrals(
        self, points: Real, weights: Real, groups: IntArray, logarithms: Real | None
    ) -> None:
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))  # A group's points come in long runs.

        def total(terms: Real) -> Real:
            return np.asarray(
                np.bincount(groups[firsts], np.add.reduceat(terms, firsts), GROUPS), float
            )

        wanted, sums = self.wanted, self.sums
        sums["mass"] += total(weights)
        sums["size"] += total(np.abs(weights))
        for name, field in wanted.averages.items():
            values = field(points, self.time)
            if np.isinf(values).any():  # A point may lie on a pole, to rounding.
                beside = field(points + 1e-14 * np.c_[list(wanted.domain.lengths)], self.time)
                values = np.where(np.isinf(values), beside, values)
            terms = weights * values.clip(-LARGEST, LARGEST)
            sums[name] += np.transpose([total(terms), total(np.abs(terms))])
        if "entropy" in wanted.statistics and logarithms is not None:
            sums["entropy"] += total(np.maximum(weights, 0.0) * logarithms)
        if {"mean", "covariance"} & set(wanted.statistics):
            domain = wanted.domain
            places = domain.vectors(points) if isinstance(domain, Spherical) else points
            offsets = wrapped(places - self.centre[:, None], self._periods)
            for i, row in enumerate(offsets):
                sums["first"][:, i] += total(weights * row)
                for j in range(i + 1):
                    sums["second"][:, i, j] += total(weights * row * offsets[j])
                if self._periods[i]:
                    angles = 2 * np.pi / self._periods[i] * row
                    sums["waves"][:, 0, i] += total(weights * np.cos(angles))
                    sums["waves"][:, 1, i] += total(weights * np.sin(angles))

    def add_to_marginals(self, points: Real, weights: Real, groups: IntArray) -> None:
        wanted, sums = self.wanted, self.sums
        for name, kept in wanted.marginals.items():
            cells, inside = nearest_points(wanted.domain, wanted.points, kept, points)
            flat = sums[name].reshape(-1)
            np.add.at(flat, groups * sums[name][0].size + cells, weights * inside)

    def add_accounts(
        self, exits: IntArray, weights: Real, residence: Real, groups: IntArray
    ) -> None:
        """Add what has left by each end, and the integral of the mass over time."""
        absorbed, gone = self.sums["absorbed"].reshape(GROUPS, -1), exits >= 0
        np.add.at(absorbed, (groups[gone], exits[gone]), weights[gone])
        self.sums["residence"] += np.bincount(groups, residence, GROUPS)

    def outputs(self, team: Team, factors: Real) -> dict[str, Estimated]:
        """Return the outputs by name. `factors` scale each group's weights. Collective."""
        wanted, domain = self.wanted, self.wanted.domain
        sums = {name: (team.sum(local).T * factors).T for name, local in self.sums.items()}
        mass, size = sums["mass"], sums["size"].mean()
        found = {"mass": Estimated(mass.mean(), error_of_mean(mass), size)}
        if domain.absorbs:
            left = sums["absorbed"]
            first = size + np.abs(left.mean(axis=0)).sum()
            found["mass"] = replace(found["mass"], scale=first)
            found["absorbed"] = Estimated(left.mean(axis=0), error_of_mean(left), first)
        times = sums["residence"]
        found["residence"] = Estimated(times.mean(), error_of_mean(times), abs(times.mean()))
        for name in wanted.averages:
            values, sizes = sums[name].T
            found[name] = Estimated(values.mean(), error_of_mean(values), sizes.mean())
        for name, kept in wanted.marginals.items():
            sizes = domain.cells(kept, [wanted.points[j] for j in kept])
            means = sums[name] / math.prod(np.ix_(*sizes))
            value = means.mean(axis=0)
            found[name] = Estimated(value, error_of_mean(means).max(), np.abs(value).max())
        if not wanted.statistics:
            return found
        massless = abs(mass.mean()) <= _MASSLESS * size + 2 * error_of_mean(mass)
        # On a circle, a mean that is lost in the noise has no direction.
        length = np.hypot(*sums["waves"].mean(axis=0)) / (size or 1.0)
        noise = _NOISE * np.hypot(*error_of_mean(sums["waves"])) / (size or 1.0) + _MASSLESS
        uniform = (self._periods > 0) & (length <= noise)
        means = {name: by_group.mean(axis=0) for name, by_group in sums.items()}
        pooled = self._statistics(means, uniform)
        each = [self._statistics({n: sums[n][g] for n in sums}, uniform) for g in range(GROUPS)]
        deviations = np.sqrt(np.abs(np.diag(pooled["covariance"])))
        scales = {"mean": deviations, "covariance": np.outer(deviations, deviations)}
        for name in pooled.keys() & set(wanted.statistics):
            gaps = np.array([one[name] - pooled[name] for one in each])
            error = error_of_mean(wrapped(gaps.T, self._periods).T if name == "mean" else gaps)
            if name == "mean":  # So that the sampling goes on until the noise is small.
                error = error + uniform * noise * deviations
            value = pooled[name] * np.nan if massless else pooled[name]
            found[name] = Estimated(value, 0 * value + error, scales.get(name, np.ones(())))
        return found

    def shift_of(self, mean: Real) -> Real:
        """Return how far a mean, as it is written, lies from the centre."""
        return wrapped(mean - self._origins - self.centre, self._periods)

    def _statistics(self, sums: Mapping[str, Real], uniform: NDArray[np.bool_]) -> dict[str, Real]:
        mass, periodic = sums["mass"] or np.nan, self._periods > 0
        first, lower = sums["first"] / mass, sums["second"] / mass
        cosines, sines = sums["waves"] / mass
        shift = np.where(periodic, np.arctan2(sines, cosines) * self._periods / (2 * np.pi), first)
        shift = np.where(uniform, self.shift_of(self._origins + self._periods / 2), shift)
        mean = self.centre + shift
        mean[periodic] %= self._periods[periodic]
        second = lower + np.tril(lower, -1).T
        covariance = (
            second - np.outer(shift, first) - np.outer(first, shift) + np.outer(shift, shift)
        )
        positive = (sums["size"] + mass) / (2 * mass)
        entropy = positive * np.log(np.abs(mass)) - sums["entropy"] / mass
        return {"mean": mean + self._origins, "covariance": covariance, "entropy": entropy}


def wrapped(offsets: Real, periods: Real) -> Real:
    """Wrap offsets in place to within half a period. A period of zero stands for none."""
    for j in np.flatnonzero(periods):
        offsets[j] -= periods[j] * np.round(offsets[j] / periods[j])
    return offsets


def nearest_points(
    domain: Domain, counts: Sequence[int], kept: Kept, points: Real
) -> tuple[IntArray, NDArray[np.bool_]]:
    """Return the flat index of each point's cell in a marginal, and whether it is in the box."""
    cells, inside = np.zeros(points.shape[1], np.int64), np.ones(points.shape[1], bool)
    for j in kept:
        axis, x = domain.axes[j], points[j]
        if Open in axis.ends:
            inside &= (x >= 0) & (x <= axis.length)
        nearest = np.rint(x * (axis.cells(counts[j]) / axis.length)).astype(np.int64)
        cells *= counts[j]
        cells += nearest % counts[j] if axis.periodic else nearest.clip(0, counts[j] - 1)
    return cells, inside
