"""Output times and breaks, counted in decimal so that three times 0.1 is 0.3."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from parhalf.errors import InputError, RunError

MAX_FRAMES = 100_000
MAX_BREAKS = 10_000_000


def _multiple(origin: float, count: int, period: float) -> float:
    return float(Decimal(repr(origin)) + count * Decimal(repr(period)))


def coincide(a: float, b: float) -> bool:
    """Whether two times differ by rounding alone."""
    return math.isclose(a, b, rel_tol=1e-14)


def regular_times(start: float, end: float, every: float) -> tuple[float, ...]:
    """Times `every` apart from `start`, both ends included."""
    intervals = abs(end - start) / every
    if intervals >= MAX_FRAMES:
        raise InputError(
            f"output.every: {intervals + 1:.3g} frames is past the limit of {MAX_FRAMES}. "
            "Give a longer interval."
        )
    stride = math.copysign(every, end - start)
    count = max(math.ceil(intervals - 1e-9), int(end != start))
    return (*(_multiple(start, n, stride) for n in range(count)), end)


def listed_times(start: float, end: float, times: Iterable[float]) -> tuple[float, ...]:
    """The given times in the order that the run meets them."""
    snapped = {start if coincide(t, start) else end if coincide(t, end) else t for t in times}
    ordered = sorted(snapped, reverse=end < start)
    if not 0 < len(ordered) <= MAX_FRAMES:
        raise InputError(f"output.times: {len(ordered)} frames. Give 1 to the limit, {MAX_FRAMES}.")
    for time in ordered:
        if not min(start, end) <= time <= max(start, end):
            raise InputError(
                f"output.times: {time:g} lies outside the run from {start:g} to {end:g}. "
                "Drop it, or move time.end."
            )
    return tuple(ordered)


def even_step(time: float, limit: float, longest: float) -> float:
    """The end of the first of the fewest equal steps that land exactly on `limit`."""
    count = abs(limit - time) / longest
    if count <= 1 + 1e-9:
        return limit
    end = time + (limit - time) / math.ceil(count - 1e-9) if count < 1e15 else time
    if end == time:
        raise RunError(
            f"flow.velocity: at t = {time:.9g} it is so large that no step advances the time. "
            "Keep it bounded over the run."
        )
    return end


@dataclass(frozen=True)
class Breaks:
    """Times at which the velocity may jump: some listed in order, and the multiples of a period."""

    times: tuple[float, ...] = ()
    period: float | None = None

    def next_stop(self, time: float, end: float) -> float:
        """The first break after `time` on the way to `end`, or else `end`."""
        # Those that coincide with `time` are passed over, and may be many.
        edge = time + math.copysign(1e-14 * abs(time), end - time)
        index = bisect.bisect(self.times, edge)
        candidates = list(self.times[max(index - 3, 0) : index + 3])
        if self.period is not None:
            nearest = round(time / self.period)
            candidates += [_multiple(0.0, nearest + n, self.period) for n in (-1, 0, 1)]
        ahead = [
            t
            for t in candidates
            if min(time, end) < t < max(time, end) and not (coincide(t, time) or coincide(t, end))
        ]
        return min(ahead, key=lambda t: abs(t - time), default=end)


def just_after(time: float, toward: float) -> float:
    """A time clearly on one side of a break, and too near to matter."""
    nudge = min(max(2e-15 * abs(time), 1e-14 * abs(toward - time)), abs(toward - time) / 4)
    return time + nudge if toward > time else time - nudge
