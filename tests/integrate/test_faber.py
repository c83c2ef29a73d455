"""The weights of a Faber series, against the exponential at points of its ellipse."""

import numpy as np
import pytest

from parhalf.integrate.faber import Ellipse


@pytest.mark.parametrize("error", [1e-5, 1e-9, 4e-12])
@pytest.mark.parametrize("depth", [30, 2500, 40000])
def test_a_series_ends_where_its_weights_are_round_off(error, depth):
    shares = np.linspace(0, 1, 9)
    points = np.append(5 - depth / 3 * shares**2 + 1500j * shares, 1500j - depth)
    ellipse = Ellipse.around(points, 0.5, error, 500.0)
    tau = ellipse.longest
    weights = ellipse.weights(lambda z: np.exp(tau * z), tau, error)[0]
    assert len(weights) < 1.1 * ellipse.pace * tau

    z, total = (points - ellipse.centre) / ellipse.capacity, 0.0
    earlier, term = 0 * z, 1 + 0 * z
    for weight in weights:
        total = total + weight * term
        earlier, term = term, z * term - ellipse.squash * earlier
    assert total == pytest.approx(np.exp(tau * points), abs=error + 1e-13 * len(weights))
