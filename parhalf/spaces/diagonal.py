"""Diffusion in a basis of its own eigenfunctions, where it residuals nothing."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.spaces.protocol import DENSITY, Generator, Grid


class DiagonalDiffusion:
    """See `protocol.Diffusion`."""

    def __init__(self, generator: Generator, space: Grid, rates: Real) -> None:
        self._generator, self.rates = generator, rates
        self.unit = space.constant(space.volume**-0.5)

    def forward(self, field: Coefficients) -> Coefficients:
        return field

    def backward(self, field: Coefficients) -> Coefficients:
        return field

    def drift(self, field: Coefficients, time: float) -> Coefficients:
        self._generator.at([time]).apply(field, DENSITY, image := np.empty_like(field))
        return np.negative(image, out=image)

    def residual(self, field: Coefficients, time: float) -> Real:
        return self._generator.at([time]).residual(field, DENSITY)
