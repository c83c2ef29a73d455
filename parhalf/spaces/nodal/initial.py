"""A half-density at the start on a product of axes: its norm, and what lies past the open ends."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.parallel.world import together
from parhalf.problem.ends import Open, Periodic, Wall
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import ALIASING, AnalysedField, scattered
from parhalf.spaces.bases import basis, nodes_for, wavenumber_for
from parhalf.spaces.initial import InitialField
from parhalf.spaces.nodal.velocity import studied

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SPARE = 1 << 20  # Nodes worth spending on an integral, beyond those of the space.
_MOST_GAUSS = 1025  # The most nodes worth spending between walls.
_CHUNK = 1 << 18  # Points for one evaluation, which bounds a formula's temporaries.
# A survey's wavenumbers for each step of a cutoff. In the middle of an open axis, even nodes are
# denser than Chebyshev's.
_SEEN = {Periodic: 1, Wall: 2, Open: 3}
_OUTSIDE = 1 << 14  # Points past each end.
_NEAREST, _FAR, _FARTHEST = 1e-5, 4.0, 1e6  # From an end, in lengths.


def resolving(
    function: AnalysedField, modes: Sequence[int], base: Sequence[int], most: int
) -> list[int]:
    """Nodes for `base` times the function: at least `modes`, and in all about `most` at most."""
    axes, bandwidth = function.field.domain.axes, function.envelope.bandwidth
    counts = [
        max(b + nodes_for(a, k), n) for a, k, b, n in zip(axes, bandwidth, base, modes, strict=True)
    ]
    for j in function.field.domain.having(Wall):
        counts[j] = min(counts[j], max(_MOST_GAUSS, 2 * modes[j]))
    while math.prod(counts) > most and counts != list(modes):
        j = int(np.argmax(np.divide(counts, modes)))
        counts[j] = max((counts[j] * 7 // 8 - 1) | 1, modes[j])
    return counts


class NodalInitialField(InitialField):
    function: AnalysedField

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        super().__init__(field, sign, time)
        self.function = studied(field, comm, time, time)
        modes = [2 * k + 1 for k in cutoff]
        self._counts = resolving(self.function, modes, [1] * len(modes), _SPARE)
        self.sampled_norm = self._quadrature(comm)

    def missed_norm(self) -> float:
        return math.hypot(*self.unsampled([2 * n for n in self._counts])) / ALIASING

    def truncation_errors(self, cutoff: Sequence[int]) -> Real:
        return self.unsampled([2 * k + 1 for k in cutoff]) / ALIASING

    def wavenumbers_per_step(self) -> list[int]:
        return [_SEEN[axis.boundary] for axis in self.domain.axes]

    @functools.cached_property
    def outside(self) -> float:
        """The norm past the open ends, with a margin, from points graded away from each."""
        if self.file:
            return 0.0
        mass = 0.0
        for axis in self.domain.having(Open):
            near = self._beyond(axis, _NEAREST, _FAR / 2)
            far = self._beyond(axis, _FAR / 2, _FAR)
            if far > 1e-3 * near:  # It falls slowly, or not at all.
                far += self._beyond(axis, _FAR, _FARTHEST)
            mass += near + far
        return math.sqrt(2 * min(mass, 1e100 * self.sampled_norm**2))

    def unsampled(self, modes: Sequence[int]) -> Real:
        """An estimate, by axis, of the norm of what that many nodes miss or alias."""
        pairs = zip(self.domain.axes, modes, strict=True)
        return self.tail_norms([wavenumber_for(axis, count - 1) for axis, count in pairs])

    def _quadrature(self, comm: Intracomm | None) -> float:
        bases, total = [*map(basis, self.domain.axes, self._counts)], 0.0
        ranks, rank = (comm.size, comm.rank) if comm else (1, 0)
        pieces = min(max(math.prod(self._counts) // _CHUNK, ranks), self._counts[0])
        with together(comm):
            for rows in np.array_split(np.arange(self._counts[0]), pieces)[rank::ranks]:
                grid = np.ix_(bases[0].nodes[rows], *(b.nodes for b in bases[1:]))
                squares = self.function.field(grid, self.time) ** 2
                for other in bases[:0:-1]:
                    squares = squares @ other.roots**2
                total += float(squares @ bases[0].roots[rows] ** 2)
        return math.sqrt(comm.allreduce(total) if comm else total)

    def _beyond(self, axis: int, nearest: float, farthest: float) -> float:
        """The mass between two distances past the ends of an axis."""
        lengths, folds = np.c_[list(self.domain.lengths)], math.log(farthest / nearest)
        turns, mass = scattered(_OUTSIDE, [1.0] * self.domain.dim), 0.0
        distance = nearest * np.exp(folds * turns[axis])
        others = [j for j in self.domain.having(Open) if j != axis]
        wide = turns.copy()
        wide[others] = 3 * turns[others] - 1  # For the corners, past two ends at once.
        corner = np.any((wide < 0) | (wide > 1), axis=0) * 3.0 ** len(others)
        clouds = [(turns, np.ones(())), (wide, corner)] if others else [(turns, np.ones(()))]
        for points, weights in clouds:
            for side in (-distance, 1 + distance):
                points[axis] = side
                values = self.function.field.anywhere(list(points * lengths), self.time)
                mass += float(np.mean(weights * distance * np.minimum(np.abs(values), 1e140) ** 2))
        return mass * folds * self.domain.volume
