"""Algorithm 2: what a stack of half-densities says about their density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.integrate.state import State
from parhalf.spaces.initial import InitialField


@dataclass(frozen=True)
class SumOfSquares:
    """rho = sum_c signs[c] psi_c^2, where the exact psi_c has the L2 norm `norms[c]` at all times.

    Errors are relative to `size`, the L1 norm of rho at the start. Every method is collective.
    """

    signs: tuple[float, ...]
    norms: tuple[float, ...]
    size: float

    @staticmethod
    def of(roots: Sequence[InitialField], size: float) -> SumOfSquares:
        norms = tuple(math.hypot(root.norm(), root.outside) for root in roots)
        return SumOfSquares(tuple(root.sign for root in roots), norms, size)

    @property
    def sensitivities(self) -> Real:
        """The most that a unit of L2 error in each half-density adds to the error bound."""
        return 2 * np.array(self.norms) / self.size

    def mass(self, state: State) -> float:
        return float(np.dot(self.signs, [state.space.inner(row, row) for row in state.rows]))

    def error_bound(self, state: State) -> float:
        """||psi^2 - psi_N^2||_1 <= ||psi - psi_N|| ||psi + psi_N||, summed over the components.

        The parallelogram law gives the second factor from the first. The product rises with the
        first until it meets the trivial bound, the sum of the two masses.
        """
        kept = [state.space.inner(row, row) for row in state.rows]
        # Relative from the first, since a product of two small masses would underflow.
        masses = (np.square(self.norms) + kept) / self.size
        errors = state.errors / math.sqrt(self.size)
        squared = np.minimum(errors**2, masses)
        return float(np.sqrt(squared * (2 * masses - squared)).sum())
