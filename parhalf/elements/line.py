"""Continuous piecewise polynomials along one axis, by their values at Lobatto's nodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from parhalf.arrays import IntArray, Real
from parhalf.problem.domain import Axis
from parhalf.problem.ends import Pole


@dataclass(frozen=True)
class Reference:
    """The element [0, 1]. `analysis` takes values at its nodes to Legendre's coefficients."""

    nodes: Real
    weights: Real
    analysis: Real
    derivative: Real


@functools.cache
def reference(degree: int, pole: int | None = None) -> Reference:
    """Return Lobatto's element, or Radau's with no node at the end `pole`, 0 or 1."""
    # From NumPy 2.5 on, even real roots come as complex numbers.
    if pole is None:
        inner = legendre.Legendre.basis(degree).deriv().roots().real
        x = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    else:
        x = legendre.legroots([0] * degree + [1, 1]).real
        x[0] = -1.0
        x = x if pole else -x[::-1]
    analysis = np.linalg.inv(legendre.legvander(x, degree))
    slopes = legendre.legvander(x, degree - 1) @ legendre.legder(np.eye(degree + 1))
    derivative = 2 * slopes @ analysis
    derivative -= np.diag(derivative.sum(axis=1))  # So that it keeps the mass to round-off.
    return Reference((x + 1) / 2, analysis[0], analysis, derivative)


def nudge_for(axis: Axis, reach: float = 0.0) -> float:
    """Return a distance that rounding cannot cross, by which a jump is seen from one side."""
    return 8 * math.ulp(axis.length + abs(axis.origin) + reach)


class Line:
    """Elements between `edges`. Arrays by element are [element, node], and `index` numbers those.

    Its weights include the `measure` of a unit of offset, which is the sphere's along a latitude.
    """

    def __init__(
        self, axis: Axis, edges: Real, degree: int, measure: Callable[[Real], Real]
    ) -> None:
        self.axis, self.edges, self.degree, self.measure = axis, edges, degree, measure
        self.widths = np.diff(edges)
        self.count = len(self.widths)
        self.size = self.count * degree + (not axis.periodic)
        self.index: IntArray = (degree * np.c_[: self.count] + np.arange(degree + 1)) % self.size
        kinds, kind = [reference(degree)], np.zeros(self.count, int)
        if axis.boundary is Pole:
            kinds += [reference(degree, 0), reference(degree, 1)]
            kind[[0, -1]] = 1, 2
        widths, reach = self.widths[:, None], np.maximum(np.abs(edges[:-1]), np.abs(edges[1:]))
        nudge = 8 * np.spacing(axis.length + abs(axis.origin) + reach[:, None])  # As `nudge_for`.
        self.analysis = np.array([one.analysis for one in kinds])[kind]
        self.derivative = np.array([one.derivative for one in kinds])[kind] / widths[:, None]
        nodes = widths * np.array([one.nodes for one in kinds])[kind]
        self.nodes = edges[:-1, None] + nodes
        self.inner_nodes = edges[:-1, None] + nodes.clip(nudge, widths - nudge)
        self.weights = widths * self.analysis[:, 0] * self.measure(self.nodes)
        self.masses = np.bincount(self.index.ravel(), self.weights.ravel())

    @property
    def points(self) -> Real:
        """The nodes by their numbers."""
        points = np.empty(self.size)
        points[self.index] = self.nodes.clip(self.edges[0], self.edges[-1])
        return points

    def element_of(self, x: Real) -> IntArray:
        return (np.searchsorted(self.edges, x, "right") - 1).clip(0, self.count - 1)

    def local(self, elements: IntArray, x: Real) -> Real:
        """Return where some points lie in their elements, from -1 to 1."""
        return np.asarray(2 * (x - self.edges[elements]) / self.widths[elements] - 1)

    def shapes(self, elements: IntArray, x: Real) -> Real:
        """Return the basis of each element at its own row of points, as [element, point, node]."""
        series = legendre.legvander(self.local(elements[:, None], x), self.degree)
        return series @ self.analysis[elements]

    def at(self, x: Real, slope: bool = False) -> csr_array:
        """Return the matrix that evaluates at some offsets. Beyond the edges it gives zero."""
        x = self.axis.inside(x)
        elements, inside = self.element_of(x), x.clip(self.edges[0], self.edges[-1])
        values = self.shapes(elements, inside[:, None])
        values = (values @ self.derivative[elements] if slope else values)[:, 0]
        values *= (x == inside)[:, None]
        starts = np.arange(len(x) + 1) * (self.degree + 1)
        return csr_array(
            (values.ravel(), self.index[elements].ravel(), starts), (len(x), self.size)
        )

    def rule(self, breaks: Real) -> tuple[Real, Real]:
        """Return Gauss's nodes and weights from the first break to the last, in smooth pieces."""
        edges, length = self.edges, self.axis.length
        if self.axis.periodic:
            edges = np.concatenate([edges - length, edges, edges + length])
        pieces = np.union1d(breaks, edges[(breaks[0] < edges) & (edges < breaks[-1])])
        nodes, weights = gauss(self.degree + 2)
        x = (pieces[:-1, None] + np.outer(np.diff(pieces), nodes)).ravel()
        return x, np.outer(np.diff(pieces), weights).ravel() * self.measure(x)

    def means(self, breaks: Real) -> csr_array:
        """Return the matrix that takes the mean between each break and the next."""
        x, weights = self.rule(breaks)
        cells = (np.searchsorted(breaks, x) - 1).clip(0, len(breaks) - 2)
        weights /= np.bincount(cells, weights)[cells]
        return csr_array((weights, (cells, np.arange(len(x))))) @ self.at(x)


@functools.cache
def gauss(count: int) -> tuple[Real, Real]:
    """Return the nodes and weights of Gauss's rule on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def by_element(matrices: Real, values: Real, axis: int) -> Real:
    """Return each element's matrix applied to its own values, which lie in a row on an axis."""
    (count, rows, columns), shape = matrices.shape, values.shape
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if after > 1:
        image = matrices @ values.reshape(before, count, columns, after)
    else:  # A product for each element, not one for each line.
        lines, image = values.reshape(before, count, columns), np.empty((before, count, rows))
        np.matmul(lines.swapaxes(0, 1), matrices.swapaxes(1, 2), out=image.swapaxes(0, 1))
    return image.reshape(*shape[:axis], count * rows, *shape[axis + 1 :])
