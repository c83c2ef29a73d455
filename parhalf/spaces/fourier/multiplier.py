"""A function f as the operator pi f pi on a box of modes, and a bound on what that cuts off."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.index_box import IndexBox
from parhalf.sampling.envelope import ALIASING
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.grids import product_points
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.transform import Transform
from parhalf.spaces.space import Cutoff


class GalerkinProduct:
    """The exact Galerkin product with a series, up to the wavenumbers `reach`. Collective."""

    def __init__(self, space: ModeBox, series: FourierSeries, reach: Sequence[int]) -> None:
        self.space, self._points = space, product_points(space.cutoff, reach)
        # On the same mesh, so that the function lands on the same part of the grid.
        carrier = space.with_cutoff(np.maximum(space.cutoff, reach).tolist(), space.mesh)
        field = carrier.zeros()
        kept = (IndexBox.spectrum(reach) & carrier.box).slices(carrier.box)
        field[kept] = carrier.take(series)[kept]
        self._values = Transform(carrier, self._points).backward(field)

    def __call__(self, rows: Complex) -> Complex:
        """pi f psi for each field of a stack."""
        transform, products = Transform(self.space, self._points), np.empty_like(rows)
        for row, product in zip(rows, products, strict=True):
            transform.backward(row)
            transform.values *= self._values
            transform.forward(product)
        return products


def truncation_bound(function: Expansion, field: FourierSeries, cutoff: Cutoff) -> Real:
    """By axis, a bound on the norm of the part of f psi that lies past the cutoff K.

    For any m it comes from the modes of f past m, or from those of psi past K - m.
    """
    volume, spills = math.prod(field.lengths), []
    peak = field.along_axes(np.abs(field.data))[0].sum()
    energies = field.along_axes(np.abs(field.data) ** 2)
    for k, energy, amplitudes in zip(cutoff, energies, function.envelope.amplitudes, strict=True):
        by_peak = ALIASING * peak * np.sqrt(volume * _past(amplitudes**2, k) / 2)
        by_norm = 2 * _past(amplitudes, k) * math.sqrt(volume * energy.sum())
        of_field = function.largest * np.sqrt(volume * _past(energy, k))[::-1]
        spills.append((np.minimum(by_peak, by_norm) + of_field).min())
    return np.array(spills)


def _past(values: Real, last: int) -> Real:
    """For each m up to `last`, the sum of the values after the m-th."""
    padded = np.pad(values, (0, last + 2))
    return np.cumsum(padded[::-1])[::-1][1 : last + 2]
