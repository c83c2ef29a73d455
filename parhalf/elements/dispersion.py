"""The effective drift and diffusivity of a steady, periodic medium, by elements.

The system is a chain on the nodes, in which each entry of the matrix moves mass over a known
distance. A corrector chi makes x + chi drift at the same speed U everywhere. The diffusivity is
then half the mean square of the moves in x + chi, whose error is of second order in that of chi.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements.estimates import SAFETY
from parhalf.elements.evolution import Evolution
from parhalf.elements.layout import Layout
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid
from parhalf.elements.outputs import depth_of
from parhalf.elements.periodic_dispersion import Dispersion, PeriodicDispersion, moves_of
from parhalf.elements.refinement import SPREADS, Refinement, Work
from parhalf.elements.snapshot import Outputs
from parhalf.elements.state import Needs
from parhalf.elements.system import System
from parhalf.elements.tails import Tails
from parhalf.errors import InputError
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.mixing import dispersion_outputs
from parhalf.parallel.direct import Factorisation
from parhalf.parallel.team import Team
from parhalf.problem.ends import Periodic
from parhalf.problem.fields import constant_value
from parhalf.problem.terms.diffusion import Diffusion, Noise

_ROUND_OFF = 1e-12
_DEEP = 1e-2  # Of the peak: a least density from which the barriers must be resolved.
_LONG = 4.0  # Lengths past an open end.
_TAIL = 0.1  # Of the accuracy: the share of the diffusivity that may lie past one open end.


class DispersionEvolution(Evolution):
    def dispersion(self) -> tuple[Dispersion, Needs]:
        """Return the drift and the diffusivity, and what the mesh lacked for them."""
        system, grid = self.system, self.grid
        state, needs = self.limit()
        density = state.density.ravel() / (grid.volumes @ state.density.ravel())
        matrix = system.shifted(0.0, 0.0)
        drift = _drift(system, matrix, density)
        correctors = _correctors(system, matrix, density, drift)
        moves = _moves(grid, matrix, correctors)
        spread = (moves * (-matrix.data * density[matrix.col])) @ moves.T / 2
        diffusivity = system.comm.allreduce(spread)
        terms = np.square(moves).sum(axis=0) * -matrix.data * density[matrix.col]
        spreading = system.comm.allreduce(np.bincount(matrix.col, terms, grid.size))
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
        level, unsure = _barrier(grid, density), 10 * state.uncertainty
        return Dispersion(drift, diffusivity, unsure, level, density, spreading), needs


def dispersion_of(layout: Layout, accuracy: float, team: Team, memory: float) -> Outputs:
    """Return the effective drift and diffusivity. Collective."""
    problem = layout.coefficients.problem
    steady, levels = problem.steady, []
    # Steady errors are about the square of the mesh's.
    refinement = Refinement(
        layout, min(0.1 * math.sqrt(accuracy) if steady else accuracy, 1e-2), team, memory, None
    )
    refinement.require_factors("output.effective_diffusivity")

    def run(evolution: Evolution) -> tuple[Dispersion, Needs]:
        assert isinstance(evolution, DispersionEvolution | PeriodicDispersion)
        return evolution.dispersion()

    work = Work(("dispersion",), run, DispersionEvolution if steady else PeriodicDispersion)

    def attempt() -> Outputs:
        while True:
            lower = refinement.refined(work, nested=False, factorised=True)
            if refinement.unbounded:
                raise InputError(f"output.effective_diffusivity: {SPREADS}.")
            higher = refinement.checked(work)
            grids = [*map(refinement.mesh.grid, refinement.degrees)]
            beyond, depth = team.on_root(functools.partial(_tails, layout, grids, (lower, higher)))
            far = beyond > _TAIL * accuracy
            deeper = far.any() and depth < _DEEP and refinement.deepen(depth)
            if not (deeper or refinement.extend(far, True, _weights(layout))):
                break
        levels.append(min(higher.level, depth))
        unsure = higher.uncertainty + _ROUND_OFF + SAFETY * float(beyond.sum())
        unsure += refinement.missed_at_cusps
        pairs = [(one.drift, one.diffusivity) for one in (lower, higher)]
        return team.on_root(
            lambda: dispersion_outputs(problem.domain, pairs[0], pairs[1], SAFETY, unsure)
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


class _Squared(Integrand):
    def at(self, points: tuple[Real, ...]) -> Real:
        with np.errstate(over="ignore"):
            return np.minimum(super().at(points) ** 2, 1e300)


def _weights(layout: Layout) -> list[Integrand]:
    """Return the fields whose averages the spreading along the periodic axes is made of."""
    problem, diffusion = layout.coefficients.problem, layout.coefficients.problem.term(Diffusion)
    of_diffusion, found = _Squared if isinstance(diffusion, Noise) else Integrand, list[Integrand]()
    for j, time in itertools.product(problem.domain.having(Periodic), layout.times):
        found.append(_Squared(problem.velocity[j], time))
        found += [of_diffusion(field, time) for field in (diffusion.matrix[j] if diffusion else ())]
    return [weight for weight in found if constant_value(weight.field) is None]


def _tails(layout: Layout, grids: Sequence[Grid], both: Sequence[Dispersion]) -> tuple[Real, float]:
    """Return the share of the spreading past each open [axis, end], and the density's level, over
    its peak, where the spreading is done.
    """
    grid, beyond = grids[1], np.zeros((grids[1].domain.dim, 2))
    if not grid.domain.open_ends.any():
        return beyond, 1.0
    pairs = zip(grids, both, strict=True)
    tails = Tails([(g, g.lumped(one.density.reshape(g.shape))) for g, one in pairs])
    sizes = np.abs(both[1].density * grid.visible).reshape(grid.shape)
    levels, depth = np.maximum(sizes / sizes.max(), 1e-300), 1.0
    for weight in _weights(layout):
        terms = np.abs(weight.at(grid.points)) * sizes * grid.masses
        past = tails.of_average(weight, weight.time)
        beyond = np.maximum(beyond, past / (terms.sum() + past.sum() or 1.0))
        depth = min(depth, depth_of(levels, terms))
    if both[1].spreading.size:  # Far out, a path may also keep its speed for longer.
        pairs = zip(grids, both, strict=True)
        spreading = [(g, one.spreading.reshape(g.shape) / g.masses) for g, one in pairs]
        beyond = np.maximum(beyond, Tails(spreading).of_mass().clip(0, 1))
        beyond = np.maximum(beyond, _by_octaves(grid, both[1].spreading.reshape(grid.shape)))
    return beyond, depth


def _by_octaves(grid: Grid, terms: Real) -> Real:
    """Return the share of a sum past each open [axis, end] of a long mesh, if it falls as a power.

    The end itself shortens the paths that come near it, so the last octave does not count.
    """
    found = np.zeros((grid.domain.dim, 2))
    for j, side in np.argwhere(grid.domain.open_ends):
        if grid.mesh.reach(j, side) > _LONG:
            line, middle = grid.lines[j], grid.domain.lengths[j] / 2
            places = (line.points - middle) / (line.edges[-side] - middle)
            shares = np.moveaxis(terms, j, 0).reshape(line.size, -1).sum(axis=1) / terms.sum()
            inner, outer = np.abs(np.histogram(places, [1 / 8, 1 / 4, 1 / 2], weights=shares)[0])
            ratio = min(outer / (inner or 1.0), 0.99)
            found[j, side] = min(outer * ratio / (1 - ratio), 1.0)
    return found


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
    factors = Factorisation(coo_array((entries, places), matrix.shape), comm, system.order)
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
