"""The outputs of a start, from its own formula, file or point."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from parhalf.errors import InputError
from parhalf.evaluation.program import PointField
from parhalf.evaluation.sets import Membership
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Current, Slice, Values
from parhalf.outputs.from_start import FromStart
from parhalf.outputs.integrals import BY_SET, PASSAGE, Average, Mass
from parhalf.outputs.mixing import OfAScalar, ScalarVariance
from parhalf.outputs.request import Request, implied_outputs
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.fields import Field
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.settings import Solver
from parhalf.problem.sphere import Spherical
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.sums import nearest_points
from parhalf.trajectories.velocity import at_rest, for_trajectories

_SAMPLED = 1e-6  # An accuracy, which values at points exceed by far.
_SQUARE = "the square of the start"


def rough_start(
    problem: Problem, request: Request, accuracy: float, team: Team, known: Mapping[str, Estimated]
) -> dict[str, Estimated]:
    """Return every output by its dataset's name. Those `known` well enough stay. Collective."""
    currents, scalars = request.of(Current), request.of(OfAScalar)
    request = request.keeping(lambda output: output not in (*currents, *scalars))
    varies = any(isinstance(output, ScalarVariance) for output in scalars)
    if varies and len(problem.initial.fields) == 1 and not problem.cut_out:
        square = Average(_SQUARE, _SQUARE, problem.initial.summands[0])
        request, accuracy = replace(request, outputs=(*request.outputs, square)), accuracy / 10
    if problem.initial.point:
        found = _of_point(problem, request)
    else:
        known = {name: one for name, one in known.items() if one.relative <= accuracy}
        request = replace(
            request.keeping(lambda one: one.name not in known), times=(problem.start,)
        )
        resting = replace(
            problem,
            terms=(at_rest(problem.domain),),
            initial=outside_the_sets(problem),
            end=problem.start,
            end_fields={},
            sets=(),
        )
        with together(team.comm):
            solution = TrajectorySolution(resting, request, for_trajectories(resting), Solver(()))
        found = solution.frame(problem.start, accuracy, request.cells, team) | known
    zeros, one = np.zeros((problem.domain.dim, 2)), np.ones(())
    for output in implied_outputs(problem):
        if isinstance(output, (*PASSAGE, *BY_SET)):
            zero = zeros if output.dimensions(problem.domain) else 0 * one
            found[output.name] = Estimated(zero, zero, one)
    for output in scalars:  # A jump has no dissipation.
        found[output.name] = Estimated(np.array(np.nan), 0 * one, one)
        if isinstance(output, ScalarVariance) and _SQUARE in found:
            second, mass, volume = found.pop(_SQUARE), found["mass"], problem.domain.volume
            variance = second.value / volume - (mass.value / volume) ** 2
            error = second.error / volume + 2 * abs(mass.value) * mass.error / volume**2
            found[output.name] = Estimated(variance, error, abs(variance))
    for output in currents:  # A jump or a point has none.
        shape = problem.domain.dim, *(request.points[j] for j in output.marginal.kept)
        found[output.name] = Estimated(np.full(shape, np.nan), 0 * one, one)
    return found


def functions_at_start(problem: Problem, request: Request) -> dict[str, Estimated]:
    """Return the functions of the start, for runs that have only just begun."""
    found, domain = {}, problem.domain
    for wanted in request.of(FromStart):
        output, points = wanted.output, wanted.plane.points(request.points)
        values = np.full(points.shape[1], float(isinstance(output, Mass)))
        if isinstance(output, Average):
            values = PointField.of(output.weight)(points, problem.start)
        values = np.where(Membership(problem.cut_out).outside(points), values, np.nan)
        values = np.tile(values, (domain.dim, 2, 1)) if output.dimensions(domain) else values
        found[wanted.name] = Estimated(values, np.zeros(()), np.ones(()))
    return found


def outside_the_sets(problem: Problem) -> Initial:
    """Return the start without its part in the sets that are cut out."""
    if not problem.cut_out:
        return problem.initial
    sets, initial = Membership(problem.cut_out), problem.initial

    def masked(field: Field) -> Field:
        return replace(field, pointwise=lambda values, x: np.where(sets.outside(x), values, 0.0))

    density = masked(initial.density) if initial.density else None
    return Initial(density, tuple(map(masked, initial.half_density)))


def slices_at_start(problem: Problem, request: Request, team: Team) -> dict[str, Estimated]:
    """Return those of a start's own fields, which no projection gives digits in a tail."""
    wanted = request.keeping(lambda output: isinstance(output, Slice))
    if not (wanted.outputs and problem.initial.fields):
        return {}
    found = rough_start(problem, wanted, _SAMPLED, team, {})
    return {output.name: found[output.name] for output in wanted.outputs}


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
    for name, points in request.samples.items():
        values[name] = np.where((points == point).all(axis=0), np.inf, 0.0)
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
