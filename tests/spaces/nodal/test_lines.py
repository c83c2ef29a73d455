"""The compiled X D + D X of one axis, against dense matrices."""

import numpy as np
import pytest

from parhalf.problem.domain import Axis
from parhalf.spaces.bases import basis
from parhalf.spaces.nodal.lines import Lines


def cotangents(count, length):
    """The derivative of the trigonometric interpolant, in closed form for an odd count."""
    gaps = np.subtract.outer(np.arange(count), np.arange(count))
    sines = np.sin(np.pi * gaps / count) + np.eye(count)
    return np.pi / length * (-1.0) ** gaps / sines * (gaps != 0)


# Every radix, equal and unequal ones together, and primes that need a longer transform.
@pytest.mark.parametrize("count", [3, 9, 13, 17, 19, 23, 45, 49, 73, 121, 129, 225, 257, 1155])
def test_lines_along_any_axis_with_any_broadcast_velocity(count):
    random = np.random.default_rng(count)
    for _ in range(8):
        shape = random.integers(1, 20 if count < 100 else 7, random.integers(1, 4)).tolist()
        axis, length = int(random.integers(len(shape))), random.uniform(0.1, 9)
        shape[axis] = count
        x = random.normal(size=[n if random.random() < 0.7 else 1 for n in shape])
        field, out = random.normal(size=(2, *shape))
        matrix = cotangents(count, length)
        slope, flux = (
            np.moveaxis(np.tensordot(matrix, f, (1, axis)), 0, axis) for f in (field, x * field)
        )
        image, before = x * slope + flux, out.copy()
        lines = Lines(basis(Axis("x", length), count), tuple(shape), axis, x)
        lines(field, out, True, -0.5)
        lines(field, field, False, 1.0)
        allowed = 1e-15 * count * np.abs(image).max()
        assert np.abs(out - before + 0.5 * image).max() <= allowed + 1e-15
        assert np.abs(field - image).max() <= allowed
