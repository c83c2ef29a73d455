"""The outputs of a density on elements that need its gradient: the flux, and its dissipation."""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.lattice import integrated
from parhalf.elements.line import nudge_for
from parhalf.elements.mesh import Grid, Points
from parhalf.evaluation.coefficients import Coefficients
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Current
from parhalf.outputs.mixing import Dissipation, OfAScalar, ScalarVariance
from parhalf.outputs.request import Request
from parhalf.problem.sphere import Spherical
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources, Source


def current_of(
    grid: Grid,
    density: Real,
    coefficients: Coefficients,
    driven: bool,
    time: float,
    current: Current,
    request: Request,
) -> tuple[Estimated, float]:
    """Return the current of a marginal, and its peak over that of the parts that cancel in it.

    Those parts are its scale, unless it is `driven`, and so has a size of its own however faint.
    """
    problem, domain, marginal = coefficients.problem, grid.domain, current.marginal
    time = min(time, problem.finite.end)

    def components(points: Points) -> list[Real]:
        inside = [
            x.clip(axis.limits[0] + nudge_for(axis), axis.limits[1] - nudge_for(axis))
            for axis, x in zip(domain.axes, points, strict=True)
        ]
        values, here = coefficients.at(inside, time, finite=False), grid.sampled(density, points)
        slopes = {j: grid.sampled(density, points, j) for _, j in values.diffusivity}
        found = [here * values.velocity.get(j, 0.0) for j in range(domain.dim)]
        gross = [np.abs(one) for one in found]
        for (i, j), entry in values.diffusivity.items():
            found[i] = found[i] - entry * slopes[j]
            gross[i] = gross[i] + np.abs(entry * here) / domain.lengths[j]
        if isinstance(domain, Spherical):  # Eastward and northward, in true lengths.
            lengths = domain.radius * np.sin(points[1] + domain.south), domain.radius
            found, gross = (
                [x * n for x, n in zip(each, lengths, strict=True)] for each in (found, gross)
            )
        return [*found, sum(gross, 0 * here), sum(map(np.abs, found), 0 * here)]

    cells = marginal.name in request.cells
    *found, gross, net = integrated(
        grid, components, marginal.kept, request.points, cells, grid.degree + 4
    )
    if not driven:
        return Estimated(np.array(found), np.zeros(()), np.nanmax(gross)), 1.0
    inside = problem.term(Decay) or problem.term(Source) or problem.term(PointSources)
    if domain.dim == 1 and not (inside or problem.term(Reset) or problem.cut_out):
        # It is the same everywhere, and has most digits where least cancels.
        flux, parts, _ = components((grid.lines[0].inner_nodes.ravel(),))
        found = [np.full(net.shape, flux[np.abs(parts).argmin()])]
        net = np.abs(found[0])
    depth = float(np.nanmax(net) / (np.nanmax(gross) or 1.0)) or 1.0
    return Estimated(np.array(found), np.zeros(()), np.nanmax(net)), depth


def scalar_outputs(
    grid: Grid, density: Real, coefficients: Coefficients, time: float, request: Request
) -> dict[str, Estimated]:
    """Return the variance and the dissipation, as far as they are wanted."""
    if not (wanted := request.of(OfAScalar)):
        return {}
    time, volume = min(time, coefficients.problem.finite.end), grid.volumes.sum()
    mean = grid.volumes @ density.ravel() / volume

    def integrands(points: Points) -> list[Real]:
        here, diffusivity = (
            grid.sampled(density, points),
            coefficients.at([*points], time).diffusivity,
        )
        slopes = {j: grid.sampled(density, points, j) for _, j in diffusivity}
        squares = sum((k * slopes[i] * slopes[j] for (i, j), k in diffusivity.items()), 0 * here)
        rates = sum(
            (k / grid.domain.lengths[j] ** 2 for (i, j), k in diffusivity.items() if i == j),
            0 * here,
        )
        return [(here - mean) ** 2, np.asarray(2 * squares), np.ones_like(here), rates]

    *totals, whole, rate = integrated(grid, integrands, (), (), False, 2 * grid.degree + 2)
    # A uniform density has only the variance of its round-off.
    floors = (1e-8 * mean) ** 2 * np.array([1.0, rate / whole])
    found = {
        kind.name: Estimated(total / whole, np.zeros(()), max(total / whole, floor))
        for kind, total, floor in zip((ScalarVariance, Dissipation), totals, floors, strict=True)
    }
    return {one.name: found[one.name] for one in wanted}
