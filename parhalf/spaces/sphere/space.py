"""Real fields in spherical harmonics, whose orders are dealt out to the ranks in turn."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import ducc0
import numpy as np
from mpi4py import MPI

from parhalf.arrays import Complex, Real, real_dot
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.space import Grid, Record, Space, block_to_save, read_fields

_CHUNK = 1 << 19  # Waves at a time.
# ducc0 takes its orders as one type only, and changed that type in 0.42.
_INDEX = np.uintp if tuple(map(int, ducc0.__version__.split(".")[:2])) >= (0, 42) else np.int64


class Harmonics(Grid):
    """The span of Y_lm for l <= degree, orthonormal on the unit sphere.

    A field is flat: for each of this rank's `orders` m >= 0, the degrees from m up. Each such row
    ends with a zero for one degree more, which a derivative needs. The one axis is the degree.
    """

    dim = 1

    def __init__(self, degree: int, radius: float, comm: MPI.Intracomm) -> None:
        self.degree, self.radius, self.comm = int(degree), radius, comm
        self.cutoff: tuple[int, ...] = (self.degree,)
        self.modes: tuple[int, ...] = (2 * self.degree + 1,)
        self.volume, self.stored = 4 * math.pi * radius**2, (degree + 1) * (degree + 2) // 2
        self.orders = np.arange(comm.rank, degree + 1, comm.size)
        counts = degree + 2 - self.orders
        self._starts = np.cumsum(counts) - counts
        self.m = np.repeat(self.orders, counts)
        self.l = np.arange(len(self.m)) - np.repeat(self._starts - self.orders, counts)
        self._spare = self._starts + counts - 1
        self._zonal = slice(degree + 1 if comm.rank == 0 else 0)
        self.layout = {
            "mval": self.orders.astype(_INDEX),
            "mstart": (self._starts - self.orders).astype(_INDEX),
        }

    @functools.cached_property
    def eigenvalues(self) -> Real:
        """The eigenvalues of minus the Laplacian."""
        return np.asarray(self.l * (self.l + 1) / self.radius**2)

    def with_cutoff(self, cutoff: Sequence[int]) -> Harmonics:
        return Harmonics(cutoff[0], self.radius, self.comm)

    def zeros(self, *leading: int) -> Complex:
        return np.zeros((*leading, len(self.l)), complex)

    def constant(self, value: float) -> Complex:
        return self.zeros() + (self.l == 0) * value * math.sqrt(4 * math.pi)

    def generic(self) -> Complex:
        self.make_real(field := np.exp(40j * (2**0.5 * self.l + 3**0.5 * self.m + 0.3) ** 2))
        return field

    def inner(self, a: Complex, b: Complex) -> float:
        local = 2 * real_dot(a, b) - real_dot(a[self._zonal], b[self._zonal])
        return self.radius**2 * float(self.sum(local))

    def gradient_norms(self, field: Complex) -> Real:
        return np.sqrt([max(self.inner(field, self.eigenvalues * field), 0.0)])

    def make_real(self, field: Complex) -> None:
        field[self._spare], field[self._zonal].imag = 0, 0

    def spectra(self, fields: Complex) -> list[Real]:
        energies = (fields.real**2 + fields.imag**2).sum(axis=0) * (1 + (self.m > 0))
        by_degree = np.bincount(self.l, energies, self.degree + 2)[:-1].astype(float)
        return [self.radius**2 * self.sum(by_degree)]

    def take(self, source: Harmonics, fields: Complex) -> Complex:
        """A projection. An order has the same rank at every degree, so nothing is sent."""
        taken, common = self.zeros(*fields.shape[:-1]), min(self.degree, source.degree)
        taken[..., self.l <= common] = fields[..., source.l <= common]
        return taken

    def adopt(self, source: Space, fields: Complex) -> tuple[Complex, list[float]]:
        assert isinstance(source, Harmonics)
        lost = [source.norm(field * (source.l > self.degree)) for field in fields]
        return self.take(source, fields), lost

    def at(self, field: Complex, points: Real) -> Real:
        values, chunk = np.zeros(points.shape[1]), max(_CHUNK // (self.degree + 1), 1)
        for first in range(0, len(values), chunk):
            part = slice(first, first + chunk)
            waves = self.waves(field, np.pi - points[1, part])
            waves *= np.exp(1j * np.outer(points[0, part], self.orders))
            values[part] = waves.real @ (2.0 - (self.orders == 0))
        return np.asarray(self.sum(values))

    def waves(self, field: Complex, theta: Real) -> Complex:
        """A field's Fourier coefficients for this rank's orders, as (colatitude, order)."""
        if not field.size:
            return np.zeros((len(theta), 0), complex)
        return ducc0.sht.alm2leg(alm=field[None], lmax=self.degree, theta=theta, **self.layout)[0]

    def save(self, fields: Complex) -> tuple[Record, dict[str, Block]]:
        """In the file all degrees of one order follow each other, and each rank has a slab."""
        places, owners, slab = self._slabs()
        rows, kept = np.zeros((len(fields), slab.size), complex), fields[:, self.l <= self.degree]
        parcels = [
            (places[owners == rank], kept[:, owners == rank]) for rank in range(self.comm.size)
        ]
        for indices, values in self.comm.alltoall(parcels):
            rows[:, indices - slab.start[0]] = values
        record = {"modes": self.modes, "lengths": [2 * np.pi, np.pi], "radius": self.radius}
        return record, {"": block_to_save(rows, [self.stored], slab.start)}

    @staticmethod
    def load(checkpoint: Checkpoint, name: str, comm: MPI.Intracomm) -> tuple[Harmonics, Complex]:
        record = checkpoint.record[name]
        space = Harmonics(record["modes"][0] // 2, record["radius"], comm)
        places, owners, slab = space._slabs()
        rows = read_fields(checkpoint, name, slab, complex, comm)
        wanted = comm.alltoall([places[owners == rank] for rank in range(comm.size)])
        parcels = comm.alltoall([rows[:, indices - slab.start[0]] for indices in wanted])
        fields = space.zeros(len(rows))
        fields[:, space.l <= space.degree] = np.hstack(parcels)
        return space, fields

    def _slabs(self) -> tuple[Any, Any, IndexBox]:
        """Each coefficient's place in the file, the rank whose slab has it, and this one's."""
        places = (self.m * (2 * self.degree + 1 - self.m) // 2 + self.l)[self.l <= self.degree]
        edges = np.arange(self.comm.size + 1) * self.stored // self.comm.size
        slab = IndexBox((int(edges[self.comm.rank]),), (int(edges[self.comm.rank + 1]),))
        return places, np.searchsorted(edges, places, "right") - 1, slab
