"""The outputs of a start, from its own formula, file or point."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parhalf.errors import InputError
from parhalf.evaluation.program import PointField
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Values
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Solver
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.sums import nearest_points
from parhalf.trajectories.velocity import at_rest, for_trajectories


def rough_start(
    problem: Problem, request: Request, accuracy: float, team: Team, known: Mapping[str, Estimated]
) -> dict[str, Estimated]:
    """Return every output by its dataset's name. Those `known` well enough stay. Collective."""
    if problem.initial.point:
        found = _of_point(problem, request)
    else:
        known = {name: one for name, one in known.items() if one.relative <= accuracy}
        request = replace(
            request.keeping(lambda one: one.name not in known), times=(problem.start,)
        )
        resting = replace(
            problem, terms=(at_rest(problem.domain),), end=problem.start, end_fields={}
        )
        with together(team.comm):
            solution = TrajectorySolution(resting, request, for_trajectories(resting), Solver(()))
        found = solution.frame(problem.start, accuracy, request.cells, team) | known
    if problem.domain.absorbs:
        zeros, one = np.zeros((problem.domain.dim, 2)), np.ones(())
        found["absorbed"] = found["outflux"] = Estimated(zeros, zeros, one)
        found["residence_time"] = Estimated(0 * one, 0 * one, one)
    return found


def _of_point(problem: Problem, request: Request) -> dict[str, Estimated]:
    """A marginal has the mass in its nearest cell. The entropy is minus infinity."""
    domain, point = problem.domain, np.c_[list(problem.initial.point or ())]
    if request.of(Values):
        raise InputError("a density at a point has no values yet. Advect it with some noise.")
    values = {"mass": np.ones(())}
    for name, kept in request.marginals.items():
        sizes = math.prod(np.ix_(*domain.cells(kept, [request.points[j] for j in kept])))
        cell = nearest_points(domain, request.points, kept, point)[0][0]
        values[name] = (np.arange(np.size(sizes)) == cell).reshape(np.shape(sizes)) / sizes
    for name, field in request.averages.items():
        values[name] = PointField.of(field)(point, problem.start)[0]
    mean = (
        domain.vectors(point[:, 0])
        if isinstance(domain, Spherical)
        else point[:, 0] + domain.origins
    )
    known = {"mean": mean, "covariance": np.zeros((len(mean),) * 2), "entropy": np.array(-np.inf)}
    known["mix_norm"] = np.array(np.nan if domain.dim == 1 else np.inf)
    values |= {name: known[name] for name in request.statistics}
    return {name: Estimated(v, np.zeros(()), np.ones(())) for name, v in values.items()}
