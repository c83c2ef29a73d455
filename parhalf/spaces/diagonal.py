"""Diffusion in a basis of its own eigenfunctions, where it has no residual."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import DENSITY


class DiagonalDiffusion:
    """See `AdvectionDiffusion`."""

    def __init__(self, generator: Generator, rates: Real) -> None:
        self._generator, self.rates = generator, rates

    def forward(self, field: Coefficients) -> Coefficients:
        return field

    def backward(self, field: Coefficients) -> Coefficients:
        return field

    def advection(self, field: Coefficients, time: float) -> Coefficients:
        self._generator.at([time]).apply(field, DENSITY, image := np.empty_like(field))
        return np.negative(image, out=image)

    def residual(self, field: Coefficients, time: float) -> Real:
        return self._generator.at([time]).residual(field, DENSITY)
