"""The sphere against exact solutions, characteristics and dense quadrature."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import factorial, lpmv
from support import REFERENCE, TRIALS, reference_error

import parhalf
from parhalf.spaces import kinds
from parhalf.spaces.sphere.rings import gauss

SINK = ["-z*x", "-z*y", "1 - z^2"]  # The gradient of z.


def with_slopes(degree, order, theta, phi):
    """Spherical harmonics, and their slopes along the colatitude and the longitude."""
    norms = np.sqrt(
        (2 * degree + 1) / (4 * np.pi) * factorial(degree - order) / factorial(degree + order)
    )
    here, above = (
        norms * lpmv(m, degree, np.cos(theta)) * np.exp(1j * order * phi)
        for m in (order, order + 1)
    )
    return here, np.stack([order * here / np.tan(theta) + above, 1j * order * here], axis=-1)


def globe(velocity, density, degree, end, **tables):
    case = {"domain": {"shape": "sphere", "degree": degree}, "flow": {"velocity": velocity}}
    case |= {"initial": {"density": density}, "time": {"end": end}, "output": {"points": [12, 9]}}
    return case | {name: case.get(name, {}) | table for name, table in tables.items()}


def vectors(lon, lat):
    return np.array(
        np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    )


def points_of(result):
    return vectors(np.radians(result["lon"])[:, None], np.radians(result["lat"]))


def sunk(z, time):
    """From a density of 1."""
    return (np.cosh(time) - z * np.sinh(time)) ** -2.0


def quadrature(degree=120):
    rings = gauss(degree)
    return rings.offsets[0], rings.offsets[1] - np.pi / 2, rings.weights[:, None]


@pytest.mark.mpi
def test_the_reference(folder):
    result = parhalf.run(
        REFERENCE / "sphere.toml", folder, settings={"solver.time_tolerance": 1e-7}
    )
    assert reference_error(result, "sphere") < 1e-7 and np.ptp(result["mass"]) < 1e-12
    assert result.dimensions("density_lon_lat") == ("time", "lon", "lat")
    assert [*result["lon"][:2], *result["lat"][[0, -1]]] == [0, 15, -90, 90]


@pytest.mark.mpi
@pytest.mark.parametrize("velocity", [[0, "-2*z", "2*y"], ["-2*sin(lat)*cos(lon)", "2*sin(lon)"]])
def test_a_rotation_over_the_poles(folder, velocity):
    output = {"every": "pi/2", "marginals": [["lon", "lat"], ["lon"], ["lat"]]}
    case = globe(velocity, "exp(3*y + x)", 26, "2*pi", domain={"radius": 2}, output=output)
    result = parhalf.run(case, folder)
    x, y, z = points_of(result)
    assert result["density_lon_lat"][-1] == pytest.approx(np.exp(3 * y + x), abs=1e-11)
    assert result["density_lon_lat"][1] == pytest.approx(np.exp(3 * z + x), abs=1e-11)
    assert result["mass"] == pytest.approx(16 * np.pi * np.sinh(10**0.5) / 10**0.5, rel=1e-13)
    x, _, z = vectors(np.arange(40)[:, None] * np.pi / 20, np.radians(result["lat"]))
    assert result["density_lat"][1] == pytest.approx(np.exp(3 * z + x).mean(axis=0), abs=1e-11)
    lat, weights = np.pi / 2 * np.array(np.polynomial.legendre.leggauss(60))
    x, _, z = vectors(np.radians(result["lon"])[:, None], lat)
    means = np.exp(3 * z + x) @ (weights * np.cos(lat)) / 2
    assert result["density_lon"][1] == pytest.approx(means, abs=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_the_generator_is_its_weak_form(comm, theta):
    """Against SciPy's harmonics, with their derivatives, on a fine grid."""
    sphere, (lon, lat, weights) = parhalf.Sphere(2 + 3 * (theta == 0.5), 3), quadrature(30)
    space, flow = sphere._space, parhalf.Flow(sphere, ["z*cos(lat) + y*cos(lat)", "x*cos(lat)"])
    generator = sphere._discretisation.generator(space, kinds.velocity(flow._problem(0, 1), comm))
    generator.at([0]).apply(field := space.generic(), theta, image := space.zeros())
    x, y, z = vectors(lon, lat)
    grid = np.broadcast_arrays(np.pi / 2 - lat, lon)
    harmonics, slopes = with_slopes(space.l[:, None, None], space.m[:, None, None], *grid)
    along = ((z + y) * slopes[..., 1] - x * np.cos(lat) * slopes[..., 0]) / 3
    psi, moved = (
        space.sum(np.tensordot(field * (1 + (space.m > 0)), a, 1).real) for a in (harmonics, along)
    )
    exact = (weights * (theta * harmonics.conj() * moved - (1 - theta) * along.conj() * psi)).sum(
        (1, 2)
    )
    assert image == pytest.approx(exact * (space.l <= space.degree), abs=1e-13)


