"""Trajectories of a problem's velocity, with the volume and the mass that they carry. No MPI."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.land import sea_factor
from parhalf.evaluation.program import (
    FieldProgram,
    directions,
    metric_slope,
    padded,
    rates_in,
    wind_on,
)
from parhalf.evaluation.sets import Membership
from parhalf.formulas.expression import Expression, apply, constant, derivative, ordered, variable
from parhalf.formulas.primitives import Switch, clipped_to, exp, sin, sqrt
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.problem.ends import Open
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import just_after
from parhalf.problem.sphere import SphereDomain, chart_of, unit_vectors
from parhalf.problem.terms.decay import Decay
from parhalf.sampling.envelope import scattered
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories import stepping
from parhalf.trajectories.edges import Edges, nearest_edge

FAR = 1e4  # Lengths from the box, past which a trajectory counts as gone to infinity.
TIGHTEST = 3e-14  # A tolerance that is round-off.
_HIGH_ORDER = 1e-8  # The tolerance below which the rule of order 8 takes fewer evaluations.
_FEWEST_STEPS = 20  # In a run with an unsteady callable, whose events only samples can show.
_POLE = 1e-8  # Radians. Nearer to a pole than that, the sphere's divergence is round-off.
_BRIEFEST = 1e-10  # Of a span: a step across a switch that still moves a slow point past rounding.
_LEAST_GAIN = 0.5 * stepping.REVIEW / stepping.MOST_STEPS  # Of a span: half the pace that ends it.
_FINEST = 1e-9  # Of the box, or of a span: the narrowest feature that steps look for.
_LARGEST = 1e300  # Of a level, so that differences stay finite.
_MOST_GROWTH = 700.0  # Of the logarithm of a mass, past which it overflows.
_SHARED_STEPS = 4096  # Points that share their steps, if a callable wants one time for all.


@dataclass(frozen=True)
class Effort:
    """How points are followed.

    `tolerance` is the error of one step, over the box's size. A kernel is used if there are
    `many` points, and in `single` precision if that is allowed. NumPy saves compiling it. Steps are
    far longer on rough data if the `volumes` need not be right.
    """

    tolerance: float
    many: bool = True
    single: bool = False
    volumes: bool = True
    most_steps: int = stepping.MOST_STEPS

    def finer(self, factor: float) -> Effort:
        return replace(self, tolerance=max(self.tolerance / factor, TIGHTEST), single=False)


@dataclass(frozen=True)
class Bundle:
    """Points on their way. One that is lost is NaN.

    `state` is (row, point): the coordinates, the logarithm of the volume's growth, the integral of
    the rate of decay if there is one, that of the mass if any is lost, and the size of the next
    step. A point that is absorbed rests just past that end. With a decay the mass's integral R is
    held as T asinh(R / T), where T is the engine's `unit` of time.
    """

    engine: Engine
    state: Real

    @property
    def points(self) -> Real:
        """The points' offsets, as (axis, point)."""
        coordinates = self.state[: self.engine.coordinates]
        if isinstance(self.engine.domain, SphereDomain):
            return chart_of(coordinates)
        return coordinates

    @property
    def log_volume(self) -> Real:
        return self.state[self.engine.coordinates]

    @property
    def log_mass(self) -> Real:
        """The logarithm of the share of a point's mass that is left."""
        if not self.engine.decays:
            return np.zeros(self.state.shape[1])
        return -self.state[self.engine.coordinates + 1]

    @property
    def lost(self) -> NDArray[np.bool_]:
        return np.isnan(self.state[0])

    @property
    def exits(self) -> IntArray:
        """The end that has absorbed each, as 2 axis + side, or else -1."""
        edges, exits = self.engine.edges, np.full(self.state.shape[1], -1)
        exits = edges.exits(self.points) if edges else exits
        for j, axis in enumerate(self.engine.domain.axes):
            if axis.ends[0].absorbs:
                exits[self.state[j] < 0] = 2 * j
            if axis.ends[1].absorbs:
                exits[self.state[j] > axis.length] = 2 * j + 1
        if self.engine.drains:
            rows, sets = zip(*self.engine.drains, strict=True)
            holders = Membership(sets).holder(self.points)
            exits[holders >= 0] = 2 * np.array(rows)[holders[holders >= 0]]
        return exits

    @property
    def residence(self) -> Real:
        """The integral over time of the share of each one's mass that was left."""
        if not self.engine.decays:
            return self.state[-2]
        return self.engine.unit * np.sinh(self.state[-2] / self.engine.unit)


