"""A scalar or a wind in files, as spherical harmonics that are linear in time. No MPI.

A wind is expanded as one vector field, since its components are not smooth at the poles.
"""

from __future__ import annotations

from collections.abc import Sequence

import ducc0
import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Complex, Real
from parhalf.errors import InputError
from parhalf.problem.fields import Gridded
from parhalf.sampling.envelope import NOISE, Envelope
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.splines.store import read_samples

_SCANNED = 8  # Snapshots that are studied before a run. The others are as it meets them.
_KEPT_GRIDS = 6


class Snapshots:
    """The snapshots of one field, or of east and north. Values lead with the component."""

    def __init__(self, fields: Sequence[Gridded]) -> None:
        self._fields, self.grid, self._spin = fields, fields[0].source.grid, len(fields) - 1
        other = fields[-1].source.grid
        pairs = zip(
            (*self.grid.offsets, self.grid.times), (*other.offsets, other.times), strict=True
        )
        if not all(np.array_equal(*pair) for pair in pairs):  # type: ignore[arg-type]
            raise InputError(
                f"{fields[-1].key}: its grid or its times differ from those of {fields[0].key}. "
                "Interpolate both to one grid."
            )
        lon, offset = self.grid.offsets
        self._geometry, most = _geometry(np.pi - offset[::-1])
        # The latitudes set the degree. Fewer longitudes than that needs are interpolated.
        self.degree = max(most, 1)
        self._rings = Rings(np.pi - offset[::-1], max(len(lon), 2 * self.degree + 1), 0 * offset)
        self._orders, self._degrees = np.triu_indices(self.degree + 1)
        self._series = LRUCache[int, Complex](3)
        self._on_rings = LRUCache[tuple[int, Rings, int], Real](_KEPT_GRIDS)
        self._envelope, self._size, self._seen = Envelope((np.zeros(1),)), 0.0, set[int]()

    def scan(self, start: float, end: float) -> tuple[Envelope, float]:
        """The most that each degree has added to a value so far, and the largest value."""
        used = self.grid.in_use(start, end)
        for snapshot in {*used[:: len(used) // _SCANNED + 1], used[-1]} - self._seen:
            self._expanded(snapshot)
        return Envelope.above(NOISE * self._size, self._envelope.amplitudes), self._size

    def on(self, rings: Rings, time: float, degree: int | None = None) -> Real:
        """The values on some rings, without the degrees above `degree` if that is given."""
        (index, weight), degree = self.grid.bracket(time), min(degree or self.degree, self.degree)
        values = self._synthesis(index, rings, degree)
        if not weight:
            return values
        return values + weight * (self._synthesis(index + 1, rings, degree) - values)

    def at(self, lon: Real, offset: Real, time: float) -> Real:
        index, weight = self.grid.bracket(time)
        series = self._expanded(index)
        series = series + weight * (self._expanded(index + 1) - series) if weight else series
        places = np.stack(np.broadcast_arrays(np.pi - offset, lon % (2 * np.pi)), axis=-1)
        values = ducc0.sht.synthesis_general(
            alm=series, spin=self._spin, lmax=self.degree, loc=places.reshape(-1, 2), epsilon=3e-13
        )
        return self._turned(values).reshape(len(values), *places.shape[:-1])

    def _turned(self, values: Real) -> Real:
        """From ducc0's (south, east) to (east, north)."""
        return np.array([values[1], -values[0]]) if self._spin else values

    def _synthesis(self, snapshot: int, rings: Rings, degree: int) -> Real:
        if (key := (snapshot, rings, degree)) not in self._on_rings:
            series = self._expanded(snapshot)[:, self._degrees <= degree]
            values = np.zeros((len(series), len(rings) * rings.longitudes))
            if values.size:
                options = {"theta": rings.theta, "lmax": degree, "spin": self._spin}
                ducc0.sht.synthesis(alm=series, map=values, **options, **rings.layout)
            self._on_rings[key] = self._turned(values).reshape(len(series), -1, rings.longitudes)
        return self._on_rings[key]

    def _expanded(self, snapshot: int) -> Complex:
        if snapshot in self._series:
            return self._series[snapshot]
        samples = [read_samples(field, snapshot).T[::-1] for field in self._fields]
        maps = np.array([-samples[1], samples[0]] if self._spin else samples)
        series = self._analysis(maps) * np.exp(-1j * self._orders * self.grid.offsets[0][0])
        self._series[snapshot] = series
        # By the addition theorem and Cauchy-Schwarz.
        energies = (np.abs(series) ** 2).sum(axis=0) * (1 + (self._orders > 0))
        amplitudes = np.sqrt(
            np.bincount(self._degrees, energies * (2 * self._degrees + 1)) / (4 * np.pi)
        )
        self._envelope |= Envelope((amplitudes,))
        self._size = max(self._size, float(np.linalg.norm(maps, axis=0).max()))
        self._seen.add(snapshot)
        return series

    def _analysis(self, maps: Real) -> Complex:
        options, rings = {"spin": self._spin, "lmax": self.degree}, self._rings
        if (count := maps.shape[-1]) < rings.longitudes:
            waves = np.fft.rfft(maps, norm="forward")
            if count % 2 == 0:
                waves[..., -1] /= 2  # +K and -K share a Nyquist mode.
            maps = np.fft.irfft(waves, rings.longitudes, norm="forward")
        if self._geometry:
            return ducc0.sht.analysis_2d(map=maps, geometry=self._geometry, **options)
        options |= {"theta": rings.theta, "maxiter": 500, "epsilon": 1e-13, **rings.layout}  # type: ignore[dict-item]
        return ducc0.sht.pseudo_analysis(map=maps.reshape(len(maps), -1), **options)[0]


def _geometry(theta: Real) -> tuple[str, int]:
    """ducc0's name for those rings, if it can invert them exactly, and the degree that they fix."""
    count = len(theta)
    for name, usual, degree in (
        ("CC", np.linspace(0, np.pi, count), count - 2),
        ("F1", (np.arange(count) + 0.5) * np.pi / count, count - 1),
        ("GL", ducc0.misc.GL_thetas(count), count - 1),
    ):
        if np.allclose(theta, usual, rtol=0, atol=1e-12):
            return name, degree
    return "", int(0.9 * np.pi / np.diff(theta).max()) - 1
