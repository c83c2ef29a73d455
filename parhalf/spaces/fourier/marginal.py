"""Marginals of a field or of its square, exact for the truncated series at any points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.grids import fast_size, sums_directly
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.transform import Transform

_BATCH = 5  # Planes at a time. Odd, since strides that are powers of two thrash the cache.


def marginal(
    space: ModeBox,
    fields: Complex,
    signs: Sequence[float] | None,
    kept: Sequence[int],
    points: Sequence[int],
) -> Block:
    """The integral over all axes but `kept` of sum_c signs[c] fields[c]^2. Collective.

    Without `signs` it is that of `fields[0]` itself. `points` has a count for every axis.
    """
    if len(kept) == space.dim and sums_directly(space.modes, points):
        return _by_direct_sums(space, fields, signs, points)
    # A multiple of the points asked for holds all modes. The trapezoid rule on 2K + 1 points
    # integrates the square exactly.
    strides = [-(-count // p) for count, p in zip(space.modes, points, strict=True)]
    grid = [
        strides[j] * points[j] if j in kept else fast_size(space.modes[j]) for j in range(space.dim)
    ]
    shape = tuple(points[j] for j in kept)
    if not space.subcomms:
        return Block(shape, IndexBox.of_shape((0,) * len(kept)), np.zeros((0,) * len(kept)))

    last = space.dim - 1
    if last in kept:
        transform = Transform(space, grid)
        values, sharing = _on_grid(transform, fields, signs), list(transform.subcomms)
    else:
        transform, grid[last] = Transform(space, grid[:last], batch=_BATCH), 1
        values = _by_parseval(transform, fields, signs)[..., None]
        sharing = [*transform.subcomms[:last], space.subcomms[last]]

    dropped = tuple(j for j in range(space.dim) if j not in kept)
    start = [-(-transform.box.start[j] // strides[j]) for j in kept]
    picks = [
        slice(first * strides[j] - transform.box.start[j], None, strides[j])
        for j, first in zip(kept, start, strict=True)
    ]
    cell = math.prod(space.lengths[j] / grid[j] for j in dropped)
    values = np.ascontiguousarray(cell * values.sum(dropped)[tuple(picks)])
    for j in dropped:
        sharing[j].Allreduce(MPI.IN_PLACE, values)
    if any(sharing[j].rank for j in dropped):
        values = np.zeros((0,) * len(kept))
    return Block(shape, IndexBox.of_shape(values.shape, start if values.size else None), values)


def _by_direct_sums(
    space: ModeBox, fields: Complex, signs: Sequence[float] | None, points: Sequence[int]
) -> Block:
    grid = [np.arange(n) * length / n for n, length in zip(points, space.lengths, strict=True)]
    total = np.zeros(points)
    for index, field in enumerate(fields if signs else fields[:1]):
        values = space.sum(space.series(field).on_grid(grid) if field.size else np.zeros(points))
        total += signs[index] * values**2 if signs else values
    return Block.on_root(total, space.comm)


def _on_grid(transform: Transform, fields: Complex, signs: Sequence[float] | None) -> Real:
    if signs is None:
        return transform.backward(fields[0])
    total = np.zeros(transform.box.shape)
    for sign, field in zip(signs, fields, strict=True):
        values = transform.backward(field)
        values *= values
        values *= sign
        total += values
    return total


def _by_parseval(transform: Transform, fields: Complex, signs: Sequence[float] | None) -> Real:
    """This rank's share of the mean along the last axis, which needs no transform."""
    box = transform.space.box
    total = np.zeros(transform.box.shape[:-1])
    batch = np.zeros((*box.shape[:-1], _BATCH), complex)
    if signs is None:
        if box.start[-1] == 0:
            batch[..., 0] = fields[0, ..., 0]
            total += transform.backward(batch)[..., 0].real
        return total
    for sign, field in zip(signs, fields, strict=True):
        for first in range(0, box.shape[-1], _BATCH):
            planes = field[..., first : first + _BATCH]
            batch[..., : planes.shape[-1]] = planes
            batch[..., planes.shape[-1] :] = 0
            if box.start[-1] + first == 0:
                batch[..., 0] *= math.sqrt(0.5)  # The one plane without a mirror image.
            parts = transform.backward(batch).view(float)
            total += 2 * sign * np.einsum("...k,...k->...", parts, parts)
    return total
