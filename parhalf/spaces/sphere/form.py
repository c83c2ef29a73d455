"""One velocity's generator on the sphere, in weak form:

    L = theta S^T W (X . G) - (1 - theta) G^T W X S,

with S the synthesis on Gauss rings, G that of the gradient, and W the weights. At theta = 1/2 it is
skew on any rings. The derivative along a ring is i m, and sin(colatitude) times the other one links
only neighbouring degrees. So four scalar transforms do, at half the cost of those with a spin.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import ducc0
import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.spaces.operator import DENSITY, LinearOperator
from parhalf.spaces.sphere.rings import Rings, gauss
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.transform import Transform

_CHUNK = 1 << 13  # Points whose temporaries stay in the cache.
_MARGIN = 1.25  # On a residual that is measured at a few times.


class RingTransport:
    """The work arrays for a space, on rings that are exact for a velocity of degree `reach`."""

    def __init__(self, space: Harmonics, reach: int) -> None:
        self.space, self.transform = space, Transform(space, gauss(2 * space.degree + reach), 2)
        self.rings = own = self.transform.own
        self._weights = (own.weights / np.sin(own.theta) / space.radius)[:, None]
        # sin(colatitude) d/d(colatitude) takes Y_l to l e_(l+1) Y_(l+1) - (l + 1) e_l Y_(l-1).
        n, m = space.l[1:], space.m[1:]
        e = np.sqrt((n**2 - m**2) / (4.0 * n**2 - 1))
        self._up, self._down = (n - 1) * e, -(n + 1) * e
        height = max(_CHUNK // own.longitudes, 1)
        self._parts = [slice(first, first + height) for first in range(0, len(own), height)]
        self._waves = np.zeros((3, height, own.longitudes // 2 + 1), complex)
        self._values = np.zeros((3, height, own.longitudes))
        self._i_m = 1j * np.arange(self._waves.shape[-1])

    def weighted(self, velocity: Real) -> Real:
        """The factors of the two derivatives, from a velocity's east and north components."""
        return np.array([self._weights * velocity[0], -self._weights * velocity[1]])

    def __call__(self, weighted: Real, field: Complex, theta: float, out: Complex) -> None:
        """out = L_N field, for a `weighted` velocity. Collective."""
        slope = np.zeros_like(field)
        if theta:
            slope[1:] = self._up * field[:-1]
            slope[:-1] += self._down * field[1:]
            self.transform.to_waves(field, slope)
        else:
            self.transform.to_waves(field)
        for rows in self._parts:
            self._on_rings(weighted[0, rows], weighted[1, rows], rows, theta)
        self.transform.from_waves(out, slope)
        slope *= theta - 1
        out[:-1] += self._up * slope[1:]
        out[1:] += self._down * slope[:-1]
        self.space.make_real(out)

    def _on_rings(self, u: Real, w: Real, rows: slice, theta: float) -> None:
        transform = self.transform
        waves = self._waves[:, : len(u)]
        values = self._values[:, : len(u)]
        psi, across, along = values
        waves[..., self.space.degree + 1 :] = 0
        transform.read(0, rows, waves[0])
        if theta:
            transform.read(1, rows, waves[1])
            np.multiply(waves[0], self._i_m, out=waves[2])
        count = 3 if theta else 1
        ducc0.fft.c2r(waves[:count], (2,), values.shape[2], forward=False, out=values[:count])
        if theta:
            along *= u
            along += np.multiply(across, w, out=across)
        np.multiply(psi, w, out=across)
        psi *= u
        count = 3 if theta else 2
        ducc0.fft.r2c(values[:count], (2,), out=waves[:count])
        waves[0] *= (1 - theta) * self._i_m
        if theta:
            waves[0] += np.multiply(waves[2], theta, out=waves[2])
        transform.write(0, rows, waves[0])
        transform.write(1, rows, waves[1])


class SphereForm(LinearOperator):
    """The operator on the sphere. `finer` gives the product with room for the whole residual."""

    space: Harmonics

    def __init__(
        self,
        product: RingTransport,
        finer: Callable[[], RingTransport],
        velocity: Callable[[Rings], Real],
    ) -> None:
        self.space, self._product, self._finer = product.space, product, finer
        self._velocity, self._horizontal = velocity, velocity(product.rings)
        self._weighted = product.weighted(self._horizontal)

    @functools.cached_property
    def speed(self) -> float:
        space, (east, north) = self.space, self._horizontal
        fastest = space.comm.allreduce(np.max(east**2 + north**2, initial=0.0), op=max)
        return math.sqrt(fastest * space.degree * (space.degree + 1)) / space.radius

    def compression(self) -> float:
        return self._compression

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        self._product(self._weighted, field, theta, out)

    def residual(self, field: Complex, theta: float) -> Real:
        space, (finer, weighted) = self.space, self._wide
        self.apply(field, theta, image := space.zeros())
        finer(weighted, finer.space.take(space, field), theta, residual := finer.space.zeros())
        residual -= finer.space.take(space, image)
        return np.full(2, _MARGIN * finer.space.norm(residual))

    @functools.cached_property
    def _wide(self) -> tuple[RingTransport, Real]:
        finer = self._finer()
        return finer, finer.weighted(self._velocity(finer.rings))

    @functools.cached_property
    def _compression(self) -> float:
        self.apply(self.space.constant(1.0), DENSITY, divergence := self.space.zeros())
        values = self._product.transform.synthesis(divergence)
        return float(self.space.comm.allreduce(np.abs(values).max(initial=0.0), op=max))
