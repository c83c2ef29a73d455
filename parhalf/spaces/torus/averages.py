"""The integral of a function against a density, and what sampling the function may cost it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from parhalf.spaces.fields.expansion import Expansion
from parhalf.spaces.fields.series import Series
from parhalf.spaces.fields.survey import MISMATCH


def average(
    integrals: Callable[[Series, list[int]], Sequence[float]],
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
    reach = np.minimum(function.profile.bandwidth, needed).tolist()
    value = float(np.dot(signs, integrals(series, reach)))
    if (doubt := function.doubt(time, needed)) is None:
        return value, 0.0
    aliasing = abs(sum(integrals(doubt, reach)))
    return value, aliasing if aliasing > MISMATCH * function.size * abs(mass()) else 0.0
