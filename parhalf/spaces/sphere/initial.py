"""A half-density on the sphere at the start: its norm, and what its samples miss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.messages import log
from parhalf.parallel.world import together
from parhalf.problem.fields import Field, Gridded
from parhalf.sampling.envelope import ALIASING, NOISE
from parhalf.spaces.sphere.envelope import chart_discontinuity, studied
from parhalf.spaces.sphere.rings import gauss

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CHUNK = 1 << 18  # Points for one evaluation, which bounds a formula's temporaries.


class SphereInitialField:
    """See `protocol.InitialField`. A space projects it."""

    outside = 0.0

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        self.sign, self.time, self._volume = sign, time, field.domain.volume
        self._file = field.source.grid if isinstance(field, Gridded) else None
        with together(comm):
            self.expansion = function = studied(field, time)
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
        self._sampled = math.sqrt(total * self._volume / (4 * np.pi))

    def norm(self) -> float:
        """A large estimate of what is not sampled must not make the errors look small."""
        return math.hypot(self._sampled, min(self._sampling_error(), self._sampled / 10))

    def is_seen(self) -> bool:
        return self._sampling_error() <= self._sampled / 10

    def unsampled(self, degree: int) -> float:
        """An estimate of the norm of what a grid for that degree misses or aliases."""
        envelope = self.expansion.envelope
        # A rough spectrum goes on past the survey; its last octaves stand for the rest.
        end = min(degree, envelope.bandwidth[0] // 4) if envelope.rough[0] else degree
        return ALIASING * math.sqrt(self._volume) * envelope.tail_rms(0, end)

    def unseen(self, cutoff: Sequence[int]) -> Real:
        envelope = self.expansion.envelope
        tails = np.array([envelope.tail(0, cutoff[0]), envelope.tail_rms(0, cutoff[0])])
        return 2 * tails / self.expansion.largest

    def round_off(self) -> tuple[float, float]:
        file = self._file
        return (max(8 * file.epsilon, NOISE), file.quantum) if file else (NOISE, 0)

    def decays_slowly(self, depth: float) -> bool:
        return self.expansion.envelope.rough[0]

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> tuple[int, ...]:
        excess = self.unsampled(cutoff[0]) / ALIASING / error
        envelope = self.expansion.envelope
        narrow = envelope.wavenumbers_for(error / (self.norm() or 1.0))
        return tuple(np.maximum(envelope.cutoff_for(np.array([excess]), cutoff), narrow).tolist())

    def _sampling_error(self) -> float:
        """The norm of what is too fine for the quadrature to meet at all."""
        return self.unsampled(2 * self._degree) / ALIASING
