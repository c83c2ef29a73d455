"""A field at the start, before it is projected: its norm, and what its samples miss."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.fields import Field, Gridded
from parhalf.sampling.envelope import ALIASING, NOISE, StudiedField
from parhalf.spaces.space import Cutoff

# What samples miss may be this share of their norm, before the mass is in doubt.
_SEEN = 0.1


class InitialField(abc.ABC):
    """A half-density, or a density that is evolved as it is. Every method is collective.

    `sign` is that of its square in the density.
    """

    function: StudiedField
    sampled_norm: float  # The L2 norm within the box, as far as the samples show it.

    def __init__(self, field: Field, sign: float, time: float) -> None:
        self.sign, self.time, self.domain = sign, time, field.domain
        self.file = field.source.grid if isinstance(field, Gridded) else None

    @abc.abstractmethod
    def missed_norm(self) -> float:
        """Return an estimate of the norm of what is too fine for any sample to meet."""

    @abc.abstractmethod
    def truncation_errors(self, cutoff: Sequence[int]) -> Real:
        """Return, by axis, an estimate of the norm of what lies past a cutoff."""

    def tail_norms(self, wavenumbers: Sequence[int]) -> Real:
        """Estimate, by axis, the norm of what samples for those wavenumbers miss or alias."""
        envelope = self.function.envelope
        # A rough spectrum goes on past the survey; its last octaves stand for the rest.
        ends = np.where(envelope.rough, np.array(envelope.bandwidth) // 4, envelope.bandwidth)
        tails = [envelope.tail_rms(j, k) for j, k in enumerate(np.minimum(ends, wavenumbers))]
        return ALIASING * math.sqrt(self.domain.volume) * np.array(tails)

    def wavenumbers_per_step(self) -> list[int]:
        """Return, by axis, the envelope's wavenumbers that each step of a cutoff resolves."""
        return [1] * len(self.function.envelope.amplitudes)

    @functools.cached_property
    def outside(self) -> float:
        """The field's L2 norm past the open ends."""
        return 0.0

    def norm(self) -> float:
        """Return the norm. A large estimate of what is missed must not make errors look small."""
        return math.hypot(self.sampled_norm, min(self.missed_norm(), _SEEN * self.sampled_norm))

    def is_seen(self) -> bool:
        """Return whether the samples hold nearly all of the norm."""
        return self.missed_norm() <= _SEEN * self.sampled_norm

    def unseen(self, cutoff: Sequence[int]) -> Real:
        """Return what a projection misses of the square, over its largest value.

        The first entry is for the worst point, and the second the root mean square on a line.
        """
        envelope, seen = self.function.envelope, np.multiply(cutoff, self.wavenumbers_per_step())
        tails = [(envelope.tail(j, k), envelope.tail_rms(j, k)) for j, k in enumerate(seen)]
        return 2 * np.sum(tails, axis=0) / self.function.largest

    def round_off(self) -> tuple[float, float]:
        """Return the round-off in the given values: a share of the largest, and an amount."""
        if self.file:
            return max(8 * self.file.epsilon, NOISE), self.file.quantum
        return NOISE, 0.0

    def decays_slowly(self, depth: float) -> bool:
        """Return whether the spectrum decays slowly. `depth` is min over max of the density."""
        return any(self.function.envelope.rough)

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> Cutoff:
        """Return the least cutoff, from the given one up, that it surely needs for an error."""
        envelope = self.function.envelope
        for_jumps = envelope.cutoff_for(self.truncation_errors(cutoff) / error, cutoff)
        for_peaks = envelope.wavenumbers_for(error / (self.norm() or 1.0))
        return tuple(np.maximum(for_jumps, for_peaks // self.wavenumbers_per_step()).tolist())
