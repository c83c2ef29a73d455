"""The weak form on the elements that a set's edge crosses. No MPI is needed.

A density on an edge is imposed by Nitsche's terms: the flux out is that of the element, plus a
penalty on the mismatch. The penalty is the least that keeps each element's form definite.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from parhalf.arrays import IntArray, Real
from parhalf.elements.sets.cut import Cut, loads_of
from parhalf.elements.sets.moments import as_matrices, moments_of, pair_table, paired, row_products
from parhalf.elements.sets.quadrature import Rule
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients, Values
from parhalf.problem.ends import Absorbing, Wall
from parhalf.problem.sphere import Spherical

_PENALTY = 3.0  # Over the largest ratio of a flux's square to its energy. Above 1 it is stable.


@dataclass(frozen=True)
class CutTerms:
    """What one rank's crossed elements add to a system at one time.

    `outflows` is [account, node], and `inflows` by account. `decay` and `loads` are by node.
    `lowest` is the least value of all that is supplied.
    """

    matrix: csr_array
    outflows: Real
    inflows: Real
    decay: Real
    loads: Real
    lowest: float


@dataclass(frozen=True)
class _Flux:
    """At points of an edge: J . n = `leaving` rho - `entering`, or else the density is `given`.

    Where it is given, `conormals` is K n and `normal` is n . K n. Elsewhere they are zero.
    """

    leaving: Real
    entering: Real
    given: Real
    conormals: Real
    normal: Real


class CutForm:
    """For the share of one `rank`. A source counts only if it is `sampled` here."""

    def __init__(
        self, cut: Cut, coefficients: Coefficients, rank: int, ranks: int, sampled: bool
    ) -> None:
        self._cut, self._coefficients, self._sampled = cut, coefficients, sampled
        self._batches, self._dim = [*cut.batches(rank, ranks)], cut.domain.dim
        self._accounts = 2 * (self._dim + len(coefficients.problem.cut_out))
        self._last: tuple[float, CutTerms] | None = None

    def at(self, time: float) -> CutTerms:
        if self._last is None or not (self._coefficients.problem.steady or self._last[0] == time):
            self._last = time, self._terms(time)
        return self._last[1]

    def _terms(self, time: float) -> CutTerms:
        cut, size, lowest, blocks = self._cut, len(self._cut.unknown), 0.0, []
        outflows, inflows = np.zeros((self._accounts, size)), np.zeros(self._accounts)
        decay, loads = np.zeros((2, size))
        for some in self._batches:
            inside = cut.inside.where(_points_of(cut.inside, some))
            values = self._coefficients.at([*inside.points], time)
            stiffness, rest = self._volume_terms(inside, values, some)
            blocks.append(rest - stiffness)
            owners = cut.elements[:, inside.boxes]
            if values.decay is not None:
                decay += loads_of(cut.lines, owners, inside.points, inside.weights * values.decay)
            if values.source is not None and self._sampled:
                loads += loads_of(cut.lines, owners, inside.points, inside.weights * values.source)
                lowest = min(lowest, float(values.source.min(initial=0.0)))
            on_edge = _points_of(cut.edge, some)
            edge, accounts = cut.edge.where(on_edge), cut.accounts[on_edge]
            flux = flux_on(cut, edge, accounts, self._coefficients, time)
            lowest = min(lowest, flux.entering.min(initial=0.0), flux.given.min(initial=0.0))
            areas = np.linalg.norm(edge.weights, axis=0)
            for element in np.unique(
                edge.boxes[flux.leaving + flux.normal + abs(flux.entering) > 0]
            ):
                own, n = _points_of(edge, slice(element, element + 1)), element - some.start
                shapes, slopes = self._basis(element, edge.points[:, own], flux.conormals[:, own])
                penalty = _penalty(stiffness[n], slopes, areas[own], flux.normal[own])
                # The mass that leaves by each point, for a unit of each node and for none.
                out = np.c_[flux.leaving[own] + penalty] * shapes - slopes
                out *= np.c_[areas[own]]
                into = areas[own] * (flux.entering[own] + penalty * flux.given[own])
                blocks[-1][n] += slopes.T @ (np.c_[areas[own]] * shapes) - shapes.T @ out
                nodes, mismatch = cut.nodes[element], areas[own] * flux.given[own]
                np.add.at(loads, nodes, into @ shapes - mismatch @ slopes)
                np.add.at(inflows, accounts[own], into)
                for account in np.unique(accounts[own]):
                    np.add.at(outflows[account], nodes, out[accounts[own] == account].sum(axis=0))
        mine = slice(self._batches[0].start, self._batches[-1].stop) if blocks else slice(0)
        matrix = cut.assembled(blocks, mine).tocsr()
        return CutTerms(matrix, outflows, inflows, decay, loads, float(lowest))

    def _volume_terms(self, inside: Rule, values: Values, some: slice) -> tuple[Real, Real]:
        """Return the matrices [element, row, column] of diffusion, and of advection and decay."""
        cut, dim, axes = self._cut, self._dim, range(self._dim)
        elements, owners = cut.elements[:, some], inside.boxes - some.start
        # Each term is keyed by the axes along which its two functions are differentiated, or -1.
        terms = {(j, j): np.zeros(()) for j in axes} | values.diffusivity
        terms |= {(j, -1): speeds for j, speeds in values.velocity.items()}
        terms |= {} if values.decay is None else {(-1, -1): -values.decay}
        rows = np.array([inside.weights * term for term in terms.values()])
        moments = moments_of(cut.lines, elements, owners, inside.points, rows, 2 * cut.degree)
        pairs = [*zip(cut.lines, elements, strict=True)]
        shapes = [line.analysis[own] for line, own in pairs]
        sums, tables = np.zeros((2, len(elements.T), (cut.degree + 1) ** (2 * dim))), []
        for j, (line, own) in enumerate(pairs):
            spread = np.abs(values.velocity.get(j, 0.0)) * line.widths[own][owners] + terms[j, j]
            largest = np.zeros((len(own), 1))
            np.maximum.at(largest[:, 0], owners, spread)
            bases = shapes[j], shapes[j] @ line.derivative[own]
            sloped = [*shapes[:j], bases[1], *shapes[j + 1 :]]
            sums[0] += largest * cut.stabilisation(some, sloped, j, True)
            tables.append([[pair_table(left, right) for right in bases] for left in bases])
        for (row, column), own in zip(terms, moments, strict=True):
            sums[int(column < 0)] += paired(own, [tables[j][j == row][j == column] for j in axes])
        stiffness, rest = (as_matrices(each, cut.degree + 1, dim) for each in sums)
        return stiffness, rest

    def _basis(self, element: int, points: Real, conormals: Real) -> tuple[Real, Real]:
        """Return an element's functions at some points, and their slopes along the conormals."""
        places = [*zip(self._cut.lines, self._cut.elements[:, element], points, strict=True)]
        shapes = [line.shapes(np.array([own]), x[None])[0] for line, own, x in places]
        slopes = np.zeros((points.shape[1], (self._cut.degree + 1) ** self._dim))
        for j, (line, own, _) in enumerate(places):
            along = np.c_[conormals[j]] * shapes[j] @ line.derivative[own]
            slopes += row_products([*shapes[:j], along, *shapes[j + 1 :]])
        return row_products(shapes), slopes


