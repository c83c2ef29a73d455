"""The generator for half-densities at the nodes:

    S = 1/2 sum_j (X_j D_j - D_j^T X_j).

It is skew for any bases and any velocity, so it needs no padding to keep the norm.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from parhalf.case.fields import Real
from parhalf.spaces.product.bases import Basis, along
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
        self._joined: Real | None = None
        if basis.derivative is not None and (factors := _factors(x, axis)):
            half = factors[0][:, None] * basis.derivative
            self._joined, self._x = half - half.T, factors[1]

    def adder(self, scale: float) -> Adder:
        basis, j, x = self._basis, self._axis, self._x * (scale / 2)
        joined, derivative = self._joined, basis.derivative

        def add(field: Real, out: Real, x: Real) -> None:
            image = basis.differentiate(field, j) if joined is None else along(joined, field, j)
            out += np.multiply(image, x, out=image)
            if joined is not None:
                return
            if derivative is None:
                out += basis.differentiate(x * field, j)  # Fourier's is skew itself.
            else:
                out -= along(derivative.T, x * field, j)

        def add_in_parts(field: Real, out: Real) -> None:
            if field.ndim == 1 or field.size <= 2 * _CHUNK:
                return add(field, out, x)
            cut, whole = int(j == 0), np.broadcast_to(x, field.shape)
            size = _CHUNK if derivative is None else max(_CHUNK, _LINES * basis.count)
            step = max(size * field.shape[cut] // field.size, 1)
            for first in range(0, field.shape[cut], step):
                part = (*[slice(None)] * cut, slice(first, first + step))
                add(field[part], out[part], whole[part])

        return add_in_parts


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
