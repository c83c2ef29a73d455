"""Names for the kinds of array."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
IntArray = NDArray[np.int64]
Coefficients = NDArray[Any]  # Of a field in a basis: complex for waves, and real at nodes.


def real_dot(a: NDArray[Any], b: NDArray[Any]) -> float:
    """Re sum conj(a) b, in pieces: one long sum would lose the small terms against the large."""
    a, b = a.ravel(), b.ravel()
    return math.fsum(np.vdot(a[n : n + 8192], b[n : n + 8192]).real for n in range(0, a.size, 8192))
