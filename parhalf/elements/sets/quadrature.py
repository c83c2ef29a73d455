"""Gauss's rules for the part of a box that a shape holds, and for the shape's edge. No MPI.

Along the axis on which the edge is steepest, a line meets it at a root that moves smoothly, but
for where the edge leaves the box. Those places split the rule across the other axes, and are found
likewise (Saye, 2015). Only a test of what the shape holds is needed. A box whose rule fails the
divergence theorem is divided, which closes in on corners.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import gauss
from parhalf.evaluation.crossings import STEEPEST, STEP, Holds, first_change, normals_at

Mask = NDArray[np.bool_]

_MOST_LEVELS, _MOST_BOXES = 36, 20_000  # Of division.
_ROUNDING = 1e-13  # Of its offset: a box that cannot be divided.
_AT_ONCE = 1 << 20  # Samples.
_SPLIT = 0.47  # Of a box. No edge that a user would write lies on that plane.
_PROBE = 1e-4  # Of a piece.
_STRAIGHT = 0.7  # The least cosine between a normal and the mean one in its box.
_FEWEST = 4  # Nodes along an axis.


@dataclass(frozen=True)
class Shape:
    """A test of what it `holds`, for offsets that broadcast together.

    If it can be told without samples, `may_cross` says which boxes its edge may pass through. An
    edge has parts of several kinds, if a `label` of the points just outside it differs.
    """

    holds: Holds
    may_cross: Callable[[Real, Real], Mask] | None = None
    label: Callable[[Real], IntArray] | None = None


class Rule(NamedTuple):
    """Points (axis, point), each with its box. On an edge the weights are outward area vectors."""

    boxes: IntArray
    points: Real
    weights: Real

    @staticmethod
    def joined(rules: Sequence[Rule]) -> Rule:
        """Return all of some rules, in the order of their boxes."""
        whole = Rule(*(np.concatenate(parts, axis=-1) for parts in zip(*rules, strict=True)))
        return whole.where(np.argsort(whole.boxes, kind="stable"))

    def where(self, which: Mask | IntArray | slice) -> Rule:
        return Rule(self.boxes[which], self.points[:, which], self.weights[..., which])

    def within(self, boxes: IntArray) -> Rule:
        """Return the rule with its boxes numbered as those are."""
        return self._replace(boxes=boxes[self.boxes])


class Quadrature(NamedTuple):
    """The boxes that are `whole` have no points `inside`. `missed` is a relative error.

    `unsearched` is the volume in which a sliver may still lie between the samples.
    """

    whole: Mask
    inside: Rule
    edge: Rule
    missed: float
    unsearched: float


def quadrature(
    shape: Shape, low: Real, high: Real, axes: Sequence[int], degree: int, tolerance: float
) -> Quadrature:
    """Return the rules for boxes (axis, box) that extend along some `axes`.

    They suit polynomials of that `degree`, and each part of a box may miss by that `tolerance`.
    """
    dim, count = low.shape
    nothing = Rule(np.zeros(0, int), np.zeros((dim, 0)), np.zeros(0))
    inside, edges = [nothing], [nothing._replace(weights=nothing.points)]
    if not (len(axes) and count):
        return Quadrature(shape.holds(low), inside[0], edges[0], 0.0, 0.0)
    owners, missed, unsearched, crossings = np.arange(count), 0.0, 0.0, 0
    for level in range(_MOST_LEVELS + 1):
        nodes = _nodes(len(axes), degree, level)
        samples = nodes[0] * (3 if len(axes) < 3 else 1) + 3
        held, changes, suspect, left = _looked_at(shape, low, high, axes, samples)
        unsearched += left
        crossed = np.flatnonzero(changes.any(axis=0))
        plain = held & ~suspect & ~changes.any(axis=0)
        if level:
            rule = product_rule(low[:, plain], high[:, plain], axes, nodes[-1])
            inside.append(rule.within(owners[plain]))
        else:
            whole, crossings = plain, len(crossed)
        errors, found = suspect.astype(float), []
        for some in np.array_split(crossed, len(crossed) // 256 + 1):
            order = np.asarray(axes)[np.argsort(changes[:, some], axis=0, kind="stable")]
            *rules, errors[some] = _crossed(
                shape, low[:, some], high[:, some], order, nodes, samples
            )
            found.append([rule.within(some) for rule in rules])
        errors *= 0.5 ** (level * (len(axes) - 1))
        again = (errors > tolerance) | suspect
        again &= (high - low > _ROUNDING * np.abs(high))[[*axes]].all(axis=0)
        if level == _MOST_LEVELS or again.sum() * 2 ** len(axes) > _MOST_BOXES:
            missed, again = float(errors[again].sum()), np.zeros_like(again)
            rest = suspect & held
            inside.append(
                product_rule(low[:, rest], high[:, rest], axes, nodes[-1]).within(owners[rest])
            )
        for rules in found:
            for kept, rule in zip((inside, edges), rules, strict=True):
                kept.append(rule.where(~again[rule.boxes]).within(owners))
        if not again.any():
            break
        low, high, parents = _divided(low[:, again], high[:, again], axes)
        owners = owners[again][parents]
    missed /= max(crossings, 1)
    return Quadrature(whole, Rule.joined(inside), Rule.joined(edges), missed, unsearched)


def held_part(
    shape: Shape, low: Real, high: Real, axes: Sequence[int], degree: int, tolerance: float
) -> Rule:
    """Return one rule for all that a shape holds of some boxes, the whole ones included."""
    whole, inside, *_ = quadrature(shape, low, high, axes, degree, tolerance)
    rest = product_rule(low[:, whole], high[:, whole], axes, degree // 2 + 1)
    return Rule.joined([inside, rest.within(np.flatnonzero(whole))])


def product_rule(low: Real, high: Real, axes: Sequence[int], count: int) -> Rule:
    """Return Gauss's rule with that many nodes along each of some axes of whole boxes."""
    nodes, weights = gauss(count)
    shares, products = np.zeros((len(low), count ** len(axes))), np.ones(count ** len(axes))
    for j, index in zip(axes, np.indices([count] * len(axes)), strict=True):
        shares[j], products = nodes[index.ravel()], products * weights[index.ravel()]
    points = low[..., None] + (high - low)[..., None] * shares[:, None]
    return Rule(
        np.arange(low.shape[1]).repeat(len(products)),
        points.reshape(len(low), -1),
        np.outer((high - low)[[*axes]].prod(axis=0), products).ravel(),
    )


