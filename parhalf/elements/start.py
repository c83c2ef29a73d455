"""The frame at the start, where that is too rough for elements."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Output, Solver, dataset_name
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.fields import PointField
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.sums import Estimated, nearest_points
from parhalf.trajectories.velocity import at_rest, for_trajectories


def rough_start(
    problem: Problem, output: Output, accuracy: float, team: Team, known: Mapping[str, Estimated]
) -> dict[str, Estimated]:
    """Return every output by its dataset's name. Those `known` well enough stay. Collective."""
    if problem.initial.point:
        found = _of_point(problem, output)
    else:
        known = {name: one for name, one in known.items() if one.relative <= accuracy}
        averages = output.averages.items()
        output = replace(
            output,
            times=(problem.start,),
            statistics=tuple(name for name in output.statistics if name not in known),
            averages={n: f for n, f in averages if dataset_name("average", n) not in known},
        )
        resting = replace(problem, terms=(at_rest(problem.domain),), end=problem.start)
        with together(team.comm):
            solution = TrajectorySolution(resting, output, for_trajectories(resting), Solver(()))
        found = solution.frame(problem.start, accuracy, output.cells, team) | known
    if problem.domain.absorbs:
        zeros, one = np.zeros((problem.domain.dim, 2)), np.ones(())
        found["absorbed"] = found["outflux"] = Estimated(zeros, zeros, one)
        found["residence_time"] = Estimated(0 * one, 0 * one, one)
    return found


def _of_point(problem: Problem, output: Output) -> dict[str, Estimated]:
    """A marginal has the mass in its nearest cell. The entropy is minus infinity."""
    domain, point = problem.domain, np.c_[list(problem.initial.point or ())]
    values = {"mass": np.ones(())}
    for name, kept in output.marginals.items():
        sizes = math.prod(np.ix_(*domain.cells(kept, [output.points[j] for j in kept])))
        cell = nearest_points(domain, output.points, kept, point)[0][0]
        values[name] = (np.arange(np.size(sizes)) == cell).reshape(np.shape(sizes)) / sizes
    for name, field in output.averages.items():
        values[dataset_name("average", name)] = PointField.of(field)(point, problem.start)[0]
    mean = (
        domain.vectors(point[:, 0])
        if isinstance(domain, Spherical)
        else point[:, 0] + domain.origins
    )
    known = {"mean": mean, "covariance": np.zeros((len(mean),) * 2), "entropy": np.array(-np.inf)}
    known["mix_norm"] = np.array(np.nan if domain.dim == 1 else np.inf)
    values |= {name: known[name] for name in output.statistics}
    return {name: Estimated(v, np.zeros(()), np.ones(())) for name, v in values.items()}
