"""Outputs for every start at once, by the backward equation on a mesh of their own."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements.backward import BackwardEvolution, Target
from parhalf.elements.escape import still_to_come
from parhalf.elements.estimates import safety_for
from parhalf.elements.evolution import Evolution
from parhalf.elements.far_field import weighted_tails
from parhalf.elements.layout import Layout, reaching
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.refinement import Refinement, Work
from parhalf.elements.snapshot import Outputs
from parhalf.elements.spikes import notice_spikes
from parhalf.elements.state import Needs
from parhalf.evaluation.sets import Membership, probes_for
from parhalf.outputs.estimated import Estimated, worst_estimate
from parhalf.outputs.from_start import FromStart
from parhalf.outputs.integrals import Absorbed, AbsorbedBy, Average, ResidenceTime
from parhalf.outputs.plane import Plane
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.domain import FARTHEST
from parhalf.problem.features import features
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import Breaks
from parhalf.problem.terms.diffusion import Diffusion

_END_SHARE = 0.1  # Of the accuracy: what a step outward may still change.
_SLOW = 3.0  # What an output lacks, over its change when the mesh's reach last doubled.
_DEEP = 1e-2  # Of a function's peak. If it is less at all output points, they lie in its tail.
_DROWNED = 1e-5  # The same, from which that bears on how far the mesh must reach.
_ROUND_OFF = 1e-13

Found = tuple[Real, float]


@dataclass(frozen=True)
class Solved:
    """Some targets' `values` [target, node] on a lower and a higher degree's `grids`.

    `uncertainty` is the relative error that their gap does not show.
    """

    grids: tuple[Grid, Grid]
    values: tuple[Real, Real]
    uncertainty: float


class BackwardSolver:
    """Solves for the output points on a `plane`. Every method is collective."""

    def __init__(
        self,
        layout: Layout,
        plane: Plane,
        points: Sequence[int],
        accuracy: float,
        breaks: Breaks,
        team: Team,
        memory: float,
    ) -> None:
        self.problem, self._team, self._breaks = layout.coefficients.problem, team, breaks
        self._accuracy, self._places = accuracy, plane.lines(points)
        self._shape = plane.shape(points)
        with together(team.comm):
            layout = replace(layout, mesh=reaching(layout, _nearest_points(self.problem)))
        self.refinement = Refinement(layout, min(accuracy, 1e-2), team, memory, None)
        self.refinement.kind = BackwardEvolution

    def outputs(self, wanted: Sequence[FromStart], time: float) -> Outputs:
        """Return some functions of the start, for a run that ends at that time."""
        targets = {one.name: _targets(one, self.problem) for one in wanted}
        listed = [target for own in targets.values() for target in own if target]
        weights = [target.weight for target in listed if target.weight]
        self._reach_for(weights)
        for weight in weights if math.isfinite(time) else ():
            refinement, fields = self.refinement, [Integrand(weight, time)]
            notice_spikes(refinement, refinement.mesh, fields, time, self._accuracy, slopes=False)

        def measured(solved: Solved) -> tuple[Outputs, float]:
            found, depth = {}, 1.0
            for name, own in targets.items():
                rows = [listed.index(target) for target in own if target]
                one, level = self.estimated(solved, rows)
                value = np.where(np.isnan(one.value[:1]), np.nan, 0.0).repeat(len(own), axis=0)
                value[[bool(target) for target in own]] = one.value
                signed = any(target and target.weight for target in own)
                found[name] = replace(one, value=value if signed else value.clip(0))
                depth = min(depth, level) if one.relative > self._accuracy else depth
            return found, depth

        return self.until_accurate(listed, time, measured)

    def until_accurate(
        self,
        targets: Sequence[Target],
        time: float,
        measured: Callable[[Solved], tuple[Outputs, float]],
        also: Callable[[float, float], bool] = lambda excess, depth: False,
    ) -> Outputs:
        """Return what is `measured` of some targets. That also gives the depth that it needs.

        `also` may refine something else, given the excess and that depth.
        """
        refinement, depths, first = self.refinement, [], self.refinement.mesh

        def attempt() -> Outputs:
            solved = self._solved(targets, time)
            outputs, depth = self._team.on_root(lambda: measured(solved))
            depths.append(depth)
            return outputs

        def refine(excess: float, stalled: bool) -> bool:
            other = also(excess, depths[-1])
            deeper = depths[-1] < _DEEP and refinement.deepen(depths[-1])
            if deeper:  # Ripples at the output points may have drawn the open ends far out.
                refinement.mesh = first
            return deeper or refinement.tighten(excess, stalled, math.isinf(time)) or other

        try:
            return until_accurate(
                attempt, lambda found: worst_estimate(found.values()), self._accuracy, refine, []
            )
        finally:
            refinement.release()

    def estimated(self, solved: Solved, rows: Sequence[int]) -> tuple[Estimated, float]:
        """Return some targets at the output points, and their size there over their peak."""
        pairs = zip(solved.grids, solved.values, strict=True)
        lower, higher = (self._on_points(grid, values[[*rows]]) for grid, values in pairs)
        finite = np.isfinite(higher)
        scale, nodal = np.abs(higher[finite]).max(initial=0.0), solved.values[1][[*rows]]
        peak = np.abs(np.nan_to_num(nodal, posinf=0.0) * solved.grids[1].visible).max()
        safety = safety_for(self.refinement.layout, solved.grids[1].degree)
        error = safety * np.abs(higher[finite] - lower[finite]).max(initial=0.0)
        error += (solved.uncertainty + _ROUND_OFF) * scale
        if np.isnan(nodal).any() or (np.isfinite(lower) != finite).any():
            error, scale = math.inf, scale or 1.0
        return Estimated(higher, np.array(error), np.array(scale)), scale / (peak or 1.0) or 1.0

    def _solved(self, targets: Sequence[Target], time: float) -> Solved:
        refinement, opened = self.refinement, self.refinement.mesh.open_accounts
        if math.isinf(time):
            refinement.require_factors("time.end = inf")
        if opened.any():  # The chance to reach an open end comes last.
            targets = [*targets, Target("", tuple(np.flatnonzero(opened).tolist()))]

        def run(evolution: Evolution) -> tuple[Found, Needs]:
            assert isinstance(evolution, BackwardEvolution)
            return evolution.of_the_start(targets, time, self._breaks, refinement.can_factorise())

        work = Work(("from start", time, *(target.name for target in targets)), run)
        lower, lacking = self._far_enough(work, targets, time)
        higher, unsure = refinement.checked(work)
        unsure += lacking + refinement.missed_at_cusps
        coarse, fine = map(refinement.mesh.grid, refinement.degrees)
        return Solved((coarse, fine), (lower, higher), unsure)

    def _far_enough(
        self, work: Work[Found], targets: Sequence[Target], time: float
    ) -> tuple[Real, float]:
        """Return the lower degree's values on a mesh whose open ends hardly matter to them.

        The second result is their relative error from those ends.
        """
        refinement, moved, lacking = self.refinement, math.inf, 1.0
        weights = [Integrand(target.weight, time) for target in targets if target.weight]
        while True:
            values, _ = refinement.refined(work, nested=False, factorised=math.isinf(time))
            mesh = refinement.mesh
            if not mesh.domain.open_ends.any():
                return values, 0.0
            if not refinement.extend(self._within_reach(mesh), math.isinf(time), weights):
                return values, 1.0 if refinement.limited else min(lacking, 1.0)
            longer, degree = refinement.mesh, refinement.degrees[0]
            others = refinement.done(degree, work)[0][0]
            compare = functools.partial(
                self._compared, (mesh.grid(degree), longer.grid(degree)), (values, others), targets
            )
            before, (moved, leaked, unseen, depth) = moved, self._team.on_root(compare)
            # What no longer falls is the error of the time steps, or is followed up later.
            stalls = before / 2 < moved < _SLOW * refinement.tolerance
            hidden = leaked > refinement.tolerance or (unseen and math.isfinite(time))
            creeps = math.isinf(time) and before / 2 < moved
            lacking = still_to_come(moved, before) if creeps else _SLOW * moved
            if (stalls or moved <= _END_SHARE * self._accuracy) and not hidden:
                refinement.mesh = mesh
                return values, lacking
            # A weight that grows outward would drown the box in its ripples.
            if depth < _DROWNED and refinement.deepen(depth):
                moved = math.inf

    def _compared(
        self, grids: Sequence[Grid], values: Sequence[Real], targets: Sequence[Target]
    ) -> tuple[float, float, bool, float]:
        """Return how far the outputs differ, the chance to reach the first grid's open ends,
        whether an average is zero at every point, and the least of an average over its peak.
        """
        first, second = (
            np.nan_to_num(self._on_points(*pair), posinf=0.0).reshape(len(targets), -1)
            for pair in zip(grids, values, strict=True)
        )
        sizes, gaps = np.abs(second).max(axis=1), np.abs(first - second).max(axis=1)
        unseen = any(
            target.weight and not size for target, size in zip(targets, sizes, strict=True)
        )
        moved = (gaps / np.where(sizes > 0, sizes, 1.0))[:-1].max()
        peaks = np.abs(np.nan_to_num(values[1], posinf=0.0)).reshape(len(targets), -1).max(axis=1)
        rows = zip(targets, sizes, peaks, strict=True)
        depths = [size / peak for target, size, peak in rows if target.weight and size and peak]
        return float(moved), float(np.abs(first[-1]).max()), unseen, min(depths, default=1.0)

    def _within_reach(self, mesh: Mesh) -> NDArray[np.bool_]:
        reach = [[mesh.reach(j, side) for side in (0, 1)] for j in range(mesh.domain.dim)]
        return np.asarray(mesh.domain.open_ends & (np.array(reach) < FARTHEST))

    def _on_points(self, grid: Grid, values: Real) -> Real:
        """Return values [target, node] at the output points. They are NaN in a set."""
        points, found = np.ix_(*self._places), []
        for own in values.reshape(len(values), *grid.shape):
            endless = np.isinf(own)
            finite = grid.sampled(np.where(endless, 0.0, own), points)
            found.append(np.where(grid.sampled(endless * 1.0, points) > 0.5, math.inf, finite))
        outside = Membership(self.problem.cut_out).outside(points)
        return np.where(outside, found, np.nan).reshape(len(values), *self._shape)

    def _reach_for(self, weights: Sequence[Field]) -> None:
        """Lengthen the mesh to a weight's next feature, and to a tail whose slope changes."""
        refinement = self.refinement
        if weights and self.problem.term(Diffusion) and self.problem.domain.open_ends.any():
            with together(self._team.comm):
                samplers = [Integrand(w, self.problem.start).at for w in weights]
                points, _ = weighted_tails(refinement.layout.coefficients, samplers)
                points = np.hstack([points, *(_next_features(w, self.problem) for w in weights)])
                refinement.mesh = reaching(refinement.layout, points)


