"""The initial density at any points, and weighted points drawn from it.

They come from a mixture of Gaussians that is fitted to it, with one broad component that reaches
everywhere. A point's weight is the density over that of the whole mixture, so the fit affects only
how fast sums converge (Owen and Zhou, 2000). No MPI: every rank makes the same fit.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import IntArray, Real
from parhalf.errors import InputError
from parhalf.evaluation.program import FieldProgram, PointField
from parhalf.formulas.expression import apply, constant, variable
from parhalf.problem.ends import Open
from parhalf.problem.features import features, jumps_at
from parhalf.problem.fields import Analytic, Gridded
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import NOISE, scattered
from parhalf.trajectories.mixture import WIDER, Broad, Component, Gaussian, Student, refitted
from parhalf.trajectories.sobol import GROUPS, Sobol, error_at_a_jump, error_of_mean

_MOST_BLOCKS = 64  # For the mass: a million points.
_FITTING = 4096  # Points for one round of the fit.
_FAR_OUT = 256  # Probes of the tails, for each component and width.
_MOST_COMPONENTS, _MOST_ROUNDS = 12, 12
_HEAVIEST = 10.0  # The largest weight that is left alone, over the mean.
_LEAST_SHARE = 1 / 64  # Of the points, for each component.
NEGLIGIBLE = 1e-14  # A weight over the mean. Such points are not followed.
_TAIL = 30.0, 1e30  # Lengths from the box, between which a long tail is sampled.
_LADDER = np.outer([1, -1], 0.5 ** np.arange(1, 44, 0.5))  # Steps in a search, over an axis.


class InfiniteMassError(InputError):
    """The initial density does not fall off along an open axis."""


def initial_density(problem: Problem) -> PointField:
    """Return the density at the start. A stored one is the square of its root's interpolant."""
    program, domain = FieldProgram(problem.domain), problem.domain
    offsets = program.inside([variable(str(j)) for j in range(domain.dim)])
    total, unbounded = constant(0), [j for j, a in enumerate(domain.axes) if Open in a.ends]
    for field in problem.initial.fields:
        squared = bool(problem.initial.half_density)
        if isinstance(field, Gridded) and not squared and not _has_both_signs(field, problem.start):
            field, squared = replace(field, pointwise=lambda v, _: np.sqrt(np.maximum(v, 0))), True
        term = program.field(field, offsets)
        if isinstance(field, Gridded):
            for j in unbounded:
                term *= apply("<=", 0.0, offsets[j]) * apply("<=", offsets[j], domain.lengths[j])
        total += term * term if squared else term
    return PointField(program, total)


def _has_both_signs(field: Gridded, time: float) -> bool:
    grid = field.source.grid
    samples = np.array([grid.read(n, [slice(None)] * grid.dim) for n in grid.in_use(time, time)])
    return bool(samples.min() < -max(8 * grid.epsilon, NOISE) * samples.max() - grid.quantum)


@dataclass(frozen=True)
class Draw:
    """Points with their weights, their values of the density, and the group that each is in.

    The weights of each group add up to an estimate of the mass.
    """

    points: Real
    weights: Real
    values: Real
    groups: IntArray


