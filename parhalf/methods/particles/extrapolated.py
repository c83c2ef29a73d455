"""Particles that no end stops, to an accuracy. Only their sums are kept, for all frames at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Plan
from parhalf.methods.particles.pace import least_pace
from parhalf.methods.particles.rare_paths import RarePaths
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.start import rough_start
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.checks import checked
from parhalf.outputs.estimated import Estimated, relative, worst_estimate
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.features import features
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import Breaks
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.paths import Paths
from parhalf.trajectories.richardson import Extrapolation, Sampled
from parhalf.trajectories.sobol import GROUPS
from parhalf.trajectories.sums import Wanted, wrapped

_BLOCK, _TRIAL = 4096, 256  # Paths.
_PACE = 0.15  # The first steps for each unit of the paths' rate, times the accuracy's cube root.
_BIAS_SHARE = 0.3  # Of the accuracy.
_GROWTH = 8  # The most by which the paths grow at once, since a bias shows only past their noise.
_MOST_STEPS, _MOST_WORK = 100_000, 1e12  # Of one path, and of all together.
_REACH = 8.0  # Deviations, within which an average's weight may meet mass that no path has shown.
_MET, _FAR_LARGER = 3.0, 1e3  # Deviations that many paths reach, and a factor on what they meet.
_PATIENCE = 1e9  # Steps of all paths, within which the rare ones that matter must turn up.
_TOO_MANY = "it would take too many particles"


@dataclass(frozen=True)
class Tally:
    """The `totals` of some `blocks` at a `pace`, about the `centres`, on the way to a `target`."""

    totals: Real
    blocks: int
    target: int
    pace: float
    centres: Real


class Ensemble:
    """The paths for a request's frames after the start. Every method is collective."""

    def __init__(
        self, problem: Problem, breaks: Breaks, request: Request, seed: int, team: Team
    ) -> None:
        self._problem, self._request, self._team = problem, request, team
        self.times = [time for time in request.times if time != problem.start] or [problem.end]
        with together(team.comm):
            wanted = Wanted.of(problem.domain, request, request.marginals)
            located = replace(wanted, statistics={"mean", "covariance"})
            self.paths = Extrapolation(problem, breaks, located, self.times, seed)
            self._rate = max(Paths(problem).rate, 2 / (self.times[-1] - problem.start))
            self._least_pace = 2 * least_pace(problem)
        self._coefficients = Coefficients(problem, ito=True)
        self._rare_paths = functools.cache(lambda n: RarePaths(problem, self.times[n]))
        self._asked = {output.name for output in request.computed}
        self._key = ("paths", sorted(self._asked), request.points, self.times)

    def seconds(self, accuracy: float) -> float:
        """Return about one core's time, from the noise of a few paths."""
        tally = self._first_tally(accuracy)
        for block in range(GROUPS):
            self.paths.add(tally.totals, block, _TRIAL, tally.pace, tally.centres)
        frames = self._frames(replace(tally, blocks=GROUPS), _TRIAL)
        steps = len(self.paths.steps(tally.pace))
        # What is hopeless ends after its first paths, and no grid would tell of it as soon.
        noise = 0.0 if self._is_hopeless(frames, steps, accuracy) else self._errors(frames)[0]
        count = GROUPS * max(_TRIAL * (noise / accuracy) ** 2, 2 * _BLOCK)
        each = 50 * steps / self.paths.order + 100 + 50 * len(self.times)
        return 1e-9 * count * self._problem.domain.dim * each

    def frames(self, accuracy: float) -> list[dict[str, Estimated]]:
        """Return each frame's outputs, from as many paths and steps as they need, if any do."""
        tally = self._team.recall(*self._key) or self._first_tally(accuracy)
        while True:
            tally = self._completed(tally)
            frames = self._team.on_root(lambda: self._frames(tally, _BLOCK))  # noqa: B023
            if not (following := self._following(tally, frames, accuracy)):
                return [{name: one.whole for name, one in frame.items()} for frame in frames]
            tally = following

    def _first_tally(self, accuracy: float) -> Tally:
        pace = max(_PACE * self._rate / accuracy ** (1 / 3), self._least_pace)
        totals, dim = self.paths.zeros(), self._problem.domain.dim
        centres = np.tile(np.divide(self._problem.domain.lengths, 2), (len(self.times), 1))
        return Tally(totals, 0, GROUPS, pace, centres.reshape(-1, dim))

    def _completed(self, tally: Tally) -> Tally:
        while tally.blocks < tally.target:
            own, batch = self.paths.zeros(), max(GROUPS, 8 * self._team.size)
            blocks = range(tally.blocks, min(tally.blocks + batch, tally.target))
            self._team.share(
                blocks,
                lambda block: self.paths.add(own, block, _BLOCK, tally.pace, tally.centres),  # noqa: B023
            )
            tally = replace(tally, totals=tally.totals + self._team.sum(own), blocks=blocks.stop)
            self._team.note(tally, *self._key)
            self._team.pause(progressed=True)
        return tally

    def _following(
        self, tally: Tally, frames: list[dict[str, Sampled]], accuracy: float
    ) -> Tally | None:
        """Return the work that should meet the accuracy, unless this has, or none would."""
        wholes = (frame[name].whole for frame in frames for name in self._asked & frame.keys())
        if worst_estimate(wholes) <= accuracy:
            return None
        (noise, bias), steps = self._errors(frames), len(self.paths.steps(tally.pace))
        if self._team.on_root(lambda: self._is_hopeless(frames, steps, accuracy)):
            return None
        centres = np.nan_to_num([frame["mean"].output.value for frame in frames])
        centres -= self._problem.domain.origins
        if bias > _BIAS_SHARE * accuracy:
            moved = max(
                self._cut_error(f, c).max() for f, c in zip(frames, tally.centres, strict=True)
            )
            factor = (2 * bias / (_BIAS_SHARE * accuracy)) ** (1 / (self.paths.order + 1))
            factor = 1.0 if moved > bias / 2 else float(np.clip(factor, 1.5, 4.0))
            pace = factor * max(
                tally.pace, steps / (self.times[-1] - self._problem.start) * (factor > 1)
            )
            again = Tally(self.paths.zeros(), 0, tally.target, pace, centres)
            return again if factor * steps <= _MOST_STEPS else None
        needed = 1.1 * tally.blocks * (noise / (accuracy - bias)) ** 2
        # Few paths overrate the noise that quasi-random points leave in many.
        if needed * _BLOCK * steps > _MOST_WORK and tally.blocks >= _GROWTH * GROUPS:
            return None
        target = GROUPS * math.ceil(
            min(max(needed, 1.1 * tally.blocks), _GROWTH * tally.blocks) / GROUPS
        )
        return replace(tally, target=target)

    def _errors(self, frames: list[dict[str, Sampled]]) -> tuple[float, float]:
        """Return the worst relative noise, and the worst relative bias."""
        outputs = [frame[name] for frame in frames for name in self._asked & frame.keys()]
        biases = (float(relative(one.bias, one.output.scale)) for one in outputs)
        return worst_estimate(one.output for one in outputs), max(biases)

    def _frames(self, tally: Tally, count: int) -> list[dict[str, Sampled]]:
        frames = []
        for n, centre in enumerate(tally.centres):
            found = self.paths.outputs(tally.totals, tally.blocks, n, centre)
            spread = found["covariance"]
            bias = spread.bias + self._cut_error(found, centre) * spread.output.scale
            found["covariance"] = replace(spread, bias=np.nan_to_num(bias))
            for name in self.paths.wanted.averages:
                unseen = self._largest_weight(name, found, self.times[n]) / (tally.blocks * count)
                one = found[name].output
                # No path has met its weight, which does not show that no mass does.
                one = one.worse_by(unseen) if one.scale or not unseen else _unknown(one)
                found[name] = replace(found[name], output=one)
            unmet = self._unmet_share(found, self.times[n], tally.blocks * count)
            for name in found.keys() - {"mass"} if unmet else ():
                one = found[name].output
                found[name] = replace(found[name], output=one.worse_by(unmet * one.scale))
            for name, error in self._from_rare_paths(found, n, tally.blocks * count).items():
                found[name] = replace(found[name], output=found[name].output.worse_by(error))
            frames.append(found)
        return frames

    def _from_rare_paths(
        self, frame: Mapping[str, Sampled], n: int, paths: float
    ) -> dict[str, Real]:
        """Return what that many paths lack in the outputs of the frame with that number."""
        if not RarePaths.matter(self._problem, self._request, self.times[n]):
            return {}
        outputs = {name: one.output for name, one in frame.items()}
        return self._rare_paths(n).errors(outputs, self._request, paths)

    def _is_hopeless(self, frames: list[dict[str, Sampled]], steps: int, accuracy: float) -> bool:
        """Return whether an output needs paths that are too rare to wait for."""
        for n, frame in enumerate(frames):
            errors = self._from_rare_paths(frame, n, _PATIENCE / steps)
            for name in self._asked & errors.keys():
                if relative(errors[name], frame[name].output.scale) > accuracy / 2:
                    return True
        return False

    def _cut_error(self, frame: Mapping[str, Sampled], centre: Real) -> Real:
        """Return the covariance's relative error, from a circle that is cut off its antipode."""
        domain = self._problem.domain
        periods = np.array([axis.length * axis.periodic for axis in domain.axes])
        shifts = np.abs(wrapped(frame["mean"].output.value - domain.origins - centre, periods))
        deviations = np.sqrt(np.diag(frame["covariance"].output.scale))
        with np.errstate(all="ignore"):
            share = np.minimum((3.5 * deviations / domain.lengths) ** 6, 1.0) * (periods > 0)
            errors = np.nan_to_num(share * shifts / deviations)
        return np.asarray(np.maximum.outer(errors, errors))

    def _largest_weight(self, name: str, frame: Mapping[str, Sampled], time: float) -> float:
        """Return what all the mass would give an average, at the worst place that it may reach."""
        points = self._within(_REACH, frame, self._request.averages[name], time)
        values = self.paths.wanted.averages[name](points, time)
        return float(np.nanmax(np.abs(values), initial=0.0) * frame["mass"].output.scale)

    def _unmet_share(self, frame: Mapping[str, Sampled], time: float, paths: int) -> float:
        """Return the relative error from a coefficient that is far larger where few paths go.

        One path that it moved by that much would add this to a mean, over its deviation.
        """
        problem, found = self._problem, 0.0
        deviations = np.sqrt(np.diag(frame["covariance"].output.scale)) + 1e-300
        span = time - problem.start
        for field in problem.coefficients:
            effects = []
            for reach in (_MET, _REACH):
                points = self._within(reach, frame, field, time)
                values = self._coefficients.at([*points], time - span / 2, finite=False)
                moves = [span * v / deviations[j] for j, v in values.velocity.items()]
                moves += [
                    span * k / deviations[i] / deviations[j]
                    for (i, j), k in values.diffusivity.items()
                ]
                effects.append(max((np.nanmax(np.abs(x), initial=0.0) for x in moves), default=0.0))
            if effects[1] > _FAR_LARGER * max(effects[0], 1.0):
                found = max(found, effects[1] / paths)
        return found

    def _within(
        self, reach: float, frame: Mapping[str, Sampled], field: Field, time: float
    ) -> Real:
        """Return points within that many deviations of the mean, with a field's features."""
        domain = self._problem.domain
        mean = np.c_[np.nan_to_num(frame["mean"].output.value - domain.origins)]
        radii = reach * np.c_[np.nan_to_num(np.sqrt(np.diag(frame["covariance"].output.scale)))]
        ways = 2 * scattered(1024, [1.0] * domain.dim) - 1
        ways = np.hstack([ways, np.eye(domain.dim), -np.eye(domain.dim)])
        seen = features(field, time, time, far=True).beside()
        # A feature of one coordinate is marked at any value of the others.
        seen = seen.clip(mean - radii, mean + radii)
        points = np.hstack([mean + radii * ways / np.linalg.norm(ways, axis=0).clip(1), seen])
        return np.array(domain.inside(points))


