"""Any velocity, by transforms: L psi = theta X . grad psi + (1 - theta) div(X psi).

At theta = 1/2 this is the skew form. The grid is padded, so the product is the exact Galerkin one.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.grids import product_points
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.transform import Transform
from parhalf.spaces.operator import LinearOperator


class SkewForm(LinearOperator):
    """The operator by transforms. The velocity is cut off at `reach`, which is at most 2K."""

    space: ModeBox
    speed = 0.0  # Until a velocity is loaded.

    def __init__(self, space: ModeBox, reach: Sequence[int]) -> None:
        self.space, self.reach = space, tuple(reach)
        points = product_points(space.cutoff, reach)
        self._transform = Transform(space, points)
        self._gradient = [1j * kappa for kappa in space.wavevector()]
        self._spectral = space.zeros()
        self._velocity = np.empty((space.dim, *self._transform.box.shape))
        self._physical = np.empty(self._transform.box.shape)
        # On the same mesh, so that the velocity lands on the same part of the grid.
        self._carrier = space.with_cutoff(np.maximum(space.cutoff, reach).tolist(), space.mesh)
        self._wide_is_loaded = False

    def load(self, velocity: Sequence[FourierSeries]) -> None:
        carrier, space = self._carrier, self.space
        self._series, self._wide_is_loaded = velocity, False
        transform = Transform(carrier, self._transform.points)
        kept = (IndexBox.spectrum(self.reach) & carrier.box).slices(carrier.box)
        field, divergence = carrier.zeros(), carrier.zeros()
        self._physical[...] = 0
        for axis, series in enumerate(velocity):
            field[kept] = carrier.take(series)[kept]
            divergence += 1j * carrier.wavevector()[axis] * field
            self._velocity[axis] = transform.backward(field)
            kappa = 2 * np.pi * space.cutoff[axis] / space.lengths[axis]
            self._physical += kappa * np.abs(self._velocity[axis])
        self.speed, self._compression = (
            space.comm.allreduce(float(np.abs(values).max(initial=0.0)), op=max)
            for values in (self._physical, transform.backward(divergence))
        )

    def compression(self) -> float:
        return float(self._compression)

    def nodes(self, span: float) -> int:
        return min(int(span / 24) + 1, 7)

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        transform, spectral, physical = self._transform, self._spectral, self._physical
        values = transform.values
        if theta == 0:
            out[...] = 0
        else:
            for axis, (gradient, x) in enumerate(zip(self._gradient, self._velocity, strict=True)):
                transform.backward(np.multiply(field, theta * gradient, out=spectral))
                if axis == 0:
                    np.multiply(values, x, out=physical)
                else:
                    physical += np.multiply(values, x, out=values)
            values[...] = physical
            transform.forward(out)
        if theta != 1:
            physical[...] = transform.backward(field)
            for gradient, x in zip(self._gradient, self._velocity, strict=True):
                np.multiply(physical, x, out=values)
                transform.forward(spectral)
                out += np.multiply(spectral, (1 - theta) * gradient, out=spectral)

    @functools.cached_property
    def _wide(self) -> SkewForm:
        """This operator on a box with room for all that it makes of a kept field."""
        cutoff = np.add(self.space.cutoff, self.reach).tolist()
        return SkewForm(self.space.with_cutoff(cutoff, self.space.mesh), self.reach)

    def residual(self, field: Complex, theta: float) -> Real:
        wide = self._wide.space
        if not self._wide_is_loaded:
            self._wide.load(self._series)
            self._wide_is_loaded = True
        image = wide.zeros()
        self._wide.apply(wide.take(self.space.series(field)), theta, image)
        image[(self.space.whole & wide.box).slices(wide.box)] = 0
        spectra = wide.series(image).along_axes(np.abs(image) ** 2)
        past = [s[k + 1 :].sum() for s, k in zip(spectra, self.space.cutoff, strict=True)]
        return np.sqrt(wide.volume * np.array([spectra[0].sum(), *past]))
