"""A diffusivity that vanishes inside the box, as a power of the distance below 1."""

import math

import pytest
from scipy.special import beta, gammaincc

import parhalf

LINE = parhalf.Box(origin=-2, length=4, boundary="open")


def crossed(power, place, accuracy):
    """The chance to be past the cusp, and its exact value by a Bessel process."""
    flow = parhalf.Flow(LINE, 0, diffusivity=f"abs(x - {place})^{power}")
    start, wanted = parhalf.Density(LINE, point=[place + 0.5]), {"past": f"x < {place}"}
    result = flow.solve(start, 1, accuracy=accuracy, marginals=[], averages=wanted)
    distance = 0.5 ** (1 - power / 2) / (1 - power / 2)
    return result["average_past"][-1], gammaincc((1 - power) / (2 - power), distance**2 / 4) / 2


@pytest.mark.parametrize(("power", "place"), [(0.7, 0), (2 / 3, 0.37)])
def test_mass_crosses_it(power, place):
    found, exact = crossed(power, place, 1e-3)
    assert found == pytest.approx(exact, rel=1e-3)


def test_one_that_rounding_hides_is_told():
    with pytest.raises(parhalf.AccuracyError):
        crossed(0.9, 0.37, 1e-2)


@pytest.mark.parametrize("place", [0.37, 0.5])
def test_the_steady_flux_through_it(place):
    box = parhalf.Box(length=1, boundary=[[{"density": 1}, {"density": 0}]])
    flow = parhalf.Flow(box, 0, diffusivity=f"sqrt(abs(x - {place}))")
    found = flow.solve(accuracy=1e-5, marginals=[])["outflux"][-1, 0, 1]
    assert found == pytest.approx(0.5 / (math.sqrt(place) + math.sqrt(1 - place)), rel=1e-5)


def test_the_effective_diffusivity_through_it():
    flow = parhalf.Flow(parhalf.Box(length=1), 0, diffusivity="abs(sin(pi*(x - 0.3)))^0.6")
    found = flow.solve(effective_diffusivity=True, marginals=[])["effective_diffusivity"]
    assert found.item() == pytest.approx(math.pi / beta(0.2, 0.5), rel=1e-3)
