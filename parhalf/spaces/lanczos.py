"""The largest eigenvalue of a positive operator that can only be applied."""

from __future__ import annotations

from collections.abc import Callable

from scipy.linalg import eigh_tridiagonal

from parhalf.arrays import Coefficients
from parhalf.errors import RunError
from parhalf.spaces.space import Grid

_RESIDUAL = 1e-8  # The eigenvalue's error is of the order of its square.
_MOST_STEPS = 20_000


def largest_eigenvalue(apply: Callable[[Coefficients], Coefficients], space: Grid) -> float:
    """Find the eigenvalue by Lanczos' recurrence, which holds three fields at a time. Collective.

    Lost orthogonality only repeats eigenvalues, so it does the largest no harm.
    """
    current, previous = space.generic(), space.zeros()
    diagonal: list[float] = []
    beside = [space.norm(current)]
    for step in range(_MOST_STEPS):
        current /= beside[-1]
        following = apply(current) - beside[-1] * previous
        diagonal.append(space.inner(following, current))
        following -= diagonal[-1] * current
        space.make_real(following)
        values, vectors = eigh_tridiagonal(
            diagonal, beside[1:], select="i", select_range=(step, step)
        )
        beside.append(space.norm(following))
        if beside[-1] * abs(vectors[-1, 0]) <= _RESIDUAL * abs(values[0]):
            return float(values[0])
        previous, current = current, following
    raise RunError(f"the norm did not converge in {_MOST_STEPS} steps. Lower time_tolerance.")
