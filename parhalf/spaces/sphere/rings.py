"""Rings of latitude, each with evenly spaced longitudes from zero. No MPI."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import ducc0
import numpy as np

from parhalf.arrays import Complex, IntArray, Real


@dataclass(frozen=True, eq=False)
class Rings:
    """`theta` are colatitudes. `weights` are those of one point of each ring on the unit sphere.

    Values are laid out as (ring, longitude).
    """

    theta: Real
    longitudes: int
    weights: Real

    def __len__(self) -> int:
        return len(self.theta)

    def share(self, rank: int, ranks: int) -> slice:
        return slice(rank * len(self) // ranks, (rank + 1) * len(self) // ranks)

    def part(self, rows: slice) -> Rings:
        return Rings(self.theta[rows], self.longitudes, self.weights[rows])

    @functools.cached_property
    def offsets(self) -> tuple[Real, Real]:
        """The points in the domain's chart, shaped to broadcast."""
        lon = 2 * np.pi / self.longitudes * np.arange(self.longitudes)
        return lon[None], np.pi - self.theta[:, None]

    @property
    def layout(self) -> dict[str, Real]:
        """The rings' layout, as ducc0 takes it."""
        count = np.full(len(self), self.longitudes, np.uintp)
        return {"nphi": count, "phi0": 0 * self.theta, "ringstart": np.cumsum(count) - count}  # type: ignore[dict-item]


@functools.lru_cache(16)
def gauss(degree: int) -> Rings:
    """Rings that integrate every polynomial up to that degree exactly."""
    count, longitudes = degree // 2 + 1, ducc0.fft.good_size(degree + 2, True)
    return Rings(ducc0.misc.GL_thetas(count), longitudes, ducc0.misc.GL_weights(count, longitudes))


def lattice(longitudes: int, latitudes: int) -> Rings:
    """The output points, from the south pole to the north."""
    return Rings(np.linspace(np.pi, 0, latitudes), longitudes, np.zeros(latitudes))


def meridians(longitudes: int, degree: int) -> Rings:
    """Rings that integrate along each meridian alone, where odd orders are no polynomials in z."""
    count = int(0.8 * degree) + 24
    theta = np.pi * (1 - np.cos(ducc0.misc.GL_thetas(count))) / 2
    weights = ducc0.misc.GL_weights(count, longitudes) * np.pi / 2 * np.sin(theta)
    return Rings(theta, longitudes, weights)


def harmonics_of_bins(masses: Real) -> tuple[Complex, IntArray]:
    """Return terms whose squares add up to the squared mix norm, and the degree of each.

    `masses` are [histogram, colatitude, longitude], in even bins. The terms are [histogram, term].
    """
    count, degree = masses.shape[1], masses.shape[1] - 1
    rings = Rings(np.pi * (np.arange(count) + 0.5) / count, masses.shape[2], np.ones(count))
    series = [
        ducc0.sht.adjoint_synthesis(
            map=np.ravel(each)[None], theta=rings.theta, lmax=degree, spin=0, **rings.layout
        )[0]
        for each in masses
    ]
    m, n = (index[1:] for index in np.triu_indices(degree + 1))
    return np.array(series)[:, 1:] * np.sqrt((1 + (m > 0)) / (n * (n + 1))), n
