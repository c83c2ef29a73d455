"""Whether a density is too fine for its values at the output points to hold its mass."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.parallel.team import Team
from parhalf.problem.domain import Kept
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.backward import Backward, lattice_points
from parhalf.trajectories.engine import Effort
from parhalf.trajectories.forward import Cloud
from parhalf.trajectories.sobol import GROUPS
from parhalf.trajectories.sums import nearest_points

# Output points miss the mass if their sum is off by this share of it, wherever they are put.
MISSED = 0.02
_SHIFTS = 3


def points_miss_mass(
    density_at: Callable[[float], Backward],
    cloud: Cloud,
    counts: Sequence[int],
    kept: Kept,
    team: Team,
) -> bool:
    """Return whether a marginal's output points miss the mass that a cloud shows. Collective."""
    domain = cloud.bundle.engine.domain
    if not (present := cloud.present).any():
        return False
    spacings = np.array([a.length / a.cells(n) for a, n in zip(domain.axes, counts, strict=True)])
    masses, points = np.abs(cloud.weights[present]), cloud.bundle.points[:, present]
    sizes = masses / masses.sum()
    if len(kept) == domain.dim and math.prod(counts) <= 1 << 17:
        density, lattice = density_at(cloud.time), lattice_points(domain, counts, kept)
        shifts = scattered(_SHIFTS, spacings.tolist())
        sums = [_sum_over(density, lattice + x[:, None], team) * spacings.prod() for x in shifts.T]
        inside = sizes @ nearest_points(domain, counts, kept, points)[1]
        # A shifted lattice gains or loses up to a cell at an end, and few points lie in a tail.
        ends = [j for j in kept if not domain.axes[j].periodic]
        offsets = np.minimum(points, np.c_[list(domain.lengths)] - points)[ends]
        at_ends = sizes @ (np.abs(offsets) < spacings[ends, None]).any(axis=0)
        doubt = at_ends / 2 + 2 * math.sqrt(sizes @ sizes * abs(inside * (1 - inside)))
        gap = np.sqrt(np.mean((np.array(sums) / (masses.sum() / GROUPS or 1.0) - inside) ** 2))
        return bool(inside > 0 and gap > MISSED * inside + min(doubt, inside / 2))
    # By Poisson's formula, that error is the marginal's transform on the reciprocal lattice.
    waves = np.array([*itertools.product((0, 1, -1), repeat=len(kept))][1:])
    angles = 2 * np.pi * waves @ (points[[*kept]] / spacings[[*kept], None])
    noise = 3 * math.sqrt(sizes @ sizes)
    return bool(np.abs(np.exp(1j * angles) @ sizes).max() > MISSED + noise)


def _sum_over(density: Backward, points: Real, team: Team) -> float:
    domain = density.engine.domain
    ends = [j for j, axis in enumerate(domain.axes) if not axis.periodic]
    points = points[:, (points[ends] <= np.take(domain.lengths, ends)[:, None]).all(axis=0)]
    effort = Effort(1e-8 if density.engine.has_features else 3e-5)
    values = team.map(lambda part: density(points[:, part], effort), points.shape[1], 4096)
    return float(np.sum(np.abs(values[0]) * domain.measure(points)))
