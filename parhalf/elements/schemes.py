"""Ways to take a fixed step of M y' = A(t) y, for many columns y at once.

A negative step is one of the transposed equation, whose time runs back.
"""

from __future__ import annotations

import abc
import math
from typing import Any

import numpy as np
from cachetools import LRUCache
from scipy.sparse import coo_array, csr_array

from parhalf.arrays import Real
from parhalf.elements.diagonalisation import Diagonalisation
from parhalf.elements.pieces import Interpolant, Matrix, Piece
from parhalf.integrate.exponential_rk import Rule

_KEPT = 1 << 25  # Entries of the pieces' matrices, and as many of their factors.
# A step times the spectral radius. The classical rule allows 2.8, but diffusion damps the fastest.
_STABLE = 5.0
_RADAU_NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
_POWERS = np.c_[_RADAU_NODES] ** np.arange(4)
_RADAU = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])  # By collocation.


class Scheme(abc.ABC):
    """It steps what `enter` has made of y, and `leave` undoes that."""

    order: int

    def __init__(self, matrix: Matrix, mass: csr_array) -> None:
        self._matrix, self._mass = matrix, mass
        self._interpolants = LRUCache[Piece, Interpolant](_KEPT, lambda one: min(one.size, _KEPT))
        self._factors = LRUCache[tuple[object, ...], Any](_KEPT, lambda lu: min(lu.nnz, _KEPT))

    @abc.abstractmethod
    def step(self, piece: Piece, y: Real, time: float, step: float) -> Real: ...

    def for_system(self, matrix: Matrix, mass: csr_array) -> Scheme:
        """Return the same for a system with further densities after the first, and then sums."""
        return type(self)(matrix, mass)

    def enter(self, y: Real) -> Real:
        return y

    def leave(self, y: Real) -> Real:
        return y

    def _at(self, piece: Piece, time: float, transposed: bool = False) -> csr_array:
        if piece not in self._interpolants:
            self._interpolants[piece] = Interpolant(self._matrix, piece)
        return self._interpolants[piece].at(time, transposed)


class Radau(Scheme):
    """The implicit rule of three stages. Each step has its own factors, of all stages at once."""

    order = 5

    def step(self, piece: Piece, y: Real, time: float, step: float) -> Real:
        size, first = abs(step), min(time, time + step)
        key = piece, size, round((first - piece.start) / size)
        if key not in self._factors:
            self._factors[key] = _factorised(self._stages(piece, first, size))
        loads = self._mass @ y
        if step > 0:
            return np.asarray(self._factors[key].solve(np.tile(loads, (3, 1)))[-len(y) :])
        stages = self._factors[key].solve(np.pad(loads, ((2 * len(y), 0), (0, 0))), "T")
        return np.asarray(stages.reshape(3, *y.shape).sum(axis=0))

    def _stages(self, piece: Piece, time: float, step: float) -> coo_array:
        size, mass, parts = self._mass.shape[0], self._mass.tocoo(), []
        for j, node in enumerate(_RADAU_NODES):
            matrix = self._at(piece, time + node * step).tocoo()
            parts.append((mass.data, mass.row + j * size, mass.col + j * size))
            for i, weight in enumerate(_RADAU[:, j]):
                entries = -step * weight * matrix.data
                parts.append((entries, matrix.row + i * size, matrix.col + j * size))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return coo_array((entries, (rows, columns)), (3 * size, 3 * size))


class Extrapolated(Scheme):
    """Euler's linearly implicit steps, extrapolated (Hairer and Wanner, 1996, IV.9).

    They factorise only the matrix at the middle of each piece, so its stiff part must be steady.
    """

    order = 4

    def step(self, piece: Piece, y: Real, time: float, step: float) -> Real:
        total, parts = y.copy(), range(1, self.order + 1)
        for count in parts:
            factors, change = self._factors_for(piece, abs(step) / count), np.zeros(y.shape)
            for n in range(1, count + 1):
                loads = self._at(piece, time + n * step / count, step < 0) @ (y + change)
                change += factors.solve(loads, "T" if step < 0 else "N")
            total += change * math.prod(count / (count - n) for n in parts if n != count)
        return total

    def _factors_for(self, piece: Piece, step: float) -> Any:
        if (piece, step) not in self._factors:
            shifted = self._mass / step - self._at(piece, (piece.start + piece.end) / 2)
            self._factors[piece, step] = _factorised(shifted)
        return self._factors[piece, step]


class Exponential(Scheme):
    """Krogstad's rule, in the eigenbasis of a diffusion. The mass matrix must be diagonal.

    It holds the states as rows, on which its transforms are quicker.
    """

    order = 4

    def __init__(self, matrix: Matrix, mass: csr_array, diffusion: Diagonalisation) -> None:
        super().__init__(matrix, mass)
        self._diffusion, self._masses = diffusion, mass.diagonal()
        self._nodes = len(diffusion.rates)
        densities, sums = divmod(len(self._masses), self._nodes)
        self._rates = np.append(np.tile(-diffusion.rates, densities), np.zeros(sums))
        self._rules = LRUCache[float, Rule](4)

    def for_system(self, matrix: Matrix, mass: csr_array) -> Scheme:
        return Exponential(matrix, mass, self._diffusion)

    def enter(self, y: Real) -> Real:
        return self._mapped(y.T, forward=True)

    def leave(self, y: Real) -> Real:
        return self._mapped(y, forward=False).T

    def step(self, piece: Piece, y: Real, time: float, step: float) -> Real:
        def slope(stage: Real, offset: float) -> Real:
            return self._slope(stage, self._at(piece, time + math.copysign(offset, step), step < 0))

        if abs(step) not in self._rules:
            self._rules[abs(step)] = Rule(self._rates, abs(step))
        return self._rules[abs(step)].advanced(y, slope(y, 0.0), slope)

    def stable_steps(self, piece: Piece) -> float:
        """Return about how many a piece needs, by the power method on what is taken explicitly."""
        radius = 0.0
        for time in piece.nodes(min(piece.terms, 2)):
            y, growths = np.random.default_rng(0).standard_normal((1, len(self._masses))), []
            for _ in range(10):
                y = self._slope(y / (np.linalg.norm(y) or 1.0), self._at(piece, time))
                growths.append(np.linalg.norm(y[:, : self._nodes]))
            radius = max(radius, math.sqrt(growths[-1] * growths[-2]))
        return piece.length * radius / _STABLE

    def _slope(self, y: Real, matrix: csr_array) -> Real:
        rates = np.array([matrix @ row for row in self._mapped(y, forward=False)])
        return self._mapped(rates / self._masses, forward=True) - self._rates * y

    def _mapped(self, rows: Real, forward: bool) -> Real:
        found, size = np.empty(rows.shape), len(self._masses) // self._nodes * self._nodes
        found[:, size:] = rows[:, size:]
        found[:, :size] = self._diffusion.mapped(rows[:, :size], forward)
        return found


def _factorised(matrix: csr_array | coo_array) -> Any:
    from scipy.sparse.linalg import splu  # Few runs need it, and its import is slow.

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
