"""The generator for half-densities at the nodes:

    S = 1/2 sum_j (X_j D_j - D_j^T X_j).

It is skew for any bases and any velocity, so it needs no padding to keep the norm.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from ducc0.fft import convolve_axis

from parhalf.case.fields import Real
from parhalf.spaces.fields.series import Complex
from parhalf.spaces.product.bases import Basis, along, by_matrix, by_transforms
from parhalf.spaces.product.space import NodalSpace

Adder = Callable[[Real, Real], None]  # Adds an image of its first argument to its second.
_CHUNK = 1 << 15  # Values whose temporaries stay in the cache.
_LINES = 256  # That a matrix needs, to repay its way through the cache.
_ROUNDING = 2e-15


class Skew:
    """`velocity[j]` broadcasts to the nodes that this rank holds with axis j whole, or is None if
    it vanishes on all ranks."""

    def __init__(self, space: NodalSpace, velocity: Sequence[Real | None]) -> None:
        self.space = space
        self._terms = {
            j: _Term(space.bases[j], j, x)
            for j, x in enumerate(velocity)
            if x is not None and space.box.size
        }

    def adder(self, scale: float) -> Adder:
        """For out += scale S field. Calling it is collective."""
        turns = self.space.turns
        terms = [(term.adder(scale), turns.get(j)) for j, term in self._terms.items()]

        def add(field: Real, out: Real) -> None:
            for term, turn in terms:
                if turn is None:
                    term(field, out)
                else:
                    term(turn.there(field), image := np.zeros(turn.box.shape))
                    out += turn.back(image, out.shape)

        return add

    def __call__(self, field: Real) -> Real:
        self.adder(1.0)(field, image := np.zeros_like(field))
        return image


class _Term:
    """One axis's share. If X = a(x_j) b(the rest), as it often is, one matrix serves for both."""

    def __init__(self, basis: Basis, axis: int, x: Real) -> None:
        self._basis, self._axis, self._x = basis, axis, x
        self._way: Callable[..., None] = _Term._by_two_matrices
        matrix, transforms = by_matrix(basis.count), by_transforms(basis.axis, basis.count)
        if matrix < transforms and (factors := _factors(x, axis)):
            half = factors[0][:, None] * basis.derivative
            self._way, self._joined, self._x = _Term._by_one_matrix, half - half.T, factors[1]
        elif transforms < 2 * matrix:
            self._way = _Term._by_transforms

    def adder(self, scale: float) -> Adder:
        way, cut, size = self._way, int(self._axis == 0), _CHUNK
        if way is _Term._by_transforms:
            # Of one size with psi, or X psi would drown in its round-off.
            peak = float(max(self._x.max(), -self._x.min())) or 1.0
            x, column = self._x * (1 / peak), _first_column(self._basis) * (peak * scale / 2)
            way = functools.partial(way, column=column)
        else:
            x, size = self._x * (scale / 2), max(size, _LINES * self._basis.count)

        def add_in_parts(field: Real, out: Real) -> None:
            if field.ndim == 1 or field.size <= size:
                return way(self, field, out, x)
            whole, parts = np.broadcast_to(x, field.shape), -(-field.size // size)
            step = -(-field.shape[cut] // parts)
            for first in range(0, field.shape[cut], step):
                part = (*[slice(None)] * cut, slice(first, first + step))
                way(self, field[part], out[part], whole[part])

        return add_in_parts

    def _by_one_matrix(self, field: Real, out: Real, x: Real) -> None:
        image = along(self._joined, field, self._axis)
        out += np.multiply(image, x, out=image)

    def _by_two_matrices(self, field: Real, out: Real, x: Real) -> None:
        image = along(self._basis.derivative, field, self._axis)
        out += np.multiply(image, x, out=image)
        out -= along(self._basis.derivative.T, np.multiply(field, x, out=image), self._axis)

    def _by_transforms(self, field: Real, out: Real, x: Real, column: Complex) -> None:
        """Here D^T = -D. As D is real, psi and X psi can be the two parts of one complex field."""
        pair = np.empty(field.shape, complex)
        pair.real = field
        np.multiply(field, x, out=pair.imag)
        convolve_axis(pair, pair, self._axis, column)
        image = pair.real * x
        image += pair.imag
        out += image


@functools.lru_cache(32)
def _first_column(basis: Basis) -> Complex:
    """Of D, which is circulant."""
    column = np.fft.ifft(2j * np.pi * np.fft.fftfreq(basis.count, basis.roots[0] ** 2)).real
    return np.asarray((column - np.roll(column[::-1], 1)) / 2, complex)


def _factors(x: Real, axis: int) -> tuple[Real, Real] | None:
    """A line along the axis and a slice across it whose product is x to round-off, if any are."""
    if x.shape[axis] == 1:
        return np.ones(1), x
    peak = np.unravel_index(np.abs(x).argmax(), x.shape)
    own = [slice(n, n + 1) for n in peak]
    line = x[(*own[:axis], slice(None), *own[axis + 1 :])] / (x[peak] or 1.0)
    across = x.take([peak[axis]], axis)
    gaps = line * across
    gaps -= x
    return (
        (line.ravel(), across) if max(gaps.max(), -gaps.min()) <= _ROUNDING * abs(x[peak]) else None
    )
