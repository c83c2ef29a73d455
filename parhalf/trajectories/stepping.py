"""Adaptive steps along trajectories, in NumPy. `kernel.py` takes the same steps in lanes.

Each point has its own steps. One that cannot go on is lost, and its row becomes NaN: it has met a
pole or a place with no velocity, it chatters along a jump, or it has left every bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.integrate import dormand_prince

SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 5.0  # Of the usual step controller.
HUGE = 1e30  # A ratio of speeds that shows one of them to be zero.
MOST_STEPS = 200_000  # Between two stops. More mean that a trajectory chatters at a jump.
REVIEW = 1 << 12  # Steps between looks at the progress. A kernel needs a power of two.
# A step may change a level by this share of its distance from zero, and an exponent by more.
APPROACH, FOLDS = 0.7, 2.0
DIP = 0.5  # Of a kink's distance from zero: how far its level may sag below the chord.
ALONGSIDE = 4.0  # A sag over the level at a step's ends, where a trajectory runs along the kink.
REJECTED = 4.0  # A step over the next that is tried, if it may have passed over a feature.
MOST_STAGES = 13
COLUMNS = MOST_STAGES + 2  # A stage's weights, then its time, and its weight in the error.


def _table(stages: Sequence[Sequence[float] | Real], errors: Sequence[float] | Real) -> Real:
    """Return an embedded Runge-Kutta rule, whose last stage is the first of the next step."""
    table = np.zeros((len(stages), COLUMNS))
    for row, weights in zip(table, stages, strict=True):
        row[: len(weights)], row[-2] = weights, math.fsum(weights)
    table[: len(errors), -1] = errors
    return table


# Dormand and Prince's rule of order 5, with the error of its rule of order 4.
ORDER_5 = _table(
    [
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
)
# Theirs of order 8, with the error of its rule of order 5.
ORDER_8 = _table([*dormand_prince.STAGES, dormand_prince.WEIGHTS], dormand_prince.ERROR)


class Control(NamedTuple):
    """The numbers for one span of time, which has no break.

    Its coefficients are sampled from `earliest` to `latest`. A step's error goes as its size to
    the power 1 / `exponent`. One that crosses a switch may last for `crossing` at most.
    A point is lost if it gains less time than `least_gain` from one review to the next, or
    takes over `most_steps`.
    Features do not shorten a step below the time `briefest`, or below a move of `finest` times
    the tolerance.
    """

    start: float
    direction: float
    span: float
    earliest: float
    latest: float
    shortest: float
    longest: float
    exponent: float
    crossing: float
    least_gain: float
    finest: float
    briefest: float
    most_steps: float


class Rows(NamedTuple):
    """How many of a state's rows change at a rate, and which has the `volume`'s logarithm.

    A slope has a further row for each of its formulas' `Levels`, of which there are these counts.
    Then it may have two for each switch, as `engine.py` gives them. A step that crosses one
    counts its whole change as its error, so that it shrinks to the crossing.
    """

    rates: int
    volume: int
    exponents: int
    denominators: int
    kinks: int

    @property
    def levels(self) -> int:
        return self.exponents + self.denominators + self.kinks


def advance(
    slope: Callable[[Real, Real], Real],
    state: Real,
    table: Real,
    control: Control,
    limits: Real,
    rows: Rows,
    in_step: bool,
) -> int:
    """Advance points in place, and return the evaluations of `slope`.

    `state` is (row, point), and its last row has each point's next step size. For each other row,
    `limits` has the weight of its error, and the centre and the radius of its bounds. Points that
    are `in_step` all take the shortest of their steps, since a callable takes one time.
    """
    weights, centres, radii = limits[:, :, None]
    active = np.flatnonzero(np.isfinite(state[0]))
    y, size, elapsed = state[:-1, active], state[-1, active], np.zeros(len(active))

    def slope_at(y: Real, elapsed: Real) -> Real:
        times = control.start + control.direction * elapsed
        return slope(y, np.clip(times, control.earliest, control.latest))

    first, evaluations = slope_at(y, elapsed), len(active)
    reviewed = np.zeros(state.shape[1])  # The time that each had reached at the last review.
    for step in range(1, int(control.most_steps) + 1):
        if not len(active):
            break
        size = np.full_like(size, size.min()) if in_step else size
        h = np.minimum(np.minimum(size, control.longest), control.span - elapsed)
        results = np.empty((len(table), *first.shape))
        results[0], slopes = first, results[:, : rows.rates]
        for stage in range(1, len(table)):
            change = np.einsum("s,srp->rp", table[stage, :stage], slopes[:stage])
            trial = y + control.direction * h * change
            results[stage] = slope_at(trial, elapsed + table[stage, -2] * h)
        evaluations += (len(table) - 1) * len(active)
        ratio = h * np.abs(weights * np.einsum("s,srp->rp", table[:, -1], slopes)).max(axis=0)
        switches = rows.rates + rows.levels
        if rows.levels:
            speeds = (weights * np.abs(slopes[0]))[: rows.volume].max(axis=0)
            pace = np.maximum(speeds / control.finest, 1 / control.briefest)
            excess = _too_long(results[:, rows.rates : switches], table[:, -2], rows)
            ratio = np.maximum(ratio, np.fmin(excess, h * pace) ** 5)
        if len(first) > switches:
            crossed, growth = _crossing(first[switches:], results[-1, switches:])
            whole = (weights * np.maximum(np.abs(slopes[0]), np.abs(slopes[-1]))).max(axis=0)
            ratio = np.maximum(ratio, crossed * h * np.maximum(whole, 1 / control.crossing))
            trial[rows.volume] += growth
        good, last = ratio <= 1, h >= control.span - elapsed
        factor = np.nan_to_num(SAFETY * (ratio + 1e-30) ** -control.exponent)
        proposal = h * np.clip(factor, LEAST_FACTOR, MOST_FACTOR)
        stuck = ~good & (proposal < control.shortest)
        if in_step:
            good &= (good | stuck).all()
        size = np.where(good & last, np.maximum(size, proposal), proposal)
        y, first = np.where(good, trial, y), np.where(good, results[-1], first)
        elapsed = np.where(good, elapsed + h, elapsed)
        lost = stuck | (np.abs(y - centres) > radii).any(axis=0)
        if step % REVIEW == 0:
            lost |= ~(good & last) & (elapsed - reviewed[active] < control.least_gain)
            reviewed[active] = elapsed
        if (done := lost | (good & last)).any():
            y[:, lost] = np.nan
            state[:-1, active[done]], state[-1, active[done]] = y[:, done], size[done]
            active, size, elapsed = active[~done], size[~done], elapsed[~done]
            y, first = y[:, ~done], first[:, ~done]
    state[:-1, active] = np.nan
    return evaluations


def _too_long(levels: Real, times: Real, rows: Rows) -> Real:
    """Return each step over the longest that could not pass over a feature unseen.

    `levels` are [stage, level, point], and `times` are the stages' shares of the step. One kink may
    be crossed, since the step's own error shows that. Two could enclose a zone.
    """
    low, high, smooth = levels.min(axis=0), levels.max(axis=0), rows.exponents + rows.denominators
    clearances = np.maximum(np.maximum(low, -high), 0.0)
    widths = FOLDS * (np.c_[:smooth] < rows.exponents)
    spreads = (high - low)[:smooth] / (APPROACH * clearances[:smooth] + widths)
    kinks = levels[:, smooth:]
    first, last = kinks[0], kinks[-1]
    crosses, chords = first * last < 0, first + times[:, None, None] * (last - first)
    dips = (np.sign(first + last) * (chords - kinks)).max(axis=0)
    alongside = dips > ALONGSIDE * np.abs(first + last)
    hides = ~crosses & ~alongside & (dips > DIP * clearances[smooth:])
    rejected = hides.any(axis=0) | (crosses.sum(axis=0) > 1)
    return np.where(rejected, REJECTED, np.fmax.reduce(spreads, initial=0.0).clip(0, REJECTED))


def _crossing(before: Real, after: Real) -> tuple[NDArray[np.bool_], Real]:
    """Return which points have crossed a switch, and the logarithm of their volumes' growth."""
    crossed, growth = np.zeros(before.shape[1], bool), np.zeros(before.shape[1])
    for side in range(0, len(before), 2):  # Several may lie on one surface, which counts once.
        changed, factor = before[side] != after[side], np.abs(after[side + 1] / before[side + 1])
        crossed |= changed
        growth = np.where(changed & (factor > 0) & (factor < HUGE), np.log(factor), growth)
    return crossed, growth
