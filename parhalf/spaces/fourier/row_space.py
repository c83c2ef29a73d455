"""What a box of Fourier modes and a set of them have in common: their modes lie in rows."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Coefficients, Complex, IntArray, Real
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.space import Space


class RowSpace(Space):
    """The span of some waves exp(i kappa . x), with kappa = 2 pi k / length."""

    lengths: tuple[float, ...]

    @property
    @abc.abstractmethod
    def shares(self) -> Shares:
        """The rows that each rank holds, in up to three dimensions."""

    @abc.abstractmethod
    def rows(self, reach: Sequence[int]) -> tuple[Shares, IntArray, int]:
        """Return the layout for a stencil of that reach.

        That is the rows, where each of this rank's starts in a field, by [plane, row], and the
        stride along a row.
        """

    @abc.abstractmethod
    def in_rows(self, fields: Complex) -> Complex:
        """Return a stack of fields as `shares` holds them."""

    @abc.abstractmethod
    def wavevector(self) -> list[Real]:
        """Return kappa along each axis, shaped to broadcast over a field."""

    def gradient_norms(self, field: Coefficients) -> Real:
        return np.array([self.norm(kappa * field) for kappa in self.wavevector()])
