"""The outputs of a limit and of the slowest modes, with the gap to fewer functions as the error."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real, along
from parhalf.evaluation.program import PointField
from parhalf.methods.hermite.basis import HermiteAxis
from parhalf.methods.hermite.closure import Gaussian
from parhalf.methods.hermite.generator import Level, axes_for, resized
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.outputs.spectrum import Eigenmode, eigenvalue_outputs, gaps_between, phase_weight
from parhalf.problem.domain import Domain

_SAFETY = 1.5  # On a gap.
_ALIKE = 1e-2  # Of the spectrum's extent: a gap within which two modes may have mixed.

Outputs = dict[str, Estimated]


def limit_outputs(
    domain: Domain, gaussian: Gaussian, levels: Sequence[Level], mass: float, request: Request
) -> Outputs:
    coarse, fine = (_of_the_limit(domain, gaussian, one, mass, request) for one in levels)
    found = {}
    for name, (value, scale) in fine.items():
        gap = _SAFETY * np.abs(value - coarse[name][0])
        found[name] = Estimated(value, gap.max() if name in request.marginals else gap, scale)
    return found


def spectrum_outputs(
    domain: Domain, gaussian: Gaussian, levels: Sequence[Level], request: Request
) -> Outputs:
    (coarse, fine), count = levels, request.eigenvalues
    values, extent = fine.values[:count].copy(), np.abs(fine.values).max()
    errors = _SAFETY * gaps_between(values, coarse.values) + abs(values[0])
    values[0], errors[0] = 0.0, 0.0
    found, axes = eigenvalue_outputs(values, errors), axes_for(gaussian, fine.modes.shape[1:])
    nodes, roots = np.ix_(*(a.nodes for a in axes)), math.prod(np.ix_(*(a.roots for a in axes)))
    phases = np.tensordot(fine.modes[:count], roots * phase_weight(domain, nodes), domain.dim)
    modes = (fine.modes[:count].T * np.exp(-1j * np.angle(phases))).T
    modes /= _integral(axes, modes[0]).real
    theirs = np.array([resized(gaussian, mode, modes.shape[1:]).ravel() for mode in coarse.modes])
    changes = []
    for mode, distances in zip(modes, np.abs(values[:, None] - coarse.values), strict=True):
        near = theirs[distances <= distances.min() + _ALIKE * extent]
        changes.append(
            mode - (np.linalg.lstsq(near.T, mode.ravel(), None)[0] @ near).reshape(mode.shape)
        )
    for output in request.of(Eigenmode):
        marginal = functools.partial(_marginal, domain, axes, request, output.marginal.name)
        shown, gaps = (np.array([*map(marginal, each)]) for each in (modes, changes))
        parts = np.stack([shown.real, shown.imag], axis=1)
        error = _SAFETY * np.abs(gaps).reshape(count, -1).max(axis=1)
        found[output.name] = Estimated(parts, error, np.abs(parts).max())
    return found


def _of_the_limit(
    domain: Domain, gaussian: Gaussian, level: Level, mass: float, request: Request
) -> dict[str, tuple[Real, Real]]:
    """Return each output with its scale."""
    axes = axes_for(gaussian, level.modes.shape[1:])
    field, units = (
        (level.modes[0] / _integral(axes, level.modes[0])).real,
        np.eye(domain.dim, dtype=int),
    )
    mean = np.array([_integral(axes, field, row) for row in units])
    covariance = np.array([[_integral(axes, field, a + b) for a in units] for b in units])
    covariance -= np.outer(mean, mean)
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    found = {
        "mass": (np.array(mass), np.array(abs(mass))),
        "mean": (mean + gaussian.mean + domain.origins, deviations),
        "covariance": (covariance, np.outer(deviations, deviations)),
    }
    for name in request.marginals:
        values = mass * _marginal(domain, axes, request, name, field).clip(0)
        found[name] = values, np.abs(values).max()
    nodes, roots = np.ix_(*(a.nodes for a in axes)), math.prod(np.ix_(*(a.roots for a in axes)))
    for name, weight in request.averages.items():
        terms = mass * roots * field * PointField.of(weight).on_grid(nodes, 0.0)
        found[name] = terms.sum(), np.abs(np.abs(terms).sum())
    return {output.name: found[output.name] for output in request.computed if output.timed}


def _integral(axes: Sequence[HermiteAxis], field: Real, powers: Real | None = None) -> Real:
    """Return a field's integral against some powers of the offsets from the axes' centres."""
    for j, axis in reversed([*enumerate(axes)]):
        field = field @ axis.moment(0 if powers is None else powers[j])
    return field


def _marginal(
    domain: Domain, axes: Sequence[HermiteAxis], request: Request, name: str, field: Real
) -> Real:
    kept = request.marginals[name]
    for j in sorted(range(domain.dim), key=lambda j: j in kept):
        axis, count = domain.axes[j], request.points[j]
        matrix, x = axes[j].moment(0)[None], axis.lattice(count)
        if j in kept and name in request.cells:
            half = axis.length / axis.cells(count) / 2
            matrix = axes[j].means(np.append(-half, x + half).clip(0, axis.length))
        elif j in kept:
            matrix = axes[j].at(x)
        field = along(matrix, field, j)
    return field.reshape([request.points[j] for j in kept])
