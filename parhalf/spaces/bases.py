"""The basis of one axis, in nodal form: values at quadrature nodes, times the roots of the weights.

That is an orthonormal basis, so integrals of products are plain sums.
"""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from cachetools import LRUCache
from numpy.polynomial import legendre

from parhalf.arrays import Coefficients, Real, along
from parhalf.problem.domain import Axis
from parhalf.problem.ends import Wall

Map = Callable[[Real, int], Real]  # Of an array, along an axis.
_LONGEST = 1280  # Of a matrix that resamples.
_HARTLEY = 640  # Nodes up to which that transform goes by a matrix.
_ROUNDED = 36  # Nodes from which a count with small prime factors is worth a few more.
MOST_GAUSS = 8193  # Where a wall's nodes stop growing. Its matrices then take 0.5 GB each.
_LARGE = 1024  # Nodes past which a matrix takes over 8 MB.
_ENTRIES = 1 << 22  # Of a matrix that is made for one use.


def by_matrix(count: int) -> float:
    """Rough nanoseconds a node, for one derivative."""
    return 0.6 + 0.06 * count


@functools.cache
def by_transforms(axis: Axis, count: int) -> float:
    """Rough nanoseconds a node, for two derivatives. A large prime factor needs Bluestein's FFT."""
    if axis.boundary is Wall:
        return math.inf
    factors = 0
    for prime in range(2, 100):
        while count % prime == 0:
            factors, count = factors + prime, count // prime
    return min(3.5 + 0.24 * factors if count == 1 else math.inf, 26.0)


def smooth_count(least: int) -> int:
    """The first odd count from `least` up with no prime factor above 13."""
    return next(n for n in itertools.count(least | 1, 2) if pow(3 * 5 * 7 * 11 * 13, 16, n) == 0)


def quick_count(axis: Axis, least: int) -> int:
    """A count from `least` up that is quick to transform. With a matrix, any count will do."""
    return smooth_count(least) if least > _ROUNDED and axis.boundary is not Wall else least


def nodes_for(axis: Axis, wavenumber: int) -> int:
    """The nodes that a factor with a survey's wavenumbers up to that one adds to a product."""
    return 2 * wavenumber if axis.periodic else wavenumber + wavenumber % 2


def wavenumber_for(axis: Axis, nodes: int) -> int:
    return nodes // 2 if axis.periodic else nodes


class Basis(abc.ABC):
    """The basis of one axis.

    `roots` are those of the weights. `reach` is the largest wavenumber near each node.
    """

    axis: Axis
    nodes: Real
    roots: Real
    reach: Real

    @property
    def count(self) -> int:
        return len(self.nodes)

    @property
    def dense(self) -> bool:
        """Whether a matrix maps one field faster than transforms do."""
        return by_matrix(self.count) < by_transforms(self.axis, self.count)

    @property
    @abc.abstractmethod
    def derivative(self) -> Real:
        """The matrix D."""

    def differentiate(self, values: Real, axis: int) -> Real:
        return along(self.derivative, values, axis)

    def adjoint(self, values: Real, axis: int) -> Real:
        """D^T. Only a Fourier basis is not dense, and its D is skew."""
        if self.dense:
            return along(self.derivative.T, values, axis)
        return -self.differentiate(values, axis)

    @abc.abstractmethod
    def at(self, offsets: Real) -> Real:
        """The basis functions, as [point, node]."""

    @abc.abstractmethod
    def resized(self, values: Real, axis: int, count: int) -> Real:
        """Values projected on the basis of `count` nodes."""

    @abc.abstractmethod
    def on_lattice(self, values: Real, axis: int, count: int) -> Real:
        """The plain values at `count` output points."""

    @abc.abstractmethod
    def spectrum(self, values: Real, axis: int) -> Real:
        """The energy in each wavenumber, or in each pair of degrees, along the last axis."""


