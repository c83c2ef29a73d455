"""The variance, the dissipation and the spectrum of a density that a basis holds itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from parhalf.arrays import Coefficients
from parhalf.outputs.mixing import Dissipation, PowerSpectrum, ScalarVariance
from parhalf.outputs.request import Request
from parhalf.problem.problem import Problem
from parhalf.spaces import kinds
from parhalf.spaces.space import Grid, Space, expect


def scalar_outputs(
    space: Space, density: Coefficients, problem: Problem, request: Request
) -> dict[str, Any]:
    """Return those that are wanted. Collective."""
    found: dict[str, Any] = {}
    if not any(map(request.of, (ScalarVariance, Dissipation, PowerSpectrum))):
        return found
    varying = density - space.constant(space.integral(density) / space.volume)
    if request.of(ScalarVariance):
        found[ScalarVariance.name] = space.inner(varying, varying) / space.volume
    if request.of(Dissipation):
        squares = space.gradient_norms(varying) ** 2
        found[Dissipation.name] = (
            2 * np.dot(problem.diagonal_diffusivity[: len(squares)], squares) / space.volume
        )
    if request.of(PowerSpectrum):
        found[PowerSpectrum.name] = _shells(
            space, varying, max(problem.domain.lengths), PowerSpectrum.shells
        )
    return found


def _shells(space: Space, field: Coefficients, longest: float, count: int) -> Any:
    """On the sphere a shell is one degree."""
    if wavevector := kinds.wavevector(space):
        least = 2 * np.pi / longest
        shells = np.floor(np.sqrt(sum(kappa**2 for kappa in wavevector)) / least + 0.5).astype(int)
        # Each stored mode stands for its mirror image too, except on the plane that holds both.
        squares = np.abs(field) ** 2 * np.where(wavevector[-1] == 0, 1, 2)
        return space.sum(np.bincount(shells.ravel(), squares.ravel(), count)[:count].astype(float))
    energies = expect(Grid, space).spectra(field[None])[0]
    energies = energies * space.inner(field, field) / space.volume / (energies.sum() or 1.0)
    return np.pad(energies, (0, max(count - len(energies), 0)))[:count]
