"""The integral of a function against a density, and what sampling the function may cost it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.methods.multiplier import Multiplier
from parhalf.space.expansion import Expansion
from parhalf.space.series import Series
from parhalf.space.survey import MISMATCH
from parhalf.stepping.state import State


def average(
    function: Expansion, state: State, signs: Sequence[float] | None
) -> tuple[float, float]:
    """The integral of f rho, and an estimate of its aliasing: zero if f is resolved. Collective.

    rho is the signed sum of the rows' squares, or without `signs` the first row itself.
    """
    space, time = state.space, state.time
    needed = [2 * k for k in space.cutoff] if signs else list(space.cutoff)
    function.confirm(time, space.cutoff)

    def integral(series: Series, weights: Sequence[float]) -> float:
        if not signs:
            return space.inner(space.take(series), state.rows[0])
        reach = np.minimum(function.profile.bandwidth, needed).tolist()
        return float(np.dot(weights, Multiplier(space, series, reach).expectations(state.rows)))

    value = integral(function.series(time, needed), signs or ())
    if (doubt := function.doubt(time, needed)) is None:
        return value, 0.0
    aliasing = abs(integral(doubt, [1.0] * len(state.rows)))
    mass = sum(space.inner(r, r) for r in state.rows) if signs else space.integral(state.rows[0])
    return value, aliasing if aliasing > MISMATCH * function.size * abs(mass) else 0.0
