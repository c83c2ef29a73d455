"""The search for a shape's edge in boxes and along lines. No MPI is needed.

Samples find the broad parts. Where a shape can tell which boxes its edge may cross, those are
divided until a sample falls in each thin part too.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.crossings import Holds, first_change

Mask = NDArray[np.bool_]

MOST_LEVELS = 36  # Of division.
_AT_ONCE = 1 << 20  # Samples.
_SPLIT = 0.47  # Of a box. No edge that a user would write lies on that plane.
_MOST_CELLS, _FEWEST_CELLS = 5000, 16  # That a search follows: in all, and in each box.
_PARTS = 16  # Into which a search along a line divides a piece.
_ROOT = 1e-11  # Of a line: the distance within which two roots are one.
_MOST_ROUNDS = 8  # Each finds one more thin part between any two roots.


@dataclass(frozen=True)
class Shape:
    """A test of what it `holds`, for offsets that broadcast together.

    If it can be told without samples, `may_cross` says which boxes its edge may pass through. An
    edge has parts of several kinds, if a `label` of the points just outside it differs.
    """

    holds: Holds
    may_cross: Callable[[Real, Real], Mask] | None = None
    label: Callable[[Real], IntArray] | None = None


def divided(low: Real, high: Real, axes: Sequence[int]) -> tuple[Real, Real, IntArray]:
    """Return the parts of some boxes, each with the index of its own box."""
    parents = np.arange(low.shape[1])
    for j in axes:
        count, middle = len(parents), low[j] + _SPLIT * (high[j] - low[j])
        low, high, parents = np.tile(low, 2), np.tile(high, 2), np.tile(parents, 2)
        high[j, :count], low[j, count:] = middle, middle
    return low, high, parents


def crossings(shape: Shape, low: Real, high: Real, axes: Sequence[int], samples: int) -> IntArray:
    """Return how often a lattice's lines along each axis cross the edge, as [axis, box]."""
    counts = np.zeros((len(axes), low.shape[1]), int)
    shares = dict(zip(axes, np.ix_(*[np.linspace(0, 1, samples)] * len(axes)), strict=True))
    pieces = low.shape[1] * samples ** len(axes) // _AT_ONCE + 1
    for some in np.array_split(np.arange(low.shape[1]), pieces):
        first, widths = (
            x[:, some].reshape(len(x), -1, *[1] * len(axes)) for x in (low, high - low)
        )
        found = shape.holds([first[j] + widths[j] * shares.get(j, 0.0) for j in range(len(low))])
        for k in range(len(axes)):
            counts[k, some] = np.diff(found, axis=k + 1).sum(tuple(range(1, found.ndim)))
    unseen = np.flatnonzero(~counts.any(axis=0))
    if shape.may_cross and unseen.size:  # A thin strip or sheet still crosses the box's frame.
        sides = [(np.c_[: len(low)] == j) * (high - low)[:, unseen] for j in axes]
        for k, way in enumerate(sides):
            starts = corners(low[:, unseen], sides[:k] + sides[k + 1 :])
            lines = roots(shape, starts, np.tile(way, 2 ** (len(axes) - 1)), 2)[0]
            counts[k, unseen] = np.bincount(lines % len(unseen), minlength=len(unseen))
    return counts


def corners(points: Real, sides: Sequence[Real]) -> Real:
    """Return the points (axis, point) once for each corner of the boxes that some sides span."""
    choices = itertools.product(*([0 * side, side] for side in sides))
    return np.hstack([sum(choice, points) for choice in choices])


def roots(shape: Shape, starts: Real, ways: Real, samples: int) -> tuple[IntArray, Real, Mask]:
    """Return for each crossing its line, its share of the way, and whether it leaves the shape."""
    shares = np.linspace(0, 1, samples)
    held = shape.holds(starts[..., None] + ways[..., None] * shares)
    lines, cells = np.nonzero(np.diff(held))

    def between(lines: IntArray, first: Real, last: Real) -> Real:
        points, steps = starts[:, lines] + ways[:, lines] * first, ways[:, lines] * (last - first)
        return first + (last - first) * first_change(shape.holds, points, steps, digits=13)

    found, leaves = between(lines, shares[cells], shares[cells + 1]), held[lines, cells]
    for _ in range(_MOST_ROUNDS if shape.may_cross else 0):
        more, first, inner, last = _thin_parts(
            shape, starts, ways, *pieces(lines, found, held.shape[0])
        )
        if not more.size:
            break
        enters = shape.holds(starts[:, more] + ways[:, more] * inner)
        more, leaves = np.tile(more, 2), np.concatenate([leaves, ~enters, enters])
        ends = between(more, np.append(first, inner), np.append(inner, last))
        lines, found = np.append(lines, more), np.append(found, ends)
    return lines, found, leaves


