"""Values, means by area, averages and statistics on the sphere. Everything is collective.

The mean and the covariance are those of the unit vector.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.features import sampling_error
from parhalf.problem.sphere import SphereDomain, unit_vectors
from parhalf.sampling.envelope import MISMATCH, StudiedField
from parhalf.spaces.space import Signs, Space, expect
from parhalf.spaces.sphere.envelope import SphereField
from parhalf.spaces.sphere.rings import gauss, harmonics_of_bins, lattice, meridians
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.transform import Transform, density, values_of
from parhalf.spaces.statistics import (
    MASSLESS,
    Values,
    compared,
    entropy,
    magnitude,
    undefined,
    wanted,
)

_LEAST = 64  # The degree of a grid for the entropy, which is no polynomial.


class SphereOutputs:
    """The `Outputs` of the sphere. A marginal is a mean by area."""

    def marginal(
        self,
        space: Space,
        fields: Complex,
        signs: Signs,
        kept: Sequence[int],
        points: Sequence[int],
    ) -> Block:
        space = expect(Harmonics, space)
        if len(kept) == 2:
            transform = Transform(space, lattice(*points))
            values = np.ascontiguousarray(density(transform, fields, signs).T)
            box = IndexBox.of_shape(values.shape, (0, transform.rows.start))
            return Block(tuple(points), box, values)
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

    def average(
        self, space: Space, fields: Complex, signs: Signs, function: StudiedField, time: float
    ) -> tuple[float, float]:
        space, function = expect(Harmonics, space), expect(SphereField, function)
        if not function.field.steady:
            function.look(time)
        reach = function.reach(space.degree)
        transform = Transform(space, gauss(2 * space.degree + reach))
        own = transform.own
        masses = space.radius**2 * own.weights[:, None] * density(transform, fields, signs)
        values = values_of(function, transform, time)
        sums = np.array([np.sum(masses * values), abs(masses).sum(), 0])
        with together(space.comm):
            if reach < function.degree and masses.size:
                sides = [np.pi / len(transform.rings)] * 2
                errors = sampling_error(function.field, own.offsets, sides, time)
                sums[2] = np.sum(np.abs(masses) * np.minimum(errors, 2 * function.size))
        value, size, aliasing = space.sum(sums).tolist()
        return value, aliasing if aliasing > MISMATCH * function.size * size else 0.0

    def statistics(
        self, space: Space, fields: Complex, signs: Signs, names: Collection[str]
    ) -> Values:
        """Return the statistics, of which all but the entropy are exact."""
        space = expect(Harmonics, space)
        size, grids = magnitude(space, fields, signs), []
        for factor in (3, 4):
            transform = Transform(space, rings := gauss(factor * max(space.degree, _LEAST)))
            p = density(transform, fields, signs)
            masses = space.radius**2 * transform.own.weights[:, None] * p
            if abs(mass := space.sum(masses.sum())) <= MASSLESS * size:
                return undefined(names, 3)
            p, masses = p / mass, masses / mass
            value, negative = space.sum(entropy(p, masses, space.volume))
            grids.append({"entropy": value, "negative": negative})
        vectors = unit_vectors(*transform.own.offsets).reshape(3, -1)
        found = grids[1] | compared(*grids[::-1]) | moments(vectors, masses.ravel(), space.comm)
        if "mix_norm" in names:
            wide = space.with_cutoff([2 * space.degree])
            wavenumbers = np.sqrt(np.where(wide.l, wide.eigenvalues, np.inf))
            potential = Transform(wide, rings).analysis(p) / wavenumbers
            found |= {"mix_norm": wide.norm(potential), "aliasing_mix_norm": 0.0}
        return wanted(found, names)


def of_particles(
    domain: SphereDomain,
    positions: Real,
    weights: Real,
    names: Collection[str],
    comm: MPI.Intracomm,
) -> Values:
    """The statistics of particles: the sample's own moments, and the rest from a histogram."""
    mass, size, count = comm.allreduce(np.array([weights.sum(), abs(weights).sum(), len(weights)]))
    if abs(mass) <= MASSLESS * size:
        return undefined(names, 3)

    def on(bins: int) -> Values:
        lon, offset = positions
        places = [np.pi - offset, (lon + np.pi / (2 * bins)) % (2 * np.pi)]
        edges = np.linspace(0, np.pi, bins + 1)
        cells = [edges, np.linspace(0, 2 * np.pi, 2 * bins + 1)]
        masses = np.histogram2d(*places, cells, weights=weights)[0]  # type: ignore[call-overload]
        masses = comm.allreduce(masses) / mass
        areas = -np.diff(np.cos(edges))[:, None] * domain.volume / (4 * bins)
        value, negative = entropy(masses / areas, masses, domain.volume)
        mix_norm = float(np.linalg.norm(harmonics_of_bins(masses[None])[0]))
        return {"entropy": value, "negative": negative, "mix_norm": mix_norm}

    bins = max(int(1.5 * count**0.25), 4)
    found = (fine := on(bins)) | compared(fine, on(int(0.6 * bins)))
    return wanted(found | moments(unit_vectors(*positions), weights / mass, comm), names)


def moments(vectors: Real, masses: Real, comm: MPI.Intracomm) -> Values:
    mean = comm.allreduce(vectors @ masses)
    offsets = vectors - mean[:, None]
    covariance = comm.allreduce((offsets * masses) @ offsets.T)
    return {"mean": mean, "covariance": covariance, "aliasing_covariance": 0.0}
