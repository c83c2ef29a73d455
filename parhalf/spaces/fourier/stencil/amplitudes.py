"""A velocity with few modes, as its amplitudes and as its values at scattered points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py.MPI import Intracomm

from parhalf.arrays import Complex, IntArray, Real
from parhalf.sampling.envelope import scattered
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.stencil.support import Support

_PROBES = 1024  # For each dimension.
_FAINT = 0.011


class Amplitudes:
    """`modes` lists wavenumbers in order, with their opposites. One of each pair is kept.

    After `load`, `slopes[m, j]` is i X_mj times the wavenumber of k_j = 1.
    """

    def __init__(self, modes: IntArray, lengths: Sequence[float]) -> None:
        self.modes, self._kappa = modes[len(modes) // 2 :], 2 * np.pi / np.array(lengths)
        probes = scattered(_PROBES * len(lengths), lengths)
        self._waves = 2 * np.exp(1j * (self.modes * self._kappa) @ probes)

    def of(self, series: FourierSeries) -> Complex:
        """A series' coefficients at `modes`. The mean, its own opposite, is halved. Collective."""
        return series.pick(self.modes) / np.where(self.modes.any(axis=1), 1, 2)

    def load(self, velocity: Sequence[FourierSeries]) -> None:
        """Set `slopes` and `divergence` for a velocity. Collective."""
        slopes = 1j * np.stack([self.of(one) for one in velocity], axis=1) * self._kappa
        self.slopes = slopes = _without_round_off(slopes, np.abs(slopes).max(axis=0))
        divergence = (slopes * self.modes).sum(axis=1)
        self.divergence = _without_round_off(divergence, np.abs(slopes * self.modes).sum(axis=1))

    def speed(self, support: Support, comm: Intracomm) -> float:
        """The largest |kappa . X| over a support. Collective."""
        values, largest = (self.slopes.T @ self._waves).imag, 0.0
        own = support.corners[comm.rank :: comm.size]
        for first in range(0, len(own), 64):
            frequencies = own[first : first + 64] @ values
            largest = max(largest, frequencies.max(), -frequencies.min())
        margin = 1.0 if support.fill == 1 else 1.02  # A round set comes nearer to it than a box.
        # Rounded, since the last bits of a product depend on its shape, and so on the ranks.
        return margin * float(f"{comm.allreduce(largest, op=max):.9g}")

    def compression(self) -> float:
        """The largest |div X|."""
        return float(np.abs((self.divergence @ self._waves).real).max())

    def reach(self) -> IntArray:
        """The largest wavenumbers among the modes that are not faint."""
        sizes = np.abs(self.slopes).max(axis=1) * self.modes.any(axis=1)
        return np.abs(self.modes[sizes > _FAINT * sizes.max()]).max(axis=0, initial=0)

    def strain(self) -> Real:
        """The matrix G with |dk_j/dt| <= sum_i G[j, i] |k_i| for a wave that the flow carries."""
        terms = self.modes[:, :, None] * self.slopes[:, None]
        return np.abs(np.tensordot(terms, self._waves, (0, 0)).real).max(axis=2)


def _without_round_off(values: Complex, size: Real) -> Complex:
    real, imaginary = (
        np.where(np.abs(v) > 4e-15 * size, v, 0.0) for v in (values.real, values.imag)
    )
    return real + 1j * imaginary
