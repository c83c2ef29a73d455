"""What some sets leave of a grid's elements: their rules, their mass matrix, and their errors.

An element that an edge crosses keeps its polynomials, but is integrated only outside the sets. Its
values within a set mean nothing, and may be large. No MPI is needed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from scipy.sparse import coo_array, csr_array, diags_array

from parhalf.arrays import IntArray, Real
from parhalf.elements.line import Line, nudge_for
from parhalf.elements.sets.moments import as_matrices, moments_of, pair_table, paired
from parhalf.elements.sets.quadrature import Rule, held_part, product_rule, quadrature
from parhalf.elements.sets.search import Mask, Shape
from parhalf.evaluation.sets import Membership
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Absorbing, Open, Wall
from parhalf.problem.sets import CutOut, Set

_AT_ONCE = 1 << 22  # Entries of elements' matrices.
_SLIVER = 0.02  # Of an element. The error in a smaller part counts for less.
_LOW, _LOW_SHARE = 3, 1e-4  # The degrees that a sliver itself determines, and their regulariser.


class Cut:
    """Masks by element say which are `whole`, `crossed` by an edge, and `alive`: either of those.

    `elements` (axis, element) are the crossed ones, by which the rules `inside` and on the `edge`
    are numbered. The edge includes the ends of the box that those touch, and has an entry in
    `accounts` for each point. If one touches an end with a given density, all such ends are
    `weak`: their elements count as crossed, and no node is fixed.
    """

    def __init__(self, domain: Domain, lines: Sequence[Line], sets: Sequence[CutOut]) -> None:
        self.domain, self.lines, self._sets = domain, lines, sets
        self.membership, self.degree = Membership(sets), lines[0].degree
        self.shape, self.tolerance = outside_of(sets), tolerance_for(self.degree)
        # Of a whole element's form. It is added, so that a sliver's unknowns stay determined.
        self.regulariser = max(0.1 ** (self.degree + 2), 1e-12)
        self._counts, axes = [line.count for line in lines], range(domain.dim)
        # An edge that lies on a face, but for rounding, belongs to the element outside the set.
        self.margins = np.c_[[1e-12 * a.length + 4 * nudge_for(a) for a in domain.axes]]
        low, high = self._boxes = boxes_of(lines)
        low, high = low + self.margins, high - self.margins
        found = quadrature(self.shape, low, high, axes, 2 * self.degree, self.tolerance)
        alive, crossed = found.whole.copy(), np.zeros_like(found.whole)
        alive[found.inside.boxes] = alive[found.edge.boxes] = True
        edge = Rule.joined([found.edge, *self._edges_on_faces(np.flatnonzero(alive))])
        crossed[edge.boxes] = True
        at_fixed_ends = alive & self._at_fixed_ends()
        self.weak = bool((crossed & at_fixed_ends).any())
        crossed |= at_fixed_ends & self.weak
        self.alive, self.crossed = alive.reshape(self._counts), crossed.reshape(self._counts)
        self.whole, self.elements = self.alive & ~self.crossed, np.array(np.nonzero(self.crossed))
        self.missed, numbers, full = found.missed, np.cumsum(crossed) - 1, crossed & found.whole
        low, high = self._boxes
        plain = product_rule(low[:, full], high[:, full], axes, self.degree + 2)
        inside = found.inside.where(crossed[found.inside.boxes])
        inside = Rule.joined([inside, plain.within(np.flatnonzero(full))])
        self.inside = _measured(inside.within(numbers), domain)
        edge, self.accounts = self._with_ends(edge, np.flatnonzero(crossed))
        self.edge = _measured(edge.within(numbers), domain)

    @functools.cached_property
    def nodes(self) -> IntArray:
        """The grid's nodes in each crossed element, as [element, node]."""
        return nodes_of(self.lines, self.elements)

    @functools.cached_property
    def coupled(self) -> IntArray:
        """The grid's nodes in any crossed element."""
        return np.unique(self.nodes)

    @functools.cached_property
    def unknown(self) -> Mask:
        """Which of the grid's nodes belong to an element that is alive."""
        return self._nodes_in(self.alive)

    @functools.cached_property
    def visible(self) -> Mask:
        """Which of the grid's nodes hold a true value."""
        outside = self.membership.outside(np.ix_(*(line.points for line in self.lines)))
        return (outside.ravel() & self.unknown) | self._nodes_in(self.whole)

    @functools.cached_property
    def rim(self) -> Mask:
        """Which of the grid's nodes are visible, and within two nodes of one that is not."""
        visible = self.visible.reshape([line.size for line in self.lines])
        return np.asarray(visible & scipy.ndimage.binary_dilation(~visible, iterations=2))

    @functools.cached_property
    def mass(self) -> csr_array:
        """The mass matrix. A node that is not unknown keeps its own entry."""
        masses = np.ravel(math.prod(np.ix_(*(line.masses for line in self.lines))))
        diagonal = whole_masses(self.lines, self.whole) + np.where(self.unknown, 0.0, masses)
        blocks = [self._masses(some, nodal=True) for some in self.batches()]
        return (self.assembled(blocks, slice(None)) + diags_array(diagonal)).tocsr()

    @functools.cached_property
    def volumes(self) -> Real:
        """The integral of each node's function outside the sets."""
        return np.asarray(self.mass.sum(axis=0) * self.unknown)

    @functools.cached_property
    def sizes(self) -> Real:
        """The volume of each crossed element, as if it were whole."""
        pairs = zip(self.lines, self.elements, strict=True)
        return np.asarray(math.prod(line.weights[own].sum(axis=1) for line, own in pairs))

    @functools.cached_property
    def compartments(self) -> Real:
        """A number from 1 for the connected part that each visible node lies in, by the grid."""
        labels, _ = scipy.ndimage.label(self.visible.reshape([line.size for line in self.lines]))
        # A few nodes in the tip of a wedge are no part of their own.
        return np.asarray(labels * np.isin(labels, labels.ravel()[self._nodes_in(self.whole)]))

    @functools.cached_property
    def bridges(self) -> Mask:
        """Which crossed elements would let mass through a wall, by nodes that both sides share."""
        if all(issubclass(one.edge.kind, Absorbing) for one in self._sets):
            return np.zeros(len(self.nodes), bool)
        labels, size = self.compartments.ravel()[self.nodes], self.compartments.size
        highest, lowest = np.zeros(size), np.full(size, np.inf)
        np.maximum.at(highest, self.nodes, labels.max(axis=1, keepdims=True))
        np.minimum.at(lowest, self.nodes, np.where(labels, labels, np.inf).min(1, keepdims=True))
        return np.asarray((lowest < highest)[self.nodes].any(axis=1))

    @functools.cached_property
    def locked(self) -> float:
        """The share of an edge with a given density that shares its element with another edge."""
        kinds = [issubclass(one.edge.kind, Absorbing) for one in self._sets]
        of_sets = self.accounts >= 2 * self.domain.dim
        edge, given = (
            self.edge.where(of_sets),
            np.take(kinds, self.accounts[of_sets] // 2 - self.domain.dim),
        )
        areas = np.linalg.norm(edge.weights, axis=0)
        held, free = (np.bincount(edge.boxes, areas * own) for own in (given, ~given))
        return float(np.minimum(held, 10 * free).sum() / (held.sum() or 1.0))

    def batches(self, rank: int = 0, ranks: int = 1) -> Iterator[slice]:
        """Yield one rank's crossed elements, a few at a time."""
        count = len(self.nodes)
        first, stop = rank * count // ranks, (rank + 1) * count // ranks
        step = max(_AT_ONCE // self.nodes.shape[1] ** 2, 1)
        for start in range(first, stop, step):
            yield slice(start, min(start + step, stop))

    def assembled(self, blocks: Sequence[Real], some: slice) -> coo_array:
        """Return the sum of some crossed elements' matrices, which are given in batches."""
        nodes, size = self.nodes[some].astype(np.int32), len(self.unknown)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        entries = np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])
        return coo_array((entries, (rows.ravel(), columns.ravel())), (size, size))

    def stabilisation(self, some: slice, bases: Sequence[Real], axis: int, slope: bool) -> Real:
        """Return the regulariser's form along an axis, as `paired` has it for some elements.

        `bases` has the series of each axis's functions, or of their `slope` along this one. The
        form spares the low degrees, which hold nearly all of a smooth solution: its error is the
        root of what they are charged.
        """
        weights = self._charges(_LOW - slope)
        lefts = [weights * basis if j == axis else basis for j, basis in enumerate(bases)]
        tables = [pair_table(*pair)[:, :1] for pair in zip(lefts, bases, strict=True)]
        return paired(self.regulariser * self.sizes[some, None], tables)

    def stabilised(self, loads: Real, elements: IntArray) -> Real:
        """Return what the regulariser makes of whole elements' loads [element, node]."""
        shaped = loads.reshape(len(loads), *[self.degree + 1] * self.domain.dim)
        found = np.zeros_like(shaped)
        for j, (line, own) in enumerate(zip(self.lines, elements, strict=True)):
            series = line.analysis[own]
            charged = np.linalg.solve(series, self._charges(_LOW) * series)
            along = np.einsum("e...a,eab->e...b", np.moveaxis(shaped, j + 1, -1), charged)
            found += np.moveaxis(along, -1, j + 1)
        return self.regulariser * found.reshape(loads.shape)

    def _charges(self, low: int) -> Real:
        return np.where(np.c_[: self.degree + 1] < low, _LOW_SHARE, 1.0)

    def errors(self, values: Real, axis: int) -> Real:
        """Return what the two highest degrees along an axis hold outside the sets.

        `values` is [time, node], and the result is [time, crossed element, degree].
        """
        nodes, dim = self.degree + 1, self.domain.dim
        series = values[:, self.nodes].transpose(1, 2, 0)
        for line, own in zip(self.lines, self.elements, strict=True):
            series = line.analysis[own] @ series.reshape(len(own), nodes, -1)
            series = series.reshape(len(own), nodes, -1, len(values)).swapaxes(1, 2)
        series = series.reshape(len(self.nodes), nodes**dim, len(values))
        parts = (self._tops[axis] @ series).reshape(len(series), 2, nodes ** (dim - 1), len(values))
        return np.sqrt(np.square(parts).sum(axis=2)).transpose(2, 0, 1)

    @functools.cached_property
    def _moments(self) -> Real:
        boxes, points, weights = self.inside
        found = moments_of(self.lines, self.elements, boxes, points, weights[None], 2 * self.degree)
        return np.asarray(found[0])

    def _masses(self, some: slice, nodal: bool) -> Real:
        """Return some elements' mass matrices, for values at their nodes or else for series."""
        pairs, identity = zip(self.lines, self.elements, strict=True), np.eye(self.degree + 1)[None]
        bases = [line.analysis[own[some]] if nodal else identity for line, own in pairs]
        integrals = paired(self._moments[some], [pair_table(basis, basis) for basis in bases])
        integrals += sum(self.stabilisation(some, bases, j, False) for j in range(len(bases)))
        return as_matrices(integrals, self.degree + 1, self.domain.dim)

    @functools.cached_property
    def _tops(self) -> Real:
        """For each axis and element, the rows that give what no lower degree along it can hold."""
        nodes, dim = self.degree + 1, self.domain.dim
        count, last = nodes**dim, 2 * nodes ** (dim - 1)
        found, index = np.zeros((dim, len(self.nodes), last, count)), np.arange(count)
        for some in self.batches():
            masses = self._masses(some, nodal=False) / self.sizes[some, None, None]
            # A polynomial of that degree has a mean square of this share of its peak's.
            shares = np.maximum(masses[:, :1, :1], _SLIVER) / (2 * self.degree + 1) / 2**dim
            masses += 0.1 * self.regulariser * np.eye(count)
            for j in range(dim):
                order = np.moveaxis(index.reshape([nodes] * dim), j, 0).ravel()
                factors = np.linalg.cholesky(masses[:, order[:, None], order])[:, -last:, -last:]
                found[j, some][..., order[-last:]] = factors.swapaxes(1, 2) / np.sqrt(shares)
        return found

    def _nodes_in(self, elements: Mask) -> Mask:
        found = np.zeros(math.prod(line.size for line in self.lines), bool)
        found[nodes_of(self.lines, np.array(np.nonzero(elements)))] = True
        return found

    def _at_end(self, axis: int, side: int) -> Mask:
        return np.asarray(np.indices(self._counts)[axis].ravel() == side * (self._counts[axis] - 1))

    def _at_fixed_ends(self) -> Mask:
        found = np.zeros(math.prod(self._counts), bool)
        for j, axis in enumerate(self.domain.axes):
            for side in (side for side in (0, 1) if issubclass(axis.ends[side], Absorbing)):
                found |= self._at_end(j, side)
        return found

    def _on_faces(self, elements: IntArray, axis: int, side: int, edge: bool) -> Rule:
        """Return the rule on one face of some elements: where it is an `edge`, or is outside."""
        low, high = (x[:, elements] for x in self._boxes)
        plane, outward = (high if side else low)[axis], 1 if side else -1
        low, high = low + self.margins, high - self.margins
        low[axis] = high[axis] = plane
        step = outward * self.margins[axis, 0]

        def outside(points: Sequence[Real], shift: float) -> Mask:
            return self.shape.holds([x + shift * (j == axis) for j, x in enumerate(points)])

        def holds(points: Sequence[Real]) -> Mask:
            return (
                outside(points, -step) & ~outside(points, step) if edge else outside(points, -step)
            )

        others = [j for j in range(self.domain.dim) if j != axis]
        rule = held_part(Shape(holds), low, high, others, 2 * self.degree + 2, self.tolerance)
        normals = outward * np.c_[np.eye(self.domain.dim)[axis]]
        return rule.within(elements)._replace(weights=normals * rule.weights)

    def _edges_on_faces(self, elements: IntArray) -> Iterator[Rule]:
        low, high = (x[:, elements] for x in self._boxes)
        near = self.membership.may_cross(low - 2 * self.margins, high + 2 * self.margins)
        for j, axis in enumerate(self.domain.axes):
            for side in (0, 1):
                at_end = self._at_end(j, side)[elements]
                chosen = near | at_end if axis.periodic else near & ~at_end
                yield self._on_faces(elements[chosen], j, side, edge=True)

    def _with_ends(self, edge: Rule, crossed: IntArray) -> tuple[Rule, IntArray]:
        """Return the edge with the ends of the crossed elements, and each point's account."""
        sizes = np.linalg.norm(edge.weights / self.margins, axis=0)
        edge = edge.where(sizes > 0)
        beyond = edge.points + 10 * edge.weights / sizes[sizes > 0]
        accounts, rules = [2 * (self.domain.dim + self.membership.holder(beyond).clip(0))], [edge]
        for j, axis in enumerate(self.domain.axes):
            for side, kind in enumerate(axis.ends):
                if kind is Open or (kind.closed and kind is not Wall):
                    at_end = crossed[self._at_end(j, side)[crossed]]
                    rules.append(self._on_faces(at_end, j, side, edge=False))
                    accounts.append(np.full(len(rules[-1].boxes), 2 * j + side))
        order = np.argsort(np.concatenate([rule.boxes for rule in rules]), kind="stable")
        return Rule.joined(rules), np.concatenate(accounts)[order]


