"""A function f as the operator pi f pi on a space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.grids import product_points
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.transform import Transform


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

    @staticmethod
    def of(space: ModeBox, function: Expansion, time: float) -> GalerkinProduct:
        function.confirm(time, space.cutoff)
        needed = [2 * k for k in space.cutoff]
        series = function.series(time, needed)
        return GalerkinProduct(
            space, series, np.minimum(function.envelope.bandwidth, needed).tolist()
        )

    def __call__(self, rows: Complex) -> Complex:
        """pi f psi for each field of a stack."""
        transform, products = Transform(self.space, self._points), np.empty_like(rows)
        for row, product in zip(rows, products, strict=True):
            transform.backward(row)
            transform.values *= self._values
            transform.forward(product)
        return products

    def expectations(self, rows: Complex) -> list[float]:
        """The integral of f psi^2 for each field of a stack."""
        return [self.space.inner(*pair) for pair in zip(rows, self(rows), strict=True)]
