"""Marginals and averages on a set of modes, without the box around it. All are collective.

At P points on an axis, wavenumbers that differ by P look alike, so they are added up first.
Along an axis that is integrated out, the squares of the wavenumbers add, by Parseval.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import ducc0
import numpy as np

from parhalf.arrays import Complex
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.parallel.block import Block
from parhalf.spaces.fourier.cost import MAX_POINTS
from parhalf.spaces.fourier.grids import fast_size
from parhalf.spaces.fourier.marginal import marginal as marginal_on_box
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.stencil import Stencil
from parhalf.spaces.fourier.stencil.support import SLOTS

_PIECE = 1 << 22  # Modes or points that may be held at once, besides the output.


def marginal(
    space: ModeSet,
    fields: Complex,
    signs: Sequence[float],
    kept: Sequence[int],
    points: Sequence[int],
    shift: float = 0.0,
) -> Block:
    """A marginal on a set. If the last axis is kept, the first may be shifted by some turns."""
    cutoff, dim = space.cutoff, space.dim
    if dim - 1 not in kept:
        return _by_planes(space, fields, signs, kept, points)
    folded = [min(k, points[j] // 2) if j in kept else k for j, k in enumerate(cutoff)]
    # Bands of one dropped axis, each moved down to the lowest wavenumbers.
    axis = min(set(range(dim)) - set(kept), default=0)
    size = math.prod(2 * k + 1 for k in folded) // 2
    bands = 1 if axis in kept else -(-size // max(_PIECE, space.stored // 2))
    width = -(-(cutoff[axis] + 1) // bands)
    if bands > 1:
        folded[axis] = width
    box, total = ModeBox(folded, space.lengths, space.comm), None
    periods = [points[j] if j in kept else 0 for j in range(dim)]
    for first in range(0, cutoff[axis] + 1, width):
        rows = _fold(space.shares, fields, box, periods, (axis, first, first + width), shift)
        block = marginal_on_box(box, rows, signs, kept, points)
        total = block if total is None else Block(block.shape, block.box, total.data + block.data)
    assert total is not None
    return total


def _by_planes(
    space: ModeSet,
    fields: Complex,
    signs: Sequence[float],
    kept: Sequence[int],
    points: Sequence[int],
) -> Block:
    slabs, axes = space.shares.slabs(), range(space.dim - 1)
    fields = fields if slabs is space.shares else slabs.take(space.shares, fields)
    total = np.zeros([points[j] for j in kept])
    low, counts, starts = slabs.rows
    # Along a dropped axis the wavenumbers stay apart.
    shape = [points[j] if j in kept else space.modes[j] for j in axes]
    lanes, rows = [*shape, 1][:2]
    (places, across), dropped = slabs.own.indices(), tuple(set(axes) - set(kept))
    for index in np.flatnonzero(counts.any(axis=1)):
        used = counts[index] > 0
        columns = starts[index], counts[index], low[index] % lanes, np.ravel(across) % rows
        table = np.column_stack(columns)[used].astype(np.int64)
        for sign, field in zip(signs, fields, strict=True):
            plane = np.zeros((rows, lanes), complex)
            arguments = c_arguments(np.ascontiguousarray(field), table, len(table), plane, lanes)
            compiled("spaces.fourier.stencil.copies.fold_rows")(*arguments)
            values = ducc0.fft.c2c(plane.T.reshape(shape), axes=kept, forward=False)
            squares = (values.real**2 + values.imag**2).sum(dropped)
            total += sign * (2 if places.flat[index] else 1) * squares
    total *= math.prod(length for j, length in enumerate(space.lengths) if j not in kept)
    return Block.on_root(space.sum(total), space.comm)


def _fold(
    shares: Shares,
    fields: Complex,
    box: ModeBox,
    periods: Sequence[int],
    band: tuple[int, int, int],
    shift: float,
) -> Complex:
    """The fields on a box: modulo the periods that are not zero, and with one band of an axis."""
    comm, (axis, first, stop), rows = shares.comm, band, box.zeros(len(fields))
    owners = np.zeros(box.whole.shape[1:], np.int16)
    for rank, held in enumerate(box.boxes):
        owners[held.slices(box.whole)[1:]] = rank
    pieces = shares.pieces()
    while comm.allreduce((piece := next(pieces, None)) is not None):
        k, values = np.zeros((box.dim, 0), np.int64), fields[:, :0]
        if piece is not None:
            k = np.array(piece[1:])[SLOTS[box.dim]]
            inside = (first <= np.abs(k[axis])) & (np.abs(k[axis]) < stop)
            k, values = k[:, inside], fields[:, piece[0]][:, inside]
        if shift:
            values = values * np.exp(2j * np.pi * shift * k[0])
        whole = k[-1] > 0
        k[axis] -= np.sign(k[axis]) * max(first - 1, 0)
        for wavenumbers, period in zip(k, periods, strict=True):
            if period:  # Toward zero from either side, so that opposites stay opposite.
                wavenumbers -= np.sign(wavenumbers) * (
                    (np.abs(wavenumbers) + (period - 1) // 2) // period * period
                )
        # What lands on plane zero stands for its mirror image too, which `make_real` adds.
        values = np.where(k[-1] < 0, values.conj(), values) * np.where(whole & (k[-1] == 0), 2, 1)
        k *= np.where(k[-1] < 0, -1, 1)
        owner = owners[tuple(k[1:] - np.c_[list(box.whole.start[1:])])]
        parcels = [(k[:, owner == rank], values[:, owner == rank]) for rank in range(comm.size)]
        for modes, terms in comm.alltoall(parcels):
            if modes.size:
                places = modes - np.c_[list(box.box.start)]
                index = np.ravel_multi_index(tuple(places), box.box.shape)
                for row, term in zip(rows, terms, strict=True):
                    np.add.at(row.reshape(-1), index, term)
    for row in rows:
        box.make_real(row)
    return rows


def affordable(bandwidth: Sequence[int], cutoff: Sequence[int]) -> list[int]:
    """The wavenumbers of a function that meet a density's, or as many as every rank can hold."""
    needed = np.minimum(bandwidth, np.multiply(cutoff, 2))
    while math.prod(2.0 * needed + 1) > _PIECE:
        needed[needed.argmax()] = needed.max() * 7 // 8
    return needed.tolist()


