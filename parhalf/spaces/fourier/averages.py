"""The integral of a function against a density, and what sampling the function may cost it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from parhalf.sampling.envelope import MISMATCH
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.series import FourierSeries


def average(
    integrals: Callable[[FourierSeries, list[int]], Sequence[float]],
    signs: Sequence[float],
    mass: Callable[[], float],
    function: Expansion,
    time: float,
    needed: Sequence[int],
) -> tuple[float, float]:
    """The integral of f rho, and an estimate of its aliasing: zero if f is resolved. Collective.

    `integrals` takes a series up to some wavenumbers against each part of rho.
    """
    series = function.series(time, needed)
    reach = np.minimum(function.envelope.bandwidth, needed).tolist()
    value = float(np.dot(signs, integrals(series, reach)))
    if (doubt := function.sampling_error(time, needed)) is None:
        return value, 0.0
    aliasing = abs(sum(integrals(doubt, reach)))
    return value, aliasing if aliasing > MISMATCH * function.size * abs(mass()) else 0.0
