"""A density's statistics on the sphere, with the unit vector's moments. All is collective."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, Real
from parhalf.problem.sphere import SphereDomain, unit_vectors
from parhalf.spaces.space import Signs
from parhalf.spaces.sphere.rings import gauss, harmonics_of_bins
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.transform import Transform, density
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


def of_field(space: Harmonics, fields: Complex, signs: Signs, names: Collection[str]) -> Values:
    """All but the entropy are exact."""
    size, grids = magnitude(space, fields, signs), []
    for factor in (3, 4):
        transform = Transform(space, rings := gauss(factor * max(space.degree, _LEAST)))
        p = density(transform, fields, signs)
        masses = space.radius**2 * transform.own.weights[:, None] * p
        if abs(mass := space.sum(masses.sum())) <= MASSLESS * size:
            return undefined(names, 3)
        p, masses = p / mass, masses / mass
        parts = space.sum(entropy(p, masses, space.volume))
        grids.append(dict(zip(("entropy", "negative"), parts, strict=True)))
    vectors = unit_vectors(*transform.own.offsets).reshape(3, -1)
    found = grids[1] | compared(*grids[::-1]) | moments(vectors, masses.ravel(), space.comm)
    if "mix_norm" in names:
        wide = space.with_cutoff([2 * space.degree])
        potential = Transform(wide, rings).analysis(p) / np.sqrt(
            np.where(wide.l, wide.eigenvalues, np.inf)
        )
        found |= {"mix_norm": wide.norm(potential), "aliasing_mix_norm": 0.0}
    return wanted(found, names)


def of_particles(
    domain: SphereDomain,
    positions: Real,
    weights: Real,
    names: Collection[str],
    comm: MPI.Intracomm,
) -> Values:
    """The moments are the sample's own. The others are those of a histogram."""
    mass, size, count = comm.allreduce(np.array([weights.sum(), abs(weights).sum(), len(weights)]))
    if abs(mass) <= MASSLESS * size:
        return undefined(names, 3)

    def on(bins: int) -> Values:
        lon, offset = positions
        places = [np.pi - offset, (lon + np.pi / (2 * bins)) % (2 * np.pi)]
        edges = np.linspace(0, np.pi, bins + 1)
        masses = np.histogram2d(
            *places, [edges, np.linspace(0, 2 * np.pi, 2 * bins + 1)], weights=weights
        )[0]  # type: ignore[call-overload]
        masses = comm.allreduce(masses) / mass
        areas = -np.diff(np.cos(edges))[:, None] * domain.volume / (4 * bins)
        found = dict(
            zip(
                ("entropy", "negative"), entropy(masses / areas, masses, domain.volume), strict=True
            )
        )
        return found | {"mix_norm": float(np.linalg.norm(harmonics_of_bins(masses[None])[0]))}

    bins = max(int(1.5 * count**0.25), 4)
    found = (fine := on(bins)) | compared(fine, on(int(0.6 * bins)))
    return wanted(found | moments(unit_vectors(*positions), weights / mass, comm), names)


def moments(vectors: Real, masses: Real, comm: MPI.Intracomm) -> Values:
    mean = comm.allreduce(vectors @ masses)
    offsets = vectors - mean[:, None]
    covariance = comm.allreduce((offsets * masses) @ offsets.T)
    return {"mean": mean, "covariance": covariance, "aliasing_covariance": 0.0}
