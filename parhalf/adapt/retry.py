"""The one policy by which work that misses its goal is refined and done again."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_ATTEMPTS = 7
_STALLED = 0.4  # An error over the one before, from which the last remedy was the wrong one.
_NO_GAIN = 0.8  # The errors of two attempts over the best before them, from which more are no use.


def until_accurate(
    attempt: Callable[[], T],
    error_of: Callable[[T], float],
    goal: float,
    refine: Callable[[float, bool], bool],
    misses: list[float],
    unresolved: Callable[[], bool] = lambda: False,
) -> T:
    """Return the first attempt that meets a goal, or else the last one that was worth making.

    Args:
        refine: Prepares a better attempt, and returns whether it could. It is given the error over
            the goal, and whether that has stalled.
        misses: The errors of the attempts that have missed. They are appended, so that a checkpoint
            can keep them.
        unresolved: Whether the last attempt was too coarse for the next to have to gain on it.
    """
    while True:
        found = attempt()
        error = error_of(found)
        if error <= goal:
            return found
        misses.append(error)
        stalled = len(misses) > 1 and error > _STALLED * misses[-2]
        futile = len(misses) > 2 and min(misses[-2:]) > _NO_GAIN * min(misses[:-2])
        if futile or len(misses) >= _ATTEMPTS:
            return found
        if unresolved():
            misses.clear()
        if not refine(error / goal, stalled):
            return found