def expectations(
    space: ModeSet, fields: Complex, series: FourierSeries, reach: Sequence[int]
) -> list[float]:
    """The integral of a series, up to the wavenumbers `reach`, times each field's square."""
    function = series.gathered(reach)
    few = function.modes_above(1e-15 * np.abs(function.data).max(), MAX_POINTS // 2)
    if few is not None:
        modes = np.unique(np.concatenate([few, -few, np.zeros((1, space.dim), int)]), axis=0)
        stencil, product, found = Stencil(space, modes), space.zeros(), []
        for field in fields:
            stencil.multiply(function, field, product)
            found.append(space.inner(field, product))
        return found

    # The trapezoid rule, on a grid that the product's modes need. In three dimensions it is taken
    # as many lattices, each with a few of the points along the first axis.
    kept = [j for j, m in enumerate(reach) if m]
    points = [
        fast_size(2 * k + m + 1) if m else 1 for k, m in zip(space.cutoff, reach, strict=True)
    ]
    lattices = -(-math.prod(points) // _PIECE) if len(kept) == space.dim else 1
    if lattices > 1:
        few_points = -(-points[0] // lattices) | 1
        lattices, points[0] = -(-points[0] // few_points), few_points
    totals = np.zeros(len(fields))
    for shift in np.arange(lattices) / (lattices * points[0]):
        origin = [shift * space.lengths[0], *[0.0] * (space.dim - 1)]
        values = function.on_lattice(points, origin).reshape([points[j] for j in kept])
        for index, field in enumerate(fields):
            block = marginal(space, field[None], [1.0], kept, points, shift)
            totals[index] += (block.data * values[block.box.slices()]).sum()
    cell = math.prod(space.lengths[j] / points[j] for j in kept) / lattices
    return list(cell * space.sum(totals))
