"""A half-density at the start as a Fourier series, and the error of cutting that off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import ALIASING, NOISE
from parhalf.spaces.fourier.expansion import GriddedExpansion, expand
from parhalf.spaces.fourier.series import FourierSeries

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class FourierInitialField:
    """It can be projected on any cutoff. See `protocol.InitialField`."""

    outside = 0.0

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        self.sign, self.time = sign, time
        self.expansion = expand(field, comm, time)
        self.expansion.confirm(time, cutoff)
        self._series = self.expansion.series(time, cutoff)

    def series(self, cutoff: Sequence[int]) -> FourierSeries:
        self.expansion.confirm(self.time, cutoff)
        if self.expansion.cutoff(cutoff) != self._series.cutoff:
            self._series = self.expansion.series(self.time, cutoff)
        return self._series

    def norm(self) -> float:
        """A large estimate of what is not sampled must not make the errors look small."""
        sampled = self._series.norm()
        return math.hypot(sampled, min(math.hypot(*self._unsampled()) / ALIASING, sampled / 10))

    def is_seen(self) -> bool:
        return math.hypot(*self._unsampled()) / ALIASING <= self._series.norm() / 10

    def error(self, cutoff: Sequence[int]) -> Real:
        """||psi - psi_N|| for the projection: in all, then from past each axis's cutoff."""
        series = self.series(cutoff)
        energies, unsampled = series.along_axes(np.abs(series.data) ** 2), self._unsampled()
        past = [energy[k + 1 :].sum() for energy, k in zip(energies, cutoff, strict=True)]
        by_axis = np.sqrt(math.prod(series.lengths) * np.array(past)) + unsampled
        noise = NOISE * series.norm()  # Coefficients below it went unseen.
        return np.append(series.norm(beyond=cutoff) + math.hypot(*unsampled) + noise, by_axis)

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> tuple[int, ...]:
        envelope = self.expansion.envelope
        rough = envelope.cutoff_for(self.error(cutoff)[1:] / error, cutoff)
        narrow = envelope.wavenumbers_for(error / (self.norm() or 1.0))
        return tuple(np.maximum(rough, narrow).tolist())

    def unseen(self, cutoff: Sequence[int]) -> Real:
        envelope = self.expansion.envelope
        tails = [(envelope.tail(j, k), envelope.tail_rms(j, k)) for j, k in enumerate(cutoff)]
        return 2 * np.sum(tails, axis=0) / self.expansion.largest

    def round_off(self) -> tuple[float, float]:
        if isinstance(self.expansion, GriddedExpansion):
            return max(8 * self.expansion.file.epsilon, NOISE), self.expansion.file.quantum
        return NOISE, 0.0

    def decays_slowly(self, depth: float) -> bool:
        envelope = self.expansion.envelope
        if not isinstance(self.expansion, GriddedExpansion):
            return any(envelope.rough)
        upper_half = [
            envelope.tail_rms(j, n // 4) for j, n in enumerate(self.expansion.file.points)
        ]
        return depth < 1e-2 and max(upper_half) > 1e-4 * self.expansion.size

    def _unsampled(self) -> Real:
        """An estimate, by axis, of the norm of what the series misses or aliases."""
        envelope, series = self.expansion.envelope, self._series
        # A rough spectrum goes on past the survey; its last octaves stand for the rest.
        ends = np.where(envelope.rough, np.array(envelope.bandwidth) // 4, envelope.bandwidth)
        tails = [envelope.tail_rms(j, k) for j, k in enumerate(np.minimum(ends, series.cutoff))]
        return ALIASING * math.sqrt(math.prod(series.lengths)) * np.array(tails)