def _unknown(output: Estimated) -> Estimated:
    return Estimated(output.value, np.array(math.inf), np.ones(()))


class ExtrapolatedParticles(StatelessSolution):
    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        super().__init__(plan, monitor, checkpoint, (Tally,))
        self._found: tuple[tuple[object, ...], dict[float, dict[str, Estimated]]] = (), {}

    def frame(self, request: Request) -> Frame:
        problem, solver = self.plan.problem, self.plan.solver
        if self.time == problem.start:
            return Frame.of(rough_start(problem, request, self.accuracy, self.team, {}), lost=0.0)
        if self._found[0] != (key := (request.computed, request.points, self.accuracy)) or (
            self.time not in self._found[1]
        ):
            request = replace(request, times=tuple(sorted({*request.times, self.time})))
            ensemble = Ensemble(problem, self.plan.velocity.breaks, request, solver.seed, self.team)
            frames = zip(ensemble.times, ensemble.frames(self.accuracy), strict=True)
            signed = ensemble.paths.signed
            self._found = (
                key,
                {t: checked(f, problem.domain, request, t, signed) for t, f in frames},
            )
        found = self._found[1][self.time]
        outputs = {one.name: found[one.name] for one in request.computed}
        if worst_estimate(outputs.values()) > self.accuracy:
            self.limited = _TOO_MANY
        return Frame.of(outputs, lost=0.0)

    def refine(self, excess: float, stalled: bool) -> bool:
        """An output that is derived needs more of its inputs."""
        self.accuracy /= 1.3 * excess
        return True

    def accept(self) -> None:
        """The journal serves the later frames too."""
        self._has_a_frame, self.limited = True, ""
