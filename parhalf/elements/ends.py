"""What a mesh cannot hold: a power law or a pole at a closed end, and a pole at a point source."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real, along
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh, face
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.program import PointField
from parhalf.evaluation.sets import Membership
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Current
from parhalf.outputs.request import Request
from parhalf.problem.ends import Absorbing
from parhalf.problem.problem import Problem
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources
from parhalf.sampling.envelope import scattered

Poles = Collection[tuple[int, int]]  # The walls, as (axis, end), at which a density is infinite.

_GRADED = 1e-3  # Of the widest element: the width of one that closes in on a singularity.
_RATIO = 5.0  # Of the widths of the elements that do so.
_LOGARITHM = 30.0  # The error of ln rho in a pole's element.


def at_poles(
    grid: Grid, density: Real, poles: Poles, time: float, request: Request
) -> dict[str, float]:
    """Return the error that the elements at some poles leave in the averages and the entropy.

    Such an element has the right mass and moments, but no values. So a smooth weight's average is
    right, and both degrees miss alike what a rough one does within that element.
    """
    found: dict[str, float] = {}
    for j, side in poles:
        line = grid.lines[j]
        masses = np.abs(along(line.weights[[-side]], density.take(line.index[-side], j), j))
        others = (np.ones(1) if k == j else other.masses for k, other in enumerate(grid.lines))
        for factor in np.ix_(*others):
            masses = masses * factor
        points = [line.inner_nodes[-side] if k == j else x.points for k, x in enumerate(grid.lines)]
        for name, field in request.averages.items():
            tops = along(line.analysis[-side, -2:], Integrand(field, time).at(np.ix_(*points)), j)
            error = grid.degree * np.sum(np.abs(tops) * masses)
            found[name] = found.get(name, 0.0) + float(error)
        share = masses.sum() / (abs(grid.integral(density)) or 1.0)
        found["entropy"] = found.get("entropy", 0.0) + _LOGARITHM * float(share)
    return found


def poles_of(problem: Problem, time: float, kept: int) -> list[tuple[Real, float]]:
    """Return the offsets and the sign of each pole that a marginal with that many axes has."""
    sources, reset = problem.term(PointSources), problem.term(Reset)
    if kept < 2 or time == problem.start:
        return []
    found = [(np.array(reset.point), 1.0)] if reset and reset.point and problem.loses_mass else []
    for point, rate in zip(sources.points, sources.rates, strict=True) if sources else ():
        if now := PointField.of(rate)(np.c_[list(point)], min(time, problem.finite.end))[0]:
            found.append((np.array(point), math.copysign(1.0, now)))
    return found


def at_point_sources(
    outputs: Mapping[str, Estimated], problem: Problem, time: float, request: Request
) -> dict[str, Estimated]:
    """Return the marginals and currents that have an output point on a pole, as infinite there."""
    found, fields = {}, [(name, name) for name in request.marginals]
    fields += [(one.name, one.marginal.name) for one in request.of(Current)]
    for name, marginal in (pair for pair in fields if pair[1] not in request.cells):
        kept, one = request.marginals[marginal], outputs[name]
        for pole, sign in poles_of(problem, time, len(kept)):
            axes = [(problem.domain.axes[j], request.points[j], pole[j]) for j in kept]
            near = [np.abs(axis.lattice(n) - x) <= 1e-9 * axis.length for axis, n, x in axes]
            value = one.value.copy()
            value[..., *np.ix_(*near)] = sign * math.inf if name == marginal else np.nan
            scale = np.abs(value[np.isfinite(value)]).max() if name == marginal else one.scale
            one = found[name] = replace(one, value=value, scale=scale)
    return found


def at_corners(
    outputs: Mapping[str, Estimated], coefficients: Coefficients, time: float
) -> dict[str, Estimated]:
    """Return the accounts with an infinite flux through two ends whose densities differ where they
    meet. It goes as the inverse distance from there.
    """
    problem, domain = coefficients.problem, coefficients.domain
    fixed = [p for p, one in problem.conditions.items() if issubclass(one.kind, Absorbing)]
    fixed, signs = [place for place in fixed if place[0] < domain.dim], np.zeros((domain.dim, 2))
    if not (problem.gains_mass and time != problem.start):
        return {}
    time, anywhere = min(time, problem.finite.end), scattered(64, domain.lengths)
    size = max(
        (np.abs(v).max() for v in coefficients.at([*anywhere], time).supplied.values()), default=0.0
    )
    for first, second in itertools.combinations(fixed, 2):
        points = anywhere.copy()
        for j, side in (first, second):
            points[j] = side * domain.lengths[j]
        values = coefficients.at([*points], time, finite=False)
        jumps = np.subtract(values.supplied.get(second, 0.0), values.supplied.get(first, 0.0))
        jumps = jumps * (np.abs(jumps) > 1e-9 * size) * Membership(problem.cut_out).outside(points)
        spread = math.prod(values.diffusivity.get((j, j), 0.0) for j, _ in (first, second))
        if first[0] != second[0]:
            signs[first] += np.sum(jumps * np.sqrt(spread))
            signs[second] -= np.sum(jumps * np.sqrt(spread))
    found = {}
    for name in {"absorbed", "outflux"} & outputs.keys() if signs.any() else ():
        value = np.where(signs, np.copysign(math.inf, signs), outputs[name].value)
        found[name] = replace(outputs[name], value=value)
    return found


def is_graded(mesh: Mesh, axis: int, side: int) -> bool:
    """Return whether the mesh closes in on that end."""
    widths = np.diff(mesh.edges[axis])
    return bool(widths[-side] < _GRADED * widths.max())


def with_limits(grid: Grid, density: Real, farther: bool) -> Real:
    """Return a density whose values at singular ends are its limits there.

    Where it goes as c + x^a with a small power a, no polynomial comes near c. Aitken's rule finds
    that from three places. The lower degree takes them `farther` off, so its gap has this error.
    """
    for j, line in enumerate(grid.lines):
        for side, kind in enumerate(line.axis.ends):
            if not kind.closed or not is_graded(grid.mesh, j, side):
                continue
            steps = line.widths[-side] * _RATIO ** np.arange(4)
            places = line.edges[-1] - steps if side else line.edges[0] + steps
            samples = np.split(along(line.at(places), density, j), 4, j)
            near, far, own = _aitken(*samples[:3]), _aitken(*samples[1:]), density[face(j, side)]
            # For a smooth density the end's own value is the best of the three.
            better = (np.abs(near - own) > np.abs(near - far)) & (own != 0)
            density = density.copy()
            density[face(j, side)] = np.where(better, far if farther else near, own)
    return density


def _aitken(nearest: Real, middle: Real, farthest: Real) -> Real:
    """Return the limit of values whose changes shrink by a constant factor, or else NaN."""
    small, large = middle - nearest, farthest - middle
    shrinks = (small * large > 0) & (np.abs(small) < np.abs(large))
    return np.asarray(nearest - small**2 / np.where(shrinks, large - small, np.nan))
