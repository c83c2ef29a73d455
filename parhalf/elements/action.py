"""A weak form's arrays, as its compiled action takes them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import IntArray, Real
from parhalf.evaluation.coefficients import Values
from parhalf.kernels.cache import aligned, c_arguments, compiled
from parhalf.kernels.target import vector_width

_Addresses = tuple[int, int, int]
_ZERO = (0, 0, 0)


class Action:
    """For arrays in `Form`'s layout. `load` must come before the first `add`.

    By axis, `derivatives` are [element, node, node] and `tops` are [element, 1, node]. A `damping`
    has one entry for each element along its own axis.
    """

    def __init__(
        self,
        index: IntArray,
        weights: Real,
        derivatives: Sequence[Real],
        tops: Sequence[Real],
        dampings: Mapping[int, Real],
    ) -> None:
        self._counts = [len(each) for each in derivatives]
        self._order, dim = derivatives[0].shape[1], index.ndim
        elements = np.indices(self._counts).reshape(dim, -1)
        self._lanes = vector_width()
        self._elements = np.pad(elements, ((0, 0), (0, -elements.shape[1] % self._lanes)))
        self._nodes = np.indices([self._order] * dim).reshape(dim, -1)
        self._offsets: dict[tuple[int, ...], tuple[IntArray, IntArray]] = {}
        self._alive: list[NDArray[Any]] = []  # Whatever has had its address taken.

        self._shape, self._index = index.shape, self._in_batches(index.astype(np.int64))
        self._weights = self._by_node(weights, lasting=True)
        self._fixed = [
            [self._by_element(derivatives[j], j), self._by_element(tops[j], j)] for j in range(dim)
        ]
        for j, arrays in enumerate(self._fixed):
            arrays.append(self._by_line(dampings[j], j) if j in dampings else _ZERO)
        self._kept = len(self._alive)
        nodes = self._order**dim
        self._work = aligned(
            self._lanes * ((4 + dim) * nodes + self._order * (1 + dim * self._order))
        )
        self._sizes = c_arguments(self._work, elements.shape[1], dim, nodes // self._order)

    def load(self, values: Values, lasting: bool) -> None:
        """Take the coefficients. Those that are `lasting` will serve many times."""
        del self._alive[self._kept :]
        by_node, axes = functools.partial(self._by_node, lasting=lasting), range(len(self._counts))
        table = [self._weights, by_node(values.decay)]
        for i in axes:
            table += [*self._fixed[i], by_node(values.velocity.get(i))]
            table += [by_node(values.diffusivity.get((i, j))) for j in axes]
        self._table = np.array(table, np.int64)

    def add(self, density: Real, rates: Real) -> None:
        """Add the rate of change of each node's mass, but for what leaves by the ends."""
        density = np.ascontiguousarray(density)
        arguments = c_arguments(density, rates, self._index, self._table)
        compiled("elements.kernel.apply", self._order)(*arguments, *self._sizes)

    def _in_batches(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a whole array as [batch, node, lane], in which order the kernel reads it."""
        starts, within = self._offsets_in(values.shape)
        return values.ravel()[starts.reshape(-1, 1, self._lanes) + within[:, None]]

    def _by_node(self, values: Real | None, lasting: bool) -> _Addresses:
        if values is None:
            return _ZERO
        if lasting and values.shape == self._shape:
            batches = self._in_batches(values)
            nodes = batches.shape[1]
            starts = np.add.outer(
                nodes * self._lanes * np.arange(len(batches)), np.arange(self._lanes)
            )
            return self._addresses(batches, starts, self._lanes * np.arange(nodes))
        shape = (1,) * (len(self._counts) - values.ndim) + values.shape
        return self._addresses(np.ascontiguousarray(values, float), *self._offsets_in(shape))

    def _by_line(self, values: Real, axis: int) -> _Addresses:
        starts, within = self._offsets_in(values.shape)
        return self._addresses(np.ascontiguousarray(values), starts, within[self._nodes[axis] == 0])

    def _by_element(self, matrices: Real, axis: int) -> _Addresses:
        size = matrices.shape[1] * matrices.shape[2]
        offsets = size * self._elements[axis], np.arange(size)
        return self._addresses(np.ascontiguousarray(matrices), *offsets)

    def _addresses(self, values: Real, starts: IntArray, within: IntArray) -> _Addresses:
        self._alive += [values, starts, within]
        return values.ctypes.data, starts.ctypes.data, within.ctypes.data

    def _offsets_in(self, shape: tuple[int, ...]) -> tuple[IntArray, IntArray]:
        """Return where each element starts in an array that broadcasts, and each node from that."""
        if shape not in self._offsets:
            sizes = np.array(shape)
            strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1) * (sizes > 1)
            by_node = sizes == np.multiply(self._counts, self._order)
            starts = (strides * np.where(by_node, self._order, 1)) @ self._elements
            self._offsets[shape] = starts, (strides * by_node) @ self._nodes
        return self._offsets[shape]
