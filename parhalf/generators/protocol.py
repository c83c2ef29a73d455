"""What stepping asks of a generator, whichever way it is applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from parhalf.case.fields import Real
from parhalf.space.series import Complex, Series

HALF_DENSITY, DENSITY, FUNCTION = 0.5, 0.0, 1.0  # theta in L = X . grad + (1 - theta) div X
Poll = Callable[[], None]


@dataclass(frozen=True)
class Recurrence:
    """`leaks[q]` is ||(1 - pi) L psi|| for the q-th sum: in all, then past each axis's cutoff."""

    leaks: Real
    last_norm: float


class Frozen(Protocol):
    """L_N for one velocity field, which `load` can replace. Every method is collective."""

    speed: float
    """An estimate of ||L_N|| for half-densities: the largest sum of kappa_K |X| over the axes."""
    compression: float
    """The largest |div X|."""
    span: float
    """The longest exponential worth taking at once, as time times `speed`."""

    def load(self, velocity: Sequence[Series]) -> None: ...

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        """out = L_N field"""

    def nodes(self, span: float) -> int:
        """Into how many intervals to cut an exponential of that span, to integrate its leak."""

    def recur(
        self, field: Complex, theta: float, scale: float, weights: Real, out: Complex, poll: Poll
    ) -> Recurrence:
        """Sum U[n+1] = U[n-1] + scale L_N U[n], from U[-1] = 0 and U[0] = field.

        Each row of `weights` gives one sum. The last goes to `out`, which may be `field`.
        If there are several, each one's leak is measured. `poll` may raise, to give up.
        """
