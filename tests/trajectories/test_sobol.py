"""Sobol points, against SciPy's and against what makes them a net."""

import numpy as np
from scipy.stats import qmc

from parhalf.trajectories.sobol import Sobol, directions


def test_the_direction_numbers_give_the_points_of_scipy():
    digits = (np.arange(1024)[:, None] >> np.arange(10) & 1).astype(np.uint32)
    ours = np.bitwise_xor.reduce(digits[:, None] * directions()[:, :10], axis=-1) / 2**32
    assert {*map(tuple, ours)} == {*map(tuple, qmc.Sobol(6, scramble=False).random(1024))}


def test_blocks_make_up_a_scrambled_net():
    sobol = Sobol(6, 3, np.random.default_rng(0))
    points = np.concatenate([sobol.block(index, 64) for index in range(4)], axis=-1)
    assert (points == sobol.block(0, 256)).all()
    assert (np.sort(np.floor(256 * points)) == np.arange(256)).all()
    squares = 16 * np.floor(16 * points[0]) + np.floor(16 * points[1])
    assert (np.sort(squares) == np.arange(256)).all()
