"""What the coefficients beside a closed end say of the density there. No MPI is needed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parhalf.evaluation.coefficients import Coefficients
from parhalf.problem.ends import Absorbing, Outflow, Wall
from parhalf.sampling.envelope import scattered

_THIN = 1e-4  # Of an axis: a layer that refinement alone would take many passes to find.
LINEAR = 0.02  # A power of the diffusivity that is this near to 0 or 1 counts as that.


def layers(coefficients: Coefficients) -> dict[tuple[int, int], float]:
    """Return the closed ends at which the flow presses the density into a thin layer.

    Each has the width of an element that resolves its layer.
    """
    domain, found = coefficients.domain, {}
    for j, axis in enumerate(domain.axes):
        for side in (n for n, kind in enumerate(axis.ends) if kind.closed and kind is not Outflow):
            points = [*scattered(16, domain.lengths)[:, :, None]]
            points[j] = axis.length * np.abs(side - np.array([1e-6, 1e-8]))
            values = coefficients.at(points, coefficients.problem.start, finite=False)
            outward = values.velocity.get(j, np.zeros(())) * (1 if side else -1)
            with np.errstate(all="ignore"):
                widths = np.broadcast_to(values.diffusivity.get((j, j), np.nan) / outward, (16, 2))
                # Where they vary that fast, the density goes as a power instead.
                layered = (widths[:, 1] > 0) & (np.abs(widths[:, 0] / widths[:, 1] - 1) < 0.1)
            if (width := widths[layered, 1].min(initial=np.inf)) < _THIN * axis.length:
                found[j, side] = 20 * float(width)
    return found


def poles_at_walls(
    coefficients: Coefficients, times: tuple[float, ...]
) -> dict[tuple[int, int], float]:
    """Return the walls toward which the density goes as a negative power, with the least of those.

    No flux crosses a wall, so that power is the limit of v x / K at a distance x from it.
    """
    domain, found = coefficients.domain, {}
    for j, axis in enumerate(domain.axes):
        for side in (side for side in (0, 1) if axis.ends[side] is Wall):
            points = [*scattered(16, domain.lengths)[:, :, None]]
            distances = np.array([1e-7, 1e-9]) * max(axis.length, 1e-4 * abs(axis.origin))
            points[j], powers = axis.length - distances if side else distances, []
            for time in times:
                values = coefficients.at(points, time, finite=False)
                inward = values.velocity.get(j, np.zeros(())) * (-1 if side else 1)
                with np.errstate(all="ignore"):
                    power = inward * distances / values.diffusivity.get((j, j), np.zeros(()))
                powers.append(np.broadcast_to(power, (16, 2)))
            near, nearer = np.vstack(powers).T
            with np.errstate(invalid="ignore"):
                if np.all((nearer < -1e-4) & (np.abs(near - nearer) < 0.1 * np.abs(nearer))):
                    found[j, side] = float(nearer.min())
    return found


class Cusp(NamedTuple):
    """A `place` along an `axis` at which the diffusivity vanishes as a fractional power.

    With K = x^a and v x / K = q at a distance x, what a mesh lets through has an error of its last
    spacing to the `power` |1 - a - q|. No mesh closes in on one that is not a `plane`.
    """

    axis: int
    place: float
    power: float
    plane: bool = True


def cusps_at_exits(coefficients: Coefficients, time: float) -> list[Cusp]:
    """Return those on the absorbing ends."""
    domain, found = coefficients.domain, []
    for j, axis in enumerate(domain.axes):
        for side in (side for side in (0, 1) if issubclass(axis.ends[side], Absorbing)):
            points = [*scattered(16, domain.lengths)[:, :, None]]
            distances = np.array([1e-7, 1e-9]) * max(axis.length, 1e-4 * abs(axis.origin))
            points[j] = axis.length - distances if side else distances
            values = coefficients.at(points, time, finite=False)
            inward = values.velocity.get(j, np.zeros(())) * (-1 if side else 1)
            diffusivity = np.broadcast_to(values.diffusivity.get((j, j), 0.0), (16, 2))
            with np.errstate(all="ignore"):
                power = np.log(diffusivity[:, 0] / diffusivity[:, 1]) / np.log(100)
                spare = 1 - power - (inward * distances / diffusivity)[:, 1]
            fractional = (power > LINEAR) & (power < 1 - LINEAR)
            if fractional.any():
                found.append(Cusp(j, side * axis.length, float(np.abs(spare[fractional]).min())))
    return found


class DegenerateEnd(NamedTuple):
    """An end toward which the diffusivity vanishes faster than the distance x does.

    In the long run the mass within x of it goes as x to the `power`. If the diffusivity goes as
    x^2 or faster, no path arrives, and the spectrum is continuous from the rate `continuum` on.
    A density that does not vanish there then fades at the rate `flat`. If that belongs to no mode,
    polynomials show it as one all the same.
    """

    power: float
    continuum: float
    flat: float


def degenerate_ends(
    coefficients: Coefficients, time: float
) -> dict[tuple[int, int], DegenerateEnd]:
    """Return those among the walls and the absorbing ends, as under multiplicative noise."""
    domain, found = coefficients.domain, {}
    for j, axis in enumerate(domain.axes):
        for side in (side for side in (0, 1) if axis.ends[side].closed):
            points = [*scattered(16, domain.lengths)[:, :, None]]
            distances = np.array([1e-5, 1e-7]) * max(axis.length, 1e-4 * abs(axis.origin))
            points[j] = axis.length - distances if side else distances
            values = coefficients.at(points, time, finite=False)
            inward = values.velocity.get(j, np.zeros(())) * (-1 if side else 1)
            diffusivity = np.broadcast_to(values.diffusivity.get((j, j), 0.0), (16, 2))
            decay = np.broadcast_to(0.0 if values.decay is None else values.decay, (16, 2))
            with np.errstate(all="ignore"):
                order = np.log(diffusivity[:, 0] / diffusivity[:, 1]) / np.log(100)
                near, nearer = (1 + inward * distances / diffusivity).T
                settled = np.abs(near - nearer) < 0.1 * np.abs(nearer) + LINEAR
                creeps = (near > 1) & (near < nearer) & (nearer < 2 * near)  # As a logarithm.
                vanishes = (order > 1 + LINEAR) & (settled | creeps)
            if vanishes.any():
                unit, square = diffusivity[:, 1] / distances[1] ** 2, settled & (order > 2 - LINEAR)
                continuum = (unit * nearer**2 / 4 + decay[:, 1])[square].min(initial=np.inf)
                flat = (unit * (nearer - 1) + decay[:, 1])[square & (nearer > 2)].min(
                    initial=np.inf
                )
                found[j, side] = DegenerateEnd(
                    *map(float, (nearer[vanishes].min(), continuum, flat))
                )
    return found
