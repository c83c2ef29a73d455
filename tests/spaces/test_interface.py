"""Every kind of space, through the interfaces alone. Quadrature on a fine lattice is the oracle."""

import numpy as np
import pytest

import parhalf
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.spaces import kinds
from parhalf.spaces.operator import DENSITY, FUNCTION, HALF_DENSITY

pytestmark = pytest.mark.mpi

PLANE = {"origin": -3.0, "length": 6.0}
WAVE = "exp(cos(pi*x/3) + 0.5*sin(pi*y/3))"
TANGENT = ["0.5*sin(pi*x/3)*cos(pi*y/3)", "sin(pi*y/3)"]
KINDS = {  # A domain, a smooth field on it, and a velocity.
    "Fourier box": (lambda: parhalf.Box([29, 25], **PLANE), WAVE, TANGENT),
    "Fourier set": (lambda: parhalf.Box([29, 25], **PLANE), WAVE, TANGENT),
    "walls": (lambda: parhalf.Box([46, 41], boundary="wall", **PLANE), WAVE, TANGENT),
    "open": (
        lambda: parhalf.Box([39, 41], 12, origin=-6, boundary="open"),
        "exp(-0.7*(x^2 + y^2))",
        ["y", "-x - 0.3*y"],
    ),
    "sphere": (
        lambda: parhalf.Sphere(16, 2.0),
        "exp(x + 0.5*z)",
        ["-y - x*z", "x - y*z", "1 - z^2"],
    ),
}


class Subject:
    def __init__(self, kind, comm):
        make, self.text, self.formulas = KINDS[kind]
        self.box, self.comm = make(), comm
        self.discretisation, self.domain = self.box._discretisation, self.box._geometry
        self.given = self.box._read.scalar("f", self.text)
        self.grid = self.space = self.box._space
        initial = kinds.initial_field(self.given, 1.0, 0.0, self.grid.cutoff, comm)
        self.field, self.errors = self.discretisation.project(self.grid, initial)
        self.velocity = kinds.velocity(parhalf.Flow(self.box, self.formulas)._problem(0, 1), comm)
        if kind == "Fourier set":
            from parhalf.spaces.fourier.mode_set import ModeSet
            from parhalf.spaces.fourier.stencil.shares import Shares
            from parhalf.spaces.fourier.stencil.support import Support

            high = np.arange(18, 5, -1).clip(0, 14)[:, None]
            self.space = ModeSet(Shares.even(Support.around(2, -high, high), comm), (6.0, 6.0))
            (self.field,), _ = self.space.adopt(self.grid, self.field[None])
        # Gauss's rule along each axis, which serves a smooth integrand with any ends.
        nodes, weights = np.polynomial.legendre.leggauss(70)
        lines = [(nodes + 1) / 2 * length for length in self.domain.lengths]
        self.points = np.array(np.meshgrid(*lines, indexing="ij")).reshape(2, -1)
        self.weights = np.outer(weights, weights).ravel() * np.prod(self.domain.lengths) / 4
        self.weights = self.weights * self.domain.measure(self.points)
        self.exact = self.given(list(self.points), 0.0)


@pytest.fixture(params=KINDS)
def subject(request, comm):
    return Subject(request.param, comm)


def test_a_projection_has_the_values_and_the_norm_and_bounds_its_error(subject):
    space, field = subject.space, subject.field
    error = np.sqrt(subject.weights @ (space.at(field, subject.points) - subject.exact) ** 2)
    assert error <= subject.errors[0] < 1e-5
    assert space.norm(field) ** 2 == pytest.approx(subject.weights @ subject.exact**2, rel=1e-9)


@pytest.mark.parametrize("held", [0, 1])
def test_the_values_on_a_plane_are_those_at_its_points(subject, held):
    lines = [np.array([0.7]) if j == held else np.linspace(0.1, 1.9, 5) for j in range(2)]
    found = subject.space.on_plane(subject.field, lines)
    points = np.array(np.meshgrid(*lines, indexing="ij"))
    expected = subject.space.at(subject.field, points.reshape(2, -1)).reshape(points.shape[1:])
    assert found == pytest.approx(expected, abs=1e-12)


