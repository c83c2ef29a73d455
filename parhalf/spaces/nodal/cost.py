"""What the nodal form costs in time and memory, and how its nodes are dealt out."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.outputs.request import Request
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.ends import Open, Wall
from parhalf.spaces.bases import MOST_GAUSS, by_matrix
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.operator import SPACING
from parhalf.spaces.velocity import ApplyCost, BoxVelocity, VelocityField

END_SAMPLES = 4  # At the open ends, in each `SPACING`: a narrow blob could cross within one.
LARGE = 1 << 21  # Nodes from which memory counts for more than time.
# Of a wall: its transform, derivative and eigenvectors, the work of their SVD, and the smaller ones
# that a growing run has left in caches. A finer space has no eigenvectors.
_OWN_MATRICES, _FINER_MATRICES = 16, 4
_SECOND_CUT = 0.8  # What a second pair of transposes leaves of the speed.
_FEWEST_FIELDS = 20  # The terms and sums of a series, which any velocity needs.
_PRIMES = (3, 5, 7, 11, 13, 17, 19)  # A larger radix costs more than twice the length does.


def span(nodes: int) -> float:
    """The span of an exponential. A longer one has less overhead, and more sums to hold."""
    return SPACING * (4 if nodes > LARGE else 10)


def batch(nodes: int) -> int:
    """The terms of a series that are added to its sums at once."""
    return int(np.clip(3 * LARGE // nodes, 3, 24))


def choose_mesh(modes: Sequence[int], ranks: int) -> tuple[int, ...]:
    """The ranks along the first axis and the second. Each trades places with the last, in turn."""
    limits = [min(n, modes[-1]) for n in modes[:-1][:2]]

    def pace(mesh: tuple[int, ...]) -> float:
        share = math.prod(-(-n // p) / n for n, p in zip(modes, mesh, strict=False))
        return (_SECOND_CUT if min(mesh) > 1 else 1.0) / share

    if len(limits) < 2:
        return tuple(min(limit, ranks) for limit in limits)
    meshes = [(p, min(ranks // p, limits[1])) for p in range(min(limits[0], ranks), 0, -1)]
    return max(meshes, key=lambda mesh: round(pace(mesh), 9))


def apply_cost(
    domain: Domain,
    modes: Sequence[int],
    margins: Sequence[int],
    varying: NDArray[np.bool_],
    steady: bool,
) -> ApplyCost:
    """`varying[c, j]` says whether component c may change along axis j."""
    nodes = math.prod(modes)
    axes = zip(domain.axes, modes, strict=True)
    each = sum(4 + 2 * by_matrix(n) if a.boundary is Wall else 1 + by_kernel(n) for a, n in axes)
    finer = [1 + margin / n for margin, n in zip(margins, modes, strict=True)]
    velocity = sum(math.prod(np.compress(row, modes).tolist()) for row in varying) / nodes
    sums = span(nodes) / SPACING + 1
    ends = sum(2 / modes[j] for j in domain.having(Open)) * (END_SAMPLES * sums + batch(nodes))
    grids = 1.5 + (max(finer) if nodes > LARGE else sum(finer))
    times = 1 if steady else 2
    states = 2 * sums + batch(nodes) + ends + 6 * max(finer) + velocity * grids * times
    boundaries = ", ".join(axis.boundary.word for axis in domain.axes).replace("wall", "walled")
    return ApplyCost(
        "nodal",
        f"nodal form on {boundaries} axes",
        nanoseconds=1.2 * nodes * each + 2e4 * len(modes),
        memory=8 * nodes * states,
    )


def matrix_bytes(domain: Domain, modes: Sequence[int], margins: Sequence[int]) -> float:
    """Return the bytes of the walls' dense matrices, which every rank holds.

    Besides those of the space, there are those of the finer spaces that show its errors: one with
    the velocity's `margins`, and one with up to twice the nodes, for the initial density.
    """
    entries = 0.0
    for j in domain.having(Wall):
        finer = modes[j] + margins[j]
        entries += _OWN_MATRICES * modes[j] ** 2 + _FINER_MATRICES * (finer**2 + 4 * modes[j] ** 2)
    return 8 * entries


class NodalFootprint(Footprint):
    def mesh(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        return choose_mesh([2 * k + 1 for k in cutoff], self.ranks)

    def most_modes(self) -> list[int]:
        most = zip(super().most_modes(), self.domain.axes, strict=True)
        return [MOST_GAUSS if axis.ends == (Wall, Wall) else count for count, axis in most]

    def field_bytes(self, cutoff: Sequence[int], stored: int | None) -> float:
        return 8.0 * math.prod(2 * int(k) + 1 for k in cutoff)

    def work_bytes(
        self, cutoff: Sequence[int], stored: int | None, velocity: VelocityField | None
    ) -> float:
        modes = [2 * k + 1 for k in cutoff]
        if velocity is None:
            arrays, margins = _FEWEST_FIELDS * self.field_bytes(cutoff, None), (0,) * len(modes)
        else:
            assert isinstance(velocity, BoxVelocity)
            arrays, margins = velocity.apply_cost(cutoff).memory, velocity.margins(modes)
        return arrays + self.ranks * matrix_bytes(self.domain, modes, margins)

    def frame_bytes(
        self, cutoff: Sequence[int], stored: int | None, request: Request, grids: Sequence[Kept]
    ) -> float:
        """Each rank sums a whole marginal, and holds a part of a full field."""
        most = [max(2 * k + 1, count) for k, count in zip(cutoff, request.points, strict=True)]
        sizes = [8 * self.field_bytes(cutoff, None) if request.averages else 0.0]
        for kept in grids:
            copies = 1 if len(kept) == self.domain.dim else self.ranks
            sizes.append(40.0 * copies * math.prod(most[j] for j in kept))
        return max(sizes)


def radices(size: int) -> list[int]:
    """The prime factors of a size, rising. None at all, if one of them has no butterfly."""
    factors = []
    for prime in _PRIMES:
        while size % prime == 0:
            factors.append(prime)
            size //= prime
    return factors if size == 1 else []


@functools.cache
def transform_size(count: int) -> int:
    """The length of the transforms: `count`, or one in which the convolution does not wrap."""
    padded = range(2 * count + 1, 2 * count + count // 2 + 9, 2)
    return min(filter(radices, (count, 2 * count - 1, *padded)), key=_work)


def by_kernel(count: int) -> float:
    """Rough nanoseconds a node, for X D + D X."""
    return 1 + _work(transform_size(count)) / count


def _work(size: int) -> float:
    return size * math.fsum(0.1 + 0.1 * radix + 0.005 * radix**2 for radix in radices(size))
