"""What the nodal form costs in time and memory, and how its nodes are dealt out."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open, Wall
from parhalf.spaces.bases import by_matrix
from parhalf.spaces.nodal.radices import by_kernel
from parhalf.spaces.velocity import ApplyCost

SPACING = 24.0  # Of the times at which the residual is measured, as time times speed.
END_SAMPLES = 4  # At the open ends, in each such interval: a narrow blob could cross within one.
LARGE = 1 << 21  # Nodes from which memory counts for more than time.
# Of a wall: its transform, derivative and eigenvectors, the work of their SVD, and the smaller ones
# that a growing run has left in caches. A finer space has no eigenvectors.
_OWN_MATRICES, _FINER_MATRICES = 16, 4
_SECOND_CUT = 0.8  # What a second pair of transposes leaves of the speed.


def span(nodes: int) -> float:
    """Of an exponential. A longer one has less overhead, and more sums to hold."""
    return SPACING * (4 if nodes > LARGE else 10)


def batch(nodes: int) -> int:
    """The terms of a series that are added to its sums at once."""
    return int(np.clip(3 * LARGE // nodes, 3, 24))


def choose_mesh(modes: Sequence[int], ranks: int) -> tuple[int, ...]:
    """The ranks along the first axis and the second. Each trades places with the last, in turn."""
    limits = [min(n, modes[-1]) for n in modes[:-1][:2]]

    def pace(mesh: tuple[int, ...]) -> float:
        share = math.prod(-(-n // p) / n for n, p in zip(modes, mesh, strict=False))
        return _SECOND_CUT ** (min(mesh) > 1 and len(mesh) > 1) / share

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
    states = 2 * sums + batch(nodes) + ends + 6 * max(finer) + velocity * grids * (2 - steady)
    return ApplyCost(
        "nodal",
        f"nodal form on {', '.join(axis.boundary.word for axis in domain.axes)} axes".replace(
            "wall", "walled"
        ),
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
