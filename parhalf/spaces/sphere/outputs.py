"""Values, means by area and averages of fields on the sphere. Everything is collective."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Complex
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.features import sampling_error
from parhalf.sampling.envelope import MISMATCH, StudiedField
from parhalf.spaces.space import Signs, Space, expect
from parhalf.spaces.sphere.envelope import SphereField
from parhalf.spaces.sphere.rings import gauss, lattice, meridians
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.statistics import of_field
from parhalf.spaces.sphere.transform import Transform, density, values_of


class SphereOutputs:
    """See `Outputs`. A marginal is a mean by area."""

    def marginal(
        self,
        space: Space,
        fields: Complex,
        signs: Signs,
        kept: Sequence[int],
        points: Sequence[int],
    ) -> Block:
        return _marginal(expect(Harmonics, space), fields, signs, kept, points)

    def average(
        self, space: Space, fields: Complex, signs: Signs, function: StudiedField, time: float
    ) -> tuple[float, float]:
        return _average(
            expect(Harmonics, space), fields, signs, expect(SphereField, function), time
        )

    def statistics(
        self, space: Space, fields: Complex, signs: Signs, names: Collection[str]
    ) -> dict[str, Any]:
        return of_field(expect(Harmonics, space), fields, signs, names)


def _marginal(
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
        waves = space.waves(field, theta)
        zonal, squares = space.orders == 0, waves.real**2 + waves.imag**2
        means += sign * squares @ (2.0 - zonal) if signs else waves.real @ zonal
    return Block.on_root(space.sum(means), space.comm)


def _average(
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
