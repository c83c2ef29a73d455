"""Diffusion on a box of Fourier modes, where it is diagonal and leaks nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.case.fields import Real
from parhalf.spaces.fields.series import Complex
from parhalf.spaces.protocol import DENSITY, Generator
from parhalf.spaces.torus.mode_box import ModeBox

_ITSELF = np.array([[1.0, 0.0], [1.0, 0.0]])  # Series that sum to their field, with its leak.


class TorusDiffusion:
    """See `protocol.Diffusion`."""

    def __init__(self, generator: Generator, space: ModeBox, diffusivity: Sequence[float]) -> None:
        self._generator, self.unit = generator, space.constant(space.volume**-0.5)
        terms = (
            d * kappa**2 for d, kappa in zip(diffusivity, space.wavevector(), strict=True) if d
        )
        self.rates = -np.asarray(sum(terms))

    def forward(self, field: Complex) -> Complex:
        return field

    def backward(self, field: Complex) -> Complex:
        return field

    def drift(self, field: Complex, time: float) -> Complex:
        self._generator.freeze([time]).apply(field, DENSITY, image := np.empty_like(field))
        return np.negative(image, out=image)

    def residual(self, field: Complex, time: float) -> Real:
        frozen = self._generator.freeze([time])
        return frozen.recur(field, DENSITY, 1.0, _ITSELF, np.empty_like(field), lambda: None).leaks[
            0
        ]
