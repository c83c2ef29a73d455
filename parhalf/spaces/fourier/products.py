"""A bound on what falls outside a box of modes, of a function times a field."""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.sampling.envelope import ALIASING
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.space import Cutoff


def truncation_bound(function: Expansion, field: FourierSeries, cutoff: Cutoff) -> Real:
    """By axis, a bound on the norm of the part of f psi that lies past the cutoff K.

    For any m it comes from the modes of f past m, or from those of psi past K - m.
    """
    volume, spills = math.prod(field.lengths), []
    peak = field.along_axes(np.abs(field.data))[0].sum()
    energies = field.along_axes(np.abs(field.data) ** 2)
    for k, energy, amplitudes in zip(cutoff, energies, function.envelope.amplitudes, strict=True):
        by_peak = ALIASING * peak * np.sqrt(volume * _past(amplitudes**2, k) / 2)
        by_norm = 2 * _past(amplitudes, k) * math.sqrt(volume * energy.sum())
        of_field = function.largest * np.sqrt(volume * _past(energy, k))[::-1]
        spills.append((np.minimum(by_peak, by_norm) + of_field).min())
    return np.array(spills)


def _past(values: Real, last: int) -> Real:
    """For each m up to `last`, the sum of the values after the m-th."""
    padded = np.pad(values, (0, last + 2))
    return np.cumsum(padded[::-1])[::-1][1 : last + 2]
