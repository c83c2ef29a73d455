"""Gauss's rules for the part of a box that a shape holds, and for the shape's edge. No MPI.

Along the axis on which the edge is steepest, a line meets it at a root that moves smoothly, but
for where the edge leaves the box. Those places split the rule across the other axes, and are found
likewise (Saye, 2015). Only a test of what the shape holds is needed. A box whose rule fails the
divergence theorem is divided, which closes in on corners. So is one with a part of the edge that
its lines pass by.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import gauss
from parhalf.elements.sets import search
from parhalf.elements.sets.search import MOST_LEVELS, Mask, Shape
from parhalf.evaluation.crossings import STEEPEST, STEP, normals_at

_MOST_BOXES = 20_000  # At one level of division.
_ROUNDING = 1e-13  # Of its offset: a box that cannot be divided.
_PROBE = 1e-4  # Of a piece.
_WITHIN = 0.4371  # Of a piece. An edge that a user would write may well touch its middle.
_STRAIGHT = 0.7  # The least cosine between a normal and the mean one in its box.
_SKEW = 0.8  # Of the functions that check a rule.
_FEWEST = 4  # Nodes along an axis.
_OVERLOOKED = 0.1  # The error of a box whose rule lacks a part of the edge.
_CELLS = {2: 5, 3: 3}  # Divisions of a box, to compare its cells with the rule. By dimension.
_BEND = 0.25  # How far an edge may leave its tangent, over the distance along it.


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
    """The boxes that are `whole` have no points `inside`. `missed` is a relative error."""

    whole: Mask
    inside: Rule
    edge: Rule
    missed: float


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
        return Quadrature(shape.holds(low), inside[0], edges[0], 0.0)
    owners, missed, crossings = np.arange(count), 0.0, 0
    for level in range(MOST_LEVELS + 1):
        nodes, share = _nodes(len(axes), degree, level), 0.5 ** (level * (len(axes) - 1))
        samples = nodes[0] * (3 if len(axes) < 3 else 1) + 3
        held, changes, suspect = _surveyed(shape, low, high, axes, samples)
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
            boxes = low[:, some], high[:, some]
            within, edge, errors[some] = _crossed(shape, *boxes, order, nodes, samples)
            if _OVERLOOKED * share > tolerance:
                passed = errors[some] * share <= tolerance
                errors[some[_overlooked(shape, *boxes, axes, edge, passed)]] = _OVERLOOKED
            found.append([within.within(some), edge.within(some)])
        errors *= share
        again = (errors > tolerance) | suspect
        again &= (high - low > _ROUNDING * np.abs(high))[[*axes]].all(axis=0)
        if level == MOST_LEVELS or again.sum() * 2 ** len(axes) > _MOST_BOXES:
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
        low, high, parents = search.divided(low[:, again], high[:, again], axes)
        owners = owners[again][parents]
    return Quadrature(whole, Rule.joined(inside), Rule.joined(edges), missed / max(crossings, 1))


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


def _surveyed(
    shape: Shape, low: Real, high: Real, axes: Sequence[int], samples: int
) -> tuple[Mask, IntArray, Mask]:
    """Return whether each box's corner is held, how often lines along each axis cross the edge, and
    whether an edge passes between all of them.

    The corner is on those lines. Any other point might by chance lie on a part with no volume.
    """
    held, changes = shape.holds(low), np.zeros((len(axes), low.shape[1]), int)
    doubtful = shape.may_cross(low, high) if shape.may_cross else np.ones(len(held), bool)
    changes[:, doubtful] = search.crossings(
        shape, low[:, doubtful], high[:, doubtful], axes, samples
    )
    suspect = np.zeros(len(held), bool)
    if shape.may_cross and len(axes) > 1:
        unseen = doubtful & ~changes.any(axis=0)
        suspect[unseen] = search.holds_an_edge(shape, low[:, unseen], high[:, unseen], axes)
    return held, changes, suspect


def _overlooked(
    shape: Shape, low: Real, high: Real, axes: Sequence[int], edge: Rule, chosen: Mask
) -> IntArray:
    """Return those of the chosen boxes in which the edge has a part away from the rule's."""
    owners = np.flatnonzero(chosen)
    if not (shape.may_cross and len(axes) > 1 and owners.size and edge.boxes.size):
        return owners[:0]
    first, last = low[:, owners], high[:, owners]
    for _ in range(_CELLS[len(axes)]):
        first, last, parents = search.divided(first, last, axes)
        owners = owners[parents]
        if len(owners) > 1000:  # For fewer, a call costs more than it saves.
            kept = shape.may_cross(first, last)
            first, last, owners = first[:, kept], last[:, kept], owners[kept]

    def in_its_box(points: Real, boxes: IntArray) -> Real:
        """Return the points in units of their boxes, with those set well apart."""
        shares = (points - low[:, boxes])[[*axes]] / (high - low)[[*axes]][:, boxes]
        return np.vstack([shares[0] + 4 * boxes, *shares[1:]])

    middles, points = in_its_box((first + last) / 2, owners), in_its_box(edge.points, edge.boxes)
    distances, nearest = scipy.spatial.KDTree(points.T).query(middles.T)
    normals = (edge.weights * (high - low)[:, edge.boxes])[[*axes]][:, nearest]
    heights = np.sum(normals * (middles - points[:, nearest]), axis=0)
    radii = np.linalg.norm(in_its_box(last, owners) - middles, axis=0)
    off = np.abs(heights) > (radii + _BEND * distances) * np.linalg.norm(normals, axis=0)
    return np.unique(owners[off][search.holds_an_edge(shape, first[:, off], last[:, off], axes)])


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
        starts = search.corners(rule.points, later)
        met, roots, leaves = search.roots(shape, starts, np.tile(way, 2 ** len(later)), samples)
        count_of_lines = len(rule.boxes)
        lines, first, lengths = search.pieces(met % max(count_of_lines, 1), roots, count_of_lines)
        if not later:
            thickness = _thickness(rule.boxes, lines, first, lengths, low.shape[1])
            edge = rule.where(met)._replace(points=rule.points[:, met] + way[:, met] * roots)
            within = first + _WITHIN * lengths
            held = shape.holds(rule.points[:, lines] + way[:, lines] * within)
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
    errors *= (errors > np.minimum(noise + 3e-10, 1e-3)) / thickness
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


