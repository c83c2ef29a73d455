"""An accuracy from Python, on domains with no modes."""

import numpy as np
import pytest
from support import circle_density

from parhalf import Box, Density, Flow, HalfDensity, InputError, Operator, Sphere, Torus

X = np.arange(16) * np.pi / 8


@pytest.mark.mpi
@pytest.mark.parametrize("velocity", ["-sin(2*x)", lambda x, t: -np.sin(2 * x)])
@pytest.mark.parametrize("method", ["characteristics", "half-density"])
@pytest.mark.quick_ranks(1)
def test_a_domain_needs_no_modes(method, velocity):
    circle = Torus(length="2*pi")
    flow = Flow(circle, [velocity])
    halfway = flow.advect(Density(circle, 1), 0.5, accuracy=1e-6, method=method)
    rho, exact = flow.advect(halfway, 1.0, accuracy=1e-5, method=method), circle_density(X, 1.0)
    assert rho.method == method and rho.time == 1
    assert np.abs(rho.marginal("x", 16) - exact).max() < 1e-5 * exact.max()
    assert np.abs(rho.at(X) - exact).max() < 1e-5 * exact.max()
    assert rho.mass == pytest.approx(2 * np.pi, rel=1e-5)
    assert rho.average("cos(2*x)") == pytest.approx(2 * np.pi * np.tanh(1), abs=6e-5)
    assert rho.marginal("x", 16, sampling="cells").mean() == pytest.approx(1, abs=3e-5)


def test_one_flow_takes_over_from_another_and_then_diffusion():
    line = Box(length=12, origin=-6, boundary="open")
    rho = Flow(line, ["1"]).advect(Density(line, "exp(-x^2/0.5)"), 1.0)
    rho = Flow(line, ["-x"]).advect(rho, 1.5)
    found = rho.statistics("mean", "covariance")
    assert found["mean"] == pytest.approx([np.exp(-0.5)], abs=3e-4)
    assert found["covariance"] == pytest.approx(np.exp([[-1]]) / 4, rel=1e-3)
    spread = Flow(line, ["0"], diffusivity=0.1).advect(rho, 2.5).statistics("covariance")
    assert spread["covariance"] == pytest.approx(np.exp([[-1]]) / 4 + 0.2, rel=1e-3)


def test_a_sphere_needs_no_degree():
    sphere = Sphere()
    rho = Flow(sphere, ["-z", "0", "x"]).advect(Density(sphere, "exp(200*(x - 1))"), np.pi / 2)
    assert rho.at(0.3, np.pi / 2 - 0.1) == pytest.approx(np.exp(200 * (np.cos(0.1) - 1)), rel=1e-3)
    assert rho.mass == pytest.approx(np.pi / 100, rel=1e-3)
    assert "accuracy 0.001" in rho.plot().axes[0].get_title()


def test_what_needs_modes_says_so():
    circle = Torus(length="2*pi")
    for kind in (HalfDensity, Operator):
        with pytest.raises(InputError, match="needs a domain with modes"):
            kind(circle, "sin(x)")
    with pytest.raises(InputError, match=r"does not take flow\.diffusivity"):
        Flow(circle, ["1"], diffusivity=1).advect(Density(circle, 1), 1, method="characteristics")


def test_too_few_modes_are_told_of_once_and_the_remedy_works(caplog):
    circle = Torus(9, "2*pi")
    flow, rho = Flow(circle, ["-sin(2*x)"]), Density(circle, 1)
    for end in (0.5, 1.0, 1.5):
        rho = flow.advect(rho, end)
    assert caplog.text.count("under-resolved") == 1 and "an accuracy" in caplog.text
    better = flow.advect(Density(circle, 1), 1.5, accuracy=1e-3)
    exact = circle_density(X, 1.5)
    assert better.at(X) == pytest.approx(exact, abs=1e-3 * exact.max())
