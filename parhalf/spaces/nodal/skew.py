"""The generator for half-densities at the nodes:

    S = 1/2 sum_j (X_j D_j - D_j^T X_j).

It is skew for any bases and any velocity, so it needs no padding to keep the norm.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real, along
from parhalf.spaces.bases import Basis, Fourier, by_matrix, by_transforms
from parhalf.spaces.nodal.cost import by_kernel
from parhalf.spaces.nodal.lines import BATCH, Lines
from parhalf.spaces.nodal.space import NodalSpace

# (field, out, keep, scale): out = keep out + scale (X D - D^T X) field. `out` may be `field`.
Term = Callable[[Real, Real, bool, float], None]
_CHUNK = 1 << 15  # Values whose temporaries stay in the cache.
_LINES = 256  # That a matrix needs, to repay its way through the cache.
_PASS = 0.6  # Nanoseconds a node, for each of NumPy's passes around a matrix.
_ROUNDING = 2e-15


class Skew:
    """`velocity[j]` broadcasts to the nodes that this rank holds with axis j whole, or is None if
    it vanishes on all ranks."""

    def __init__(self, space: NodalSpace, velocity: Sequence[Real | None]) -> None:
        self._terms = [
            (_term(space.bases[j], space.whole_along(j).shape, j, x), space.transposes.get(j))
            for j, x in enumerate(velocity)
            if x is not None and space.box.size
        ]

    def add(self, field: Real, out: Real, scale: float) -> None:
        """out += scale S field. Collective."""
        field = np.ascontiguousarray(field)
        for term, transpose in self._terms:
            if transpose is None:
                term(field, out, True, scale / 2)
            else:
                term(transposed := transpose.forward(field), transposed, False, scale / 2)
                out += transpose.backward(transposed, out.shape)

    def __call__(self, field: Real) -> Real:
        self.add(field, image := np.zeros(field.shape), 1.0)
        return image


def _term(basis: Basis, shape: tuple[int, ...], axis: int, x: Real) -> Term:
    """One axis's share, by the cheapest way.

    If X = a(x_j) b(the rest), as it often is, one matrix serves for both derivatives.
    """
    count, kernel = basis.count, math.inf
    if isinstance(basis, Fourier):
        kernel = by_kernel(count) * max(BATCH * count / math.prod(shape), 1)
    matrix, transforms = by_matrix(count) + _PASS, by_transforms(basis.axis, count) + 4 * _PASS
    if matrix < min(kernel, transforms) and (factors := _factors(x, axis)):
        half = factors[0][:, None] * basis.derivative
        joined = half - half.T
        return _in_parts(lambda f, b: b * along(joined, f, axis), factors[1], shape, axis)
    if isinstance(basis, Fourier) and kernel < min(2 * matrix + _PASS, transforms):
        return Lines(basis, shape, axis, x)

    def two_derivatives(field: Real, x: Real) -> Real:
        image = basis.differentiate(field, axis)
        image *= x
        image -= basis.adjoint(x * field, axis)
        return image

    return _in_parts(two_derivatives, x, shape, axis)


def _in_parts(
    image_of: Callable[[Real, Real], Real], x: Real, shape: tuple[int, ...], axis: int
) -> Term:
    """Make a `Term` from a function of some lines of a field and of x, which is linear in x."""
    cut, places = int(axis == 0), list[tuple[slice, ...]]([()])
    if len(shape) > 1:
        parts = -(-math.prod(shape) // max(_CHUNK, _LINES * shape[axis]))
        step = -(-shape[cut] // parts)
        places = [(*[slice(None)] * cut, slice(n, n + step)) for n in range(0, shape[cut], step)]
    scaled = functools.lru_cache(1)(lambda scale: np.broadcast_to(scale * x, shape))

    def term(field: Real, out: Real, keep: bool, scale: float) -> None:
        for place in places:
            image = image_of(field[place], scaled(scale)[place])
            if keep:
                out[place] += image
            else:
                out[place] = image

    return term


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
    separable = max(gaps.max(), -gaps.min()) <= _ROUNDING * abs(x[peak])
    return (line.ravel(), across) if separable else None