def _targets(wanted: FromStart, problem: Problem) -> list[Target | None]:
    """Return one for each of an output's numbers, or None for a number that is zero."""
    output, domain = wanted.output, problem.domain
    if isinstance(output, Absorbed):
        ends = enumerate(domain.absorbing_ends.ravel())
        return [Target(f"end {n}", (n,)) if absorbs else None for n, absorbs in ends]
    if isinstance(output, AbsorbedBy):
        return [Target(output.name, (2 * (domain.dim + problem.cut_out.index(output.set)),))]
    if isinstance(output, Average):
        return [Target(output.name, weight=output.weight)]
    if isinstance(output, ResidenceTime):
        return [Target(output.name, residence=True)]
    # What has passed an open end is still there.
    return [Target(output.name, tuple(np.flatnonzero(domain.open_ends).tolist()), mass=True)]


def _nearest_points(problem: Problem) -> Real:
    """Return the point of each set that is nearest to the box. No function there would show it."""
    found, lengths = [np.zeros((problem.domain.dim, 0))], np.c_[list(problem.domain.lengths)]
    for one in problem.cut_out if problem.domain.open_ends.any() else ():
        points = probes_for([one], problem.start)
        points = points[:, ~Membership([one]).outside(points)]
        found.append(points[:, np.argsort(np.abs(points / lengths - 0.5).max(axis=0))[:1]])
    return np.hstack(found)


def _next_features(weight: Field, problem: Problem) -> Real:
    """Return the point past each open end at which a weight first has a jump, kink or spike."""
    points = features(weight, problem.start, problem.finite.end, far=True).points
    found = [points[:, :0]]
    for j, side in np.argwhere(problem.domain.open_ends):
        beyond = points[j] - problem.domain.lengths[j] if side else -points[j]
        distances = np.abs(points / np.c_[list(problem.domain.lengths)] - 0.5).sum(axis=0)
        found.append(points[:, beyond > 0][:, np.argsort(distances[beyond > 0])[:1]])
    return np.hstack(found)
