"""The mesh and the tolerance with which the spikes of a start, or of a weight, are noticed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.layout import Layout
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Mesh
from parhalf.elements.refinement import FINEST, Refinement
from parhalf.parallel.world import together
from parhalf.sampling.envelope import scattered
from parhalf.sampling.spikes import spikes_of

_MATTERS = 0.1  # Of the accuracy: what is left of a spike's height, from which it must be followed.
_NOTICED = 0.03  # Of a ripple: the tolerance at which the indicators call for a finer mesh.
_SMEARED = 0.3  # A spike's volume over a node's, below which the first mesh misjudges it.
_ROUGHLY = 1e-2  # The tolerance of a quadrature that only gives a scale.
_TIMES = 8  # At which the coefficients are sampled.


def notice_spikes(
    refinement: Refinement,
    mesh: Mesh,
    fields: Sequence[Integrand],
    end: float,
    accuracy: float,
    slopes: bool,
) -> bool:
    """Refine a mesh for the spikes of a sum of fields that diffusion has not levelled by an `end`.

    If an output feels the density's `slopes`, a narrow spike matters however low it is. Return
    whether there are any. Collective.
    """
    layout = refinement.layout
    with together(refinement.team.comm):
        found = [spikes_of(one.field, one.time) for one in fields]
        if not any(one.heights.size for one in found):
            return False
        points, heights, widths = (np.concatenate(each, -1) for each in zip(*found, strict=True))
        spreads, shifts = _spreads_and_shifts(layout, points, end)
        grid = layout.mesh.grid(layout.degree)
        peak = np.abs(sum(one.loads(grid, _ROUGHLY).values for one in fields) / grid.masses).max()
    lengths = np.c_[list(grid.domain.lengths)]
    spacings = np.minimum(np.c_[[line.widths.max() / grid.degree for line in grid.lines]], lengths)
    volumes = np.minimum(widths / spacings, 1.0).prod(axis=0)
    ripples, growth = _NOTICED * heights * volumes / (peak or 1.0), np.hypot(1, spreads / widths)
    # A ridge at an angle is narrow along every axis, yet spreads along one alone.
    felt = heights * np.where(np.isfinite(widths), 1 / growth, 0.0).max(axis=0)
    if slopes:
        felt *= (lengths / widths / growth).max(axis=0).clip(1)
    hidden = (volumes < _SMEARED) & (felt > _MATTERS * accuracy * peak) & (ripples < accuracy)
    if not hidden.any():
        return False
    sizes = np.minimum(widths * growth, lengths)
    refinement.begin_with(mesh.about(points[:, hidden], sizes[:, hidden]))
    # One that stays in its own elements needs no more than its own digits.
    own = accuracy * heights / (peak or 1.0) if slopes else accuracy
    tolerances = np.where((shifts < sizes).all(axis=0), own, np.minimum(own, ripples))
    refinement.tolerance = min(refinement.tolerance, max(tolerances[hidden].min(), FINEST))
    return True


def _spreads_and_shifts(layout: Layout, points: Real, end: float) -> tuple[Real, Real]:
    """Return the least width [axis, point] that diffusion gives to a point mass by a time, and the
    farthest that the velocity there would take it.
    """
    start, dim = layout.coefficients.problem.start, len(points)
    least, speeds = np.full(points.shape, np.inf), np.zeros(points.shape)
    for time in start + (end - start) * scattered(_TIMES, [1.0])[0]:
        values = layout.coefficients.at([*points], time, finite=False)
        for j in range(dim):
            least[j] = np.fmin(least[j], values.least_diffusivity(j, dim))
            speeds[j] = np.fmax(speeds[j], np.abs(values.velocity.get(j, 0.0)))
    least = np.nan_to_num(least, posinf=0.0).clip(0)
    return np.sqrt(4 * math.pi * least * (end - start)), speeds * (end - start)