def _nodes(axes: int, degree: int, level: int) -> list[int]:
    """Return the count along each axis, with the steepest last. Along an edge degrees add up."""
    last = degree // 2 + 1
    across = last + degree // (2 if axes == 2 else 4)
    counts = [across] * (axes - 1) + [last]
    return [max(math.ceil(count * 0.75**level), _FEWEST) for count in counts]


def _looked_at(
    shape: Shape, low: Real, high: Real, axes: Sequence[int], samples: int
) -> tuple[Mask, IntArray, Mask, float]:
    """Return whether each box's middle is held, how often samples change along each axis, and
    whether an edge passes between all of them. Last is the volume where that is still open.
    """
    held, changes = shape.holds((low + high) / 2), np.zeros((len(axes), low.shape[1]), int)
    doubtful = shape.may_cross(low, high) if shape.may_cross else np.ones(len(held), bool)
    shares = dict(zip(axes, np.ix_(*[np.linspace(0, 1, samples)] * len(axes)), strict=True))
    pieces = doubtful.sum() * samples ** len(axes) // _AT_ONCE + 1
    for some in np.array_split(np.flatnonzero(doubtful), pieces):
        first, widths = (
            x[:, some].reshape(len(x), -1, *[1] * len(axes)) for x in (low, high - low)
        )
        found = shape.holds([first[j] + widths[j] * shares.get(j, 0.0) for j in range(len(low))])
        for k in range(len(axes)):
            changes[k, some] = np.diff(found, axis=k + 1).sum(tuple(range(1, found.ndim)))
    suspect, left = np.zeros(len(held), bool), 0.0
    if shape.may_cross:
        owners = np.flatnonzero(doubtful & ~changes.any(axis=0))
        low, high = low[:, owners], high[:, owners]
        for _ in range(_MOST_LEVELS):
            if not 0 < len(owners) < _MOST_BOXES // 4:
                break
            low, high, parents = _divided(low, high, axes)
            owners = owners[parents]
            suspect[owners[shape.holds((low + high) / 2) != held[owners]]] = True
            open_ = shape.may_cross(low, high) & ~suspect[owners]
            low, high, owners = low[:, open_], high[:, open_], owners[open_]
        left = float((high - low)[[*axes]].prod(axis=0).sum())
    return held, changes, suspect, left


def _divided(low: Real, high: Real, axes: Sequence[int]) -> tuple[Real, Real, IntArray]:
    """Return the parts of some boxes, each with the index of its own box."""
    parents = np.arange(low.shape[1])
    for j in axes:
        count, middle = len(parents), low[j] + _SPLIT * (high[j] - low[j])
        low, high, parents = np.tile(low, 2), np.tile(high, 2), np.tile(parents, 2)
        high[j, :count], low[j, count:] = middle, middle
    return low, high, parents