def outside_of(sets: Sequence[CutOut]) -> Shape:
    """Return the domain without some sets."""
    membership = Membership(sets)
    may_cross = membership.may_cross if membership.are_formulas else None
    return Shape(membership.outside, may_cross, membership.holder if len(sets) > 1 else None)


def tolerance_for(degree: int) -> float:
    """Return that of a rule. It differs by degree, so that the gap between two has its error."""
    return max(0.1 ** (degree + 1), 1e-10)


def volumes_in(
    watched: Set, time: float, domain: Domain, lines: Sequence[Line], cut_out: Sequence[CutOut]
) -> tuple[Real, float]:
    """Return the integral of each node's function over a set, and the relative error of those."""
    own, others = Membership([watched], time), Membership(cut_out)

    def may_cross(low: Real, high: Real) -> Mask:
        return own.may_cross(low, high) | others.may_cross(low, high)

    known = may_cross if own.are_formulas and others.are_formulas else None
    shape = Shape(lambda points: ~own.outside(points) & others.outside(points), known)
    (low, high), degree, counts = boxes_of(lines), lines[0].degree, [one.count for one in lines]
    margins = 1e-12 * (high - low)
    found = quadrature(
        shape, low + margins, high - margins, range(domain.dim), degree + 2, tolerance_for(degree)
    )
    elements = np.array(np.unravel_index(found.inside.boxes, counts))
    parts = loads_of(lines, elements, *_measured(found.inside, domain)[1:])
    return whole_masses(lines, found.whole.reshape(counts)) + parts, found.missed


