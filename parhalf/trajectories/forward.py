"""Integrals of the density, from points of the initial one that are carried forward."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated, mean_gap
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Periodic
from parhalf.trajectories.engine import TIGHTEST, Bundle, Effort, Engine
from parhalf.trajectories.sobol import GROUPS, error_at_a_jump
from parhalf.trajectories.start import Draw, InitialSampler
from parhalf.trajectories.sums import LARGEST, Sums, Wanted

BLOCK = 2048  # Points of each group in a block: enough to hide Python's share of the work.
_KEPT_BYTES = 1 << 27  # On a rank. Blocks past that are followed again for each frame.
_FAINT = 1e-250
_PATIENT = 20_000  # Steps of a trajectory that only checks others.
_TRIAL = 128  # Points of each group on which the steps' tolerance is chosen.
# Of an accuracy: what the steps may take, and where sampling stops. Its true error is then seldom
# over the whole, as that takes four and a half standard errors.
STEP_SHARE, _SAMPLING_SHARE = 0.05, 0.4
_NEAR = 0.01  # Of an axis: the most by which a trajectory's error is magnified.
_RATE = 0.6  # The power of the count at which an error is expected to fall. Chance gives 0.5.
_HOPELESS = 30.0  # A forecast this far past the limit is not worth the work up to it.


@dataclass(frozen=True)
class Cloud:
    """A draw from the initial density, at a later time."""

    draw: Draw
    bundle: Bundle
    time: float

    @property
    def weights(self) -> Real:
        """The mass that each has, or had when it was absorbed."""
        with np.errstate(over="ignore"):
            root = np.exp(self.bundle.log_mass / 2)  # The whole may overflow, for a tiny weight.
            return self.draw.weights * root * root

    @property
    def share_near_underflow(self) -> float:
        """The share of the mass that started so faint that fainter mass beside it was zero."""
        sizes = np.nan_to_num(np.abs(self.weights))
        sizes /= sizes.max() or 1.0
        values = np.abs(self.draw.values)
        faint = values < min(_FAINT, 1e-20 * values.max())
        return float(sizes @ faint / (sizes.sum() or 1.0))

    def overflowing(self, wanted: Wanted) -> list[str]:
        """Return the averages that have some of their integral where the weight overflows."""
        found, points, masses = [], self.bundle.points[:, self.present], self.weights[self.present]
        for name, field in wanted.averages.items():
            sizes = np.minimum(np.abs(np.nan_to_num(field(points, self.time))), LARGEST)
            with np.errstate(over="ignore"):
                terms = sizes * np.abs(masses)
            # A single point may lie on a pole.
            if np.sum((sizes == LARGEST) & (terms > 1e-9 * terms.max(initial=0.0))) > 1:
                found.append(name)
        return found

    def errors_at_jumps(self, wanted: Wanted, start_jumps: bool) -> dict[str, float]:
        """Return `error_at_a_jump` for the integrals that have one. Absorption makes one too."""
        found, weights = {}, self.weights
        if start_jumps or (self.bundle.exits >= 0).any():
            found = dict.fromkeys(
                ["mass", "absorbed", *wanted.statistics], error_at_a_jump(weights)
            )
        for name in wanted.averages if found else wanted.jumping:
            values = wanted.averages[name](self.bundle.points[:, self.present], self.time)
            with np.errstate(all="ignore"):
                found[name] = error_at_a_jump(weights[self.present] * values)
        return found

    @property
    def present(self) -> NDArray[np.bool_]:
        return ~self.bundle.lost & (self.bundle.exits < 0)

    @property
    def densities(self) -> Real:
        """The exact density at each point."""
        with np.errstate(over="ignore"):
            return self.draw.values * np.exp(self.bundle.log_mass - self.bundle.log_volume)

    def add_to(self, sums: Sums) -> None:
        bundle, kept, logarithms = self.bundle, self.present, None
        if bundle.engine.has_residence:
            residence = np.where(bundle.lost, 0.0, self.draw.weights * bundle.residence)
            sums.add_accounts(
                bundle.exits, np.nan_to_num(self.weights), residence, self.draw.groups
            )
        if "entropy" in sums.wanted.statistics:
            initial = np.log(np.abs(self.draw.values))
            logarithms = (initial + bundle.log_mass - bundle.log_volume)[kept]
        sums.add(bundle.points[:, kept], self.weights[kept], self.draw.groups[kept], logarithms)


@dataclass(frozen=True)
class Totals:
    """A frame's outputs, the share of the mass whose trajectories were lost, and the work done."""

    outputs: dict[str, Estimated]
    lost: float
    blocks: int

    @property
    def error(self) -> float:
        return max(output.relative for output in self.outputs.values())


