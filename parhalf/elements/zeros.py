"""Zeros of the diffusivity inside the box. No MPI is needed.

No mass crosses one of the first order or more. A mesh would leak across it, and in the long run any
leak mixes the two sides. Mass does cross one of a lower order, but a mesh misjudges its resistance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.elements.walls import LINEAR, Cusp
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered

_LINES, _SAMPLES, _ZOOMS = 6, 1021, 10
_MOST_MINIMA = 16  # On each line. The deepest are looked at.
_BESIDE = 1e-4  # Of an axis.
_NEAR = np.array([1e-7, 1e-9])  # Of an axis: the distances that give a zero's order.
_REACH = 4.0  # Lengths past an open end, within which a cusp is looked for.
_ZERO = 1e-8  # Of the value beside it: a zero of about the first order or more.


def require_no_divide(coefficients: Coefficients, times: Sequence[float]) -> None:
    """Refuse a long run if the diffusivity vanishes on a surface that the flow does not cross."""
    diffusion = coefficients.problem.term(Diffusion)
    if not diffusion or diffusion.constants:
        return
    for j in filter(diffusion.acts_along, range(coefficients.domain.dim)):
        zeros = _minima(coefficients, j, times[0], 0.0)
        zeros = zeros[:, (_powers(coefficients, j, zeros, times[0])[0] > 1 - LINEAR).all(axis=1)]
        for which, plane in _surfaces(coefficients, j, zeros):
            points = zeros[:, which]
            if all(_is_closed(coefficients, j, points, plane, time) for time in times):
                raise InputError(
                    f"flow.{diffusion.key}: it vanishes at {coefficients.place(points[:, 0])}, "
                    "which no mass crosses, so each side has its own long run. Let the box end "
                    'there with a "wall", or give a finite time.end and no eigenvalues.'
                )


def inner_cusps(coefficients: Coefficients, time: float) -> list[Cusp]:
    """Return the zeros across which a mesh's error falls more slowly than its spacing."""
    diffusion, found = coefficients.problem.term(Diffusion), list[Cusp]()
    if not diffusion or diffusion.constants:
        return found
    for j in filter(diffusion.acts_along, range(coefficients.domain.dim)):
        zeros = _minima(coefficients, j, time, _REACH)
        orders, drifts = _powers(coefficients, j, zeros, time)
        powers = np.abs(1 - orders - drifts).min(axis=1)
        slow = ((orders > LINEAR) & (orders < 2 - LINEAR)).all(axis=1) & (powers < 1 - LINEAR)
        zeros, powers = zeros[:, slow], powers[slow]
        for which, plane in _surfaces(coefficients, j, zeros):
            others = (k for k in range(len(zeros)) if k != j)
            across = (_powers(coefficients, j, zeros[:, which], time, k)[0] for k in others)
            # Noise along another axis crosses a surface that is oblique or curved.
            if plane or not any((order < LINEAR).any() for order in across):
                found.append(Cusp(j, float(zeros[j, which][0]), float(powers[which].min()), plane))
    return found


def _surfaces(
    coefficients: Coefficients, j: int, zeros: Real
) -> Iterator[tuple[NDArray[np.bool_], bool]]:
    """Yield which zeros lie at one place along an axis, and whether they fill a plane."""
    places = np.round(zeros[j] / coefficients.domain.lengths[j], 6)
    for place in np.unique(places):
        yield places == place, bool(np.sum(places == place) == (_LINES if len(zeros) > 1 else 1))


def _powers(
    coefficients: Coefficients, j: int, points: Real, time: float, entry: int | None = None
) -> tuple[Real, Real]:
    """Return a and q to either side of some points along an axis, each as [point, side].

    At a distance x, the diffusivity K along that axis, or along the axis `entry`, goes as x^a, and
    the speed away from the point is q K / x.
    """
    axis, k = coefficients.domain.axes[j], j if entry is None else entry
    offsets = np.outer([-1, 1], _NEAR) * max(axis.length, 1e-4 * abs(axis.origin))
    near = [*points[:, :, None, None]]
    near[j] = near[j] + offsets
    values = coefficients.at(near, time, finite=False)
    diffusivity = np.broadcast_to(values.diffusivity.get((k, k), 0.0), near[j].shape)
    with np.errstate(all="ignore"):
        orders = np.log(diffusivity[..., 0] / diffusivity[..., 1]) / np.log(_NEAR[0] / _NEAR[1])
        return orders, (values.velocity.get(j, 0.0) * offsets / diffusivity)[..., 1]


def _minima(coefficients: Coefficients, j: int, time: float, reach: float) -> Real:
    """Return the points (axis, point) at which the diffusivity is least, on some lines along j.

    Those go that many lengths past an open end.
    """
    lengths = coefficients.domain.lengths
    bases = scattered(_LINES if len(lengths) > 1 else 1, lengths)

    def along(bases: Real, x: Real) -> Real:
        points = [*bases[:, :, None]]
        points[j] = x
        entry = coefficients.at(points, time, finite=False).diffusivity.get((j, j), 0.0)
        return np.broadcast_to(entry, (bases.shape[1], x.shape[1]))

    low, high = reach * coefficients.domain.open_ends[j]
    count = round(_SAMPLES * (low + 1 + high)) + 2
    x, step = np.linspace(-low * lengths[j], (1 + high) * lengths[j], count, retstep=True)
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
    found[j] = middles
    return found[:, Membership(coefficients.problem.cut_out).outside(found)]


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
