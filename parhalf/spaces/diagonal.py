"""Diffusion in a basis of its own eigenfunctions, where it leaks nothing."""

from __future__ import annotations

import numpy as np

from parhalf.case.fields import Real
from parhalf.spaces.protocol import DENSITY, Coefficients, Generator, Grid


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
        self._generator.freeze([time]).apply(field, DENSITY, image := np.empty_like(field))
        return np.negative(image, out=image)

    def residual(self, field: Coefficients, time: float) -> Real:
        return self._generator.freeze([time]).leak(field, DENSITY)