class InitialSampler:
    """`density` is the initial one. With `in_box`, what lies past the open ends is left out.

    `size` is a rough integral of its absolute value, and `signed` says that it has both signs.
    """

    def __init__(self, problem: Problem, in_box: bool = False) -> None:
        self.domain = problem.domain
        self.time = problem.start
        self._key = problem.initial.fields[0].key
        self._fields = problem.initial.fields
        self.density, self._in_box = initial_density(problem), in_box
        self._lengths = np.array(self.domain.lengths)
        self._periods = self._lengths * [axis.periodic for axis in self.domain.axes]
        unbounded = [j for j, axis in enumerate(self.domain.axes) if Open in axis.ends]
        self._broad = Broad(self._lengths, [] if in_box else unbounded)
        self._gaussians: list[Gaussian] = []
        self._shares, self.size, self.signed = np.ones(1), 0.0, False
        self._importance: Callable[[Real], Real] | None = None  # A factor on the density.
        self._negligible = NEGLIGIBLE
        self._sequences = LRUCache[tuple[int, int, int], Sobol](4 * (_MOST_COMPONENTS + 1))
        candidates = [scattered(4 * _FITTING, self.domain.lengths)]
        for field in problem.initial.fields:
            if isinstance(field, Analytic):
                field(list(candidates[0]), self.time)  # It refuses what has no value in the box.
                candidates.append(features(field, self.time, self.time, far=not in_box).beside())
        self._fit(np.hstack(candidates))
        self._features = np.hstack([candidates[0][:, :0], *candidates[1:]])
        if not self.size:
            raise InputError(
                f"{self._key}: it is zero at every point that was tried. Give a density with some "
                "mass, or a box that fits it more closely."
            )

    @functools.cached_property
    def jumps(self) -> bool:
        """Whether a formula of the start has a jump."""
        return any(jumps_at(field, self.time) for field in self._fields)

    def emphasising(self, rare: Sequence[tuple[Callable[[Real], Real], Real]]) -> InitialSampler:
        """Return a sampler of the same density, with many points wherever one of some functions
        times the density is large. Each function comes with points at which that is so.
        """
        fits = [self]
        for importance, candidates in rare:
            fit = copy.copy(self)
            fit._importance, fit._gaussians, fit._shares, fit.size = importance, [], np.ones(1), 0.0
            fit._fit(candidates)
            fit._gaussians = [Student.like(one, self._lengths) for one in fit._gaussians]
            fits.append(fit)
        whole = copy.copy(self)
        whole._gaussians = [gaussian for fit in fits for gaussian in fit._gaussians]
        broad = np.sum([fit._shares[:1] for fit in fits], axis=0)
        shares = [broad, *(fit._shares[1:] for fit in fits)]
        whole._shares, whole._negligible = np.concatenate(shares) / len(fits), 0.0
        return whole

    def for_random_paths(self) -> InitialSampler:
        """Return a sampler whose weights are more even. Their spread adds to that of the noise."""
        closer, share = copy.copy(self), WIDER ** (1 / self.domain.dim - 1)
        closer._gaussians = [replace(one, factor=share * one.factor) for one in self._gaussians]
        return closer

    def far_out(self) -> Real:
        """Return points (axis, point) on the start's features, and far out in its tails."""
        turns = scattered(_FAR_OUT, [1.0] * self.domain.dim)
        wider = (replace(g, factor=n * g.factor) for g in self._gaussians for n in (2, 4, 10))
        tails = [self._broad.points(turns), *(each.points(turns) for each in wider)]
        return np.hstack([*tails, self._features])

    @functools.cached_property
    def long_tails(self) -> tuple[Real, Real]:
        """Points (axis, point) far past the open ends, and the mass that each stands for.

        They are even in the logarithm of the distance. Only a tail that falls as a power has any.
        """
        dim, lengths, opened = self.domain.dim, self._lengths, self._broad.unbounded
        found, masses = [np.zeros((dim, 0))], [np.zeros(0)]
        turns, decades = scattered(4 * _FAR_OUT, [1.0] * dim), math.log(_TAIL[1] / _TAIL[0])
        for j in opened:
            others, count = [k for k in opened if k != j], turns.shape[1]
            distances = _TAIL[0] * np.exp(decades * np.abs(2 * turns[j] - 1))
            # Across that axis the tail may be as wide as the box, or as wide as it is long.
            widths = np.where(np.arange(count) % 2, distances, 0.25)
            places, across = turns.copy(), widths * np.tan(np.pi * (turns[others] - 0.5))
            places[j], places[others] = 0.5 + np.sign(turns[j] - 0.5) * distances, 0.5 + across
            cauchy = [np.prod(w / np.pi / (w**2 + across**2), axis=0) for w in (distances, 0.25)]
            chances = np.mean(cauchy, axis=0) / (2 * decades * distances * lengths.prod())
            points = places * lengths[:, None]
            sizes = np.abs(self._values(points)) / (count * chances)
            kept = (sizes > 0) & (np.abs(across) < distances).all(axis=0)
            found.append(points[:, kept])
            masses.append(sizes[kept])
        return np.hstack(found), np.concatenate(masses)

    def ratios(self, points: Real) -> Real:
        """Return the size of the weight that each point would have, in a draw of one point."""
        return np.abs(self._weights(points, self._values(points), self._shares))

    def sobol(self, block: int, count: int, groups: int, seed: int = 0, fast: bool = False) -> Draw:
        """Return a block of about `count` points in each group, which has a scrambling of its own.

        The first 2^n blocks together are a finer such sample.
        """
        turns = []
        for k, share in enumerate(self._shares):
            if (k, groups, seed) not in self._sequences:
                random = np.random.default_rng([seed, k])
                self._sequences[k, groups, seed] = Sobol(self.domain.dim, groups, random)
            own = 2 ** max(round(math.log2(share * count)), 0)
            turns.append(self._sequences[k, groups, seed].block(block, own))
        counts = np.array([part.shape[-1] for part in turns])
        parts = zip(self._components, turns, strict=True)
        many = fast or len(turns) > 3
        points = np.hstack([c.points(part.reshape(len(part), -1), many) for c, part in parts])
        labels = np.concatenate([np.repeat(np.arange(groups), n) for n in counts])
        values = self._values(points, fast)
        weights = self._weights(points, values, counts)
        kept = np.abs(weights) * counts.sum() > self._negligible * self.size
        return Draw(points[:, kept], weights[kept], values[kept], labels[kept])

    def random(self, count: int, random: np.random.Generator) -> tuple[Real, Real]:
        """Return independent points in the box's range, and weights whose mean is the mass."""
        chosen = random.choice(len(self._shares), count, p=self._shares)
        return self._drawn(random.random((self.domain.dim, count)).clip(1e-16, None), chosen)

    def at(self, turns: Real) -> tuple[Real, Real]:
        """Return the same for points in the unit cube, whose first row picks the component."""
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], turns[0])
        return self._drawn(turns[1:].copy(), chosen, many=True)

    def _drawn(self, points: Real, chosen: IntArray, many: bool = False) -> tuple[Real, Real]:
        for k, component in enumerate(self._components):
            points[:, chosen == k] = component.points(points[:, chosen == k], many)
        weights = self._weights(points, self._values(points), self._shares)
        if weights.any():  # A point with no weight may lie where there is no velocity.
            points[:, weights == 0] = points[:, [np.abs(weights).argmax()]]
        return np.array(self.domain.inside(np.nan_to_num(points))), weights

    def masses(self, error: float) -> tuple[float, float, float]:
        """Return the mass, the integral of the absolute value, and an estimate of their error.

        That is refined toward `error` times the latter.
        """
        sums, blocks = np.zeros((2, GROUPS)), 0
        while True:
            for block in range(blocks, max(2 * blocks, 1)):
                draw = self.sobol(block, _FITTING // 4, GROUPS, seed=1)
                sums += [
                    np.bincount(draw.groups, w, GROUPS) for w in (draw.weights, abs(draw.weights))
                ]
            blocks = max(2 * blocks, 1)
            mass, size = sums.mean(axis=1) / blocks
            least = error_at_a_jump(draw.weights) / blocks if self.jumps else 0.0
            estimate = max(float(error_of_mean(sums.T / blocks).max()), least * size)
            if estimate <= error * size or blocks >= _MOST_BLOCKS:
                return float(mass), float(size), estimate

    @property
    def _components(self) -> list[Component]:
        return [self._broad, *self._gaussians]

    def _values(self, points: Real, fast: bool = False) -> Real:
        """Return the density, which is zero past an end, or past the box if it has no value."""
        values = self.density(points, self.time, fast)
        if (missing := ~np.isfinite(values)).any():
            self._require_values(points[:, missing])
            values = np.where(missing, 0.0, values)
        for j, axis in enumerate(self.domain.axes):
            if not axis.periodic:
                low, high = (0.0, axis.length) if self._in_box else axis.limits
                values[(points[j] < low) | (points[j] > high)] = 0.0
        values = np.where(np.isnan(points[0]), 0.0, values)
        if self._importance and (some := values != 0).any():
            values[some] *= self._importance(points[:, some])
        return values

    def _require_values(self, points: Real) -> None:
        """Refuse a start that has no value at many of the points. A few may lie on a pole."""
        inside = points[:, ((points >= 0) & (points <= self._lengths[:, None])).all(axis=0)]
        if np.unique(inside, axis=1).shape[1] > _FAR_OUT:
            place = ", ".join(
                a.place(x) for a, x in zip(self.domain.axes, inside[:, 0], strict=True)
            )
            raise InputError(f"{self._key}: it has no finite value at {place}. Give it one.")

    def _weights(self, points: Real, values: Real, counts: Real) -> Real:
        """Return the weights in a sample with that many points from each component."""
        weights, some = np.zeros(len(values)), values != 0
        points = points[:, some]
        mixture = sum(n * c.density(points) for n, c in zip(counts, self._components, strict=True))
        weights[some] = values[some] * self.domain.measure(points) / mixture
        return weights

    def _fit(self, candidates: Real) -> None:
        """Add a Gaussian wherever the weights are far above their mean, until none is."""
        self.signed = bool(self._values(candidates).min() < 0)
        for seed in range(2, _MOST_COMPONENTS + 3):
            draw = self.sobol(0, _FITTING, 1, seed)
            self.size = float(np.abs(draw.weights).sum())
            if not self._importance:
                self._require_finite_mass(draw)
            points = np.hstack([draw.points, candidates])
            ratios = self.ratios(points)
            if ratios.max() <= _HEAVIEST * self.size or len(self._gaussians) == _MOST_COMPONENTS:
                break
            self._gaussians.append(self._about_a_peak(points[:, ratios.argmax()]))
            self._shares = np.append(self._shares, 1.0) / 2
            self._improve(seed)
        self.signed |= bool(draw.weights.min(initial=0.0) < 0)

    def _require_finite_mass(self, draw: Draw) -> None:
        """Refuse a start that has much of its mass far out, and as much again farther still."""
        distances = np.abs(draw.points.T / self._lengths)
        far = distances.max(axis=1, initial=0.0) > 30
        farther = np.where(distances[far].T > 30, 1e3, 1.0) * draw.points[:, far]
        if np.abs(draw.weights[far]).sum() > 0.2 * self.size and (
            np.abs(self._values(farther)).sum() > 5e-4 * np.abs(draw.values[far]).sum()
        ):
            raise InfiniteMassError(
                f"{self._key}: it does not fall off along an open axis, which is the whole line, "
                'so its mass is infinite. Multiply it by a test such as "(0 < x < 1)".'
            )

    def _about_a_peak(self, point: Real) -> Gaussian:
        """Climb from a point to a peak of the weights, and return a Gaussian as wide."""
        point, widths = point.copy(), self._lengths / 4
        for j in [*range(self.domain.dim)] * 4:
            reach = max(self._lengths[j], abs(point[j]))  # A far peak may be wider than the box.
            steps = np.append(_LADDER, 0.0) * reach
            line = point[:, None] + np.outer(np.eye(len(point))[j], steps)
            ratios = self.ratios(line)
            point = line[:, len(ratios) - 1 - ratios[::-1].argmax()]
            fallen = ratios[:-1].reshape(_LADDER.shape) < 0.6 * ratios[-1]
            nearest = np.where(fallen, np.abs(_LADDER), 0.25).min(axis=1)
            widths[j] = nearest.max() * reach
        return Gaussian(point, np.diag(widths), self._periods)

    def _improve(self, seed: int) -> None:
        """Refit the mixture to its own weighted points, by expectation and maximisation."""
        best = 0.0
        for block in range(_MOST_ROUNDS):
            self.size = 0.0  # So that no point is dropped against a size that is not known yet.
            draw = self.sobol(block, _FITTING, 1, seed)
            if not len(draw.weights):
                return
            weights = np.abs(draw.weights) / np.abs(draw.weights).sum()
            effective = 1 / (weights @ weights)
            weights = np.minimum(weights, _FITTING**-0.5)  # No few points may decide the fit.
            parts = self._shares[:, None] * [c.density(draw.points) for c in self._components]
            parts *= weights / parts.sum(axis=0)
            self._gaussians = [
                refitted(gaussian, draw.points, part)
                for gaussian, part in zip(self._gaussians, parts[1:], strict=True)
            ]
            shares = np.maximum(parts.sum(axis=1) / parts.sum(), _LEAST_SHARE)
            self._shares = shares / shares.sum()
            if 0.05 * _FITTING < effective < 1.05 * best:
                return
            best = max(best, effective)
