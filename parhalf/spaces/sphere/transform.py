"""Between harmonics and rings. A rank has orders before the transpose, and rings after it."""

from __future__ import annotations

import ducc0
import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.world import together
from parhalf.spaces.space import Signs
from parhalf.spaces.sphere.envelope import SphereField
from parhalf.spaces.sphere.rings import Rings
from parhalf.spaces.sphere.space import Harmonics


class Transform:
    """Collective transforms of `depth` fields at once. `own` are this rank's rings.

    Between the two halves of a transform lie the waves, the Fourier coefficients on each ring.
    """

    def __init__(self, space: Harmonics, rings: Rings, depth: int = 1) -> None:
        comm, self.space, self.rings = space.comm, space, rings
        self.rows = rings.share(comm.rank, comm.size)
        self.own, self._orders = rings.part(self.rows), space.degree + 1
        heights = [len(rings.theta[rings.share(rank, comm.size)]) for rank in range(comm.size)]
        widths = [len(range(rank, self._orders, comm.size)) for rank in range(comm.size)]
        self._by_order = np.zeros((len(rings), depth, len(space.orders)), complex)
        self._legs = [self._by_order[None, :, layer] for layer in range(depth)]
        self._sent = [depth * len(space.orders) * height for height in heights]
        self._received = [depth * len(self.own) * width for width in widths]
        alone = comm.size == 1
        self._by_ring = self._by_order.ravel() if alone else np.zeros(sum(self._received), complex)
        parts = zip(np.split(self._by_ring, np.cumsum(self._received)[:-1]), widths, strict=True)
        self._parts = [part.reshape(len(self.own), depth, width) for part, width in parts]
        self._options = {"lmax": space.degree + 1, "theta": rings.theta, **space.layout}

    def to_waves(self, *fields: Complex) -> None:
        if len(self.space.orders):
            for field, leg in zip(fields, self._legs, strict=False):
                ducc0.sht.alm2leg(alm=field[None], leg=leg, **self._options)
        if self.space.comm.size > 1:
            self.space.comm.Alltoallv([self._by_order, self._sent], [self._by_ring, self._received])

    def from_waves(self, *fields: Complex) -> None:
        """The adjoint of `to_waves`. The fields get one degree more than the space keeps."""
        if self.space.comm.size > 1:
            self.space.comm.Alltoallv([self._by_ring, self._received], [self._by_order, self._sent])
        if len(self.space.orders):
            for field, leg in zip(fields, self._legs, strict=False):
                ducc0.sht.leg2alm(leg=leg, alm=field[None], **self._options)

    def read(self, layer: int, rows: slice, waves: Complex) -> None:
        """Copy one field's waves on some of this rank's rings, as (ring, order)."""
        for rank, part in enumerate(self._parts):
            waves[:, rank : self._orders : len(self._parts)] = part[rows, layer]

    def write(self, layer: int, rows: slice, waves: Complex) -> None:
        for rank, part in enumerate(self._parts):
            part[rows, layer] = waves[:, rank : self._orders : len(self._parts)]

    def synthesis(self, field: Complex) -> Real:
        """A field's values on this rank's rings, which may have any number of longitudes."""
        self.to_waves(field)
        self.read(0, slice(None), waves := np.empty((len(self.own), self._orders), complex))
        values = np.zeros((len(self.own), self.own.longitudes))
        if values.size:
            ducc0.sht.leg2map(leg=waves[None], map=values.reshape(1, -1), **self.own.layout)
        return values

    def analysis(self, values: Real) -> Complex:
        """The projection of values on this rank's rings, by their quadrature."""
        if values.size:
            weighted = (values * self.own.weights[:, None]).reshape(1, -1)
            waves = ducc0.sht.map2leg(map=weighted, mmax=self._orders - 1, **self.own.layout)
            self.write(0, slice(None), waves[0])
        self.from_waves(field := self.space.zeros())
        self.space.make_real(field)
        return field


def values_of(function: SphereField, transform: Transform, time: float) -> Real:
    with together(transform.space.comm):
        return function.on(transform.own, time)


def density(transform: Transform, fields: Complex, signs: Signs) -> Real:
    """The density's values on this rank's rings."""
    if signs is None:
        return transform.synthesis(fields[0])
    squares = (s * transform.synthesis(f) ** 2 for s, f in zip(signs, fields, strict=True))
    return np.asarray(sum(squares))