def _crossed(
    shape: Shape, low: Real, high: Real, order: IntArray, nodes: Sequence[int], samples: int
) -> tuple[Rule, Rule, Real]:
    """Return the rules inside and on the edge, and each box's error.

    `order` [step, box] has the axes of each box, with the steepest last.
    """
    sides = [(np.c_[: len(low)] == axes) * (high - low) for axes in order]
    rule = Rule(np.arange(low.shape[1]), low, np.ones(low.shape[1]))
    for step, count in enumerate(nodes):
        way, *later = (side[:, rule.boxes] for side in sides[step:])
        corners = itertools.product(*([0 * side, side] for side in later))
        starts = np.hstack([sum(corner, rule.points) for corner in corners])
        met, roots, leaves = _roots(shape, starts, np.tile(way, 2 ** len(later)), samples)
        lines, first, lengths = _pieces(met % max(len(rule.boxes), 1), roots, len(rule.boxes))
        if not later:
            edge = rule.where(met)._replace(points=rule.points[:, met] + way[:, met] * roots)
            held = shape.holds(rule.points[:, lines] + way[:, lines] * (first + lengths / 2))
            lines, first, lengths = lines[held], first[held], lengths[held]
        x, weights = gauss(count)
        if later:  # Two more that have no weight, for a corner that lies past the last.
            x, weights = np.append(x, [_PROBE, 1 - _PROBE]), np.append(weights, [0.0, 0.0])
        shares = np.c_[first] + np.outer(lengths, x)
        rule = Rule(
            rule.boxes[lines].repeat(len(x)),
            (rule.points[:, lines, None] + way[:, lines, None] * shares).reshape(len(low), -1),
            np.outer(rule.weights[lines] * way[:, lines].sum(axis=0) * lengths, weights).ravel(),
        )
    outward = np.where(leaves, 1.0, -1.0)
    *across, way = (side[:, edge.boxes] for side in sides)
    normals, steepest = normals_at(shape.holds, edge.points, way, across, digits=11)
    edge = edge._replace(weights=normals * outward * edge.weights)
    # What rounding does to the slopes, no division could mend.
    noise = (1e-15 * np.abs([low, high]).max(axis=0) / (STEP * sum(sides) + (low == high))).max(
        axis=0
    )
    errors = _divergence_errors(rule, edge, low, high, order)
    errors *= errors > np.minimum(noise + 3e-10, 1e-3)
    np.maximum.at(errors, edge.boxes, 0.01 * (steepest > STEEPEST))
    units = normals * sum([way, *across])
    units /= np.linalg.norm(units, axis=0)
    means = np.array([np.bincount(edge.boxes, row, len(errors)) for row in units])[:, edge.boxes]
    turns = np.sum(units * means, axis=0) < _STRAIGHT * np.linalg.norm(means, axis=0)
    np.maximum.at(errors, edge.boxes, 0.01 * turns)
    if shape.label:  # Where the kind of edge changes, so does the integrand.
        labels = shape.label(edge.points + STEP * outward * way)
        one = np.zeros(len(errors), int)
        one[edge.boxes] = labels
        np.maximum.at(errors, edge.boxes, 0.1 * (labels != one[edge.boxes]))
    return rule.where(rule.weights > 0), edge.where(edge.weights.any(axis=0)), errors


def _roots(shape: Shape, starts: Real, ways: Real, samples: int) -> tuple[IntArray, Real, Mask]:
    """Return for each crossing its line, its share of the way, and whether it leaves the shape."""
    shares = np.linspace(0, 1, samples)
    held = shape.holds(starts[..., None] + ways[..., None] * shares)
    lines, cells = np.nonzero(np.diff(held))
    steps = ways[:, lines] / (samples - 1)
    within = first_change(shape.holds, starts[:, lines] + steps * cells, steps, digits=13)
    return lines, (cells + within) / (samples - 1), held[lines, cells]


def _pieces(lines: IntArray, roots: Real, count: int) -> tuple[IntArray, Real, Real]:
    """Return the line, the start and the length of each piece into which roots cut some lines."""
    lines = np.concatenate([lines, np.arange(count), np.arange(count)])
    shares = np.concatenate([roots, np.zeros(count), np.ones(count)])
    order = np.lexsort((shares, lines))
    lengths = np.diff(shares[order])
    pieces = lengths > 1e-13  # From one line's end to the next one's start, they are negative.
    return lines[order[:-1]][pieces], shares[order[:-1]][pieces], lengths[pieces]


def _divergence_errors(inside: Rule, edge: Rule, low: Real, high: Real, order: IntArray) -> Real:
    """Return how far each box's rules are from the theorem, for two functions along each axis.

    One is a bubble that fills the box. The other varies along that axis alone, so that it sees a
    piece of the edge beside a face.
    """
    axes, count = np.unique(order), low.shape[1]
    low, widths, errors = low[axes], (high - low)[axes], np.zeros(count)
    x, y = ((r.points[axes] - low[:, r.boxes]) / widths[:, r.boxes] for r in (inside, edge))
    factors = 4 * x * (1 - x), 4 * y * (1 - y)
    for k, j in enumerate(axes):
        slopes, fluxes = inside.weights * (4 - 8 * x[k]), edge.weights[j] * factors[1][k]
        bubble = [np.delete(own, k, axis=0).prod(axis=0) for own in factors]
        for inner, outer in (bubble, (1.0, 1.0)):
            within = np.bincount(inside.boxes, slopes * inner, count)
            through = np.bincount(edge.boxes, fluxes * outer, count) * widths[k]
            errors = np.maximum(errors, np.abs(within - through) / widths.prod(axis=0))
    return np.where(np.bincount(edge.boxes, minlength=count) > 0, errors, 0.01)
