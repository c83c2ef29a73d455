"""The compiled loop over whole trajectories."""

from __future__ import annotations

import math

from parhalf.evaluation.kernel import run
from parhalf.formulas.expression import Program
from parhalf.kernels.elementary import exponential, natural_log
from parhalf.kernels.lanes import Lanes, Precision
from parhalf.kernels.trace import Code, Doubles, Integer, Integers, Symbol
from parhalf.trajectories.stepping import (
    ALONGSIDE,
    APPROACH,
    COLUMNS,
    DIP,
    FOLDS,
    HUGE,
    LEAST_FACTOR,
    MOST_FACTOR,
    MOST_STAGES,
    REJECTED,
    REVIEW,
    SAFETY,
    Control,
    Rows,
)


def trajectories(
    code: Code, program: Program, layout: Rows, single: bool,
    state: Doubles, count: Integer, table: Doubles, stages: Integer, numbers: Doubles,
    limits: Doubles, constants: Doubles, splines: Integers, evaluations: Integers,
) -> None:  # fmt: skip
    """As `stepping.advance`, for the slope that the program gives. `numbers` are its `Control`."""
    kind, rows = Precision(code, single), range(layout.rates)
    control = [kind.of(numbers[n]) for n in range(len(Control._fields))]
    start, direction, span, earliest, latest, shortest, longest, exponent, *control = control
    crossing, least_gain, finest, briefest, _ = control
    most_steps = numbers[Control._fields.index("most_steps")]
    weights, centres, radii = ([kind.of(limits[n * len(rows) + r]) for r in rows] for n in range(3))
    y, trial, total = (kind.array(len(rows)) for _ in range(3))
    slopes, (size, elapsed) = kind.array(MOST_STAGES * len(rows)), (kind.array(1), kind.array(1))
    reviewed = kind.array(1)
    watched = range(layout.levels)
    levels = kind.array(MOST_STAGES * len(watched) or 1)
    further = range(len(program.results) - len(rows) - len(watched))  # The switches' rows.
    before, after, first_done = (kind.array(len(further) or 1) for _ in range(3))

    def combine(upto: Symbol, first: Symbol, stride: int) -> None:
        """total = the first slopes, weighted by a row or a column of the table."""
        for r in rows:
            total[r] = 0.0
        for earlier in code.range(0, upto):
            weight = kind.of(first[earlier * stride])
            for r in rows:
                total[r] += weight * slopes[earlier * len(rows) + r]

    def attempt(h: Lanes, first_stage: Symbol) -> Lanes:
        """Put a step in `trial`, and return its error over what it is allowed."""
        for stage in code.range(first_stage, stages):
            combine(stage, table + stage * COLUMNS, 1)
            for r in rows:
                trial[r] = y[r] + direction * h * total[r]
            since = elapsed[0] + kind.of(table[stage * COLUMNS + (COLUMNS - 2)]) * h
            time = (start + direction * since).at_least(earliest).at_most(latest)
            results = run(code, program, [trial[r] for r in rows], time, constants, splines)
            for r in rows:
                slopes[stage * len(rows) + r] = results[r]
            for r in watched:
                levels[stage * len(watched) + r] = results[len(rows) + r]
            for r in further:
                after[r] = results[len(rows) + len(watched) + r]
                before[r] = (first_done[0] > 0.0).choose(before[r], after[r])
            first_done[0] = 1.0
        combine(stages, table + (COLUMNS - 1), COLUMNS)
        worst = kind.of(0.0)
        for r in rows:
            error = abs(total[r]) * weights[r]
            worst = (error <= worst).choose(worst, error + 0.0 * worst)  # A NaN must stay.
        ratio = h * (across(worst) if further else worst)
        return ratio.at_least(too_long(h)) if watched else ratio

    def too_long(h: Lanes) -> Lanes:
        """Return `stepping._too_long` for the step in `trial`."""
        worst, crossed, extremes = kind.of(0.0), kind.of(0.0), kind.array(3)
        for r in watched:
            first, last = levels[r], levels[(stages - 1) * len(watched) + r]
            extremes[0], extremes[1], extremes[2] = first, first, 0.0
            for stage in code.range(1, stages):
                level = levels[stage * len(watched) + r]
                extremes[0], extremes[1] = extremes[0].at_most(level), extremes[1].at_least(level)
                chord = first + kind.of(table[stage * COLUMNS + (COLUMNS - 2)]) * (last - first)
                extremes[2] = extremes[2].at_least(
                    (first + last < 0.0).choose(level - chord, chord - level)
                )
            low, high, dip = extremes[0], extremes[1], extremes[2]
            clearance = low.at_least(-high).at_least(0.0)
            if r < layout.exponents + layout.denominators:
                width = FOLDS if r < layout.exponents else 0.0
                worst = worst.at_least((high - low) / (APPROACH * clearance + width))
            else:
                crosses, alongside = first * last < 0.0, dip > ALONGSIDE * abs(first + last)
                crossed += crosses.choose(1.0, 0.0)
                hides = ~crosses & ~alongside & (dip > DIP * clearance)
                worst = worst.at_least(hides.choose(REJECTED, 0.0))
        worst = worst.at_least((crossed > 1.0).choose(REJECTED, 0.0))
        pace = 1.0 / briefest
        for r in range(layout.volume):
            pace = pace.at_least(abs(slopes[r]) * weights[r] / finest)
        worst = worst.at_most(REJECTED).at_most(h * pace)
        return worst * worst * worst * worst * worst

    def across(error: Lanes) -> Lanes:
        """Add the growth at any switch to `trial`, and return the error's rate with that."""
        whole, growth = 1.0 / crossing, kind.of(0.0)
        for r in rows:
            faster = abs(slopes[r]).at_least(abs(slopes[(stages - 1) * len(rows) + r]))
            whole = whole.at_least(faster * weights[r])
        for side in further[::2]:
            changed = ~before[side].equals(after[side])
            factor = abs(after[side + 1] / before[side + 1])
            growth = (changed & (factor > 0.0) & (factor < HUGE)).choose(
                natural_log(factor), growth
            )
            error = (changed & (error < whole)).choose(whole, error)
        trial[layout.volume] += growth
        return error

    def give_up_the_stalled() -> None:
        stalled = (elapsed[0] < span) & (elapsed[0] - reviewed[0] < least_gain)
        y[0], elapsed[0] = stalled.choose(math.nan, y[0]), stalled.choose(span, elapsed[0])
        reviewed[0] = elapsed[0]

    for first in code.range(0, count, kind.count):
        for r in rows:
            y[r] = kind.load(state + (r * count + first))
        size[0] = kind.load(state + (len(rows) * count + first))
        elapsed[0] = y[0].equals(y[0]).choose(0.0, span)
        steps, first_done[0], reviewed[0] = code.variable(Integer, 0), 0.0, 0.0
        with code.as_long_as(lambda: (elapsed[0] < span).any(), lambda: steps[0] < most_steps):  # noqa: B023
            active, left = elapsed[0] < span, span - elapsed[0]
            h = size[0].at_most(longest).at_most(left)
            ratio = attempt(h, steps[0].at_most(1))
            good, last = active & (ratio <= 1.0), h >= left
            factor = SAFETY * exponential(-exponent * natural_log(ratio + 1e-30))
            proposal = h * (factor > LEAST_FACTOR).choose(factor.at_most(MOST_FACTOR), LEAST_FACTOR)
            proposal = (good & last).choose(proposal.at_least(size[0]), proposal)
            size[0] = active.choose(proposal, size[0])
            lost = active & ~good & (proposal < shortest)
            for r in rows:
                y[r] = good.choose(trial[r], y[r])
                slopes[r] = good.choose(slopes[(stages - 1) * len(rows) + r], slopes[r])
                lost = lost | (abs(y[r] - centres[r]) > radii[r])
            for r in watched:
                levels[r] = good.choose(levels[(stages - 1) * len(watched) + r], levels[r])
            for r in further:
                before[r] = good.choose(after[r], before[r])
            y[0] = lost.choose(math.nan, y[0])
            elapsed[0] = (lost | (good & last)).choose(
                span, good.choose(elapsed[0] + h, elapsed[0])
            )
            steps[0] += 1
            with code.when((steps[0] & (REVIEW - 1)) < 1):
                give_up_the_stalled()
        arrived = y[0].equals(y[0]) & (elapsed[0] >= span)
        for r in rows:
            kind.store(state + (r * count + first), arrived.choose(y[r], math.nan))
        kind.store(state + (len(rows) * count + first), size[0])
        evaluations[0] += (steps[0] * (stages - 1) + 1) * kind.count