class Engine:
    """`velocity` gives the breaks, and the checks that hold along the way.

    `evaluations` counts those of the velocity so far, and `jumps` says whether its formula may.
    A trajectory is lost once it is `reach` lengths beyond an open end.
    """

    def __init__(self, problem: Problem, velocity: VelocityField, reach: float = FAR) -> None:
        self.domain, self.velocity, self.evaluations = problem.domain, velocity, 0
        self.slope = FieldProgram(problem.domain)
        sphere = isinstance(self.domain, SphereDomain)
        offsets, rates = self._on_sphere(problem) if sphere else self._in_box(problem)
        self.coordinates, decay = len(rates) - 1, problem.term(Decay)
        # At the very centre of a vortex, say, a formula's divergence is 0 / 0.
        rates[-1] = apply("where", apply("<", apply("abs", rates[-1]), 1e30), rates[-1], 0.0)
        self.decays, crossing = decay is not None, _crossing_rows(self.slope.switches(), rates[:-1])
        if decay:
            rates.append(self.slope.field(decay.rate, offsets))
        self.edges = Edges(problem) if problem.edges else None
        rates += self._further_rates(offsets, rates)
        self.drains = [
            (n, s) for n, s in enumerate(problem.cut_out, self.domain.dim) if s.edge.kind.absorbs
        ]
        self.unit = abs(problem.end - problem.start) or 1.0
        self.has_residence = problem.absorbs or self.decays
        if self.has_residence:
            inside = apply("<=", 0.0, nearest_edge(self.slope, problem, offsets)[0])
            for _, one in self.drains:
                inside *= apply("<=", self.slope.field(one.where, offsets), 0.5)
            rates = self._until_absorbed(rates, inside)
        levels = self.slope.levels()
        self._rows = stepping.Rows(len(rates), self.coordinates, *map(len, levels))
        watched = [clipped_to(level, -_LARGEST, _LARGEST) for kind in levels for level in kind]
        self.slope.finish([*rates, *watched, *crossing])
        self.jumps = bool(crossing)
        # A callable's divergence takes ten times its velocity's work, and a switch many steps.
        self._without_volumes = self.slope
        if crossing or not self.slope.compilable:
            self._without_volumes = copy.copy(self.slope)
            rates[self.coordinates] = constant(0)
            self._without_volumes.finish([*rates, *watched])
        self.steady, self._ascending = problem.steady, problem.end > problem.start

        duration = abs(problem.end - problem.start)
        self._limits = np.array([[1.0], [0.0], [np.inf]]).repeat(len(rates), axis=1)
        if not sphere:
            for j, axis in enumerate(self.domain.axes):
                self._limits[0, j] = 1 / axis.length
                if Open in axis.ends:
                    self._limits[1:, j] = axis.length / 2, (reach + 0.5) * axis.length
        if self.has_residence:
            self._limits[0, -1] = 1 / self.unit
        # A level that is periodic could look flat to the stages of a long first step.
        self._first_step = duration / (4 * math.pi) / (50 if watched else 1)
        self._times = problem.start, problem.end
        latest = max(abs(problem.start), abs(problem.end))
        # What the rounding of a late time costs a trajectory. No step can be more exact.
        self.rounding = 0.0 if self.steady else 10 * math.ulp(latest) / (duration or math.inf)
        self._early = self.steady or latest <= 8 * duration

    @property
    def has_features(self) -> bool:
        """Whether a formula has a sharp operation, and so may have a narrow feature."""
        return self._rows.levels > 0

    @functools.cached_property
    def allows_single(self) -> bool:
        """Whether single precision can tell places and times apart, and hold the velocity."""
        slope, (start, end) = self.slope, self._times
        if self.has_features or not slope.compilable or slope.has_splines or self.domain.absorbs:
            return False
        if not self._early or isinstance(self.domain, SphereDomain):
            return False
        if any(abs(math.log10(x)) > 12 for x in (*self.domain.lengths, abs(end - start) or 1.0)):
            return False
        state = self.start(scattered(64, self.domain.lengths)).state[:-1]
        return slope.suits_single(state, 0.382 * start + 0.618 * end)

    def nanoseconds(self, effort: Effort) -> float:
        """Return the rough time of one evaluation of the velocity, with its share of a step."""
        operations = self.slope.operations() + 14 * len(self._limits[0])
        if not self._compiles(effort):
            return 1.5 * operations
        return operations * (0.02 if effort.single else 0.06)

    def start(self, points: Real) -> Bundle:
        """Return a bundle of points that are given as offsets (axis, point)."""
        state = np.zeros((len(self._limits[0]) + 1, points.shape[1]))
        on_sphere = isinstance(self.domain, SphereDomain)
        state[: self.coordinates] = unit_vectors(*points) if on_sphere else points
        state[-1] = self._first_step
        return Bundle(self, state)

    def move(self, points: Real, start: float, end: float, effort: Effort) -> Bundle:
        return self.advance(self.start(points), start, end, effort)

    def advance(self, bundle: Bundle, start: float, end: float, effort: Effort) -> Bundle:
        """Return a bundle at another time."""
        state = bundle.state
        if effort.tolerance >= _POLE or not (polar := self._at_pole(state)).any():
            return Bundle(self, self._advanced(state, start, end, effort))
        # A point that rests on a pole would spend all its steps on the round-off there.
        state = state.copy()
        trial = self._advanced(state[:, polar], start, end, Effort(_POLE, effort.many))
        resting = np.flatnonzero(polar)[self._at_pole(trial)]
        moving = np.setdiff1d(np.arange(len(polar)), resting)
        state[:, resting] = trial[:, self._at_pole(trial)]
        state[:, moving] = self._advanced(state[:, moving], start, end, effort)
        return Bundle(self, state)

    def _at_pole(self, state: Real) -> NDArray[np.bool_]:
        if not isinstance(self.domain, SphereDomain):
            return np.zeros(0, bool)
        return np.hypot(state[0], state[1]) < 100 * _POLE

    def _advanced(self, state: Real, start: float, end: float, effort: Effort) -> Real:
        velocity, count = self.velocity, state.shape[1]
        velocity.require_bounded(start, end)
        single = effort.single and self.allows_single
        state = padded(state, single)
        while start != end:
            stop = velocity.breaks.next_stop(start, end)
            if not velocity.steady:
                velocity.require_tangent((start + stop) / 2)
            self._between_breaks(state, start, stop, effort, single)
            if not velocity.steady and np.isnan(state[0]).any():  # Perhaps its course is to blame.
                velocity.require_defined(just_after(start, stop))
                velocity.require_defined(just_after(stop, start))
            start = stop
        return state[:, :count]

    def rates(self, points: Real, time: float) -> Real:
        """Return how fast each coordinate changes at some offsets, over its range."""
        slopes = self.slope.values(self.start(points).state[:-1], time)[: self.coordinates]
        return np.nan_to_num(slopes * self._limits[0, : self.coordinates, None])

    def _compiles(self, effort: Effort) -> bool:
        return self.slope.compilable and (effort.many or self.slope.has_splines)

    def _between_breaks(
        self, state: Real, start: float, end: float, effort: Effort, single: bool
    ) -> None:
        span, velocity = abs(end - start), self.velocity
        earliest, latest = sorted((just_after(start, end), just_after(end, start)))
        if single:  # It must be clear of a jump at either end after rounding.
            nudge = min(2e-6 * max(abs(start), abs(end)), span / 4)
            earliest, latest = earliest + nudge, latest - nudge
        # No step can be more exact than the velocity's own noise allows.
        noise = velocity.noise * span * self._limits[0, : self.coordinates].max()
        tolerance = max(effort.tolerance, TIGHTEST, noise / 100, self.rounding)
        table = stepping.ORDER_8 if tolerance < _HIGH_ORDER else stepping.ORDER_5
        # A point that slides along a jump is given up early. Only going forward is a loss told.
        may_slide = self.jumps and (end > start) == self._ascending
        control = stepping.Control(
            start=start,
            direction=math.copysign(1.0, end - start),
            span=span,
            earliest=earliest,
            latest=latest,
            shortest=span * (2e-7 if single else 1e-15),
            longest=velocity.duration / _FEWEST_STEPS if velocity.sampled else math.inf,
            exponent=1 / 6 if table is stepping.ORDER_8 else 1 / 5,
            crossing=math.inf if self.steady else span * max(tolerance, _BRIEFEST),
            least_gain=_LEAST_GAIN * span if may_slide else 0.0,
            finest=_FINEST / tolerance,
            briefest=math.inf if self.steady else span * _FINEST,
            most_steps=effort.most_steps,
        )
        limits = self._limits / np.c_[[tolerance, 1.0, 1.0]]
        limits[0, self.coordinates] *= effort.volumes
        slope = self.slope if effort.volumes else self._without_volumes
        if self._compiles(effort):
            kernel = compiled("trajectories.kernel.trajectories", slope.program, self._rows, single)
            splines, _alive = slope.spline_table(start, end)
            count, numbers = np.zeros(1, np.int64), np.array(control)
            arguments = state, state.shape[1], table, len(table), numbers, limits
            kernel(*c_arguments(*arguments, slope.constants, splines, count))
            self.evaluations += int(count[0])
            return
        in_step = not (self.slope.compilable or self.steady)
        with np.errstate(all="ignore"):
            for first in range(0, state.shape[1], _SHARED_STEPS):
                part = state[:, first : first + _SHARED_STEPS]
                arguments_in_numpy = slope.values, part, table, control, limits, self._rows
                self.evaluations += stepping.advance(*arguments_in_numpy, in_step)

    def _in_box(self, problem: Problem) -> tuple[list[Expression], list[Expression]]:
        """Return the offsets at which fields are taken, and the velocity with its divergence."""
        offsets = self.slope.inside([variable(str(j)) for j in range(self.domain.dim)])
        sea = sea_factor(self.slope, problem, offsets)
        rates = [sea * rate for rate in rates_in(self.slope, problem, offsets)]
        spreading = rates[-1] * metric_slope(self.domain, offsets)
        return offsets, [*rates, sum(map(derivative, rates, offsets), spreading)]

    def _further_rates(
        self, offsets: list[Expression], rates: list[Expression]
    ) -> list[Expression]:
        """Return the rates of a subclass's own rows."""
        return []

    def _until_absorbed(self, rates: list[Expression], inside: Expression) -> list[Expression]:
        """Return rates that end just past an absorbing end, and that of the mass's integral."""
        for j, axis in enumerate(self.domain.axes):
            if axis.ends[0].absorbs:
                inside *= apply("<=", 0.0, variable(str(j)))
            if axis.ends[1].absorbs:
                inside *= apply("<=", variable(str(j)), axis.length)
        left = constant(1)
        if self.decays:  # The mass may grow, and steps must then hold a relative error.
            growth = apply("min", -variable(str(len(rates) - 1)), _MOST_GROWTH)
            size = apply("abs", variable(str(len(rates)))) / self.unit
            left = 2 * exp(growth - size) / (1 + exp(-2 * size))
        return [apply("where", inside, rate, 0.0) for rate in (*rates, left)]

    def _on_sphere(self, problem: Problem) -> tuple[list[Expression], list[Expression]]:
        """Return the offsets, and the velocity of unit vectors with its divergence."""
        x, y, z = (variable(str(j)) for j in range(3))
        lon = apply("atan2", y, x)
        lon += 2 * math.pi * apply("<", lon, 0.0)
        offset = clipped_to(apply("atan2", sqrt(x * x + y * y), -z), _POLE, math.pi - _POLE)
        given = wind_on(self.slope, problem.velocity, lon, offset)
        radius = expect(SphereDomain, self.domain).radius
        factor = sea_factor(self.slope, problem, [lon, offset]) / radius
        u, v = (part * factor for part in given)
        divergence = (derivative(u, lon) + derivative(v * sin(offset), offset)) / sin(offset)
        rates = [u * e + v * n for e, n in zip(*directions(lon, offset), strict=True)]
        return [lon, offset], [*rates, divergence]


def _crossing_rows(switches: Sequence[Switch], rates: Sequence[Expression]) -> list[Expression]:
    """Return the side and the level's rate for each switch in space, given the coordinates'.

    A formula may jump at a switch, and so press the density at a stroke. If a level s(x, t) changes
    at the rates a and b along a trajectory just before and just after it crosses, then volumes grow
    there by b / a. That is the determinant of the saltation matrix.
    """
    coordinates, rows = [variable(str(j)) for j in range(len(rates))], []
    for side, level in dict.fromkeys(switches):
        if set(coordinates) & set(ordered([level])):
            pairs = zip(coordinates, rates, strict=True)
            along = (derivative(level, x) * rate for x, rate in pairs)
            rows += [side, sum(along, derivative(level, variable("t")))]
    return rows