def basis(axis: Axis, count: int) -> Basis:
    """Return the basis of an axis. Few large ones between walls are kept, as they are dense."""
    if axis.boundary is Wall and count > _LARGE:
        return _large_basis(axis, count)
    return _small_basis(axis, count)


@functools.lru_cache(32)
def _small_basis(axis: Axis, count: int) -> Basis:
    return Legendre(axis, count) if axis.boundary is Wall else Fourier(axis, count)


@functools.lru_cache(3)
def _large_basis(axis: Axis, count: int) -> Basis:
    return Legendre(axis, count)


class Fourier(Basis):
    """An odd number of even nodes. On an open axis they are the centres of cells."""

    def __init__(self, axis: Axis, count: int) -> None:
        self.axis, cell = axis, axis.length / count
        self.nodes = self._first(count) + cell * np.arange(count)
        self.roots = np.full(count, math.sqrt(cell))
        self._kappa = 2 * np.pi / axis.length * np.arange(count // 2 + 1)
        self.reach = self._kappa[-1:]
        self._matrices = LRUCache[int, Real](4)

    @functools.cached_property
    def derivative(self) -> Real:
        matrix = self._filtered(np.eye(self.count), 0, 1j * self._kappa, self.count)
        return (matrix - matrix.T) / 2

    @functools.cached_property
    def column(self) -> Real:
        """The first column of D, which is circulant."""
        column = np.fft.irfft(1j * self._kappa, self.count)
        return (column - np.roll(column[::-1], 1)) / 2

    def differentiate(self, values: Real, axis: int) -> Real:
        if not self.dense:
            return self._filtered(values, axis, 1j * self._kappa, self.count)
        return along(self.derivative, values, axis)

    def at(self, offsets: Real) -> Real:
        turns = np.subtract.outer(offsets, self.nodes) / self.axis.length
        turns -= np.round(turns)
        inside = self.axis.periodic | (np.clip(offsets, 0, self.axis.length) == offsets)
        return np.sinc(self.count * turns) / np.sinc(turns) * inside[:, None] / self.roots

    def resized(self, values: Real, axis: int, count: int) -> Real:
        shift = np.exp(1j * self._kappa * (self._first(count) - self.nodes[0]))
        factors = shift * math.sqrt(count / self.count)
        return self._apply(count, lambda v, j: self._filtered(v, j, factors, count), values, axis)

    def on_lattice(self, values: Real, axis: int, count: int) -> Real:
        cells = self.axis.cells(count)
        stride = -(-self.count // cells)  # A finer lattice holds all modes.
        factors = np.exp(-1j * self._kappa * self.nodes[0]) * cells * stride / self.count

        def sample(values: Real, axis: int) -> Real:
            fine = self._filtered(values, axis, factors / self.roots[0], cells * stride)
            return fine.take(np.arange(count) % cells * stride, axis)

        return self._apply(-count, sample, values, axis)

    def spectrum(self, values: Real, axis: int) -> Real:
        return np.moveaxis(np.abs(np.fft.rfft(values, axis=axis)) ** 2, axis, -1)

    def _first(self, count: int) -> float:
        return 0.0 if self.axis.periodic else self.axis.length / count / 2

    def _filtered(self, values: Real, axis: int, factors: Coefficients, count: int) -> Real:
        """Values times `factors` by wavenumber, on `count` nodes: odd, or no fewer than now."""
        from ducc0.fft import convolve_axis

        out = np.empty((*values.shape[:axis], count, *values.shape[axis + 1 :]))
        kernel = np.fft.irfft(factors, self.count) * (self.count / count)
        return convolve_axis(np.asarray(values, float), out, axis, kernel)

    def _apply(self, key: int, linear: Map, values: Real, j: int) -> Real:
        """Apply a map, as a matrix if that is quicker. `key` names the map, and gives its size."""
        if not self.dense or abs(key) > _LONGEST:
            return linear(values, j)
        if key not in self._matrices:
            self._matrices[key] = linear(np.eye(self.count), 0)
        return along(self._matrices[key], values, j)


class Legendre(Basis):
    """Gauss's nodes, for polynomials of degree below their count."""

    def __init__(self, axis: Axis, count: int) -> None:
        from scipy.special import roots_legendre

        self.axis, self._x = axis, roots_legendre(count)[0]
        self.nodes = (1 + self._x) * axis.length / 2
        # Weights that make each row of `_analysis` a unit vector, whatever the nodes' round-off.
        polynomials = self._polynomials(self._x)
        self.roots = 1 / np.linalg.norm(polynomials, axis=1)
        self._analysis = (polynomials * self.roots[:, None]).T
        self._sines = np.sqrt((1 - self._x) * (1 + self._x))
        self.reach = 2 * count / axis.length / self._sines  # By Bernstein's inequality.
        self._resizers = LRUCache[int, Real](2)

    @functools.cached_property
    def derivative(self) -> Real:
        signed = self._sines * (-1) ** np.arange(self.count)
        gaps = np.subtract.outer(self._x, self._x) + np.eye(self.count)
        matrix = np.outer(1 / signed, signed) / gaps
        np.fill_diagonal(matrix, self._x / self._sines**2)
        return matrix * (2 / self.axis.length)

    def at(self, offsets: Real) -> Real:
        x = 2 * offsets / self.axis.length - 1
        inside = np.abs(x) <= 1 + 1e-12
        return self._polynomials(np.clip(x, -1, 1)) @ self._analysis * inside[:, None]

    def resized(self, values: Real, axis: int, count: int) -> Real:
        if count not in self._resizers:
            other, shared = basis(self.axis, count), min(count, self.count)
            assert isinstance(other, Legendre)
            self._resizers[count] = other._analysis[:shared].T @ self._analysis[:shared]
        return along(self._resizers[count], values, axis)

    def on_lattice(self, values: Real, axis: int, count: int) -> Real:
        series, x = along(self._analysis, values, axis), np.linspace(-1, 1, count)
        parts = np.array_split(x, count * self.count // _ENTRIES + 1)
        return np.concatenate([along(self._polynomials(x), series, axis) for x in parts], axis)

    def spectrum(self, values: Real, axis: int) -> Real:
        energies = np.moveaxis(along(self._analysis, values, axis) ** 2, axis, -1)
        return np.add.reduceat(energies, [0, *range(1, self.count, 2)], axis=-1)

    def _polynomials(self, x: Real) -> Real:
        """Legendre's polynomials, orthonormal on the axis, as [point, degree]."""
        norms = np.sqrt((2 * np.arange(len(self._x)) + 1) / self.axis.length)
        return legendre.legvander(x, len(self._x) - 1) * norms


@functools.lru_cache(6)
def eigenbasis(basis: Basis) -> tuple[Real, Map, Map]:
    """The eigenvalues of D^T D, and the orthogonal maps to its eigenvectors and back."""
    if basis.axis.boundary is Wall:
        # Those of D^T D itself would carry the round-off of its largest, which goes as N^4.
        _, singular, vectors = np.linalg.svd(basis.derivative)
        vectors = np.linalg.qr(np.vstack([basis.roots, vectors[-2::-1]]).T)[0]
        values: Real = np.append(0.0, singular[-2::-1] ** 2)
        return values, functools.partial(along, vectors.T.copy()), functools.partial(along, vectors)
    values = np.asarray(2 * np.pi * np.fft.fftfreq(basis.count, basis.roots[0] ** 2), float) ** 2
    if basis.count > _HARTLEY:
        return values, _hartley, _hartley
    matrix = functools.partial(along, _hartley(np.eye(basis.count), 0))
    return values, matrix, matrix


def _hartley(values: Real, axis: int) -> Real:
    """A real transform to waves, which is its own inverse."""
    waves = np.fft.fft(values, axis=axis, norm="ortho")
    return waves.real - waves.imag