def pieces(lines: IntArray, roots: Real, count: int) -> tuple[IntArray, Real, Real]:
    """Return the line, the start and the length of each piece into which roots cut some lines."""
    lines = np.concatenate([lines, np.arange(count), np.arange(count)])
    shares = np.concatenate([roots, np.zeros(count), np.ones(count)])
    order = np.lexsort((shares, lines))
    lengths = np.diff(shares[order])
    kept = lengths > 1e-13  # From one line's end to the next one's start, they are negative.
    return lines[order[:-1]][kept], shares[order[:-1]][kept], lengths[kept]


def holds_an_edge(shape: Shape, low: Real, high: Real, axes: Sequence[int]) -> Mask:
    """Return in which boxes a search finds points on both sides of the edge."""
    assert shape.may_cross
    held, owners = shape.holds((low + high) / 2), np.arange(low.shape[1])
    found = np.zeros(len(held), bool)
    for _ in range(MOST_LEVELS):
        if not owners.size:
            break
        low, high, parents = divided(low, high, axes)
        owners = owners[parents]
        found[owners[shape.holds((low + high) / 2) != held[owners]]] = True
        kept = _few_of_each(owners, shape.may_cross(low, high) & ~found[owners])
        low, high, owners = low[:, kept], high[:, kept], owners[kept]
    return found


def _thin_parts(
    shape: Shape, starts: Real, ways: Real, lines: IntArray, first: Real, lengths: Real
) -> tuple[IntArray, Real, Real, Real]:
    """Return one thin part of each piece with any: its line, and shares before, in and past it."""
    assert shape.may_cross
    # A root is known no better than the offsets are rounded.
    margins = _ROOT + 1e-15 * np.abs(starts).max(axis=0) / np.abs(ways).sum(axis=0)
    first, lengths = first + margins[lines], lengths - 2 * margins[lines]
    owners, found = np.arange(len(lines)), np.full((3, len(lines)), np.nan)
    while (kept := np.flatnonzero(lengths > margins[lines[owners]])).size:
        owners, first, lengths = owners[kept], first[kept], lengths[kept]
        start, way = starts[:, lines[owners]], ways[:, lines[owners]]
        kept = _few_of_each(
            owners, shape.may_cross(start + way * first, start + way * (first + lengths))
        )
        owners, first, lengths = owners[kept], first[kept], lengths[kept]
        shares = np.c_[first] + np.outer(lengths, np.linspace(0, 1, _PARTS + 1))
        held = shape.holds(start[:, kept, None] + way[:, kept, None] * shares)
        rows, columns = np.nonzero((held != held[:, :1]) & (held[:, :1] == held[:, -1:]))
        found[:, owners[rows]] = shares[rows, 0], shares[rows, columns], shares[rows, -1]
        unseen = np.isnan(found[0, owners])
        owners, lengths = owners[unseen].repeat(_PARTS), lengths[unseen].repeat(_PARTS) / _PARTS
        first = shares[unseen, :-1].ravel()
    thin = ~np.isnan(found[0])
    return lines[thin], found[0, thin], found[1, thin], found[2, thin]


def _few_of_each(owners: IntArray, chosen: Mask) -> IntArray:
    """Return the indices of the chosen cells, or an even selection of each owner's if too many.

    Any cell along a thin part leads to it, while intervals that are too wide never stop doubling.
    """
    indices = np.flatnonzero(chosen)
    if len(indices) <= _MOST_CELLS:
        return indices
    indices = indices[np.argsort(owners[indices], kind="stable")]
    _, first, counts = np.unique(owners[indices], return_index=True, return_counts=True)
    strides = -(-counts // max(_MOST_CELLS // len(counts), _FEWEST_CELLS))
    places = np.arange(len(indices)) - first.repeat(counts)
    return np.asarray(indices[places % strides.repeat(counts) == 0])