@pytest.mark.parametrize("degree", [4, 12, 60])
def test_a_gradient_flow(degree):
    sphere, (lon, lat, weights) = parhalf.Sphere(degree), quadrature(200)
    rho = parhalf.Flow(sphere, SINK).advect(parhalf.Density(sphere, 1), 1)
    error = np.sum(weights * np.abs(rho.at(lon, lat) - sunk(np.sin(lat), 1))) / (4 * np.pi)
    assert (
        rho.error_bound / 30 < error + 1e-13 and error < rho.error_bound < 3 * 0.6**degree + 1e-11
    )
    assert rho.mass == pytest.approx(4 * np.pi, rel=1e-13)


@pytest.mark.parametrize("trial", range(TRIALS // 2))
def test_the_bound_for_random_flows(trial, record_property):
    """Polynomial, broadband or unsteady; densities wide and narrow."""
    random, (lon, lat, weights) = np.random.default_rng(trial), quadrature(70)

    def linear():
        return "({} + {}*x + {}*y + {}*z)".format(*random.normal(size=4) * 0.7)

    wrap, rate = ("sin", "tanh", "")[trial % 3], random.normal() * 4 * (trial % 2)
    definitions = {
        c: f"{wrap}({linear()} * {linear()})*cos({rate}*t + {n})" for n, c in enumerate("abc")
    }
    definitions = {
        c: text.replace("0.0*t", "0").replace("-0 ", "0 ") for c, text in definitions.items()
    }
    definitions["s"], radius = "a*x + b*y + c*z", 10 ** random.uniform(-1, 1)
    sphere = parhalf.Sphere(int(random.integers(2, 26)), radius, definitions=definitions)
    velocity = [f"{radius}*({c} - s*{x})" for c, x in zip("abc", "xyz", strict=True)]
    flow = parhalf.Flow(sphere, velocity, time_tolerance=10 ** random.uniform(-8, -3))
    density, end = f"exp({10 ** random.uniform(-0.5, 1.2)}*{linear()})", random.uniform(-0.8, 0.8)
    rho, exact = (
        flow.advect(parhalf.Density(sphere, density), end),
        flow.density_at(density, lon, lat, end=end),
    )
    error = np.sum(weights * np.abs(rho.at(lon, lat) - exact)) / np.sum(weights * exact)
    record_property("ratio", float(rho.error_bound / error if error > 1e-10 else np.inf))
    assert error < rho.error_bound + 1e-10 and error < 2


def test_characteristics_cross_the_poles():
    flow, (lon, lat, _) = parhalf.Flow(parhalf.Sphere(3, 2), [0, "2*cos(lat)"]), quadrature(8)
    assert flow.density_at(1, lon, lat, end=1) == pytest.approx(
        sunk(np.sin(lat), 1) + 0 * lon, rel=1e-9
    )
    turn = parhalf.Flow(parhalf.Sphere(3), [0, lambda lon, lat, t: -np.sin(lat), "y"])
    assert turn.function_at("y", 0, np.pi / 2, end=1) == pytest.approx(np.sin(1))


@pytest.mark.parametrize("method", ["half-density", "galerkin", "particles"])
def test_every_method(tmp_path, method):
    output = {
        "averages": {"z": "z"},
        "marginals": [["lat"]],
        "statistics": ["mean", "covariance", "entropy", "mix_norm"],
    }
    case = globe(SINK, 1, 40, 0.5, solver={"method": method, "particles": 50000}, output=output)
    result, error = parhalf.run(case, tmp_path), 2e-2 if method == "particles" else 1e-9
    z, weights = np.polynomial.legendre.leggauss(80)
    p = sunk(z, 0.5) * weights / 2
    assert result["mean"][-1] == pytest.approx([0, 0, p @ z], abs=error)
    assert result["average_z"][-1] / (4 * np.pi) == pytest.approx(p @ z, abs=error)
    spreads = [(1 - p @ z**2) / 2] * 2 + [p @ z**2 - (p @ z) ** 2]
    assert result["covariance"][-1] == pytest.approx(np.diag(spreads), abs=error)
    assert result["entropy"][-1] == pytest.approx(
        -p @ np.log(sunk(z, 0.5) / (4 * np.pi)), abs=error
    )
    below = (np.tanh(np.arctanh(z) - 0.5) - z) / 2  # The excess of mass south of each ring.
    mix_norm = np.sqrt(weights @ (below**2 / (1 - z**2)) / (2 * np.pi))
    assert result["mix_norm"][-1] == pytest.approx(mix_norm, abs=error / 3)
    assert result["density_lat"][-1] == pytest.approx(
        sunk(np.sin(np.radians(result["lat"])), 0.5), rel=5 * error
    )


@pytest.mark.mpi
def test_functions_signs_a_tolerance_and_an_estimate(folder):
    solver, functions = {"tolerance": 1e-5, "estimate": True}, {"height": "z"}
    result = parhalf.run(globe(SINK, "z", 2, 0.6, solver=solver, functions=functions), folder)
    z = points_of(result)[2]
    before = (z - np.tanh(0.6)) / (1 - z * np.tanh(0.6))
    assert result["function_height"][-1] == pytest.approx(before, abs=1e-5)
    error = np.abs(result["density_lon_lat"][-1] - before * sunk(z, 0.6)).max() / np.exp(1.2)
    assert error < result["estimate_density_lon_lat"][-1] < 1e-3 and error < 1e-5
    assert result["error_bound"][-1] < 1e-5 and result["bound_function_height"][-1] < 1e-5
    assert 10 < result["degree"][-1] < 60


@pytest.mark.mpi
def test_operators():
    sphere = parhalf.Sphere(20)
    flow, height = parhalf.Flow(sphere, [0, "-z", "y"]), parhalf.Operator(sphere, "y")
    assert height.norm() == pytest.approx(np.polynomial.legendre.leggauss(21)[0][-1], abs=1e-9)
    lat = np.linspace(-np.pi / 2, np.pi / 2, 5)
    assert flow.advect(height, np.pi / 2).values([3, 5]) == pytest.approx(
        np.sin(lat) + np.zeros((3, 1))
    )


@pytest.mark.ranks(2)
@pytest.mark.mpi
@pytest.mark.parametrize("method", ["modes", "particles"])
def test_diffusion_in_a_rotation(folder, method):
    turn = Rotation.from_rotvec([-0.35, 0, 0]).apply([0, 1, 0])
    case = globe(
        [0, "-z", "y"], "2 + y + x*z", 8, 0.7, domain={"radius": 2}, flow={"diffusivity": 1.2}
    )
    settings = {"solver.method": method, "solver.particles": 40000, "output.statistics": "mean"}
    result = parhalf.run(case, folder, settings=settings)
    mean = np.exp(-0.42) * turn * [1, 1, -1] / 6
    assert result["mean"][-1] == pytest.approx(mean, abs=8e-3 if method == "particles" else 1e-9)


def test_diffusion_settles_in_the_gibbs_state():
    sphere, (lon, lat, _) = parhalf.Sphere(16), quadrature(10)
    rho = parhalf.Flow(sphere, [0, 0]).advect(parhalf.Density(sphere, "2 + x"), 1)
    rho = parhalf.Flow(sphere, SINK, diffusivity=1, time_tolerance=1e-6).advect(rho, 14)
    assert rho.at(lon, lat) == pytest.approx(
        2 * np.exp(np.sin(lat)) / np.sinh(1) + 0 * lon, abs=1e-8
    )


def test_a_cap_is_averaged_with_its_error(caplog):
    value = parhalf.Density(parhalf.Sphere(5), 1).average("x + y > 0.5")
    error = float(caplog.text.split("off by ")[1].split(",")[0])
    assert abs(value - 2 * np.pi * (1 - 0.5**1.5)) < error < 0.3


def test_a_spike_is_counted(caplog):
    rho = parhalf.Density(
        parhalf.Sphere(20), "1 + 1e7*exp(-((x - 0.6)^2 + (y - 0.8)^2 + z^2)/1e-7)"
    )
    assert rho.error_bound > 0.2 and "spike" in caplog.text
