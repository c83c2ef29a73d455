"""A problem's outputs by trajectories alone, each by the cheaper way that meets an accuracy."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, replace

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula
from parhalf.outputs.checks import bound_on, checked
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import NODAL_PLANE, Values
from parhalf.outputs.output import dataset_name
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.domain import Kept
from parhalf.problem.features import features, jumps_at
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.sampling.envelope import scattered
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories import dyadic
from parhalf.trajectories.aliasing import MISSED, points_miss_mass
from parhalf.trajectories.backward import Backward
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.forward import BLOCK, STEP_SHARE, Cloud, Forward, Totals, trajectories_for
from parhalf.trajectories.importance import lost_tails, sampler_for, traces_of_features
from parhalf.trajectories.marginals import MOST_INTEGRATED, Marginal, Tuned
from parhalf.trajectories.mix_norm import mix_norm
from parhalf.trajectories.outflux import outflux
from parhalf.trajectories.poles import with_poles
from parhalf.trajectories.sobol import GROUPS
from parhalf.trajectories.start import InitialSampler
from parhalf.trajectories.sums import Wanted

MOST_TRAJECTORIES = 1 << 28  # For one output of one frame: some minutes on two cores.
_STAGES = 60  # Evaluations in a typical trajectory, by which that limit counts backward work.
_MANY = 1 << 12  # Points from which a kernel repays its compiling.
_WITNESSES = 256  # Of each group.
_SPREAD = 1 << 13  # Points that look for sinks with little mass.
_COMPUTED = 0.2  # The typical share of an interpolated marginal's points that are computed.
_POINT_NS = 150.0  # What a point costs in NumPy, besides its trajectory.
_SAMPLE_NS = 60.0  # To read a sample from a file, check it and fit it.
_PLENTY = 1 << 23  # Forward trajectories from which cells may be cheaper backward.
_PLENTY_NS = 4e9  # The same for their time, where each is dear.
_DEAREST = 10.0  # A backward cell in a trial, over its share of the forward work.
_SHEET = 20.0  # A compression past which the density is a sheet that no backward rule would find.
FUNCTION_REACH = 4.0  # Lengths past an open end, from which a function's value is not fetched.


class TrajectorySolution:
    """Every method is collective over the team that it is given.

    `most` limits the trajectories of one output in one frame. `lost` is the share of
    the mass, in the last frame, whose trajectories could not go on.
    """

    def __init__(
        self, problem: Problem, request: Request, velocity: VelocityField, solver: Solver
    ) -> None:
        self.problem, self.request, self.engine = problem, request, Engine(problem, velocity)
        self.most, self._seed, self.lost = solver.particles or MOST_TRAJECTORIES, solver.seed, 0.0
        self._accuracy = solver.accuracy or ACCURACY
        self._tuned = LRUCache[tuple[Kept, bool, float, float], Tuned](16)
        self._marks = LRUCache[float, Real](4)
        self._witness_clouds = LRUCache[float, Cloud](4)
        self._emphasised = LRUCache[tuple[frozenset[str], float], Forward](2)

    @functools.cached_property
    def forward(self) -> Forward:
        """The forward trajectories. Making them refuses an initial density with no mass."""
        return Forward(self.engine, InitialSampler(self.problem), self.request.times, self._seed)

    def for_request(self, request: Request) -> TrajectorySolution:
        """Return a solution for other outputs at the same times, which shares the trajectories."""
        if (request.computed, request.points) == (self.request.computed, self.request.points):
            return self
        other = copy.copy(self)
        other.request, other._tuned, other._emphasised = request, LRUCache(16), LRUCache(2)
        vars(other).pop("_wanted", None)
        return other

    def density(self, time: float) -> Backward:
        return Backward.of_density(self._returning, self.forward.sampler, time)

    def evaluator(self, time: float, accuracy: float) -> Callable[[Real], Real]:
        """Return the density as a function of offsets. It is not collective."""
        density, effort = self.density(time), Effort(1e-6 * accuracy)
        return lambda points: density(points, effort)

    def values(
        self, name: str, points: Real, time: float, accuracy: float, team: Team
    ) -> Estimated:
        """Return one of the `samples`. Single values count against the density's typical size."""
        found = self.density(time).refined(points, accuracy, team, points.shape[1] >= _MANY)
        if name != Values.name and not self.forward.sampler.signed:
            return found
        cloud = self._witness_cloud(time, team)
        typical = np.median(np.abs(cloud.densities[cloud.present])) if cloud.present.any() else 0.0
        least = (
            typical
            if name == Values.name
            else NODAL_PLANE * typical * (found.scale < 2 * found.error)
        )
        return replace(found, scale=np.fmax(found.scale, least))

    def frame(
        self, time: float, accuracy: float, cells: Collection[str], team: Team
    ) -> dict[str, Estimated]:
        """Return every output by its dataset's name. The marginals in `cells` are cell means."""
        at_points = {
            name: self.values(name, points, time, accuracy, team)
            for name, points in self.request.samples.items()
        }
        if at_points and len(at_points) == len(self.request.computed):
            return at_points
        found, binned = {}, {}
        for name, kept in self.request.marginals.items():
            if name in cells and not self._backward_cells(kept, time, accuracy, team):
                binned[name] = kept
            else:
                found[name] = self.marginal(kept, name in cells, time, accuracy, team)
        sums = self.sums(binned, time, accuracy, self.most, team)
        dim, marginals = self.problem.domain.dim, self.request.marginals
        if any(name in cells or len(marginals[name]) < dim for name in found):
            # Loose steps can chatter along a jump, on which no backward integral finds the mass.
            self.lost = max(sums.lost, self._lost_witnesses(time, team))
        for name, output in found.items():  # What is lost on its way forward may belong in it.
            found[name] = output.worse_by(self.lost * output.scale)
        found |= sums.outputs
        if self.lost > accuracy:
            found = {name: self._with_the_lost(name, output) for name, output in found.items()}
        found = with_poles(found, self.problem, self.request, time)
        (mass, size, _), residence = self.forward.masses(1.0), found.pop("residence", None)
        if self.problem.domain.absorbs:
            found["outflux"] = self._outflux(found["absorbed"], size, time, accuracy, team)
        if residence and self.engine.has_residence:
            value, error, scale = np.array(astuple(residence)) / (mass or np.nan)
            found["residence_time"] = Estimated(value, np.abs(error), np.abs(scale))
        settled = replace(self.request, cells=frozenset(cells))
        found = checked(found, self.problem.domain, settled, time, self.forward.sampler.signed)
        return found | at_points | self.functions(time, accuracy, team)

    def _with_the_lost(self, name: str, output: Estimated) -> Estimated:
        """Return an output with an error that tells of much lost mass."""
        if name == "mass":
            return replace(output, error=np.maximum(output.error, self.lost * output.scale))
        if not np.any(output.scale):  # Nothing is left by which to scale what was lost.
            return replace(output, error=output.error + 1, scale=output.scale + 1)
        return output

    def sums(
        self, marginals: Mapping[str, Kept], time: float, accuracy: float, most: int, team: Team
    ) -> Totals:
        """Return the mass, the averages, the statistics, and those marginals as cell means."""
        jumping = [name for name, field in self.request.averages.items() if jumps_at(field, time)]
        wanted = replace(self._wanted, marginals=marginals, jumping=jumping)
        asked = marginals or self.request.averages or self.request.statistics
        # A stored velocity has no poles and is bounded, so it loses no trajectory.
        stored = not any(isinstance(field, Analytic) for field in self.problem.velocity)
        if self.problem.keeps_mass and stored and not asked:
            mass, size, unsure = self.forward.masses(STEP_SHARE * accuracy)
            return Totals({"mass": Estimated(*map(np.array, (mass, unsure, size)))}, 0.0, 0)
        forward = self._forward_for(frozenset(marginals), time, team)
        effort, errors = forward.effort_for(wanted, time, accuracy, team)
        totals = forward.refined(wanted, time, accuracy, effort, most, team)
        outputs, self.lost = totals.outputs, totals.lost
        for name, error in errors.items():
            outputs[name] = outputs[name].worse_by(error * outputs[name].scale)
        for name, output in outputs.items():
            outputs[name] = output.worse_by(10 * self.engine.rounding * output.scale)
        mass, size, unsure = forward.masses(1.0)
        with together(team.comm):
            lacking = lost_tails(self.request, self.engine, self.forward.sampler, time)
        for name, field in self.request.averages.items():
            # What is lost may lie where the weight is largest.
            if totals.lost and math.isfinite(bound := bound_on(field, time)):
                lacking[name] = max(lacking.get(name, 0.0), totals.lost * size * bound)
        for name in lacking.keys() & outputs.keys():
            outputs[name] = outputs[name].worse_by(lacking[name])
        if self.problem.keeps_mass:
            outputs["mass"] = Estimated(np.array(mass), np.array(unsure), np.array(size))
        outputs["mass"] = replace(outputs["mass"], scale=np.maximum(outputs["mass"].scale, size))
        if "mix_norm" in self.request.statistics:
            outputs["mix_norm"] = mix_norm(forward, time, accuracy, effort, most, team)
        return totals

    def marginal(
        self, kept: Kept, cells: bool, time: float, accuracy: float, team: Team
    ) -> Estimated:
        """Return one marginal, by backward trajectories."""
        domain, counts = self.problem.domain, self.request.points
        if len(kept) == domain.dim and not cells:
            return self.density(time).on_lattice(counts, accuracy, team)
        marginal = self._untuned(kept, cells, time, team)
        tuned = self._tune(marginal, time, accuracy, team)
        shape = [counts[j] for j in kept]
        if tuned.error <= accuracy * tuned.scale and self._interpolates(marginal):
            values, error = marginal.interpolated(tuned, accuracy, self._peaks(time, team), team)
        else:
            values, error = marginal.values(tuned.rule, team), tuned.error
        return Estimated(values.reshape(shape), np.array(error), np.abs(values).max())

    def sampled(
        self, kept: Kept, cells: bool, time: float, accuracy: float, team: Team
    ) -> tuple[Marginal, Tuned]:
        """Return a marginal and its rule, if only some of its points are wanted."""
        marginal = self._untuned(kept, cells, time, team)
        return marginal, marginal.tune(accuracy, self.most * _STAGES / 4, team, few=True)

    def functions(
        self, time: float, accuracy: float, team: Team, many: bool = True
    ) -> dict[str, Estimated]:
        """Return the transported functions at the output points."""
        problem, counts, found = self.problem, self.request.points, {}
        for name, field in problem.functions.items():
            function = Backward.of_function(self._nearby, field, problem.start, time)
            values = function.on_lattice(counts, accuracy, team, many)
            found[dataset_name("function", name)] = values
        return found

    def witnesses(self, time: float, team: Team) -> Real:
        """Return points (axis, point) at that time, each as likely as the mass about it."""
        cloud = self._witness_cloud(time, team)
        sizes = np.where(cloud.bundle.lost, 0.0, np.abs(cloud.weights))
        # The rest follow, faintest last, since they show how far the density reaches.
        luck = np.random.default_rng(0).exponential(size=len(sizes))
        order = np.argsort(-sizes / luck, kind="stable")
        return cloud.bundle.points[:, order[: np.count_nonzero(sizes > 1e-9 * sizes.max())]]

    def compression(self, time: float, team: Team) -> float:
        """Return the logarithm of the factor by which the mass's typical volume has shrunk."""
        cloud = self._witness_cloud(time, team)
        sizes = np.abs(cloud.draw.weights)
        return -float(sizes @ np.nan_to_num(cloud.bundle.log_volume) / sizes.sum())

    def misses_mass(self, kept: Kept, time: float, team: Team) -> bool:
        """Return whether a marginal is too fine for its output points to hold its mass."""
        domain = self.problem.domain
        if len(kept) == domain.dim and self.compression(time, team) > _SHEET:
            return True
        if len(kept) < domain.dim and self._lost_witnesses(time, team) > MISSED:
            return True
        cloud = self._witness_cloud(time, team)
        return points_miss_mass(self.density, cloud, self.request.points, kept, team)

    def has_a_rule(self, kept: Kept, time: float, accuracy: float, team: Team) -> bool:
        """Return whether backward integrals meet an accuracy at a marginal's points."""
        if len(kept) == self.problem.domain.dim:
            return True
        marginal = self._untuned(kept, False, time, team)
        return math.isfinite(self._backward_ns(marginal, time, accuracy, team))

    def seconds(self, accuracy: float, cells: Collection[str], team: Team) -> float:
        """Return a forecast of one core's time for all frames, from a trial of the last."""
        problem, times, engine = self.problem, self.request.times, self.engine
        last = times[-1]
        frames = sum(abs(t - problem.start) for t in times) / (abs(last - problem.start) or 1.0)

        def cost(effort: Effort) -> float:
            """Return the nanoseconds of one trajectory."""
            with together(team.comm):
                before, points = engine.evaluations, self.forward.sampler.sobol(0, 64, 1).points
                engine.move(points, problem.start, last, effort)
            return (engine.evaluations - before) / points.shape[1] * engine.nanoseconds(effort)

        each = cost(Effort(1e-4 * accuracy))
        nanoseconds, binned = 0.0, {}
        for name, kept in self.request.marginals.items():
            count = math.prod(self.request.points[j] for j in kept)
            if name in cells and not self._backward_cells(kept, last, accuracy, team):
                binned[name] = kept
            elif len(kept) == problem.domain.dim and name not in cells:
                nanoseconds += 3 * count * (frames * each + len(times) * _POINT_NS)
            else:
                marginal = self._untuned(kept, name in cells, last, team)
                nanoseconds += frames * self._backward_ns(marginal, last, accuracy, team)
        nanoseconds += 3 * len(problem.functions) * math.prod(self.request.points) * frames * each
        trial = self.sums(binned, last, accuracy, 0, team)
        forward = min(1.4 * trajectories_for(trial, accuracy), self.most)
        if trial.lost > accuracy:  # More would not help, and are not followed.
            forward = trial.blocks * BLOCK * GROUPS
        wanted = replace(self._wanted, marginals=binned)
        effort, _ = self.forward.effort_for(wanted, last, accuracy, team)
        return 1e-9 * (nanoseconds + forward * (cost(effort) + (1 + len(times)) * _POINT_NS))

    def untried_seconds(self) -> float:
        """Return a rougher forecast, for a velocity in files, that reads none of them."""
        problem, request, engine = self.problem, self.request, self.engine
        low, high = sorted((problem.start, problem.end))
        steps = max(sum(low < time < high for time in engine.velocity.breaks.times), 10)
        points = 3 * math.prod(request.points) * len(request.times) + 2 * BLOCK * GROUPS
        reading = _SAMPLE_NS * problem.stored_samples * len(problem.coefficients)
        return 1e-9 * (reading + 7 * steps * points * engine.nanoseconds(Effort(1.0)))

    @functools.cached_property
    def _returning(self) -> Engine:
        """The engine for the density. It gives up on a point that goes far past all of the mass.

        Backward in a dissipative flow nearly every point does, and ever faster.
        """
        problem, velocity = self.problem, self.engine.velocity
        if not problem.domain.open_ends.any():
            return self.engine
        points = self.forward.sampler.sobol(0, 512, 1).points
        for reach in (1.0, 8.0, 64.0):
            engine = Engine(problem, velocity, reach)
            with contextlib.suppress(InputError):  # A later fault is the run's to meet.
                if not engine.move(points, problem.start, problem.end, Effort(1e-5)).lost.any():
                    return Engine(problem, velocity, 4 * reach)
        return self.engine

    @functools.cached_property
    def _nearby(self) -> Engine:
        """The engine for functions. A stored velocity says nothing of what lies past the box."""
        formulas = all(isinstance(field, Analytic) for field in self.problem.velocity)
        return Engine(self.problem, self.engine.velocity, FUNCTION_REACH if formulas else 1e-12)

    def _interpolates(self, marginal: Marginal) -> bool:
        shape = [self.request.points[j] for j in marginal.kept]
        return not marginal.cells and dyadic.suits(shape) and self._is_smooth

    @functools.cached_property
    def _is_smooth(self) -> bool:
        """Whether every field is a formula with no feature that a few output points could span."""
        problem = self.problem
        spacings = np.c_[np.divide(problem.domain.lengths, self.request.points)]
        for field in (*problem.coefficients, *problem.initial.fields):
            if not (isinstance(field, Analytic) and isinstance(field.function, Formula)):
                return False
            widths = features(field, problem.start, problem.end, far=True).widths
            if (widths < dyadic.WIDEST * spacings).any():
                return False
        return not problem.domain.absorbs

    def _peaks(self, time: float, team: Team) -> Real:
        """Return where evenly spread points go, the most compressed first."""
        with together(team.comm):
            starts = scattered(_SPREAD, self.problem.domain.lengths)
            effort = Effort(1e-5, single=True)
            bundle = self.engine.move(starts, self.problem.start, time, effort)
        order = np.argsort(bundle.log_volume, kind="stable")
        return np.array(self.problem.domain.inside(bundle.points[:, order[~bundle.lost[order]]]))

    @functools.cached_property
    def _wanted(self) -> Wanted:
        return Wanted.of(self.problem.domain, self.request, {})

    def _forward_for(self, binned: frozenset[str], time: float, team: Team) -> Forward:
        """Return the forward trajectories for the sums at a time, with those marginals."""
        if (binned, time) not in self._emphasised:
            request, forward = replace(self.request, cells=binned), self.forward
            with together(team.comm):
                sampler = sampler_for(
                    self.problem, request, self.engine, forward.sampler, time, self._accuracy
                )
            self._emphasised[binned, time] = forward.with_sampler(sampler)
        return self._emphasised[binned, time]

    def _outflux(
        self, absorbed: Estimated, size: float, time: float, accuracy: float, team: Team
    ) -> Estimated:
        duration = self.problem.end - self.problem.start or 1.0
        # An outflux that is faint throughout the run has no digits of its own.
        typical = float(max(np.abs(absorbed.value).max(), 1e-3 * size) / duration)
        witnesses, most = self.witnesses(time, team), self.most * _STAGES / 64
        rims = [chart.rim for chart in self.problem.edges]
        return outflux(self.density(time), rims, witnesses, accuracy, typical, most, team)

    def _witness_cloud(self, time: float, team: Team) -> Cloud:
        # A spline is only so smooth, and would take many steps for digits that nothing needs.
        effort = Effort(1e-6 if self.engine.slope.has_splines else 1e-9)
        with together(team.comm):
            if time not in self._witness_clouds:
                self._witness_clouds[time] = self.forward.cloud(0, _WITNESSES, time, effort)
        return self._witness_clouds[time]

    def _lost_witnesses(self, time: float, team: Team) -> float:
        """Return the share of the mass whose witnesses are lost."""
        cloud = self._witness_cloud(time, team)
        sizes = np.abs(cloud.draw.weights)
        return float(sizes @ cloud.bundle.lost / sizes.sum())

    def _untuned(self, kept: Kept, cells: bool, time: float, team: Team) -> Marginal:
        witnesses = self.witnesses(time, team)
        with together(team.comm):
            if time not in self._marks:
                self._marks[time] = traces_of_features(self.problem, self.engine, time)
        density, counts = self.density(time), self.request.points
        return Marginal(density, counts, kept, cells, witnesses, marks=self._marks[time])

    def _tune(self, marginal: Marginal, time: float, accuracy: float, team: Team) -> Tuned:
        if (key := (marginal.kept, marginal.cells, time, accuracy)) not in self._tuned:
            self._tuned[key] = marginal.tune(accuracy, self.most * _STAGES / 4, team)
        return self._tuned[key]

    def _backward_ns(self, marginal: Marginal, time: float, accuracy: float, team: Team) -> float:
        """Return a marginal's time. The full trial, which the run needs, is made if it is cheap."""
        dear = self.engine.slope.has_splines or not self.engine.slope.compilable
        if dear and not marginal.cells:
            tuned = marginal.roughly_tuned(accuracy, self.most * _STAGES / 4, team)
            evaluations = marginal.trial_evaluations(tuned)
        else:
            tuned, evaluations = self._tune(marginal, time, accuracy, team), 0.0
        if tuned.error > accuracy * tuned.scale:
            return math.inf
        each = self.engine.nanoseconds(tuned.rule.effort) + _POINT_NS / _STAGES
        count = marginal.count * (_COMPUTED if self._interpolates(marginal) else 1.0)
        return (evaluations + count * tuned.work) * each

    def _backward_cells(self, kept: Kept, time: float, accuracy: float, team: Team) -> bool:
        """Return whether cell means are cheaper as integrals over each cell than by binning."""
        if self.problem.domain.dim > MOST_INTEGRATED or self.compression(time, team) > _SHEET:
            return False
        name = next(name for name, axes in self.request.marginals.items() if axes == kept)
        trial = self.sums({name: kept}, time, accuracy, 0, team)
        trial.outputs.pop("mix_norm", None)  # It has points of its own.
        needed = trajectories_for(trial, accuracy)
        each = _STAGES * self.engine.nanoseconds(Effort(1.0)) + _POINT_NS
        if (needed < _PLENTY and needed * each < _PLENTY_NS) or trial.lost > accuracy:
            return False
        # In a flow that mixes, a cell's integral may have no end.
        marginal = self._untuned(kept, True, time, team)
        marginal.budget = _DEAREST * min(needed, self.most) * _STAGES / marginal.count
        return self._backward_ns(marginal, time, accuracy, team) < needed * each
