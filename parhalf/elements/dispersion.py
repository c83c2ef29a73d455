"""The effective drift and diffusivity of a steady, periodic medium, by elements.

The system is a chain on the nodes, in which each entry of the matrix moves mass over a known
distance. A corrector chi makes x + chi drift at the same speed U everywhere. The diffusivity is
then half the mean square of the moves in x + chi, whose error is of second order in that of chi.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import coo_array

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements.estimates import SAFETY
from parhalf.elements.evolution import Evolution
from parhalf.elements.layout import Layout
from parhalf.elements.mesh import Grid
from parhalf.elements.periodic_dispersion import PeriodicDispersion, moves_of
from parhalf.elements.refinement import SPREADS, Refinement, Work
from parhalf.elements.snapshot import Outputs
from parhalf.elements.state import Needs
from parhalf.elements.system import System
from parhalf.errors import InputError
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.mixing import dispersion_outputs
from parhalf.parallel.direct import Factorisation
from parhalf.parallel.team import Team
from parhalf.problem.ends import Periodic

_ROUND_OFF = 1e-12
_DEEP = 1e-2  # Of the peak: a least density from which the barriers must be resolved.

Found = tuple[Real, Real, float, float]


class DispersionEvolution(Evolution):
    def dispersion(self) -> tuple[Found, Needs]:
        """Return the drift, the diffusivity, the error that no gap shows, and further needs."""
        system, grid = self.system, self.grid
        state, needs = self.limit(self.projected(False))
        density = state.density.ravel() / (grid.volumes @ state.density.ravel())
        matrix = system.shifted(0.0, 0.0)
        drift = _drift(system, matrix, density)
        correctors = _correctors(system, matrix, density, drift)
        moves = _moves(grid, matrix, correctors)
        spread = (moves * (-matrix.data * density[matrix.col])) @ moves.T / 2
        diffusivity = system.comm.allreduce(spread)
        if grid.cut:  # Its mass matrix moves mass too.
            mass = grid.cut.mass.tocoo()
            lag = np.outer(drift, _moves(grid, mass, correctors) @ (mass.data * density[mass.col]))
            diffusivity = diffusivity - (lag + lag.T) / 2
        indicators, periodic = self._indicators(), [axis.periodic for axis in grid.domain.axes]
        # Each counts against its own period too, so that one of round-off is left alone.
        shown = correctors[periodic] + np.c_[np.compress(periodic, grid.domain.lengths)]
        weights = np.abs(density) ** 0.5 if grid.domain.open_ends.any() else 1.0
        indicators.observe(np.zeros(len(shown)), shown * weights, True)
        errors = [*map(np.maximum, needs.errors, indicators.errors)]
        causes = [*map(np.maximum, needs.causes, indicators.causes)]
        needs = Needs(errors, causes, needs.at_ends, needs.wells, needs.barrier, needs.refusal)
        return (drift, diffusivity, 10 * state.uncertainty, _barrier(grid, density)), needs


def dispersion_of(layout: Layout, accuracy: float, team: Team, memory: float) -> Outputs:
    """Return the effective drift and diffusivity. Collective."""
    steady, levels = layout.coefficients.problem.steady, []
    # Steady errors are about the square of the mesh's.
    refinement = Refinement(
        layout, min(0.1 * math.sqrt(accuracy) if steady else accuracy, 1e-2), team, memory, None
    )
    refinement.require_factors("output.effective_diffusivity")

    def run(evolution: Evolution) -> tuple[Found, Needs]:
        assert isinstance(evolution, DispersionEvolution | PeriodicDispersion)
        return evolution.dispersion()

    work = Work(("dispersion",), run, DispersionEvolution if steady else PeriodicDispersion)

    def attempt() -> Outputs:
        lower = refinement.refined(work, nested=False, factorised=True)
        if refinement.unbounded:
            raise InputError(f"output.effective_diffusivity: {SPREADS}.")
        drift, diffusivity, unsure, level = refinement.checked(work)
        levels.append(level)
        unsure += _ROUND_OFF
        domain = layout.mesh.domain
        return team.on_root(
            lambda: dispersion_outputs(domain, lower[:2], (drift, diffusivity), SAFETY, unsure)
        )

    def refine(excess: float, stalled: bool) -> bool:
        deeper = levels[-1] < _DEEP and refinement.deepen(levels[-1])
        excess = math.sqrt(excess) if steady else excess
        return deeper or refinement.tighten(excess, stalled, factorised=True)

    try:
        return until_accurate(
            attempt, lambda found: worst_estimate(found.values()), accuracy, refine, []
        )
    finally:
        refinement.release()


def _drift(system: System, matrix: coo_array, density: Real) -> Real:
    """Return it from the flux across each axis where the density is least, and so cancels least."""
    grid, drift = system.grid, np.zeros(system.grid.domain.dim)
    rows, columns = (np.unravel_index(nodes, grid.shape) for nodes in (matrix.row, matrix.col))
    for j in grid.domain.having(Periodic):
        first, count = system.agreed(int(_passes(grid, density, j).argmin())), grid.shape[j]
        turns = np.round(((columns[j] - first) % count - (rows[j] - first) % count) / count)
        drift[j] = -grid.domain.lengths[j] * turns @ (matrix.data * density[matrix.col])
    return np.asarray(system.comm.allreduce(drift))


def _correctors(system: System, matrix: coo_array, density: Real, drift: Real) -> Real:
    """Return chi [axis, node]. `matrix` is this rank's part of -A."""
    grid, comm = system.grid, system.comm
    steps = moves_of(grid, matrix) * -matrix.data
    speeds = comm.allreduce(np.array([np.bincount(matrix.col, row, grid.size) for row in steps]))
    held = np.zeros(grid.size, bool)
    held[[*system.fixed, system.agreed(int(np.argmax(density * grid.visible)))]] = True
    kept, nodes = ~(held[matrix.row] | held[matrix.col]), np.flatnonzero(held)
    places = np.append(matrix.row[kept], nodes), np.append(matrix.col[kept], nodes)
    entries = np.append(matrix.data[kept], (system.stiffness or 1.0) * system.masses[nodes])
    system.release()
    factors = Factorisation(coo_array((entries, places), matrix.shape), comm, system.banded)
    try:
        loads = (speeds - np.outer(drift, grid.volumes)) * ~held
        return np.array([factors.solve(row, transposed=True) for row in loads])
    finally:
        factors.release()


def _moves(grid: Grid, matrix: coo_array, correctors: Real) -> Real:
    """Return the change in x + chi [axis, entry] from each entry's column to its row."""
    return moves_of(grid, matrix) + correctors[:, matrix.row] - correctors[:, matrix.col]


def _barrier(grid: Grid, density: Real) -> float:
    """Return the highest level, over the peak, to which the density falls along a periodic axis."""
    least = [_passes(grid, density, j).min() for j in grid.domain.having(Periodic)]
    return float(max(least) / np.abs(density * grid.visible).max()) or 1.0


def _passes(grid: Grid, density: Real, axis: int) -> Real:
    """Return the highest density on each plane of nodes across an axis."""
    sizes = np.moveaxis(np.abs(density * grid.visible).reshape(grid.shape), axis, 0)
    return np.asarray(sizes.reshape(len(sizes), -1).max(axis=1))
