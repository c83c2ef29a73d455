"""What a velocity does in time that steps could miss, or could never get past.

Bisection finds where it is rough in time, at some points of the box: by interval arithmetic for
a formula, and by differences of samples for a callable.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.messages import log
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic, Combined, Field, stored_in
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import Breaks
from parhalf.problem.terms.diffusion import Noise
from parhalf.sampling.envelope import scattered

_PROBES = 16  # Points all over the box, and as many on its features there, and past open ends.
_MOST_CELLS = {True: 1 << 17, False: 1 << 11}  # At one level: for a formula, and for a callable.
_NUDGE = 2e-14  # Of a span between breaks: the nearest that a step samples to its ends.
_GRADING, _LEAST_TIME = 1e-10, 1e-200  # Of the breaks toward a pole at t = 0.
_MAGNIFIED = 1000.0  # A tail, or a mass that decays by many e-folds, magnifies an integral's error.
_CLEAR = 1e-9  # Of a span: the least distance from its ends, at which a field may have a pole.
_FAR_LARGER, _MOST_EXTREMES = 100.0, 8
_FIRST_CELLS = 127  # For a callable. Five samples each.
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / 8


class Timeline:
    """One component of an unsteady velocity, between two times.

    `stops` lie on its jumps and kinks, and on or around its pulses. At `poles` it is so large
    that a trajectory has no end. `noise` is the noise that the rounding of t puts in it.
    """

    def __init__(self, field: Analytic, start: float, end: float) -> None:
        self.field, (self._low, self._high) = field, sorted((start, end))
        self._span = self._high - self._low
        found = features(field, start, end, far=True).points
        inside = ((found >= 0) & (found <= np.c_[list(field.lengths)])).all(axis=0)
        probes = [x[:, :: x.shape[1] // _PROBES + 1] for x in (found[:, inside], found[:, ~inside])]
        self._points = np.hstack([scattered(_PROBES, field.lengths), *probes])
        self._ulp = math.ulp(max(abs(start), abs(end)))
        centres, widths = self._rough_cells()
        centres[np.abs(centres) < 1e-15 * self._span] = 0.0
        self.stops: list[float] = np.unique(centres).tolist()
        self.poles = self._poles(centres, widths)
        self.noise = self._noise()

    def extremes_besides(self, seen: Sequence[float], breaks: Sequence[float]) -> list[float]:
        """Return a few times at which the field is far larger than at those `seen`, or negative.

        They lie on the stops, or between those and some `breaks`.
        """
        stops = np.union1d([self._low, *self.stops, self._high], breaks).clip(self._low, self._high)
        times = np.append((stops[:-1] + stops[1:]) / 2, stops)
        times = times[np.minimum(times - self._low, self._high - times) > _CLEAR * self._span]
        if not times.size:
            return []
        values, known = (
            np.nan_to_num(self._values(np.asarray(each)), posinf=0.0, neginf=0.0)
            for each in (times, seen)
        )
        larger = np.abs(values).max(axis=1) > _FAR_LARGER * np.abs(known).max(axis=1)
        turns = (values.min(axis=1) < 0) & (known.min(axis=1) >= 0)
        found = np.union1d(np.abs(values[larger]).argmax(axis=1), values[turns].argmin(axis=1))
        return [*times[found[:: len(found) // _MOST_EXTREMES + 1]].tolist()]

    def _rough_cells(self) -> tuple[Real, Real]:
        """The centres and widths of the cells in which bisection last finds the field rough."""
        formula = isinstance(self.field.function, Formula)
        edges = np.linspace(self._low, self._high, 2 if formula else _FIRST_CELLS + 1)
        cells = np.stack([edges[:-1], edges[1:]])
        cells, found = cells[:, self._is_rough(*cells)], [cells[:, :0]]
        while cells.size:
            if cells.shape[1] > _MOST_CELLS[formula]:
                log.warning(
                    f"{self.field.key}: it changes sharply too often to find every change, so a "
                    "short pulse may be missed. Run shorter spans, or give time.break_every."
                )
                break
            middles = cells.mean(axis=0)
            halves = np.stack([[cells[0], middles], [middles, cells[1]]])
            divisible = (cells[0] < middles) & (middles < cells[1])
            divisible &= cells[1] - cells[0] > 1e-20 * self._span
            rough = self._is_rough(*halves.reshape(2, -1)).reshape(2, -1) & divisible
            found.append(cells[:, ~rough.any(axis=0)])
            cells = halves[:, rough]
        low, high = np.concatenate(found, axis=1)
        return (low + high) / 2, high - low

    def _is_rough(self, low: Real, high: Real) -> Real:
        floor = 1e-17 * min(self.field.lengths) / (self._span or 1.0)  # It would move nothing.
        if isinstance(self.field.function, Formula):
            probes = [Interval(x, x) for x in self._points[:, :, None]]
            rough = enclose(self.field.function, *probes, Interval(low, high)).rough
            return np.broadcast_to(rough, (self._points.shape[1], len(low))).max(axis=0) > floor
        samples = self._values(np.linspace(low, high, 5, axis=1))
        with np.errstate(invalid="ignore"):
            bend = np.abs(samples @ _FOURTH_DIFFERENCE).max(axis=0)
        size = np.abs(samples).max(axis=(0, 2))
        return (bend > np.maximum(0.01 * size, floor)) | np.isinf(size)

    def _poles(self, centres: Real, widths: Real) -> list[float]:
        """The times near which the field grows like 1 / |t - time| or faster, from either side."""
        offsets = max(1e-10 * self._span, 16 * self._ulp) * 30.0 ** np.arange(4)
        narrowest = np.argsort(widths, kind="stable")
        times, poles = centres[narrowest[widths[narrowest] < offsets[0]]], []
        for side in (-1, 1):
            near = np.add.outer(times, side * offsets)
            inside = (self._low <= near[:, -1]) & (near[:, -1] <= self._high)
            with np.errstate(invalid="ignore"):
                moves = np.abs(np.diff(self._values(near[inside]))).max(axis=0) * offsets[:-1]
            growing = (moves[:, :-1] >= 0.8 * moves[:, 1:]).all(axis=1) & (moves[:, -1] > 0)
            poles += times[inside][growing].tolist()
        return poles

    def unreached(self) -> Iterator[tuple[float, float, int]]:
        """Yield each part of the integral too near one time for any step, its time and its side.

        That is where the field grows as a power toward a stop, or toward an end of the span.
        """
        times = np.unique([self._low, self._high, *self.stops[:_PROBES]])
        nearest = max(_NUDGE * self._span, 16 * self._ulp)
        for side in (-1, 1):
            near = np.add.outer(times, side * nearest * np.array([1.0, 10.0]))
            inside = (self._low <= near[:, -1]) & (near[:, -1] <= self._high)
            with np.errstate(all="ignore"):
                close, far = np.moveaxis(np.abs(self._values(near[inside])), -1, 0)
                spare = 1 - np.log(close / far) / np.log(10)
                parts = np.where(spare > 1e-3, close * nearest / spare, math.inf)
            parts = np.where((far > 0) & (spare < 0.8), parts, 0.0).max(axis=0, initial=0.0)
            for part, time in zip(parts.tolist(), times[inside].tolist(), strict=True):
                if part:
                    yield part, time, side

    def _noise(self) -> float:
        times = self._low + self._span * scattered(16, [0.9])[0]
        near = np.minimum(np.add.outer(times, 37 * self._ulp * np.arange(5)), self._high)
        with np.errstate(invalid="ignore"):
            noise = np.abs(self._values(near) @ _FOURTH_DIFFERENCE).max(axis=0)
        # Not the very largest, which may be a jump.
        return float(np.sort(np.nan_to_num(noise, posinf=0.0))[-2])

    def _values(self, times: Real) -> Real:
        """Return the field as [point, ...]. A fault gives NaN here: the run will report it."""
        values = np.full((self._points.shape[1], times.size), np.nan)
        with np.errstate(all="ignore"):
            if isinstance(self.field.function, Formula):
                values[...] = self.field.function(*self._points[:, :, None], times.ravel())
            else:
                for column, time in zip(values.T, times.ravel().tolist(), strict=True):
                    with contextlib.suppress(InputError, ArithmeticError):
                        column[...] = self.field(list(self._points), time)
        return values.reshape(len(values), *times.shape)


def with_events(breaks: Breaks, fields: Sequence[Field], start: float, end: float) -> Breaks:
    """Return the breaks, and with them the fields' jumps, pulses and snapshots in that span."""
    times = set(breaks.times)
    for field in (one.outline if isinstance(one, Combined) else one for one in fields):
        if isinstance(field, Analytic) and not field.steady:
            times.update(Timeline(field, start, end).stops)
    for grid in (field.source.grid for field in stored_in(fields)):
        if grid.times is not None:
            times.update(grid.times.tolist())
    return Breaks(tuple(sorted(times)), breaks.period)


