"""What the ends and the sets' edges do to a step of random paths.

Near a path each counts as a plane. A path that ends short of it may still have met it, as a
Brownian bridge would. One that is reflected is pushed back by the depth that the bridge has reached
(Lepingle, 1995), and reacts with a chance that grows with that depth.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.coefficients import Coefficients, Values
from parhalf.evaluation.crossings import first_change, normals_at
from parhalf.evaluation.sets import Membership
from parhalf.problem.conditions import Place
from parhalf.problem.ends import Absorbing, End, Outflow, Wall
from parhalf.problem.problem import Problem
from parhalf.trajectories.edges import Edges

_REACH = 5.0  # Deviations of a step, within which an edge is looked for.


@dataclass(frozen=True)
class Step:
    """Paths from `before` to `after`, with the coefficients' `values` at the first, at that `time`.

    `after` and `exits` are changed in place. An exit is an account, 2 axis + side, or else -1.
    """

    before: Real
    after: Real
    values: Values
    time: float
    lengths: Real
    exits: IntArray
    random: np.random.Generator

    def conormals(self, normals: Real, paths: IntArray) -> Real:
        """Return K n for some paths."""
        found = np.zeros(normals.shape)
        for (i, j), entry in self.values.diffusivity.items():
            found[i] += (entry[paths] if entry.ndim else entry) * normals[j]
        return found


class Boundaries:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._domain = problem, problem.domain
        self._coefficients, self._sets = Coefficients(problem), Membership(problem.cut_out)
        self._edges = Edges(problem) if problem.edges else None

    def meet(self, step: Step) -> None:
        if self._edges:
            (first, _, slopes), (last, ends, _) = map(self._edges.at, (step.before, step.after))
            across = sum(k * slopes[i] * slopes[j] for (i, j), k in step.values.diffusivity.items())
            met = _depths(first, last, across * step.lengths, step.random) > 0
            step.exits[met] = ends[met]
        if self._problem.cut_out:
            self._meet_sets(step)
        for j, axis in enumerate(self._domain.axes):
            for side in (side for side in (0, 1) if axis.ends[side].closed):
                self._meet_an_end(step, j, side)
        if self._problem.cut_out:  # At a corner, or where an edge bends, a plane is not enough.
            holders = self._sets.holder(step.after)
            for n, one in enumerate(self._problem.cut_out):
                inside = (holders == n) & (step.exits < 0)
                step.after[:, inside] = step.before[:, inside]
                if issubclass(one.edge.kind, Absorbing):
                    step.exits[inside] = 2 * (self._domain.dim + n)

    def _meet_an_end(self, step: Step, j: int, side: int) -> None:
        axis = self._domain.axes[j]
        first, last = (axis.length - x[j] if side else x[j] for x in (step.before, step.after))
        spreads = step.values.diffusivity.get((j, j), 0.0) * step.lengths
        paths = np.flatnonzero((first * last <= 2 * _REACH**2 * spreads) & (step.exits < 0))
        normals = np.outer(np.eye(self._domain.dim)[j], np.full(len(paths), 2 * side - 1))
        self._meet_a_plane(step, paths, first[paths], normals, (j, side), axis.ends[side])

    def _meet_sets(self, step: Step) -> None:
        """Find the nearest edge along the axes, and then its normal there."""
        dim, points, outside = self._domain.dim, step.before, self._sets.outside
        reach = np.abs(step.after - points) + 1e-9 * np.c_[list(self._domain.lengths)]
        for j in range(dim):
            reach[j] += _REACH * np.sqrt(
                2 * step.values.diffusivity.get((j, j), 0.0) * step.lengths
            )
        # Half of each way too, since a set may be thinner than the whole of it.
        units = np.hstack([share * np.eye(dim) for share in (1, -1, 0.5, -0.5)])
        ways = units[..., None] * reach[:, None]
        which, hit = np.nonzero(~outside(points[:, None] + ways))
        shares = first_change(outside, points[:, hit], ways[:, which, hit], digits=1)
        distances = np.full(ways.shape[1:], np.inf)
        distances[which, hit] = shares * np.abs(units).sum(axis=0)[which]
        paths = np.unique(hit)
        way, sizes = ways[:, distances.argmin(axis=0)[paths], paths], reach[:, paths]
        edge = points[:, paths] + way * first_change(outside, points[:, paths], way, digits=6)
        others = (np.abs(way).argmax(axis=0) + np.c_[1:dim]) % dim
        across = [100 * sizes * (np.c_[:dim] == axes) for axes in others]
        normals = normals_at(outside, edge, 100 * sizes * (way != 0), across, digits=4)[0]
        normals *= np.sign(way.sum(axis=0)) / np.linalg.norm(normals, axis=0)
        firsts = np.sum((edge - points[:, paths]) * normals, axis=0)
        holders = self._sets.holder(edge + 1e-5 * way)
        for n, one in enumerate(self._problem.cut_out):
            own = (holders == n) & (step.exits[paths] < 0)
            place, kind = (dim + n, 0), one.edge.kind
            self._meet_a_plane(step, paths[own], firsts[own], normals[:, own], place, kind)

    def _meet_a_plane(
        self, step: Step, paths: IntArray, first: Real, normals: Real, place: Place, kind: type[End]
    ) -> None:
        """The `normals` point out of the domain, and the paths start at the distances `first`."""
        conormals = step.conormals(normals, paths)
        normal = np.sum(conormals * normals, axis=0)
        last = first - np.sum((step.after - step.before)[:, paths] * normals, axis=0)
        depths = _depths(first, last, normal * step.lengths[paths], step.random)
        if issubclass(kind, Absorbing):
            step.exits[paths[depths > 0]] = 2 * place[0] + place[1]
            return
        # No flux means a reflection along K's own column.
        slants = np.where(normal > 0, conormals / np.maximum(normal, 1e-300), normals)
        step.after[:, paths] -= depths * slants
        if kind is not Wall and (met := np.flatnonzero(depths > 0)).size:
            normals = normals[:, met]
            there = step.before[:, paths[met]] + first[met] * normals
            values = self._coefficients.at([*there], step.time, finite=False)
            outward = sum(v * normals[j] for j, v in values.velocity.items())
            rates = np.maximum(outward, 0.0) if kind is Outflow else values.reactivity[place]
            reacts = rates * depths[met] > normal[met] * step.random.exponential(size=len(met))
            step.exits[paths[met][reacts]] = 2 * place[0] + place[1]


def _depths(first: Real, last: Real, spreads: Real, random: np.random.Generator) -> Real:
    """Return how far paths have gone past a plane, from their distances to it, and K dt."""
    luck = random.exponential(size=len(last))
    return np.asarray(
        np.maximum(np.sqrt((first - last) ** 2 + 4 * spreads * luck) - first - last, 0) / 2
    )
