"""The scaling that makes a generator about symmetric, where a drift outweighs the diffusion.

With the potential phi whose slope is v / K, the modes are exp(phi / 2) times those of a symmetric
operator. In the plain norm they are all but parallel, and round-off moves their eigenvalues. Here
each axis has its own potential, along the line through the middle of the box. No MPI is needed.
"""

from __future__ import annotations

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.mesh import Grid, Mesh
from parhalf.evaluation.coefficients import Coefficients

_TELLING = 10.0  # E-folds of the scaling, from which round-off may show.
_MOST = 300.0  # The same, up to which its square stays within floating point.
_AN_ELEMENT = 3.0  # The same, which the polynomials of one element follow.


def scaling(grid: Grid, coefficients: Coefficients) -> Real:
    """Return exp(phi / 2) at each node."""
    folds = sum(np.ix_(*_folds(grid, coefficients)))
    return np.exp(np.ravel(folds - np.max(folds)).clip(-_MOST))


def pieces_for(mesh: Mesh, coefficients: Coefficients) -> list[Real] | None:
    """Return into how many each element must be cut for the scaling, unless that is of no use."""
    grid = mesh.grid(6)
    folds = _folds(grid, coefficients)
    if mesh.domain.dim == 1 and mesh.domain.open_ends.any():  # A steep side holds no mode.
        folds = [folds[0].clip(folds[0].max() - 0.99 * _MOST)]
    if not _TELLING < sum(np.ptp(each) for each in folds) < _MOST:
        return None
    spans = (np.ptp(each[line.index], axis=1) for each, line in zip(folds, grid.lines, strict=True))
    return [np.maximum(span / _AN_ELEMENT, 1.0) for span in spans]


def _folds(grid: Grid, coefficients: Coefficients) -> list[Real]:
    """Return phi / 2 at each axis's nodes. It is zero along one that has no potential."""
    found = []
    for j, line in enumerate(grid.lines):
        points = [np.array([length / 2]) for length in grid.domain.lengths]
        points[j] = (line.points[1:] + line.points[:-1]) / 2
        values = coefficients.at(points, coefficients.problem.start, finite=False)
        with np.errstate(all="ignore"):
            slopes = values.velocity.get(j, 0.0) / values.diffusivity.get((j, j), np.zeros(1))
            folds = np.append(0.0, np.cumsum(slopes * np.diff(line.points) / 2))
        usable = not line.axis.periodic and np.isfinite(folds).all()
        found.append(folds if usable else np.zeros(line.size))
    return found
