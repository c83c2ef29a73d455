"""Trajectories from the fringe of a density, which tell whether it will reach an open end.

The error bound counts what does, whatever they find. They name the end, the time and a better box.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError, ParhalfError
from parhalf.integrate.state import State
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open
from parhalf.problem.features import features
from parhalf.problem.problem import Problem
from parhalf.spaces import kinds
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories.cloud import cloud
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.paths import Paths
from parhalf.trajectories.start import InitialSampler

FAINT = 1e-10  # Of the peak: where a density counts as ended, unless a tolerance says otherwise.
WRAPS = (
    "What crosses an open end comes back at the other, where it does not belong. The error bound "
    "counts it."
)
_SAFER = 1e-3  # A factor on that level, for the box to advise.
_POINTS = 3072
FAR = 4.0  # Lengths past an open end, from which a trajectory may be on its way to infinity.
_LOOKS = 100, 2000  # The fewest and the most at the points, between which there are 30 a crossing.


@dataclass(frozen=True)
class OutflowCheck:
    """Points (axis, point), and the density at each over its peak. Those above `level` count."""

    points: Real
    levels: Real
    level: float

    @staticmethod
    def of_problem(problem: Problem, goal: float | None) -> OutflowCheck:
        """From the initial fields, which go on past the open ends."""
        level = max((goal / 50) ** 2, 1e-26) if goal else FAINT
        power = 1 if problem.initial.density else 2
        domain, time = problem.domain, problem.start
        fields = [kinds.pointwise(field, time) for field in problem.initial.fields]
        lengths, unbounded = np.array(domain.lengths), domain.open_ends.all(axis=1)
        seeds = np.hstack([features(field, time, time, far=True).beside() for field in fields])

        def size(points: list[Real]) -> Real:
            sizes = [np.abs(field.anywhere(points, time)) for field in fields]
            return np.sum(np.minimum(sizes, 1e300 ** (1 / power)) ** power, axis=0)

        for reach in (1.0, FAR):
            margin = reach * lengths * unbounded
            points, values = cloud(size, -margin, lengths + margin, _SAFER * level, seeds)
            if np.abs(points.T / lengths - 0.5).max() < 0.9 * reach + 0.5:
                break
        return OutflowCheck(points, values / (values.max() or 1.0), level).thinned()

    @staticmethod
    def of_state(state: State) -> OutflowCheck:
        """From the nodes of a product space, where they stand clear of its error. Collective."""
        from parhalf.spaces.nodal.space import NodalSpace

        space = expect(NodalSpace, state.space)
        density = np.square(state.rows / space.constant(1.0)).sum(axis=0)
        peak = space.comm.allreduce(density.max(initial=0.0), op=max) or 1.0
        noise = np.square(state.errors).sum() / (space.inner(state.rows, state.rows) or 1.0)
        level = float(np.clip(np.nan_to_num(100 * noise), FAINT, 1e-3))
        found = np.nonzero(density > peak * max(level * _SAFER, min(noise, level)))
        points = np.array(
            [x.ravel()[n] for x, n in zip(space.offsets(space.box), found, strict=True)]
        )
        own = OutflowCheck(points, density[found] / peak, level).thinned()
        parts = zip(*space.comm.allgather((own.points, own.levels)), strict=True)
        return OutflowCheck(np.hstack(next(parts)), np.hstack(next(parts)), level).thinned()

    def thinned(self) -> OutflowCheck:
        """Keep the faintest points, those just above the level, and some of all the rest."""
        order, share = np.argsort(self.levels, kind="stable"), _POINTS // 3
        first = int(np.searchsorted(self.levels[order], self.level))
        spread = np.random.default_rng(0).permutation(order)[:share]
        kept = np.unique([*order[:share], *order[first : first + share], *spread]).astype(int)
        return OutflowCheck(self.points[:, kept], self.levels[kept], self.level)

    def warning(self, problem: Problem, velocity: VelocityField) -> str:
        """Return what the user should know, or nothing."""
        domain, start, end = problem.domain, problem.start, problem.end
        unbounded = domain.having(Open)
        lengths, counted = np.take(domain.lengths, unbounded), self.levels >= self.level
        if not counted.any():
            return ""
        low, high, reached = np.zeros(len(unbounded)), lengths.copy(), dict[str, float]()
        engine = Engine(problem, velocity, FAR)
        crossings = np.abs(engine.rates(self.points, start)).max() * abs(end - start)
        times = np.linspace(start, end, int(np.clip(30 * crossings, *_LOOKS)) + 1).tolist()
        bundle, last, complete = engine.start(self.points), self.points[unbounded], False
        with contextlib.suppress(ParhalfError):  # A fault in the box is the run's to meet.
            for before, time in itertools.pairwise([start, *times]):
                bundle = engine.advance(bundle, before, time, Effort(1e-6))
                # One that is lost stays where it was, or goes on outward if it had left the box.
                beyond = (last - np.clip(last, 0, lengths[:, None])) * 1e9
                gone = np.clip(last + beyond, -FAR * lengths[:, None], (FAR + 1) * lengths[:, None])
                last = np.where(bundle.lost, gone, bundle.points[unbounded])
                low, high = np.minimum(low, last.min(axis=1)), np.maximum(high, last.max(axis=1))
                for j, line, length in zip(unbounded, last[:, counted], lengths, strict=True):
                    if line.min() < 0:
                        reached.setdefault(domain.axes[j].place(0.0), time)
                    if line.max() > length:
                        reached.setdefault(domain.axes[j].place(length), time)
            complete = True
        if not reached:
            return ""
        digits = 2 - math.floor(math.log10(abs(end - start) or 1.0))
        events = [
            f"starts at the open end {place}"
            if time == start
            else f"reaches the open end {place} at about t = {round(time, digits):.10g}"
            for place, time in reached.items()
        ]
        return (
            f"the density {', and '.join(events)}. {WRAPS} {_remedy(domain, low, high, complete)}"
        )


def box_for_diffusion(problem: Problem) -> str:
    """Return a box that would hold a density that diffuses, from some random paths."""
    domain, random = problem.domain, np.random.default_rng(0)
    unbounded = domain.having(Open)
    low, high = np.zeros(len(unbounded)), np.take(domain.lengths, unbounded)
    widen = "Widen the box along that axis, or choose another boundary."
    if not problem.initial.fields:
        return widen
    try:
        points, weights = InitialSampler(problem).random(_POINTS, random)
        points, paths = points[:, np.abs(weights) > 0.01 * np.abs(weights).mean()], Paths(problem)
        span = problem.end - problem.start
        count = int(np.clip(20 * paths.rate * span, *_LOOKS))
        for time in (problem.start + span * np.arange(count) / count).tolist():
            points = paths.step(points, time, np.full(points.shape[1], span / count), random)[0]
            places = np.nan_to_num(points[unbounded], nan=1e30)
            # So many paths reach three and a half deviations, and the density's fringe twice that.
            middle = np.median(places, axis=1)
            low = np.minimum(low, 2 * places.min(axis=1) - middle)
            high = np.maximum(high, 2 * places.max(axis=1) - middle)
    except InputError:
        return widen
    return _remedy(domain, low, high, complete=True)


def _remedy(domain: Domain, low: Real, high: Real, complete: bool) -> str:
    origins, lengths = list(domain.origins), list(domain.lengths)
    for j, least, most in zip(domain.having(Open), low, high, strict=True):
        axis, margin = domain.axes[j], 0.1 * (most - least)
        if max(-least, most - axis.length) > 0.85 * FAR * axis.length:
            return (
                f"It goes over {FAR:g} lengths beyond the box along {axis.name}, perhaps without "
                "end. Widen the box a great deal, end the run sooner, or choose another boundary."
            )
        unit = 10.0 ** math.floor(math.log10(margin))
        first, last = axis.origin, axis.origin + axis.length
        if least < 0:
            first = math.floor((axis.origin + least - margin) / unit) * unit
        if most > axis.length:
            last = math.ceil((axis.origin + most + margin) / unit) * unit
        origins[j], lengths[j] = first, last - first
    origin, length = (", ".join(f"{x:.15g}" for x in row) for row in (origins, lengths))
    return (
        f"A box that would do{'' if complete else ' for a while'} has domain.origin = [{origin}] "
        f"and domain.length = [{length}]. Raise domain.modes in proportion."
    )
