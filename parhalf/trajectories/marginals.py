"""Marginals by backward trajectories: integrals along the other axes, by a rule that refines.

A thin sheet can slip between the nodes of any rule. So the rule is first tried on lines through
points that were carried forward, which lie where the mass is, against one that has a node there.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.parallel.team import Team
from parhalf.problem.domain import Kept
from parhalf.problem.ends import Open
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.backward import Backward, lattice_points
from parhalf.trajectories.dyadic import Dyadic
from parhalf.trajectories.engine import TIGHTEST, Effort
from parhalf.trajectories.sums import nearest_points

_BOOLE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) / 180  # Twice, on a panel of nine nodes.
_SIXTH = np.diff(np.eye(9), 6, axis=1)
# A panel's error over its width and its sixth differences. A smooth integrand's is far less, but a
# peak that only one node has felt must count.
_ERROR = 1 / 32
_DEEPEST = 44  # Bisections, which end at round-off.
_MOST_PANELS = {1: 512, 2: 48, 3: 12}  # On a line at one depth, by the axes that are integrated.
_FAINT = 1e-3  # Of a trial line's rough integral, the least against which its error is judged.
_BATCH = 1 << 16  # First nodes for one task.
_TRIED = {1: 512, 2: 48, 3: 12}  # Lines of each kind in a trial, by the axes that are integrated.
MOST_INTEGRATED = max(_TRIED)
_FIRST_TRIED, _FEWEST = 32, 12
_ATTEMPTS = 9
_EMPTY = 1e-6  # Of a rule's threshold: a density that adds nothing.
_AROUND = 7  # Cells across the neighbourhood of one that has mass.
_SHARED = 0.5  # Of the steps' tolerance, the least that an error is taken to be.
_SHARE = 0.8  # Of an accuracy, what the estimate may be.
_UNTRIED = 2.0  # The worst of all lines, over the worst of those that are tried.
_DOUBTS = 0.8, 0.15  # Of an accuracy: a coarser level's error, up to which points are interpolated.
_PROBES = 128  # Of each kind, for an interpolant.


@dataclass(frozen=True)
class Rule:
    """Each line starts with some `panels`. One is halved while its error is over `threshold`."""

    panels: int
    threshold: float
    effort: Effort

    @property
    def check(self) -> Rule:
        """A better rule, with other nodes."""
        effort = self.effort.finer(10)
        effort = replace(effort, single=self.effort.single and effort.tolerance > 2e-7)
        return Rule(self.panels + 1, self.threshold / 10, effort)


@dataclass(frozen=True)
class Tuned:
    """A rule, its estimated error, the marginal's rough maximum, and a point's evaluations."""

    rule: Rule
    error: float
    scale: float
    work: float


class Marginal:
    """One marginal at one time: at its output points, or as means over their `cells`.

    `witnesses` are points (axis, point) that were carried forward, each as likely as its mass.
    They also show how far it has gone along an open axis, unless the points in `reach` do.
    `marks` are further points to try, where a narrow feature may have left its trace.
    A trial fails where points take more evaluations each than the `budget`.
    """

    def __init__(
        self,
        density: Backward,
        counts: Sequence[int],
        kept: Kept,
        cells: bool,
        witnesses: Real,
        reach: Real | None = None,
        marks: Real | None = None,
    ) -> None:
        self._density, self._domain = density, density.engine.domain
        self._counts, self.kept, self.cells = counts, kept, cells
        self._whole_cells = cells and len(kept) == self._domain.dim
        self._axes = [j for j in range(self._domain.dim) if cells or j not in kept]
        self._witnesses = np.array(self._domain.inside(witnesses))
        self._marks = np.array(self._domain.inside(witnesses[:, :0] if marks is None else marks))
        self._reach = self._witnesses if reach is None else reach
        self.points = lattice_points(self._domain, counts, kept)
        self.budget = self._limit = math.inf  # Evaluations: for a point, and by a task's end.

    @property
    def count(self) -> int:
        """The points at which a rule is to be applied, or about as many."""
        return len(self._around(np.zeros(0, int))) if self._whole_cells else self.points.shape[1]

    def tune(
        self, accuracy: float, most: float, team: Team, least: float = 0.0, few: bool = False
    ) -> Tuned:
        """Return the first rule that meets an accuracy in a trial. Collective.

        It ends sooner once the whole marginal would take over `most` evaluations. The accuracy
        counts against its maximum, or against `least` if that is larger. The trial is smaller
        if the rule's check will serve at only a `few` points.
        """
        tried = _TRIED.get(len(self._axes), 0)
        if few:
            return self._tuned_on(max(tried // 4, _FEWEST), None, accuracy, most, team, least)
        first = self.roughly_tuned(accuracy, most, team, least) if len(self._axes) == 1 else None
        if first and math.isfinite(first.error) and first.error > accuracy * first.scale > 0:
            return first  # What fails on a few lines fails on more.
        return self._tuned_on(tried, first, accuracy, most, team, least)

    def roughly_tuned(self, accuracy: float, most: float, team: Team, least: float = 0.0) -> Tuned:
        """Return a rule from a few lines. It saves the full trial its first attempts."""
        dear = self._density.engine.slope.has_splines and self._domain.dim > 2
        tried = _FIRST_TRIED if len(self._axes) == 1 and not dear else _FEWEST // len(self._axes)
        return self._tuned_on(tried, None, accuracy, most, team, least)

    def trial_evaluations(self, rough: Tuned) -> float:
        """Return about those of the full trial, with its checks."""
        return 8 * _TRIED[len(self._axes)] * rough.work

    def _tuned_on(
        self,
        tried: int,
        first: Tuned | None,
        accuracy: float,
        most: float,
        team: Team,
        least: float,
    ) -> Tuned:
        """Return `tune`'s result from that many lines of each kind, starting at a `first` rule."""
        sample, witnesses = self.sample(tried), self._witnesses[:, :tried]
        witnesses = np.hstack([witnesses, self._marks[:, :: self._marks.shape[1] // tried + 1]])
        through = self.points[:, self._cells_of(witnesses)] if self.cells else witnesses
        points = np.hstack([self.points[:, sample], through])
        cuts = np.hstack([np.full((len(points), len(sample)), np.nan), witnesses])
        safety = _UNTRIED if len(sample) < self.points.shape[1] else 1.2
        effort = Effort(max(0.03 * accuracy, 10 * TIGHTEST), single=accuracy >= 1e-3)
        rule = Rule(1 if self.cells else 4, math.inf, effort)
        rough = np.abs(self._on(points, cuts, rule, team)[0])
        scale = max(float(rough[: len(sample)].max() or rough.max()), least)
        share = 0.5
        if first and math.isfinite(first.work):
            rule, share = first.rule, share * rule.panels / first.rule.panels
        for _ in range(_ATTEMPTS):
            rule = replace(rule, threshold=share * accuracy * scale)
            # The output points may all lie in a tail, far below the lines through the mass.
            slack = np.maximum(_FAINT * rough / (scale or 1.0), 1.0)
            values, work = self._on(points, None, rule, team, slack)
            spent = np.isnan(values).any()
            checks = values if spent else self._on(points, cuts, rule.check, team, slack)[0]
            if np.isnan(checks).any():
                return Tuned(rule, math.inf, scale, math.inf)
            found = max(float(np.abs(checks[: len(sample)]).max()), least)
            gaps = np.abs(values - checks) * np.minimum(found / (np.abs(checks) + 1e-300), 1.0)
            # The check shares some of a rule's error, as where both take the longest steps.
            error = max(safety * float(gaps.max()), _SHARED * rule.effort.tolerance * found)
            tuned = Tuned(rule, error, found, float(work[: len(sample)].mean()))
            if tuned.error <= _SHARE * accuracy * found or tuned.work * self.count > most:
                break
            if 0.5 * scale < found:  # Otherwise a first, rough scale was to blame.
                worst = np.argsort(-gaps)[:8]
                finer = replace(rule, effort=rule.check.effort)
                better, _ = self._on(points[:, worst], None, finer, team, slack[worst])
                steps = np.abs(better - values[worst]).max() / gaps.max()
                if steps > 0.3:
                    rule = replace(rule, effort=rule.check.effort)
                if steps < 0.7:
                    rule, share = replace(rule, panels=2 * rule.panels), share / 2
            scale = found or scale
        return tuned

    def values(self, rule: Rule, team: Team, indices: IntArray | None = None) -> Real:
        """Return the marginal at all of its points, or at some. Collective."""
        if indices is None and self._whole_cells:
            values, indices = np.zeros(self.points.shape[1]), self._near_mass(rule, team)
            values[indices] = self.values(rule, team, indices)
            return values
        points = self.points if indices is None else self.points[:, indices]
        return self._on(points, None, rule, team)[0]

    def interpolated(
        self, tuned: Tuned, accuracy: float, peaks: Real, team: Team
    ) -> tuple[Real, float]:
        """Return the marginal at all of its points from some of them, and its error. Collective.

        The rule's check tries the interpolant where it is most in doubt, where the mass is, and
        at some `peaks` (axis, point). If that fails twice, every point is computed.
        """
        shape = [self._counts[j] for j in self.kept]
        periodic = [self._domain.axes[j].periodic for j in self.kept]
        lattice = Dyadic(lambda some: self.values(tuned.rule, team, some), shape, periodic)
        telling = [self._cells_of(points) for points in (self._witnesses, peaks)]
        for share in _DOUBTS:
            values, doubts = map(np.ravel, lattice.values(share * accuracy * tuned.scale))
            between = np.isnan(lattice.known).ravel()
            # One in several, since the most doubtful points are each other's neighbours.
            doubtful = np.argsort(-doubts, kind="stable")[: 7 * _PROBES : 7]
            probes = [cells[between[cells]][:_PROBES] for cells in (doubtful, *telling)]
            if not (tried := np.unique(np.concatenate(probes))).size:
                return values, tuned.error
            checks = self.values(tuned.rule.check, team, tried)
            error = _UNTRIED * float(np.abs(values[tried] - checks).max())
            if error <= max(_SHARE * accuracy * np.abs(values).max(), tuned.error):
                return values, max(error, tuned.error)
        return lattice.values(-1.0)[0].ravel(), tuned.error

    def sample(self, count: int) -> IntArray:
        """Return some of the output points: half near the mass, and half anywhere."""
        if self.points.shape[1] <= 2 * count:
            return np.arange(self.points.shape[1])
        near = self._cells_of(self._witnesses)
        anywhere = np.random.default_rng(0).integers(self.points.shape[1], size=count // 2)
        marked = self._cells_of(self._marks)[:: self._marks.shape[1] // count + 1]
        return np.unique([*near[: count // 2], *anywhere, *marked])

    def beside_marks(self, most: int) -> IntArray:
        """Return the output points about that many of the marks at most."""
        shape = [self._counts[j] for j in self.kept]
        cells = np.unique(self._cells_of(self._marks))
        places = np.array(np.unravel_index(cells[:: len(cells) // most + 1], shape))
        shifts = np.array([*itertools.product((-1, 0, 1), repeat=len(shape))]).T
        return np.unique(
            np.ravel_multi_index([*(places[..., None] + shifts[:, None])], shape, "clip")
        )

    def _near_mass(self, rule: Rule, team: Team) -> IntArray:
        """Return the cells that lie near a witness, or near an output point with some density.

        On a wide region most are empty, and each would take a whole rule's trajectories.
        """

        def sizes(part: slice) -> Real:
            return np.abs(self._density(self.points[:, part], rule.effort))

        found = team.map(sizes, self.points.shape[1], 4096)[0]
        return self._around(np.flatnonzero(~(found <= _EMPTY * rule.threshold)))

    def _around(self, cells: IntArray) -> IntArray:
        """Return the cells near some others, or near a witness."""
        from scipy.ndimage import maximum_filter

        occupied = np.zeros(self.points.shape[1], bool)
        occupied[cells] = True
        occupied[self._cells_of(self._witnesses)] = True
        return np.flatnonzero(maximum_filter(occupied.reshape(self._counts), _AROUND, mode="wrap"))

    def _cells_of(self, points: Real) -> IntArray:
        return nearest_points(self._domain, self._counts, self.kept, points)[0]

    def _on(
        self, points: Real, cuts: Real | None, rule: Rule, team: Team, slack: Real | None = None
    ) -> Real:
        """Return a row of values and one of evaluations.

        With `cuts`, each region is cut there. `slack` has a factor on each one's threshold.
        """
        allowed = rule.threshold * (np.ones(points.shape[1]) if slack is None else slack)
        engine = self._density.engine

        def work(part: slice) -> Real:
            lower, upper = self._regions(points[:, part], cuts is not None)
            before, count, sizes = engine.evaluations, lower.shape[1], self._sizes(lower, upper)
            self._limit = before + self.budget * count
            if cuts is not None:
                lower, upper = self._cut(lower, upper, cuts[:, part])
            thresholds = np.tile(allowed[part] * sizes, lower.shape[1] // count)
            integrals = self._integrals(lower, upper, self._axes, thresholds, rule)
            values = integrals.reshape(-1, count).sum(axis=0) / sizes
            return np.array([values, np.full(count, (engine.evaluations - before) / count)])

        tasks = 2 if engine.slope.has_splines else 16  # Each passes through every snapshot.
        chunk = max(_BATCH // (8 * rule.panels) ** len(self._axes), 1)
        chunk = min(chunk, max(points.shape[1] // tasks, 1))
        density, shape = self._density, (self.kept, self.cells, self.budget)
        key = density.label, density.time, shape, rule, points, cuts, allowed
        return team.map(work, points.shape[1], chunk, 2, key)

    def _regions(self, points: Real, wider: bool) -> tuple[Real, Real]:
        """Return the corners of what is integrated for some points. An open axis is cut short."""
        lower, upper = points.copy(), points.copy()
        for j in self._axes:
            axis, x = self._domain.axes[j], self._reach[j]
            if j in self.kept:
                half = axis.length / axis.cells(self._counts[j]) / 2
                lower[j], upper[j] = points[j] - half, points[j] + half
                if not axis.periodic:
                    lower[j], upper[j] = lower[j].clip(0, None), upper[j].clip(None, axis.length)
                continue
            lower[j], upper[j] = 0.0, axis.length
            if Open in axis.ends and len(x):
                margin = (0.8 if wider else 0.4) * np.ptp(x)
                lower[j], upper[j] = np.clip([x.min() - margin, x.max() + margin], *axis.limits)
        return lower, upper

    def _cut(self, lower: Real, upper: Real, cuts: Real) -> tuple[Real, Real]:
        """Return the corners of regions that are cut in two along each axis that is integrated."""
        for j in self._axes:
            at = np.tile(cuts[j], lower.shape[1] // cuts.shape[1])
            if self._domain.axes[j].periodic:
                at = lower[j] + (at - lower[j]) % self._domain.lengths[j]
            inside = (lower[j] < at) & (at < upper[j])
            at = np.where(inside, at, 0.618 * lower[j] + 0.382 * upper[j])
            lower, upper = np.tile(lower, 2), np.tile(upper, 2)
            upper[j, : len(at)] = lower[j, len(at) :] = at
        return lower, upper

    def _sizes(self, lower: Real, upper: Real) -> Real:
        """Return what divides an integral. On the sphere every marginal is a mean by area."""
        domain, sizes = self._domain, np.ones(lower.shape[1])
        for j in self._axes:
            if isinstance(domain, Spherical) and j == 1:
                sizes *= domain.band(lower[j], upper[j])
            elif isinstance(domain, Spherical) or j in self.kept:
                sizes *= upper[j] - lower[j]
        return sizes

    def _integrals(
        self, lower: Real, upper: Real, axes: Sequence[int], thresholds: Real, rule: Rule
    ) -> Real:
        """Return the integral over each region, one axis within another."""
        j, count = axes[0], lower.shape[1]
        lengths = upper[j] - lower[j]

        def integrand(regions: IntArray, places: Real) -> Real:
            repeated = regions.repeat(places.shape[1])
            points = lower[:, repeated]
            points[j] = places.ravel()
            if len(axes) > 1:
                inner = (thresholds / lengths / 4)[repeated]
                values = self._integrals(points, upper[:, repeated], axes[1:], inner, rule)
            else:
                values = self._density(points, rule.effort)
            if isinstance(self._domain, Spherical) and j == 1:
                values *= np.sin(points[j] + self._domain.south)
            return values.reshape(places.shape)

        regions, turns = np.arange(count), np.linspace(0, 1, 8 * rule.panels + 1)
        first = integrand(regions, lower[j, :, None] + np.outer(lengths, turns))
        values = np.lib.stride_tricks.sliding_window_view(first, 9, axis=1)[:, ::8].reshape(-1, 9)
        lefts = (lower[j, :, None] + np.outer(lengths, turns[:-1:8])).ravel()
        regions, totals = regions.repeat(rule.panels), np.zeros(count)
        for depth in range(_DEEPEST):
            widths = lengths[regions] / (rule.panels * 2**depth)
            rough = _ERROR * widths * np.abs(values @ _SIXTH).sum(axis=1) > thresholds[regions]
            # Noise in the values would have every panel halved without end.
            rough &= depth < _DEEPEST - 1 and rough.sum() < _MOST_PANELS[len(self._axes)] * count
            totals += np.bincount(regions, widths * (values @ _BOOLE) * ~rough, count)
            if not rough.any():
                break
            if self._density.engine.evaluations > self._limit:
                return np.full(count, np.nan)
            regions, lefts, widths = regions[rough], lefts[rough], widths[rough]
            finer = np.empty((len(regions), 17))
            finer[:, ::2] = values[rough]
            finer[:, 1::2] = integrand(
                regions, lefts[:, None] + np.outer(widths, np.arange(1, 16, 2) / 16)
            )
            values = np.stack([finer[:, :9], finer[:, 8:]], axis=1).reshape(-1, 9)
            regions, lefts = regions.repeat(2), np.column_stack([lefts, lefts + widths / 2]).ravel()
        return totals