class Forward:
    """A trajectory stops at each of `times`, so that a resumed run repeats it. Collective."""

    def __init__(
        self, engine: Engine, sampler: InitialSampler, times: Sequence[float], seed: int
    ) -> None:
        self.engine, self.sampler, self._times, self._seed = engine, sampler, times, seed
        self._clouds: dict[tuple[int, int, Effort], Cloud] = {}
        self._masses: tuple[float, tuple[float, float, float]] | None = None
        self._plain: Forward | None = None  # Whose sampler suits the mass better.

    def with_sampler(self, sampler: InitialSampler) -> Forward:
        """Return forward trajectories that draw the same density by another sampler."""
        if sampler is self.sampler:
            return self
        other = Forward(self.engine, sampler, self._times, self._seed)
        other._plain = self
        return other

    def cloud(self, block: int, count: int, time: float, effort: Effort) -> Cloud:
        """Return a block with that many points in each group. This alone is not collective."""
        start, cloud = self.sampler.time, self._clouds.get((block, count, effort))
        if cloud is None or abs(cloud.time - start) > abs(time - start):
            draw = self.sampler.sobol(
                block, count, GROUPS, 100 + self._seed, effort.many and count >= BLOCK
            )
            cloud = Cloud(draw, self.engine.start(draw.points), start)
        cloud = self.carried(cloud, time, effort)
        if (block + 1) * 2 * cloud.bundle.state.nbytes < _KEPT_BYTES:
            self._clouds[block, count, effort] = cloud
        return cloud

    def carried(self, cloud: Cloud, time: float, effort: Effort) -> Cloud:
        """Return a cloud at a later time of the run. This is not collective either."""
        low, high = sorted((cloud.time, time))
        for stop in [*(t for t in self._times if low < t < high), time]:
            bundle = self.engine.advance(cloud.bundle, cloud.time, stop, effort)
            cloud = Cloud(cloud.draw, bundle, stop)
        return cloud

    def masses(self, error: float) -> tuple[float, float, float]:
        """Return `InitialSampler.masses`, to that error or less."""
        if self._plain:
            return self._plain.masses(error)
        if self._masses is None or self._masses[0] > error:
            self._masses = error, self.sampler.masses(error)
        return self._masses[1]

    def effort_for(
        self, wanted: Wanted, time: float, accuracy: float, team: Team
    ) -> tuple[Effort, dict[str, Real]]:
        """Return the loosest effort that suits an accuracy, and what its steps cost each output.

        Where chaos keeps single trajectories from converging, it ends far below the accuracy, and
        counts nothing: their statistics settle long before they do.
        """
        trial = functools.partial(self.cloud, 0, _TRIAL, time)
        effort = Effort(max(accuracy * 1e-3, TIGHTEST), single=accuracy >= 1e-3)
        # Only with volumes does a step shrink to a jump. Mass that slides along one does without.
        with together(team.comm):
            crosses = self.engine.jumps and not trial(effort).bundle.lost.any()
        effort = replace(effort, volumes=crosses or "entropy" in wanted.statistics)
        while True:
            with together(team.comm):
                coarse, fine = trial(effort), trial(effort.finer(30))
                errors, worst = _step_errors(wanted, coarse, fine, accuracy)
                # Both may be held up alike in a bottleneck that is narrower than their errors.
                if worst <= STEP_SHARE * accuracy and not self.engine.slope.has_splines:
                    finest = trial(replace(effort.finer(1e4), most_steps=_PATIENT))
                    if not finest.bundle.lost.any():
                        worst = max(worst, _step_errors(wanted, fine, finest, accuracy)[1] / 3)
            if worst <= STEP_SHARE * accuracy:
                return effort, errors
            if effort.tolerance <= max(1e-7 * accuracy, TIGHTEST):
                return effort, errors if worst < 1e-3 else {}
            effort = effort.finer(30)

    def refined(
        self, wanted: Wanted, time: float, accuracy: float, effort: Effort, most: int, team: Team
    ) -> Totals:
        """Return the outputs, from twice the blocks at a time until they meet the accuracy.

        It ends sooner at `most` trajectories, or once it is clear that so many would not do.
        """
        _, size, mass_error = self.masses(STEP_SHARE * accuracy)
        sums = Sums(wanted, time, self._centre(wanted, time, effort, team))
        weights, done, blocks = np.zeros((2, GROUPS)), 0, 2  # All at the start, and the lost.
        with together(team.comm):
            trial = self.cloud(0, _TRIAL, time, effort)
            overflowing = trial.overflowing(wanted)
            at_jumps = trial.errors_at_jumps(wanted, self.sampler.jumps)
        most = 0 if overflowing else most  # More trajectories would not mend that.
        key, finished = (time, accuracy, effort, most, wanted.names, self._plain is None), None
        if saved := team.recall(*key):
            done, finished, centre, totals_so_far = saved
            sums, blocks = Sums(wanted, time, centre), done + len(finished)
            for local, total in zip((weights, *sums.sums.values()), totals_so_far, strict=True):
                local += total * (team.rank == 0)

        def keep(finished: Real) -> None:
            totals_so_far = [team.sum(local).copy() for local in (weights, *sums.sums.values())]
            team.note((done, finished, sums.centre, totals_so_far), *key)

        def add(block: int) -> None:
            cloud = self.cloud(block, BLOCK, time, effort)
            cloud.add_to(sums)
            sizes = np.abs(cloud.draw.weights)
            weights[0] += np.bincount(cloud.draw.groups, sizes, GROUPS)
            weights[1] += np.bincount(cloud.draw.groups, sizes * cloud.bundle.lost, GROUPS)

        while True:
            team.share(range(done, blocks), add, finished, keep)
            finished = None
            drawn, lost = team.sum(weights)
            outputs = sums.outputs(team, size / drawn)
            for name in at_jumps.keys() & outputs.keys():
                least = at_jumps[name] * _TRIAL / (blocks * BLOCK) * outputs[name].scale
                outputs[name] = replace(outputs[name], error=np.maximum(outputs[name].error, least))
            totals = Totals(outputs, float(lost.sum() / drawn.sum()), blocks)
            needed = trajectories_for(totals, accuracy)
            if needed <= blocks * BLOCK * GROUPS or 2 * blocks * BLOCK * GROUPS > most:
                break
            if totals.lost > accuracy or (needed > _HOPELESS * most and blocks >= 32):
                break
            done, blocks = blocks, 2 * blocks
            # The wrap of a periodic axis must lie opposite the mean, which is now better known.
            if "mean" in outputs and "covariance" in outputs and wanted.domain.having(Periodic):
                shift = sums.shift_of(outputs["mean"].value)
                if np.any(np.abs(shift) > accuracy * outputs["mean"].scale):
                    sums, done = Sums(wanted, time, sums.centre + shift), 0
                    weights[:] = 0
        with together(team.comm):
            grows = self.engine.decays and self._plain is not None
            unseen = 10 * trial.share_near_underflow if grows else 0.0
        for name, output in outputs.items():
            of_mass = 0 if name in ("mean", "covariance") else mass_error / size
            share = unseen + totals.lost + of_mass + (name in overflowing)
            outputs[name] = output.worse_by(share * output.scale)
        return totals

    def _centre(self, wanted: Wanted, time: float, effort: Effort, team: Team) -> Real:
        mean = replace(wanted, marginals={}, averages={}, statistics=["mean"])
        sums = Sums(mean, time, np.zeros(len(wanted.domain.directions)))
        with together(team.comm):
            self.cloud(0, _TRIAL, time, effort).add_to(sums)
        return np.nan_to_num(sums.shift_of(sums.outputs(Team(), np.ones(GROUPS))["mean"].value))


