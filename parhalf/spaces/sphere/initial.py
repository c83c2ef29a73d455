"""A half-density on the sphere at the start: its norm, and what its samples miss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.messages import log
from parhalf.parallel.world import together
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import ALIASING
from parhalf.spaces.initial import InitialField
from parhalf.spaces.sphere.envelope import SphereField, chart_discontinuity, studied
from parhalf.spaces.sphere.rings import gauss

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CHUNK = 1 << 18  # Points for one evaluation, which bounds a formula's temporaries.


class SphereInitialField(InitialField):
    function: SphereField

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        super().__init__(field, sign, time)
        with together(comm):
            self.function = function = studied(field, time)
        if sign > 0 and (
            place := chart_discontinuity(lambda *at: function.field(at, time), function.size)
        ):
            log.warning(f"{field.key}: it is not continuous {place}. Write it in x, y and z.")
        self._degree = function.resolving(cutoff[0])
        rings, total = gauss(2 * self._degree), 0.0
        ranks, rank = (comm.size, comm.rank) if comm else (1, 0)
        pieces = max(len(rings) * rings.longitudes // _CHUNK, ranks)
        with together(comm):
            for part in (rings.part(rings.share(n, pieces)) for n in range(rank, pieces, ranks)):
                total += float(part.weights @ np.sum(function.on(part, time) ** 2, axis=1))
        total = comm.allreduce(total) if comm else total
        self.sampled_norm = math.sqrt(total * self.domain.volume / (4 * np.pi))

    def missed_norm(self) -> float:
        return float(self.tail_norms([2 * self._degree])[0]) / ALIASING

    def truncation_errors(self, cutoff: Sequence[int]) -> Real:
        return self.tail_norms(cutoff[:1]) / ALIASING
