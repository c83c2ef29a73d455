"""The equation on a product of Hermite axes, and its slowest modes. One rank does the work."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Coefficients as Array
from parhalf.arrays import Complex, Real, along
from parhalf.evaluation.coefficients import Coefficients
from parhalf.integrate.faber import Ellipse
from parhalf.methods.hermite.basis import HermiteAxis
from parhalf.methods.hermite.closure import Gaussian
from parhalf.parallel.eigen import largest
from parhalf.problem.problem import Problem

_UNDAMPED = 0.6  # Of an axis's functions. The rest would hold false modes where nothing diffuses.
_FOLDS = 0.5  # The slowest rate of the drift, times the span of the exponential.
_SPARE = 2  # Modes besides those that are wanted, which more functions may put ahead of them.


@dataclass(frozen=True)
class Level:
    """Eigenvalues by rising rate of decay, one of each pair, and their `modes` [mode, node...]."""

    values: Complex
    modes: Array


def axes_for(gaussian: Gaussian, counts: Sequence[int]) -> list[HermiteAxis]:
    return [*map(HermiteAxis, gaussian.mean, gaussian.deviations, counts)]


def resized(gaussian: Gaussian, field: Real, counts: Sequence[int]) -> Real:
    """Return a field, real or complex, on more functions."""
    pairs = zip(axes_for(gaussian, field.shape), axes_for(gaussian, counts), strict=True)
    for j, (old, new) in enumerate(pairs):
        field = along(new.analysis[: old.count].T @ old.analysis, field, j)
    return field


def tails(gaussian: Gaussian, modes: Real) -> Real:
    """Return, by axis, the share of some modes' norm in the last fifth of the functions."""
    found = []
    for j, axis in enumerate(axes_for(gaussian, modes.shape[1:]), 1):
        top = along(axis.analysis[int(0.8 * axis.count) :], modes, j)
        found.append(np.linalg.norm(top) / np.linalg.norm(modes))
    return np.array(found)


class Generator:
    """The weak form sum_j D_j^T (X_j rho - K_jk D_k rho), for a constant K."""

    def __init__(self, problem: Problem, gaussian: Gaussian, counts: Sequence[int]) -> None:
        self._gaussian, self._axes, self._shape = (
            gaussian,
            axes_for(gaussian, counts),
            tuple(counts),
        )
        values = Coefficients(problem).at(np.ix_(*(a.nodes for a in self._axes)), problem.start)
        self._velocity, self._diffusivity = values.velocity, values.matrices((), len(counts))
        reach = np.array([np.linalg.norm(axis.derivative, 2) for axis in self._axes])
        speeds = [reach[j] * np.abs(speed) for j, speed in self._velocity.items()]
        self._height = float(np.max(sum(speeds)))
        self._depth = float(reach @ np.abs(self._diffusivity) @ reach) + self._height
        self._own = []  # By axis: its diffusion, and the damping of its highest functions.
        for j, axis in enumerate(self._axes):
            ramp = ((np.linspace(0, 1, axis.count) - _UNDAMPED) / (1 - _UNDAMPED)).clip(0) ** 3
            damping = axis.analysis.T * ramp * (self._height / len(counts)) @ axis.analysis
            self._own.append(self._diffusivity[j, j] * axis.derivative @ axis.derivative - damping)

    def __call__(self, field: Real) -> Real:
        change = np.zeros(field.shape, field.dtype)
        for j, axis in enumerate(self._axes):
            flux = self._velocity.get(j, 0.0) * field
            for k in np.flatnonzero(self._diffusivity[j, :j]).tolist():
                flux -= 2 * self._diffusivity[j, k] * along(self._axes[k].derivative, field, k)
            change += along(self._own[j], field, j)
            change -= along(axis.derivative, flux, j)
        return change

    def slowest(
        self, count: int, before: Level | None, tolerance: float, poll: Callable[[], None]
    ) -> Level:
        """Return that many modes and a few more, by Arnoldi's method on an exponential.

        It need only rank them, as any polynomial in the generator has the same modes.
        """
        span, random = _FOLDS / self._gaussian.rate, np.random.default_rng(0)
        corners = np.array([1 / span + 1j * self._height, 1j * self._height - self._depth])
        ellipse = Ellipse.around(corners, span, 1e-3, 1e5)
        parts = math.ceil(span / ellipse.longest - 1e-9)
        weights = ellipse.weights(lambda z: np.exp(span / parts * z), span / parts, 1e-3 / parts)[0]

        def exponential(numbers: Real) -> Real:
            poll()
            total = numbers.reshape(self._shape)
            for _ in range(parts):
                old, new, total = 0 * total, total, weights[0] * total
                for weight in weights[1:]:
                    step = (self(new) - ellipse.centre * new) / ellipse.capacity
                    old, new = new, step - ellipse.squash * old
                    total += weight * new
            return total.ravel()

        def generic() -> Real:
            """Return a field with no symmetry, in the lowest functions."""
            field = random.standard_normal([6] * len(self._shape))
            return resized(self._gaussian, field, self._shape).ravel() / np.linalg.norm(field)

        start = generic()
        if before:
            known = resized(self._gaussian, before.modes.sum(axis=0), self._shape).ravel()
            start = known.real + known.imag + (1e-2 if count > 1 else 0.0) * start
        asked = 2 * (count + _SPARE) - 1 if count > 1 else 1
        further = generic if count > 1 else None
        _, vectors = largest(exponential, start, asked, MPI.COMM_SELF, tolerance, further)
        modes = vectors.reshape(-1, *self._shape)
        modes /= np.reshape([*map(np.linalg.norm, modes)], (-1, *[1] * len(self._shape)))
        values = np.array([np.vdot(mode, self(mode)) for mode in modes], complex)
        # Rates that tie go by their frequencies, or each grid would have its own order.
        order = np.lexsort((values.imag, np.round(-values.real * span / (100 * tolerance) ** 0.5)))
        order = order[values.imag[order] >= 0][: count + _SPARE]
        return Level(values[order], modes[order])
