"""Values, means by area and averages of fields on the sphere. Everything is collective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import ducc0
import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.features import sampling_error
from parhalf.sampling.envelope import MISMATCH
from parhalf.spaces.protocol import Signs
from parhalf.spaces.sphere.envelope import SphereField
from parhalf.spaces.sphere.rings import gauss, lattice, meridians
from parhalf.spaces.sphere.transform import Transform

if TYPE_CHECKING:
    from parhalf.spaces.sphere.space import Harmonics

_CHUNK = 1 << 19  # Waves at a time.


def values_of(function: SphereField, transform: Transform, time: float) -> Real:
    with together(transform.space.comm):
        values = function.on(transform.own, time)
    return values


def density(transform: Transform, fields: Complex, signs: Signs) -> Real:
    """On this rank's rings."""
    if signs is None:
        return transform.synthesis(fields[0])
    squares = (s * transform.synthesis(f) ** 2 for s, f in zip(signs, fields, strict=True))
    return np.asarray(sum(squares))


def marginal(
    space: Harmonics, fields: Complex, signs: Signs, kept: Sequence[int], points: Sequence[int]
) -> Block:
    if len(kept) == 2:
        transform = Transform(space, lattice(*points))
        values = np.ascontiguousarray(density(transform, fields, signs).T)
        return Block(
            tuple(points), IndexBox.of_shape(values.shape, (0, transform.rows.start)), values
        )
    if kept[0] == 0:
        transform = Transform(space, meridians(points[0], 2 * space.degree))
        sums = transform.own.weights @ density(transform, fields, signs)
        return Block.on_root(space.sum(sums) * points[0] / (4 * np.pi), space.comm)
    theta, means = lattice(*points).theta, np.zeros(points[1])
    for sign, field in zip(signs or [1.0], fields, strict=False):
        waves = _waves(space, field, theta)
        zonal, squares = space.orders == 0, waves.real**2 + waves.imag**2
        means += sign * squares @ (2.0 - zonal) if signs else waves.real @ zonal
    return Block.on_root(space.sum(means), space.comm)


def average(
    space: Harmonics, fields: Complex, signs: Signs, function: SphereField, time: float
) -> tuple[float, float]:
    if not function.field.steady:
        function.look(time)
    reach = function.reach(space.degree)
    transform = Transform(space, gauss(2 * space.degree + reach))
    own = transform.own
    masses = space.radius**2 * own.weights[:, None] * density(transform, fields, signs)
    sums = np.array([np.sum(masses * values_of(function, transform, time)), abs(masses).sum(), 0])
    with together(space.comm):
        if reach < function.degree and masses.size:
            sides = [np.pi / len(transform.rings)] * 2
            errors = np.minimum(
                sampling_error(function.field, own.offsets, sides, time), 2 * function.size
            )
            sums[2] = np.sum(np.abs(masses) * errors)
    value, size, aliasing = space.sum(sums).tolist()
    return value, aliasing if aliasing > MISMATCH * function.size * size else 0.0


def at(space: Harmonics, field: Complex, points: Real) -> Real:
    values, chunk = np.zeros(points.shape[1]), max(_CHUNK // (space.degree + 1), 1)
    for part in (slice(first, first + chunk) for first in range(0, len(values), chunk)):
        waves = _waves(space, field, np.pi - points[1, part])
        waves *= np.exp(1j * np.outer(points[0, part], space.orders))
        values[part] = waves.real @ (2.0 - (space.orders == 0))
    return np.asarray(space.sum(values))


def _waves(space: Harmonics, field: Complex, theta: Real) -> Complex:
    """Of this rank's orders, as (colatitude, order)."""
    if not field.size:
        return np.zeros((len(theta), 0), complex)
    return ducc0.sht.alm2leg(alm=field[None], lmax=space.degree, theta=theta, **space.layout)[0]