def with_poles_in_reach(problem: Problem, accuracy: float) -> Problem:
    """Return the problem with breaks that close in on a pole at t = 0, where time has the digits.

    It is refused if a formula still has too much of its integral within rounding of one time.
    """
    start, end, breaks = problem.start, problem.finite.end, set(problem.breaks.times)
    points = [*scattered(_PROBES, problem.domain.lengths)]
    moments = (start + (end - start) * scattered(32, [1.0])[0]).tolist()
    for field in _unsteady_rates(problem):
        for missed, time, side in Timeline(field, start, end).unreached():
            if math.isinf(missed) and field in problem.velocity and time != start:
                continue  # That is one of its `poles`, up to which a run may go.
            sizes = [np.abs(field.anywhere(points, t)).max() for t in moments]
            allowed = accuracy / _MAGNIFIED * abs(end - start) * np.mean(sizes)
            nearest = side * abs(end - start)
            while time == 0 and not missed <= allowed and abs(nearest) > _LEAST_TIME:
                nearest *= _GRADING
                # The factor is the most that a power which is not refused adds from nearer still.
                missed = (
                    100 * abs(_NUDGE * nearest * field.anywhere(points, _NUDGE * nearest)).max()
                )
                breaks.add(nearest)
            if not missed <= allowed:
                raise InputError(
                    f"{field.key}: it grows so fast toward t = {time:.7g} that too much of its "
                    "integral lies within rounding of that time. Bound it, or count the time from "
                    "there or by its logarithm."
                )
    if len(breaks) == len(problem.breaks.times):
        return problem
    return replace(problem, breaks=Breaks(tuple(sorted(breaks)), problem.breaks.period))


def _unsteady_rates(problem: Problem) -> Iterator[Analytic]:
    """Yield each formula that depends on time. A noise acts by its square."""
    noise = problem.term(Noise)
    for field in problem.coefficients:
        if isinstance(field, Analytic) and isinstance(field.function, Formula) and not field.steady:
            squared = replace(field.function, program=(*field.function.program, 2.0, ("**", 2)))
            yield replace(field, function=squared) if noise and field in noise.fields else field
