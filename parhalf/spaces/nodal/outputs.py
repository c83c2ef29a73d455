"""Marginals, averages and values of nodal fields. They are exact for the interpolant.

The nodes integrate a square exactly, so a dropped axis is a plain sum. All is collective.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import share_of
from parhalf.parallel.world import together
from parhalf.problem.features import sampling_error
from parhalf.sampling.envelope import MISMATCH, AnalysedField, StudiedField
from parhalf.spaces.bases import basis, nodes_for
from parhalf.spaces.nodal.initial import resolving
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.space import Signs, Space, expect
from parhalf.spaces.statistics import of_field

_CHUNK = 1 << 19  # Values at a time.
_SPARE = 1 << 21  # Nodes worth spending on an average, if the space has fewer.
# For each kept axis: how many values a line gets, and the map from (values, axis, count).
Maps = Mapping[int, tuple[int, Callable[..., Real]]]


class NodalOutputs:
    """The `Outputs` of a product of axes in nodal form."""

    def marginal(
        self, space: Space, fields: Real, signs: Signs, kept: Sequence[int], points: Sequence[int]
    ) -> Block:
        nodal = expect(NodalSpace, space)
        maps = {j: (points[j], nodal.bases[j].on_lattice) for j in kept}
        return _reduced(nodal, fields, signs, maps)

    def average(
        self, space: Space, fields: Real, signs: Signs, function: StudiedField, time: float
    ) -> tuple[float, float]:
        """Integrate over the marginal that the function needs, on enough nodes for the product."""
        space, function = expect(NodalSpace, space), expect(AnalysedField, function)
        field, axes = function.field, space.domain.axes
        if not field.steady:
            function.look(time)
        kept = [j for j in range(space.dim) if field.varies_along(j)] or [0]
        modes = [n if j in kept else 1 for j, n in enumerate(space.modes)]
        counts = resolving(function, modes, modes, max(_SPARE, 2 * math.prod(modes)))
        maps = {j: (counts[j], space.bases[j].resized) for j in kept}
        block = _reduced(space, fields, signs, maps)

        bandwidth = function.envelope.bandwidth
        wanted = [n + nodes_for(a, k) for n, a, k in zip(modes, axes, bandwidth, strict=True)]
        bases, sums = [*map(basis, axes, counts)], np.zeros(3)
        with together(space.comm):
            if block.box.size:
                places = dict(zip(kept, block.box.indices(), strict=True))
                grid = [line.nodes[places.get(j, 0)] for j, line in enumerate(bases)]
                roots = 1 if signs else math.prod(bases[j].roots[places[j]] for j in kept)
                masses = block.data * roots
                sums[:2] = np.sum(masses * field(grid, time)), np.abs(masses).sum()
                if counts != wanted or any(function.envelope.rough):
                    sides = [line.roots.max() ** 2 for line in bases]
                    errors = np.minimum(sampling_error(field, grid, sides, time), 2 * function.size)
                    sums[2] = np.sum(np.abs(masses) * errors)
        value, size, aliasing = space.sum(sums).tolist()
        return value, aliasing if aliasing > MISMATCH * function.size * size else 0.0

    def statistics(
        self, space: Space, fields: Real, signs: Signs, names: Collection[str]
    ) -> dict[str, Any]:
        nodal = expect(NodalSpace, space)
        at_nodes = functools.partial(_at_nodes, nodal)
        return of_field(nodal, fields, signs, nodal.domain, names, at_nodes)


def _at_nodes(
    space: NodalSpace, fields: Real, signs: Signs, kept: Sequence[int], counts: Sequence[int]
) -> Block:
    """A marginal at the nodes of bases with those counts."""
    block = _reduced(space, fields, signs, {j: (counts[j], space.bases[j].resized) for j in kept})
    for j, index in zip(kept, block.box.indices(), strict=True):
        roots = basis(space.domain.axes[j], counts[j]).roots[index]
        block = Block(block.shape, block.box, block.data / (roots**2 if signs else roots))
    return block


def _reduced(space: NodalSpace, fields: Real, signs: Signs, maps: Maps) -> Block:
    """The signed sum of squares, or else the first field, with those axes mapped and the others
    integrated out."""
    order = sorted(maps, key=lambda j: maps[j][0] / space.modes[j])  # Shrink it first.
    if len(maps) < space.dim:
        return Block.on_root(space.sum(_partial_sum(space, fields, signs, maps, order)), space.comm)
    total = np.zeros(())
    for sign, field in zip(signs or [1.0], fields, strict=False):
        block = space.block(field)
        for j in order:
            count, line = maps[j]
            block = block.mapped(j, count, functools.partial(line, axis=j, count=count), space.comm)
        total = total + (sign * block.data**2 if signs else block.data)
    return Block(block.shape, block.box, total)


def _partial_sum(
    space: NodalSpace, fields: Real, signs: Signs, maps: Maps, order: Sequence[int]
) -> Real:
    """This rank's part of `_reduced`, from its share of the dropped axes' nodes."""
    kept, dropped = sorted(maps), [j for j in range(space.dim) if j not in maps]
    box = share_of(space.modes, dropped, space.comm.rank, space.comm.size)
    total = np.zeros([maps[j][0] for j in kept])
    chunk = max(_CHUNK // math.prod(max(maps[j][0], space.modes[j]) for j in kept), 1)
    for sign, field in zip(signs or [1.0], fields, strict=False):
        share = space.block(field).moved(box, space.comm).data
        if not box.size:
            continue
        if not signs:
            for j in dropped:
                roots = space.bases[j].roots[box.indices()[j]]
                share = (share * roots).sum(axis=j, keepdims=True)
        slices = share.transpose(*dropped, *kept).reshape(-1, *(space.modes[j] for j in kept))
        for first in range(0, len(slices), chunk):
            values = slices[first : first + chunk]
            for j in order:
                values = maps[j][1](values, 1 + kept.index(j), maps[j][0])
            total += sign * np.einsum("i...,i...->...", values, values) if signs else values[0]
    return total
