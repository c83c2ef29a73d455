"""Matrices along an axis, against einsum."""

import numpy as np
import pytest

from parhalf.arrays import along


@pytest.mark.parametrize("shape", [(2, 3), (0, 3), (2, 0), (0, 0)])
def test_a_matrix_applies_to_any_share_of_a_rank(shape):
    random = np.random.default_rng(0)
    values, first, last = (random.random(s) for s in (shape, (4, shape[0]), (4, shape[1])))
    np.testing.assert_allclose(along(first, values, 0), np.einsum("ki,ij->kj", first, values))
    np.testing.assert_allclose(along(last, values, 1), np.einsum("kj,ij->ik", last, values))
