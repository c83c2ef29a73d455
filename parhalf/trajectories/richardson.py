"""Sums over random paths that no end stops, extrapolated to steps of no length.

Each path is followed with steps of three lengths, and the same noise. The two shorter give the
answer (Talay and Tubaro, 1990), and the two longer its bias. A step is Strang's splitting:
half of the noise, Heun's rule for Ito's drift, and the other half. For a marginal, that last half
is drawn several times, which costs little and removes most of a histogram's noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.outputs.estimated import Estimated, mean_gap
from parhalf.parallel.team import Team
from parhalf.problem.features import features
from parhalf.problem.fields import constant_value
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import Breaks, just_after
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.trajectories.brownian import Brownian
from parhalf.trajectories.paths import Root, displaced, root_of
from parhalf.trajectories.sobol import GROUPS
from parhalf.trajectories.start import NEGLIGIBLE, InitialSampler
from parhalf.trajectories.sums import Sums, Wanted

_LEVELS = (1, 2, 4)  # The short steps in each of a level's.
_DRAWS = 8  # Of the last noise, for a marginal.
_RUNAWAY = 10.0  # A step over the box and the distance from it, which only an instability gives.
# On an error from the groups' spread, for three standard errors. A marginal's is a maximum already.
_SURE, _SURE_OF_CELLS = 1.8, 1.4


@dataclass(frozen=True)
class Sampled:
    """An output whose error is its noise, and what the steps' length may add to that."""

    output: Estimated
    bias: Real

    @property
    def whole(self) -> Estimated:
        return self.output.worse_by(self.bias)