def _thickness(boxes: IntArray, lines: IntArray, first: Real, lengths: Real, count: int) -> Real:
    """Return the share of each box that a thin part spans, or 1. Its errors count against that.

    `boxes` has each line's, and the others describe the lines' pieces.
    """
    inner = (first > 0) & (first + lengths < 1 - 1e-14)
    thinnest, found = np.full(len(boxes), np.inf), np.zeros(count)
    np.minimum.at(thinnest, lines[inner], lengths[inner])
    np.maximum.at(found, boxes, np.nan_to_num(thinnest, posinf=0.0))
    return np.where(found > 0, found, 1.0)


def _divergence_errors(inside: Rule, edge: Rule, low: Real, high: Real, order: IntArray) -> Real:
    """Return how far each box's rules are from the theorem, for two functions along each axis.

    One is a bubble that fills the box. The other varies along that axis alone, so that it sees a
    piece of the edge beside a face. Both are skew, or the errors of a symmetric shape would cancel.
    """
    axes, count = np.unique(order), low.shape[1]
    low, widths, errors = low[axes], (high - low)[axes], np.zeros(count)
    x, y = ((r.points[axes] - low[:, r.boxes]) / widths[:, r.boxes] for r in (inside, edge))
    factors = 4 * x * (1 - x), 4 * y * (1 - y)
    for k, j in enumerate(axes):
        slopes = (4 - 8 * x[k]) * (1 + _SKEW * (x[k] - 0.5)) + _SKEW * factors[0][k]
        slopes *= inside.weights
        fluxes = edge.weights[j] * factors[1][k] * (1 + _SKEW * (y[k] - 0.5))
        bubble = [np.delete(own, k, axis=0).prod(axis=0) for own in factors]
        for inner, outer in (bubble, (1.0, 1.0)):
            within = np.bincount(inside.boxes, slopes * inner, count)
            through = np.bincount(edge.boxes, fluxes * outer, count) * widths[k]
            errors = np.maximum(errors, np.abs(within - through) / widths.prod(axis=0))
    return np.where(np.bincount(edge.boxes, minlength=count) > 0, errors, 0.01)