def trajectories_for(totals: Totals, accuracy: float) -> float:
    """Return a forecast of how many trajectories meet an accuracy."""
    excess = min(totals.error / (_SAMPLING_SHARE * accuracy), 1e12)
    return totals.blocks * BLOCK * GROUPS * float(max(excess, 1.0) ** (1 / _RATE))


def _step_errors(
    wanted: Wanted, coarse: Cloud, fine: Cloud, accuracy: float
) -> tuple[dict[str, Real], float]:
    """Return each output's relative error from the coarser steps, and the largest of those."""
    domain, weights = wanted.domain, np.abs(fine.draw.weights) / np.abs(fine.draw.weights).sum()
    origin = np.zeros(len(domain.directions))
    both = [Sums(replace(wanted, marginals={}), fine.time, origin) for _ in range(2)]
    for cloud, sums in zip((coarse, fine), both, strict=True):
        cloud.add_to(sums)
    first, second = (sums.outputs(Team(), np.ones(GROUPS)) for sums in both)
    gaps = {name: np.abs(first[name].value - exact.value) for name, exact in second.items()}
    if "mean" in gaps:
        gaps["mean"] = mean_gap(domain, first["mean"].value, second["mean"].value)
    errors = {name: np.array(replace(second[name], error=gaps[name]).relative) for name in gaps}
    for name, gap in _magnified_gaps(wanted, coarse, fine, 0.1 / accuracy).items():
        errors[name] = np.maximum(errors[name], replace(second[name], error=gap).relative)

    # A marginal's is at most the share of the mass that may have changed cells.
    moves = np.abs(np.nan_to_num(coarse.bundle.points - fine.bundle.points))
    for j in domain.having(Periodic):
        moves[j] = np.minimum(moves[j], np.abs(domain.lengths[j] - moves[j]))
    for name, kept in wanted.marginals.items():
        shares = sum(moves[j] * wanted.points[j] / domain.lengths[j] for j in kept)
        errors[name] = errors["mass"] + weights @ np.minimum(shares, 1.0)
    return errors, float(max(errors.values()))


def _magnified_gaps(wanted: Wanted, coarse: Cloud, fine: Cloud, factor: float) -> dict[str, Real]:
    """Return the averages' gaps, as found from errors that are `factor` times as large.

    A weight with a jump shows an error only where a point crosses it, and a trial has few points.
    """
    kept, lengths = coarse.present & fine.present, np.c_[list(wanted.domain.lengths)]
    points = fine.bundle.points[:, kept]
    moves = factor * (coarse.bundle.points[:, kept] - points)
    moves *= (np.abs(moves) < _NEAR * lengths).all(axis=0)
    moved, gaps = points + moves, {}
    for name, field in wanted.averages.items():
        with np.errstate(all="ignore"):
            terms = fine.weights[kept] * (field(moved, fine.time) - field(points, fine.time))
        gaps[name] = np.abs(terms[np.isfinite(terms)].sum()) / (GROUPS * factor)
    return gaps