def loads_of(lines: Sequence[Line], elements: IntArray, points: Real, weights: Real) -> Real:
    """Return the weighted sum of each node's function at points, given their elements."""
    counts, nodes = [line.count for line in lines], lines[0].degree + 1
    held, owners = np.unique(np.ravel_multi_index(tuple(elements), counts), return_inverse=True)
    elements, order = np.array(np.unravel_index(held, counts)), np.argsort(owners, kind="stable")
    rows, size = weights[None, order], math.prod(line.size for line in lines)
    if not held.size:
        return np.zeros(size)
    moments = moments_of(lines, elements, owners[order], points[:, order], rows, nodes - 1)[0]
    bases = [line.analysis[own] for line, own in zip(lines, elements, strict=True)]
    sums = np.bincount(nodes_of(lines, elements).ravel(), paired(moments, bases).ravel(), size)
    return np.asarray(sums)


def boxes_of(lines: Sequence[Line]) -> tuple[Real, Real]:
    """Return the low and the high corner (axis, element) of every element."""
    elements = np.indices([line.count for line in lines]).reshape(len(lines), -1)
    pairs = [*zip(lines, elements, strict=True)]
    return np.array([x.edges[e] for x, e in pairs]), np.array([x.edges[e + 1] for x, e in pairs])


def nodes_of(lines: Sequence[Line], elements: IntArray) -> IntArray:
    """Return the nodes [element, node] of some elements (axis, element)."""
    found = np.zeros((elements.shape[1], 1), int)
    for line, own in zip(lines, elements, strict=True):
        found = found[:, :, None] * line.size + line.index[own][:, None]
        found = found.reshape(len(own), found.shape[1] * found.shape[2])
    return found


def whole_masses(lines: Sequence[Line], chosen: Mask) -> Real:
    """Return what some whole elements give to the mass of each node."""
    nodes = lines[0].degree + 1
    weights = math.prod(np.ix_(*(line.weights.ravel() for line in lines)))
    weights = weights * chosen[np.ix_(*(np.arange(line.count).repeat(nodes) for line in lines))]
    shape = [line.size for line in lines]
    index = np.ravel_multi_index(np.ix_(*(line.index.ravel() for line in lines)), shape)
    return np.asarray(np.bincount(index.ravel(), weights.ravel(), math.prod(shape)))


def _measured(rule: Rule, domain: Domain) -> Rule:
    return rule._replace(weights=rule.weights * domain.measure(rule.points))
