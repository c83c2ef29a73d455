"""A system's matrix as a polynomial in time, on pieces over which its coefficients are such.

Interpolation costs far less than assembly, and keeps the sums of the columns, and so the mass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from parhalf.arrays import Real
from parhalf.elements.system import System
from parhalf.problem.schedule import Breaks

Matrix = Callable[[float], csr_array]

_SAMPLES = 12  # Of the coefficients, on each piece.
_HALVINGS = 10  # Of the time between two breaks.
_FLOOR = 1e-3  # Of a coefficient's largest size: the least against which its error counts.


@dataclass(frozen=True)
class Piece:
    """A span on which a series of that many `terms` has that relative `error`."""

    start: float
    end: float
    terms: int
    error: float = 0.0

    @property
    def length(self) -> float:
        return self.end - self.start

    def nodes(self, count: int) -> list[float]:
        """Return Chebyshev's, none of which lies on a jump at either end."""
        return [*(self.start + self.length * (1 + chebyshev.chebpts1(count)) / 2).tolist()]


def pieces_of(
    system: System, start: float, end: float, breaks: Breaks, tolerance: float
) -> list[Piece]:
    """Return the pieces from one time to a later one, for a system on one rank."""
    if system.problem.steady:
        return [Piece(start, end, 1)]
    stops = [start]
    while stops[-1] < end:
        stops.append(breaks.next_stop(stops[-1], end))
    sizes = [np.abs(one).max() for one in _sampled(system, Piece(start, end, 0))]
    waiting = [(low, high, 0) for low, high in zip(stops[-2::-1], stops[:0:-1], strict=True)]
    found = []
    while waiting:
        low, high, halvings = waiting.pop()
        errors = _term_sizes(_sampled(system, Piece(low, high, 0)), sizes)
        rough = errors[-2:].max() > tolerance
        if rough and halvings < _HALVINGS:
            middle = (low + high) / 2
            waiting += [(middle, high, halvings + 1), (low, middle, halvings + 1)]
        else:
            terms = int(np.flatnonzero(errors > tolerance).max(initial=0)) + 1
            found.append(Piece(low, high, terms, float(errors[-2:].max()) if rough else 0.0))
    return found


def _sampled(system: System, piece: Piece) -> list[Real]:
    """Return each coefficient as [node in time, place]."""
    rows = []
    for time in piece.nodes(_SAMPLES):
        values = system.form.values(time)
        row = [*values.velocity.values(), *values.diffusivity.values()]
        row += [*values.reactivity.values(), np.zeros(()) if values.decay is None else values.decay]
        rows.append([*row, system.source(time)] if system.has_source else row)
    return [np.reshape(samples, (_SAMPLES, -1)) for samples in zip(*rows, strict=True)]


def _term_sizes(coefficients: list[Real], sizes: list[float]) -> Real:
    """Return the largest relative size of each term of the coefficients' series."""
    found = np.zeros(_SAMPLES)
    for samples, size in zip(coefficients, sizes, strict=True):
        scales = np.abs(samples).max(axis=0)
        scales = np.maximum(scales, _FLOOR * max(size, scales.max()) or 1.0)
        found = np.maximum(found, (np.abs(_series(samples)) / scales).max(axis=1))
    return found


def _series(samples: Real) -> Real:
    count = len(samples)
    return np.asarray(
        np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)) @ samples
    )


class Interpolant:
    """A sparse matrix on one piece."""

    def __init__(self, matrix: Matrix, piece: Piece) -> None:
        samples = [matrix(time) for time in piece.nodes(piece.terms)]
        union = sum(map(abs, samples[1:]), abs(samples[0]))
        union.sum_duplicates()
        places, entries = _places(union), np.zeros((len(samples), union.nnz))
        for row, sample in zip(entries, samples, strict=True):
            sample.eliminate_zeros()
            row[np.searchsorted(places, _places(sample))] = sample.data
        self._piece, self._series, self._time = piece, _series(entries), np.nan
        self._views = union, union.T  # They share their entries.

    @property
    def size(self) -> int:
        return self._series.size

    def at(self, time: float, transposed: bool = False) -> csr_array:
        """Return the matrix at a time. It is valid until the next call."""
        if time != self._time and (np.isnan(self._time) or len(self._series) > 1):
            x = min(max(2 * (time - self._piece.start) / self._piece.length - 1, -1.0), 1.0)
            weights = np.cos(np.arange(len(self._series)) * np.arccos(x))
            self._views[0].data[:], self._time = weights @ self._series, time
        return self._views[transposed]


def _places(matrix: csr_array) -> Real:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return np.asarray(rows * matrix.shape[1] + matrix.indices)