def test_a_finer_space_loses_nothing_and_a_coarser_one_says_what_it_loses(subject):
    space, fields, norm = subject.space, subject.field[None], subject.space.norm(subject.field)
    for change in (3, -5):
        other = subject.grid.with_cutoff([k + change for k in subject.grid.cutoff])
        (field,), (lost,) = other.adopt(space, fields)
        assert np.hypot(other.norm(field), lost) == pytest.approx(norm, rel=1e-13)
        assert (lost == 0) == (change > 0)


def test_the_operator_is_skew_and_moves_a_function_as_a_trajectory_does(subject):
    space, field = subject.space, subject.field
    operator = subject.discretisation.generator(space, subject.velocity).at([0.0])
    images = {theta: space.zeros() for theta in (DENSITY, HALF_DENSITY, FUNCTION)}
    for theta, image in images.items():
        operator.apply(field, theta, image)
    assert abs(space.inner(field, images[HALF_DENSITY])) < 1e-12 * space.norm(field) ** 2
    assert space.norm(images[DENSITY] + images[FUNCTION] - 2 * images[HALF_DENSITY]) < 1e-11
    flow, points = parhalf.Flow(subject.box, subject.formulas), subject.points[:, ::499]
    places = points + np.c_[list(subject.domain.origins)]
    later, earlier = (flow.function_at(subject.text, *places, end=h) for h in (1e-4, -1e-4))
    assert space.at(images[FUNCTION], points) == pytest.approx((earlier - later) / 2e-4, abs=1e-4)


def test_outputs_are_integrals_of_the_square(subject):
    outputs, space, fields = subject.discretisation.outputs, subject.space, subject.field[None]
    masses = subject.weights * subject.exact**2
    function = kinds.study(subject.given, subject.comm, 0.0)
    average, _ = outputs.average(space, fields, [1.0], function, 0.0)
    assert average == pytest.approx(masses @ subject.exact, rel=1e-7)
    entropy = -masses @ np.log(subject.exact**2 / masses.sum()) / masses.sum()
    found = outputs.statistics(space, fields, [1.0], ["entropy"])
    assert found["entropy"] == pytest.approx(entropy, abs=1e-6)
    lattice = np.ix_(*(axis.lattice(5) for axis in subject.domain.axes))
    marginal = outputs.marginal(space, fields, [1.0], [0, 1], [5, 5]).gathered(subject.comm)
    assert marginal == pytest.approx(subject.given(lattice, 0.0) ** 2, abs=1e-5)


def test_a_product_is_within_its_error(subject):
    discretisation, function = subject.discretisation, kinds.study(subject.given, subject.comm, 0.0)
    coarse = subject.grid.with_cutoff([k // 2 for k in subject.grid.cutoff])
    (field,), _ = coarse.adopt(subject.space, subject.field[None])
    (product,) = discretisation.multiplier(coarse, function, 0.0)(field[None])
    gaps = coarse.at(product, subject.points) - coarse.at(field, subject.points) * subject.exact
    bound = discretisation.product_errors(coarse, field, function, 0.0)[0]
    assert 1e-9 < np.sqrt(subject.weights @ gaps**2) <= bound < 0.5 * coarse.norm(product)


def test_a_checkpoint_gives_the_field_back(subject, folder):
    from parhalf.driver.checkpoints import write_checkpoint

    record, blocks = subject.space.save(subject.field[None])
    record = {"state": record | {"time_errors": [0.0]}}
    arrays = {"state" + suffix: block for suffix, block in blocks.items()}
    path = write_checkpoint(folder, record, arrays, None, subject.comm)
    space, (field,) = subject.discretisation.load(Checkpoint(path), "state")
    assert type(space) is type(subject.space) and np.array_equal(field, subject.field)
