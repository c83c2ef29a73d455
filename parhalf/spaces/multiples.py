"""Whether a velocity keeps its shape, and only changes its strength."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Coefficients, Real

_PARALLEL = 1e-14  # An angle between two velocities that is round-off.
Sample = Sequence[Coefficients]


def multiples(
    times: Sequence[float], sample: Callable[[float], Sample | None], total: Callable[[Any], Any]
) -> tuple[float, Real] | None:
    """See `protocol.Generator`. `sample` gives this rank's part of each component, or None if
    it cannot be compared with the first. `total` sums over the ranks. Collective."""

    def dots(*pairs: tuple[Sample, Sample]) -> Real:
        return total([sum(np.vdot(*both).real for both in zip(*p, strict=True)) for p in pairs])

    moment, reference, factors = times[0], sample(times[0]), [1.0]
    for time in times[1:]:
        if reference is None or (other := sample(time)) is None:
            return None
        *squares, product = dots((reference, reference), (other, other), (reference, other))
        swap = squares[1] > squares[0]  # Divide by the larger, since either may vanish.
        a, b = (other, reference) if swap else (reference, other)
        factor = float(product / (max(squares) or 1.0))
        rest = [y - factor * x for x, y in zip(a, b, strict=True)]
        if dots((rest, rest))[0] > _PARALLEL**2 * max(squares):
            return None
        if swap:
            moment, reference, factors = time, other, [*np.multiply(factors, factor), 1.0]
        else:
            factors.append(factor)
    return moment, np.array(factors)