def flux_on(
    cut: Cut, edge: Rule, accounts: IntArray, coefficients: Coefficients, time: float
) -> _Flux:
    """Return what the conditions say at some points of an edge, or refuse a negative reactivity."""
    domain, normals = cut.domain, edge.weights / np.linalg.norm(edge.weights, axis=0)
    values = coefficients.at([*(edge.points - cut.margins * normals)], time)
    zeros, stretch = np.zeros(len(accounts)), np.ones(len(accounts))
    speeds = sum((v * normals[j] for j, v in values.velocity.items()), zeros)
    conormals = np.einsum("pij,jp->ip", values.matrices(zeros.shape, domain.dim), normals)
    if isinstance(domain, Spherical):  # A true length, over that in the chart times the measure.
        across = np.sin(edge.points[1] + domain.south)
        stretch = np.hypot(normals[0] / across, normals[1]) / domain.radius
    leaving, entering, given = np.maximum(speeds, 0.0), zeros.copy(), zeros.copy()
    held = np.zeros(len(accounts), bool)
    for place, condition in coefficients.problem.conditions.items():
        there, supplied = accounts == 2 * place[0] + place[1], values.supplied.get(place, 0.0)
        if condition.kind is Wall:
            leaving[there] = 0.0
        elif issubclass(condition.kind, Absorbing):
            held[there], given[there] = True, (supplied + zeros)[there]
            entering[there] = (np.maximum(-speeds, 0.0) * given)[there]
        elif place in values.reactivity:
            leaving[there] = (values.reactivity[place] * stretch)[there]
            entering[there] = (supplied * stretch)[there]
        if not (np.isfinite(leaving + entering + given).all() and np.all(leaving >= 0)):
            raise InputError(
                f"{' or '.join(field.key for field in condition.fields.values())}: it has no "
                "value somewhere on the edge, or a reactivity is negative. Keep it at zero or more."
            )
    conormals *= held
    return _Flux(leaving, entering, given, conormals, np.sum(conormals * normals, axis=0).clip(0))


def _points_of(rule: Rule, boxes: slice) -> slice:
    return slice(*np.searchsorted(rule.boxes, [boxes.start, boxes.stop]))


def _penalty(stiffness: Real, slopes: Real, areas: Real, normal: Real) -> Real:
    """Return the flux at each point for a unit of mismatch."""
    if not normal.any():
        return normal
    scaled = slopes * np.c_[np.sqrt(areas / np.where(normal > 0, normal, np.inf))]
    typical, size = np.trace(stiffness) / len(stiffness), len(stiffness)
    # Constants have neither energy nor flux, and nor has what varies only where K is zero.
    definite = stiffness + typical * (1 / size + 1e-14 * np.eye(size))
    if len(scaled) < size:
        ratios = scaled @ np.linalg.solve(definite, scaled.T)
    else:
        ratios = np.linalg.solve(definite, scaled.T @ scaled)
    return _PENALTY * np.sqrt(np.abs(np.sum(ratios * ratios.T))) * normal
