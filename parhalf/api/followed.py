"""A density that is held as its problem. Each output follows trajectories when it is asked for."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.outputs.advice import lost
from parhalf.parallel.team import Team
from parhalf.parallel.world import together, world
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.schedule import Breaks
from parhalf.problem.settings import ACCURACY, Output, Solver
from parhalf.trajectories.engine import Effort
from parhalf.trajectories.marginals import MOST_INTEGRATED
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.sums import Estimated
from parhalf.trajectories.velocity import at_rest, for_trajectories

_MANY = 1 << 12  # Points from which a kernel repays its compiling.


@dataclass(frozen=True)
class Followed:
    """The solution at the problem's end. Every method is collective, and warns of a miss."""

    problem: Problem
    accuracy: float

    @staticmethod
    def at_rest(domain: Domain, initial: Initial, time: float) -> Followed:
        problem = Problem(domain, (at_rest(domain),), initial, time, time, Breaks())
        return Followed(problem, ACCURACY).checked()

    def checked(self) -> Followed:
        """Return it, unless its velocity or its initial density is refused."""
        self._solution.engine.velocity.require_bounded(self.problem.start, self.problem.end)
        return self

    def carried(self, further: Problem, accuracy: float) -> Followed:
        """Return it at the end of a further problem, which has no initial density of its own."""
        problem = self.problem
        if further.terms is problem.terms and further.start == problem.end:
            return Followed(replace(problem, end=further.end), accuracy).checked()
        return Followed(replace(further, initial=self.initial), accuracy).checked()

    @property
    def initial(self) -> Initial:
        """It, as the start of another problem."""
        problem = self.problem
        if problem.start == problem.end:
            return problem.initial
        density, effort = self._solution.density(problem.end), Effort(1e-6 * self.accuracy)

        def values(*arguments: Any) -> Real:
            grid = np.array(np.broadcast_arrays(*arguments[:-1]), float)
            return density(grid.reshape(len(grid), -1), effort).reshape(grid.shape[1:])

        return Initial(density=Analytic("density", values, problem.domain, steady=True))

    def at(self, points: Real) -> Real:
        density = self._solution.density(self.problem.end)
        found = density.refined(points, self.accuracy, Team(world()), points.shape[1] >= _MANY)
        return self._met({"the density": found})["the density"]

    def marginal(self, kept: Kept, points: tuple[int, ...], cells: bool) -> Real:
        if not cells and self.problem.domain.dim - len(kept) > MOST_INTEGRATED:
            raise InputError(
                f'axes: points cannot drop over {MOST_INTEGRATED}. Give sampling="cells".'
            )
        found = self._outputs(
            points=points,
            marginals={"the marginal": kept},
            cells=frozenset(["the marginal"] * cells),
        )
        return found["the marginal"]

    def mass(self) -> float:
        return float(self._outputs()["mass"])

    def average(self, field: Field) -> float:
        return float(self._outputs(averages={"f": field})["average_f"])

    def statistics(self, names: Sequence[str]) -> dict[str, Any]:
        found = self._outputs(statistics=tuple(names))
        return {name: found[name][()] for name in names}

    @functools.cached_property
    def _solution(self) -> TrajectorySolution:
        problem = self.problem
        output = Output((problem.end,), (2,) * problem.domain.dim)
        with together(world()):
            solution = TrajectorySolution(problem, output, for_trajectories(problem), Solver(()))
            solution.forward.masses(1.0)
        return solution

    def _outputs(self, **wanted: Any) -> dict[str, Real]:
        solution = self._solution.for_output(output := replace(self._solution.output, **wanted))
        found = solution.frame(self.problem.end, self.accuracy, output.cells, Team(world()))
        if solution.lost:
            log.warning(lost(solution.lost, self.problem.end))
        return self._met(found)

    def _met(self, outputs: Mapping[str, Estimated]) -> dict[str, Real]:
        for name, output in outputs.items():
            if output.relative > self.accuracy:
                log.warning(
                    f"accuracy = {self.accuracy:g} was not met by {name} ({output.relative:.2g})."
                )
        return {name: np.asarray(output.value) for name, output in outputs.items()}