class Extrapolation:
    """Paths through some `times` after the start. `totals` are as [level, time, group, sum]."""

    def __init__(
        self, problem: Problem, breaks: Breaks, wanted: Wanted, times: Sequence[float], seed: int
    ) -> None:
        self.problem, self.wanted, self.times, self._seed = problem, wanted, times, seed
        self._coefficients, self._lengths = Coefficients(problem, ito=True), problem.domain.lengths
        self._sampler = (
            None if problem.initial.point else InitialSampler(problem).for_random_paths()
        )
        self._stops = [problem.start]
        for time in times:
            while self._stops[-1] < time:
                self._stops.append(breaks.next_stop(self._stops[-1], time))
        diffusion = problem.term(Diffusion)
        additive = diffusion and all(constant_value(f) is not None for f in diffusion.fields)
        self.order = 2 if additive else 1  # The weak one, before it is extrapolated.
        rough = any(features(f, problem.start, times[-1]).points.size for f in problem.coefficients)
        self._bias_share = 1.0 if rough else 1.5 / (2 ** (self.order + 1) - 1)

    @property
    def signed(self) -> bool:
        return bool(self._sampler and self._sampler.signed)

    def zeros(self) -> Real:
        columns = _flat(Sums(self.wanted, 0.0, np.zeros(len(self._lengths)))).shape[1] + 2
        return np.zeros((len(_LEVELS), len(self.times), GROUPS, columns))

    def steps(self, pace: float) -> Real:
        """Return the shortest level's, for about that many in a unit of time."""
        counts = self._counts(pace)
        return np.asarray(np.repeat(np.diff(self._stops) / counts, counts))

    def _counts(self, pace: float) -> IntArray:
        """Return how many of those lie between each stop and the next."""
        longest = np.ceil(pace * np.diff(self._stops) / _LEVELS[-1] - 1e-9)
        return np.asarray(_LEVELS[-1] * longest.clip(1), int)

    def add(self, totals: Real, block: int, count: int, pace: float, centres: Real) -> None:
        """Add a block of that many paths. Moments are taken about the `centres` [time, axis]."""
        dim, steps, frame = len(self._lengths), self.steps(pace), 0
        random = np.random.default_rng([self._seed, block])
        brownian = Brownian(dim, dim + 1, count, random)
        points, weights = self._start(brownian.turns)
        walkers = [
            _Walker(self._coefficients, points, weights / count, self.order) for _ in _LEVELS
        ]
        times = (self.problem.start + np.append(0.0, np.cumsum(steps))).tolist()
        ends = np.cumsum(self._counts(pace))[np.isin(self._stops[1:], self.times)]
        for n, increment in enumerate(brownian.increments(np.repeat(steps / 2, 2)), 1):
            for walker, level in zip(walkers, _LEVELS, strict=True):
                walker.pending = increment if (n - 1) % level == 0 else walker.pending + increment
                if n % (2 * level) == level:
                    walker.begin(times[(n - level) // 2], times[(n + level) // 2])
                elif n % level == 0:
                    walker.finish()
            if n == 2 * ends[frame]:
                draws = _DRAWS // 2 if self.wanted.marginals else 0
                normal = random.standard_normal((draws, dim, count))
                for own, walker in zip(totals, walkers, strict=True):
                    sums = Sums(self.wanted, self.times[frame], centres[frame])
                    own[frame, block % GROUPS] += walker.summed(sums, normal)
                frame += 1

    def outputs(self, totals: Real, blocks: int, frame: int, centre: Real) -> dict[str, Sampled]:
        """Return those at one of the times, from the totals of that many blocks."""
        fine, middle, coarse = totals[:, frame] * GROUPS / blocks
        answer, rougher = (
            a + (a - b) / (2**self.order - 1) for a, b in ((fine, middle), (middle, coarse))
        )
        found = self._estimated(answer, frame, centre)
        # The groups of this differ only as the gap between the two does.
        others = self._estimated(answer.mean(axis=0) + rougher - answer, frame, centre)
        first = fine[:, -1].mean()
        lost = max(level[:, -2].mean() for level in (fine, middle, coarse))
        lost /= abs(found["mass"].scale) or 1e-300
        times = found.pop("residence")
        if self.problem.loses_mass:
            found["residence_time"], others["residence_time"] = (
                Estimated(one.value / first, one.error / abs(first), one.scale / abs(first))
                for one in (times, others["residence"])
            )
        sampled = {}
        for name, one in found.items():
            other, is_a_marginal = others[name], name in self.wanted.marginals
            gap = np.abs(one.value - other.value)
            gap = mean_gap(self.wanted.domain, one.value, other.value) if name == "mean" else gap
            gap = np.nan_to_num((gap.max() if is_a_marginal else gap) - other.error).clip(0)
            noise = np.hypot(one.error, self._bias_share * other.error)
            one = replace(one, error=noise * (_SURE_OF_CELLS if is_a_marginal else _SURE))
            if is_a_marginal and not self.signed:
                one = replace(one, value=one.value.clip(0))
            sampled[name] = Sampled(
                one, self._bias_share * gap + min(lost, 1e9) * np.abs(one.scale)
            )
        return sampled

    def _estimated(self, totals: Real, frame: int, centre: Real) -> dict[str, Estimated]:
        sums, first = Sums(self.wanted, self.times[frame], centre), 0
        for array in sums.sums.values():
            width = array[0].size
            array[...], first = totals[:, first : first + width].reshape(array.shape), first + width
        return sums.outputs(Team(), np.ones(GROUPS))

    def _start(self, turns: Real) -> tuple[Real, Real]:
        if self._sampler is None:
            points = np.c_[list(self.problem.initial.point or ())]
            return points.repeat(turns.shape[1], axis=1), np.ones(turns.shape[1])
        points, weights = self._sampler.at(turns)
        # So far out, a drift might need far shorter steps.
        faint = np.abs(weights) < 100 * NEGLIGIBLE * self._sampler.size
        points[:, faint], weights[faint] = points[:, [np.abs(weights).argmax()]], 0.0
        return points, weights


class _Walker:
    """One level's paths. `pending` is the Brownian increment for their next half of a step."""

    def __init__(self, coefficients: Coefficients, points: Real, weights: Real, order: int) -> None:
        self._coefficients, self._points, self._weights = coefficients, points, weights
        self._first, self._residence, self._lost = float(weights.sum()), 0.0, 0.0
        self._lengths, self._additive = np.c_[list(coefficients.domain.lengths)], order == 2
        self._root, self._unshaken, self._span = Root(), points, (0.0, 0.0)
        self.pending = np.zeros(())

    def begin(self, start: float, end: float) -> None:
        """Take all of a step but the second half of its noise."""
        self._span, step, weights = (start, end), end - start, self._weights
        first, last = just_after(start, end), just_after(end, start)
        with np.errstate(all="ignore"):
            moved = displaced(self._points, self._root_at(self._points, first), self.pending)
            values = self._coefficients.at([*moved], first, finite=False)
            ahead = [x + step * values.velocity.get(j, 0.0) for j, x in enumerate(moved)]
            later = self._coefficients.at(ahead, last, finite=False)
            changes = {j: step / 2 * (v + later.velocity[j]) for j, v in values.velocity.items()}
            if values.decay is not None and later.decay is not None:
                self._weights = weights * np.exp(-step / 2 * (values.decay + later.decay))
                self._residence += step / 2 * float(np.nansum(weights + self._weights))
            for j, change in changes.items():
                moved[j] += change
            if not np.abs(moved).max() < _RUNAWAY * self._lengths.min():
                reach = _RUNAWAY * (self._lengths + np.abs(self._points))
                gone = ~(np.abs(moved - self._points) < reach).all(axis=0)
                self._lost += float(np.abs(weights[gone]).sum())
                moved[:, gone], self._weights = self._lengths / 2, np.where(gone, 0, self._weights)
        self._unshaken = moved

    def finish(self) -> None:
        root = self._root_at(self._unshaken, just_after(self._span[1], self._span[0]))
        self._points = displaced(self._unshaken, root, self.pending)

    def summed(self, sums: Sums, normal: Real) -> Real:
        """Return its sums, then the mass that it has lost track of, and its first mass.

        The marginals take the last noise from some `normal` draws, and from their opposites.
        """
        inside = np.array(self._coefficients.domain.inside(self._points))
        # The groups mean nothing here, but sums into one place would wait for each other.
        groups = np.arange(len(self._weights)) % GROUPS
        sums.add_to_integrals(inside, self._weights, groups, None)
        kept, half = set().union(*sums.wanted.marginals.values()), np.diff(self._span).item() / 2
        root = {(i, j): entry for (i, j), entry in self._root.items() if i in kept}
        for sign in (1, -1):
            scaled = {place: sign * math.sqrt(half) * entry for place, entry in root.items()}
            for draw in normal:
                points = displaced(self._unshaken, scaled, draw)
                sums.add_to_marginals(points, self._weights / _DRAWS, groups)
        sums.sums["residence"][0] = self._residence
        return np.append(_flat(sums).sum(axis=0), [self._lost, self._first])

    def _root_at(self, points: Real, time: float) -> Root:
        if not (self._root and self._additive):
            values = self._coefficients.at([*points], time, finite=False)
            self._root = root_of(values, len(points))
        return self._root


def _flat(sums: Sums) -> Real:
    return np.hstack([array.reshape(GROUPS, -1) for array in sums.sums.values()])
