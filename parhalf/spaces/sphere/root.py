"""A half-density on the sphere at the start: its norm, and what its samples miss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.case.fields import Field, Gridded, Real
from parhalf.case.values import log
from parhalf.parallel.world import together
from parhalf.spaces.fields.survey import ALIASING, NOISE
from parhalf.spaces.sphere.rings import gauss
from parhalf.spaces.sphere.survey import studied, tear

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CHUNK = 1 << 18  # Points for one evaluation, which bounds a formula's temporaries.


class SphereRoot:
    """See `protocol.Root`. A space projects it."""

    outside = 0.0

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        self.sign, self.time, self._volume = sign, time, field.domain.volume
        self._file = field.source.grid if isinstance(field, Gridded) else None
        with together(comm):
            self.expansion = function = studied(field, time)
        if sign > 0 and (place := tear(lambda *at: function.field(at, time), function.size)):
            log.warning(f"{field.key}: it is not continuous {place}. Write it in x, y and z.")
        self._degree = function.resolving(cutoff[0])
        rings, total = gauss(2 * self._degree), 0.0
        ranks, rank = (comm.size, comm.rank) if comm else (1, 0)
        pieces = max(len(rings) * rings.longitudes // _CHUNK, ranks)
        with together(comm):
            for part in (rings.part(rings.share(n, pieces)) for n in range(rank, pieces, ranks)):
                total += float(part.weights @ np.sum(function.on(part, time) ** 2, axis=1))
        total = comm.allreduce(total) if comm else total
        self._sampled = math.sqrt(total * self._volume / (4 * np.pi))

    def norm(self) -> float:
        """A large estimate of what is not sampled must not make the errors look small."""
        return math.hypot(self._sampled, min(self._doubt(), self._sampled / 10))

    def is_seen(self) -> bool:
        return self._doubt() <= self._sampled / 10

    def unsampled(self, degree: int) -> float:
        """An estimate of the norm of what a grid for that degree misses or aliases."""
        profile = self.expansion.profile
        # A rough spectrum goes on past the survey; its last octaves stand for the rest.
        end = min(degree, profile.bandwidth[0] // 4) if profile.rough[0] else degree
        return ALIASING * math.sqrt(self._volume) * profile.tail_rms(0, end)

    def unseen(self, cutoff: Sequence[int]) -> Real:
        profile = self.expansion.profile
        tails = np.array([profile.tail(0, cutoff[0]), profile.tail_rms(0, cutoff[0])])
        return 2 * tails / self.expansion.largest

    def round_off(self) -> tuple[float, float]:
        file = self._file
        return (max(8 * file.epsilon, NOISE), file.quantum) if file else (NOISE, 0)

    def decays_slowly(self, depth: float) -> bool:
        return self.expansion.profile.rough[0]

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> tuple[int, ...]:
        excess = self.unsampled(cutoff[0]) / ALIASING / error
        profile = self.expansion.profile
        narrow = profile.wavenumbers_for(error / (self.norm() or 1.0))
        return tuple(np.maximum(profile.cutoff_for(np.array([excess]), cutoff), narrow).tolist())

    def _doubt(self) -> float:
        """The norm of what is too fine for the quadrature to meet at all."""
        return self.unsampled(2 * self._degree) / ALIASING
