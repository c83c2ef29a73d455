"""Names for the kinds of array, and two products."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
IntArray = NDArray[np.int64]
Coefficients = NDArray[Any]  # Of a field in a basis: complex for waves, and real at nodes.


def real_dot(a: NDArray[Any], b: NDArray[Any]) -> float:
    """Re sum conj(a) b, in pieces: one long sum would lose the small terms against the large."""
    a, b = a.ravel(), b.ravel()
    return math.fsum(np.vdot(a[n : n + 8192], b[n : n + 8192]).real for n in range(0, a.size, 8192))


def along(matrix: csr_array | Real, values: Real, axis: int) -> Real:
    """Return a matrix, sparse or not, applied to each line along an axis. There may be no lines."""
    before, count, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    blocks = values.reshape(math.prod(before), count, math.prod(after))
    if not isinstance(matrix, np.ndarray):  # A sparse product takes no stack of matrices.
        image = matrix @ blocks.swapaxes(0, 1).reshape(count, math.prod(before + after))
        return np.moveaxis(image.reshape(len(image), *before, *after), 0, axis)
    image = matrix @ blocks if after else blocks[..., 0] @ matrix.T
    return image.reshape(*before, len(matrix), *after)
