"""Zeros of the diffusivity inside the box, which no mass crosses. No MPI is needed.

A mesh would leak across one, and in the long run any leak mixes the two sides.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered

_LINES, _SAMPLES, _ZOOMS = 6, 1021, 10
_MOST_MINIMA = 16  # On each line. The deepest are looked at.
_BESIDE = 1e-4  # Of an axis.
_ZERO = 1e-8  # Of the value beside it: a zero of about the first order or more.


def require_no_divide(coefficients: Coefficients, times: Sequence[float]) -> None:
    """Refuse a long run if the diffusivity vanishes on a surface that the flow does not cross."""
    diffusion = coefficients.problem.term(Diffusion)
    if not diffusion or diffusion.constants:
        return
    for j in filter(diffusion.acts_along, range(coefficients.domain.dim)):
        zeros = _zeros(coefficients, j, times[0])
        zeros = zeros[:, Membership(coefficients.problem.cut_out).outside(zeros)]
        places = np.round(zeros[j] / coefficients.domain.lengths[j], 6)
        for place in np.unique(places):
            # Noise along the other axes crosses a surface that is oblique or curved.
            plane = np.sum(places == place) == (_LINES if len(zeros) > 1 else 1)
            points = zeros[:, places == place]
            if all(_is_closed(coefficients, j, points, plane, time) for time in times):
                raise InputError(
                    f"flow.{diffusion.key}: it vanishes at {coefficients.place(points[:, 0])}, "
                    "which no mass crosses, so each side has its own long run. Let the box end "
                    'there with a "wall", or give a finite time.end and no eigenvalues.'
                )


def _zeros(coefficients: Coefficients, j: int, time: float) -> Real:
    """Return the points (axis, point) at which the diffusivity is zero, on some lines along j."""
    lengths = coefficients.domain.lengths
    bases = scattered(_LINES if len(lengths) > 1 else 1, lengths)

    def along(bases: Real, x: Real) -> Real:
        points = [*bases[:, :, None]]
        points[j] = x
        entry = coefficients.at(points, time, finite=False).diffusivity.get((j, j), 0.0)
        return np.broadcast_to(entry, (bases.shape[1], x.shape[1]))

    x, step = np.linspace(0, lengths[j], _SAMPLES + 2, retstep=True)
    values = along(bases, x[None, 1:-1])
    lines, places = np.nonzero(
        (values[:, 1:-1] < values[:, :-2]) & (values[:, 1:-1] <= values[:, 2:])
    )
    deepest = np.argsort(values[lines, places + 1])[: _MOST_MINIMA * len(values)]
    found, middles = bases[:, lines[deepest]], x[places[deepest] + 2]
    if not middles.size:
        return found
    for zoom in range(_ZOOMS):
        near = np.c_[middles] + step / 16**zoom * np.linspace(-1, 1, 33)
        middles = near[np.arange(len(near)), along(found, near).argmin(axis=1)]
    low, least, high = along(found, np.c_[middles] + _BESIDE * lengths[j] * np.arange(-1, 2)).T
    found[j] = middles
    return found[:, least < _ZERO * np.minimum(low, high)]


def _is_closed(coefficients: Coefficients, j: int, points: Real, plane: bool, time: float) -> bool:
    """Return whether neither noise nor flow crosses a surface at some of its points."""
    step = _BESIDE * coefficients.domain.lengths[j] * np.eye(len(points))[:, [j]]
    there, *sides = (coefficients.at([*points + n * step], time, finite=False) for n in (0, -1, 1))
    for k in [j] if plane else range(len(points)):
        noise, low, high = (one.diffusivity.get((k, k), 0.0) for one in (there, *sides))
        speed, before, after = (np.abs(one.velocity.get(k, 0.0)) for one in (there, *sides))
        if np.any(noise > _ZERO * np.maximum(low, high)) or np.any(
            speed > 1e-2 * np.maximum(before, after)
        ):
            return False
    return True
