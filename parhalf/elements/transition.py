"""The committor between two sets, and the rate of the transitions from one to the other.

With q the committor and rho the stationary density, that rate is the integral of rho grad q . K
grad q, with or without detailed balance (E and Vanden-Eijnden, 2006).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.backward import Target
from parhalf.elements.estimates import SAFETY
from parhalf.elements.from_start import BackwardSolver, Solved
from parhalf.elements.lattice import integrated
from parhalf.elements.layout import Layout, reaching
from parhalf.elements.mesh import Grid, Points
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.elements.solution import ElementSolution
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.from_start import Committor, TransitionRate
from parhalf.outputs.integrals import Mass
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.conditions import Condition
from parhalf.problem.ends import Absorbing
from parhalf.problem.problem import Problem
from parhalf.problem.schedule import Breaks
from parhalf.problem.sets import CutOut
from parhalf.problem.settings import Solver
from parhalf.problem.sphere import Spherical

_STATIONARY = Request((math.inf,), (Mass(),))


def stopped_at(problem: Problem, committor: Committor) -> Problem:
    """Return the problem in which both of the committor's sets absorb. They are cut out last."""
    absorbing = (CutOut(one.name, one.where, Condition(Absorbing, {})) for one in committor.sets)
    return replace(problem, sets=(*problem.cut_out, *absorbing))


class Transition:
    """`layouts` are those of the stationary density, and of the problem that is `stopped_at` the
    sets. Every method is collective.
    """

    def __init__(
        self,
        layouts: Sequence[Layout],
        request: Request,
        accuracy: float,
        team: Team,
        memory: float,
    ) -> None:
        self._layouts, self._request, self._accuracy = layouts, request, accuracy
        self._team, self._memory = team, memory
        self._density = ElementSolution(
            layouts[0], Solver(accuracy=accuracy), Breaks(), team, memory
        )
        (self._committor,) = request.of(Committor)
        self._of_the_density = (
            0.0,
            1.0,
        )  # Its error over the accuracy, and its level on the barrier.

    def outputs(self) -> Outputs:
        self._find_the_density()
        layout, edges = self._layouts[1], self._density.refinement.mesh.edges
        with together(self._team.comm):
            layout = replace(layout, mesh=reaching(layout, np.array([e[[0, -1]] for e in edges])))
        self._solver = BackwardSolver(
            layout,
            self._committor.plane,
            self._request.points,
            self._accuracy,
            Breaks(),
            self._team,
            self._memory,
        )
        last = layout.mesh.open_accounts.size - 2
        targets = Target("back", (last - 2,)), Target("on", (last,))
        return self._solver.until_accurate(targets, math.inf, self._measured, self._refine)

    def _find_the_density(self) -> None:
        try:
            self._density.frame(math.inf, _STATIONARY)
        finally:
            self._density.refinement.release()

    def _refine(self, excess: float, depth: float) -> bool:
        """Refine the density, if it is to blame, and return whether that was done."""
        excess, level = self._team.on_root(lambda: self._of_the_density)
        if excess < 0.5:
            return False
        if self._density.refinement.deepen(level):
            self._density.last = None
        elif not self._density.tighten(2 * excess, stalled=False):
            return False
        self._find_the_density()
        return True

    def _measured(self, solved: Solved) -> tuple[Outputs, float]:
        """Return the outputs, and the depth to which the committor must keep its digits."""
        snapshot, committor = self._density.last, self._committor
        assert snapshot is not None
        found, _ = self._solver.estimated(solved, [1])
        points = np.ix_(*committor.plane.lines(self._request.points))
        holders = (
            Membership(self._solver.problem.cut_out).holder(points).reshape(found.value[0].shape)
        )
        first = len(self._solver.problem.cut_out) - 2
        values = np.where(holders >= first, holders - first, found.value[0].clip(0, 1))
        coefficients = self._layouts[0].coefficients
        rate, by_coarse_density, logarithm = _rates(coefficients, solved, snapshot, higher=True)
        of_density = SAFETY * abs(rate - by_coarse_density)
        of_density += (snapshot.states[1].uncertainty + snapshot.tails.of_mass().sum()) * rate
        lower = _rates(coefficients, solved, snapshot, higher=False)[0]
        of_committor = SAFETY * abs(rate - lower) + solved.uncertainty * rate
        level = math.exp(min(logarithm / rate, 0.0)) if rate > 0 else 1.0
        self._of_the_density = of_density / (self._accuracy * abs(rate) or 1.0), level
        outputs = {
            committor.name: Estimated(
                values, found.error, np.maximum(found.scale, np.nanmax(values))
            ),
            TransitionRate.name: Estimated(
                *map(np.array, (rate, of_density + of_committor, abs(rate)))
            ),
        }
        # An error in a well counts by its square, times the density there.
        return outputs, math.sqrt(level) if of_committor > 0.5 * self._accuracy * rate else 1.0


def _rates(
    coefficients: Coefficients, solved: Solved, density: Snapshot, higher: bool
) -> tuple[float, float, float]:
    """Return the rate by one degree's committor, in three ways.

    They take the higher degree's density, the lower's, and the first times its level's logarithm.
    """
    grid: Grid = solved.grids[higher]
    back, on = solved.values[higher][:2].reshape(2, *grid.shape)
    densities = density.pointwise(), density.pointwise(higher=False)
    peak = np.abs(densities[0][1].ravel() * densities[0][0].visible).max()

    def integrands(points: Points) -> list[Real]:
        # Of the committor and its complement, the smaller has more digits.
        early, axes = grid.sampled(on, points) < 0.5, range(grid.domain.dim)
        slopes = [
            np.where(early, grid.sampled(on, points, j), -grid.sampled(back, points, j))
            for j in axes
        ]
        diffusivity = coefficients.at([*points], coefficients.problem.start).diffusivity
        energy = sum(k * slopes[i] * slopes[j] for (i, j), k in diffusivity.items())
        fine, coarse = (own.sampled(values, points) for own, values in densities)
        return [energy * fine, energy * coarse, energy * fine * np.log(abs(fine) / peak + 1e-300)]

    totals = integrated(grid, integrands, (), (), False, 2 * grid.degree + 2)
    totals *= grid.domain.volume if isinstance(grid.domain, Spherical) else 1.0
    return float(totals[0]), float(totals[1]), float(totals[2])
