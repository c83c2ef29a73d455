"""The process mesh for a number of ranks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence


def choose_mesh(cutoff: Sequence[int], ranks: int) -> tuple[int, ...]:
    """The squarest mesh that uses as many ranks as the modes allow. The rest sit idle.

    Mesh axis j splits wavenumber j + 1 in spectral space and coordinate j on a grid. Only the
    first and the last have more than one rank.
    """
    rows = [max(2 * k, 1) for k in cutoff[:-1]] + [cutoff[-1] + 1]
    limits = [min(a, b, ranks) for a, b in itertools.pairwise(rows)]
    if len(limits) < 2:
        return tuple(limits)
    meshes = [(p, min(ranks // p, limits[-1])) for p in range(limits[0], 0, -1)]
    first, last = max(meshes, key=lambda mesh: (math.prod(mesh), min(mesh)))
    return (first, *[1] * len(limits[2:]), last)


def describe_mesh(mesh: Sequence[int], ranks: int) -> str:
    idle = ranks - math.prod(mesh)
    shape = " x ".join(map(str, mesh or [1]))
    return f"{shape} ({idle} of {ranks} ranks idle)" if idle else shape
