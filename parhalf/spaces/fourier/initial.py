"""A half-density at the start as a Fourier series, and the error of cutting that off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import ALIASING, NOISE
from parhalf.spaces.fourier.expansion import Expansion, GriddedExpansion, expand
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.initial import InitialField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class FourierInitialField(InitialField):
    function: Expansion

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        super().__init__(field, sign, time)
        self.function = expand(field, comm, time)
        self.function.confirm(time, cutoff)
        self._series = self.function.series(time, cutoff)
        self.sampled_norm = self._series.norm()

    def series(self, cutoff: Sequence[int]) -> FourierSeries:
        self.function.confirm(self.time, cutoff)
        if self.function.cutoff(cutoff) != self._series.cutoff:
            self._series = self.function.series(self.time, cutoff)
            self.sampled_norm = self._series.norm()
        return self._series

    def missed_norm(self) -> float:
        return math.hypot(*self.tail_norms(self._series.cutoff)) / ALIASING

    def error(self, cutoff: Sequence[int]) -> Real:
        """||psi - psi_N|| for the projection: in all, then from past each axis's cutoff."""
        series = self.series(cutoff)
        energies = series.along_axes(np.abs(series.data) ** 2)
        unsampled = self.tail_norms(series.cutoff)
        past = [energy[k + 1 :].sum() for energy, k in zip(energies, cutoff, strict=True)]
        by_axis = np.sqrt(math.prod(series.lengths) * np.array(past)) + unsampled
        noise = NOISE * self.sampled_norm  # Coefficients below it went unseen.
        return np.append(series.norm(beyond=cutoff) + math.hypot(*unsampled) + noise, by_axis)

    def truncation_errors(self, cutoff: Sequence[int]) -> Real:
        return self.error(cutoff)[1:]

    def decays_slowly(self, depth: float) -> bool:
        if not isinstance(self.function, GriddedExpansion):
            return super().decays_slowly(depth)
        envelope = self.function.envelope
        upper_half = [envelope.tail_rms(j, n // 4) for j, n in enumerate(self.function.file.points)]
        return depth < 1e-2 and max(upper_half) > 1e-4 * self.function.size
