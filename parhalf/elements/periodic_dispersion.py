"""The effective drift and diffusivity of a medium that is periodic in time too.

As in `dispersion.py`, each entry of the matrix moves mass over a known distance. So the density,
its first moments about the mean drift, and the sums of its second moments make one linear system.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_array, coo_array, csr_array, diags_array

from parhalf.arrays import Real
from parhalf.elements.arnoldi import Arnoldi
from parhalf.elements.floquet import FloquetEvolution
from parhalf.elements.mesh import Grid
from parhalf.elements.propagator import Propagator
from parhalf.elements.state import Needs
from parhalf.problem.ends import Periodic


@dataclass(frozen=True)
class Dispersion:
    """The effective `drift` and `diffusivity` on one grid.

    `uncertainty` is the relative error that no gap shows, and `level` the density's on a barrier,
    over its peak. `spreading` is each node's part of the diffusivity's trace, if that is known.
    """

    drift: Real
    diffusivity: Real
    uncertainty: float
    level: float
    density: Real
    spreading: Real


class PeriodicDispersion(FloquetEvolution):
    def dispersion(self) -> tuple[Dispersion, Needs]:
        """Return what `DispersionEvolution` does."""
        domain, size, volumes = self.grid.domain, self.grid.size, self.whole.volumes
        axes, period = domain.having(Periodic), self.end - self.problem.start
        density, unsure, _ = self.periodic_density()
        state = np.zeros((size * (1 + len(axes)) + len(axes) ** 2, 1))
        state[:size, 0], moments = density, slice(size, size * (1 + len(axes)))
        moved = self._with_moments(axes, np.zeros(len(axes)))(state)[moments].reshape(-1, size).T
        speeds = volumes @ moved / period

        def massless(columns: Real) -> Real:
            return columns - np.outer(density, volumes @ columns)

        def image(columns: Real) -> Real:
            return massless(self.after_a_period(columns))

        right = massless(moved)
        start = np.c_[right, massless(self.first_columns("modes", 3))[:, 1:]]
        search = Arnoldi(image, self.weights, start, self.notes, "moments")
        unsure += search.until(lambda: search.solution(right)[1], self.tolerance)
        firsts = search.basis @ search.solution(right)[0]
        state[moments, 0], indicators = firsts.T.ravel(), self._indicators()
        # Each counts against its own period too, so that one of round-off is left alone.
        lengths = np.append(1.0, np.take(domain.lengths, axes))
        watch = self.watcher(indicators, np.c_[density] * lengths, True)

        def observe(states: Real, time: float) -> None:
            own = states[: moments.stop].reshape(-1, size).T
            watch(own + own[:, :1] * lengths, time)

        seconds = self._with_moments(axes, speeds)(state, observe=observe)[moments.stop :]
        drift, spread = np.zeros(domain.dim), np.zeros((domain.dim, domain.dim))
        drift[[*axes]], spread[np.ix_(axes, axes)] = speeds, seconds.reshape(len(axes), -1)
        needs = self._needs(indicators)
        unsure = min(unsure + float(needs.at_ends.max()), 1.0)
        diffusivity = (spread + spread.T) / (2 * period)
        return Dispersion(drift, diffusivity, unsure, 1.0, density, np.zeros(0)), needs

    def _with_moments(self, axes: Sequence[int], speeds: Real) -> Propagator:
        """Return the period's map for the whole system, in a frame that moves at those speeds."""
        masses, count = self.whole.masses, len(axes)

        def matrix(time: float) -> csr_array:
            own = -self.whole.shifted(time, 0.0)
            moves = moves_of(self.grid, own)[[*axes]]

            def weighted(factors: Real) -> csr_array:
                return coo_array((own.data * factors, own.coords), own.shape).tocsr()

            drifts = [
                weighted(x) - diags_array(u * masses) for x, u in zip(moves, speeds, strict=True)
            ]
            rows = [[None] * (count + 2) for _ in range(1 + count + count**2)]
            for j in range(count + 1):
                rows[j][j] = own
            for j, k in itertools.product(range(count), repeat=2):
                row, rows[1 + j][0] = rows[1 + count + j * count + k], drifts[j]
                row[0] = csr_array(weighted(moves[j] * moves[k] / 2).sum(axis=0)[None])
                row[1 + k] = csr_array(drifts[j].sum(axis=0)[None])
            rows[0][-1] = csr_array((len(masses), count**2))
            return csr_array(block_array(rows))

        mass = diags_array(np.r_[np.tile(masses, 1 + count), np.ones(count**2)])
        return self.period_map.with_its_steps(matrix, csr_array(mass))


def moves_of(grid: Grid, matrix: coo_array) -> Real:
    """Return the distance [axis, entry] from each entry's column to its row, on periodic axes."""
    found = np.zeros((grid.domain.dim, len(matrix.data)))
    rows, columns = (np.unravel_index(nodes, grid.shape) for nodes in matrix.coords)
    for j, line in enumerate(grid.lines):
        if line.axis.periodic:  # Two nodes of one element are nearer than half a period.
            steps = line.points[rows[j]] - line.points[columns[j]]
            found[j] = steps - line.axis.length * np.round(steps / line.axis.length)
    return found
