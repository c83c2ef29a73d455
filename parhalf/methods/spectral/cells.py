"""A spectral marginal's means over the cells about its output points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.problem.domain import Axis, Domain, Kept
from parhalf.problem.ends import Pole
from parhalf.spaces.discretisation import Outputs
from parhalf.spaces.space import Signs, Space

_DEGREE = 7  # Of the splines that are integrated.


def marginal_of(
    outputs: Outputs,
    domain: Domain,
    space: Space,
    fields: Coefficients,
    signs: Signs,
    request: Request,
    name: str,
) -> Block:
    """Return one of a request's marginals, at its points or as means over its cells. Collective."""
    at_points = functools.partial(outputs.marginal, space, fields, signs, request.marginals[name])
    if name not in request.cells:
        return at_points(request.points)
    return _cell_means(at_points, domain, space, request.marginals[name], request.points)


def _cell_means(
    at_points: Callable[[Sequence[int]], Block],
    domain: Domain,
    space: Space,
    kept: Kept,
    points: Sequence[int],
) -> Block:
    """Return a marginal's cell means, from points that are fine against the modes. Collective."""
    finer, modes = [*points], np.broadcast_to(space.modes, domain.dim).tolist()
    for j in kept:
        finer[j] = (6, 4, 2)[min(len(kept), 3) - 1] * max(modes[j], 2 * _DEGREE)
    block = at_points(finer)
    for place, j in enumerate(kept):
        means = functools.partial(_means, domain.axes[j], points[j], place)
        block = block.mapped(place, points[j], means, space.comm)
    return block


def _means(axis: Axis, count: int, place: int, values: Real) -> Real:
    from scipy.interpolate import make_interp_spline

    values, half = np.moveaxis(values, place, -1), axis.length / axis.cells(count) / 2
    x, edges = axis.lattice(values.shape[-1]), np.append(-half, axis.lattice(count) + half)
    if axis.periodic:
        more = np.arange(-len(x) // count - 4 * _DEGREE, len(x) + 4 * _DEGREE)
        x, values = more * x[1], values[..., more % len(x)]
    else:
        edges = edges.clip(0, axis.length)

    def integrals(integrand: Real) -> Real:
        weighted = integrand * np.sin(x) if axis.boundary is Pole else integrand
        return np.diff(make_interp_spline(x, weighted, _DEGREE, axis=-1).antiderivative()(edges))

    return np.ascontiguousarray(
        np.moveaxis(integrals(values) / integrals(np.ones(len(x))), -1, place)
    )
