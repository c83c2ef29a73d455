"""The operator L = X . grad + (1 - theta) div X of one velocity field, on a space."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.spaces.space import Space

HALF_DENSITY, DENSITY, FUNCTION = 0.5, 0.0, 1.0  # theta, by what is carried.
ROUNDING, SINGLE_ROUNDING = 2e-16, 1.2e-7  # The relative error that one term of a series can add.
SPACING = 24.0  # Of the times at which the residual is measured, as time times speed.
# With few modes the residual changes within a short span, so that has more measures.
_SHORT, _FEWEST = 8.0, 4

Poll = Callable[[], None]  # Called often during long work. It may raise, to give that up.


@dataclass(frozen=True)
class Recurrence:
    """`residuals[q]` is ||L psi - L_N psi|| for the q-th sum: in all, then by axis.

    The first also counts what reaches an open end.
    """

    residuals: Real
    last_norm: float


class Recursion(NamedTuple):
    """The rule U[n+1] = `keep` U[n-1] + `scale` (G + `shift`) U[n], for an operator G."""

    scale: float
    shift: float = 0.0
    keep: float = 1.0


def summed(
    space: Space,
    apply: Callable[[Coefficients], Coefficients],
    field: Coefficients,
    recursion: Recursion,
    weights: Real,
    poll: Poll,
) -> tuple[list[Coefficients], float]:
    """Return a sum of a recursion's terms for each row of weights, and the last term's norm.

    They start from U[-1] = 0 and U[0] = field. The result of `apply` may be overwritten.
    """
    old, new = space.zeros(), field.copy()
    sums = [weight * field for weight in weights[:, 0]]
    for column in weights.T[1:]:
        poll()
        product = apply(new)
        if recursion.shift or recursion.keep != 1:
            old *= recursion.keep
            product += recursion.shift * new
        old += np.multiply(product, recursion.scale, out=product)
        old, new = new, old
        for total, weight in zip(sums, column, strict=True):
            if weight:
                total += np.multiply(new, weight, out=product)
    return sums, space.norm(new)


class LinearOperator(abc.ABC):
    """L_N for one velocity field. Every method is collective."""

    space: Space
    span = 160.0  # The longest exponential worth taking at once, as time times `speed`.
    rounding = ROUNDING  # Or `SINGLE_ROUNDING`, if it works in single precision.

    @property
    @abc.abstractmethod
    def speed(self) -> float:
        """An estimate of ||L_N|| for half-densities: the largest sum of kappa_K |X| by axis."""

    @abc.abstractmethod
    def compression(self) -> float:
        """The largest |div X|."""

    @abc.abstractmethod
    def apply(self, field: Coefficients, theta: float, out: Coefficients) -> None:
        """out = L_N field"""

    @abc.abstractmethod
    def residual(self, field: Coefficients, theta: float) -> Real:
        """One row of `Recurrence.residuals`."""

    def nodes(self, span: float) -> int:
        """Into how many intervals to cut an exponential of that span, to integrate its residual."""
        return max(math.ceil(span / SPACING - 1e-9), min(math.ceil(span / _SHORT), _FEWEST))

    def recur(
        self,
        field: Coefficients,
        theta: float,
        scale: float,
        weights: Real,
        out: Coefficients,
        poll: Poll,
    ) -> Recurrence:
        """Sum U[n+1] = U[n-1] + scale L_N U[n], from U[-1] = 0 and U[0] = field.

        Each row of `weights` gives one sum. The last goes to `out`, which may be `field`.
        If there are several, each one's residual is measured. `poll` may raise, to give up.
        """
        product = self.space.zeros()

        def applied(term: Coefficients) -> Coefficients:
            self.apply(term, theta, product)
            return product

        sums, last = summed(self.space, applied, field, Recursion(scale), weights, poll)
        residuals = [self.residual(total, theta) for total in sums] if len(sums) > 1 else []
        out[...] = sums[-1]
        return Recurrence(np.reshape(residuals, (-1, self.space.dim + 1)), last)

    def recur_with_diffusion(
        self,
        field: Coefficients,
        diffusivity: Sequence[float],
        recursion: Recursion,
        weights: Real,
        out: Coefficients,
        poll: Poll,
    ) -> Recurrence | None:
        """Do as `recur` does for a density's advection and diffusion, if both fit one sweep."""
        return None
