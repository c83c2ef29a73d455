import numpy as np
import pytest
from generator_paths import LENGTHS, build, random_field
from support import ABC, RandomFlow, dense_generator

import parhalf
from parhalf.integrate.chebyshev import series_weights
from parhalf.io.case.field_reader import FieldReader
from parhalf.kernels import cache
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks
from parhalf.spaces.fourier.velocity import FourierVelocity


def product(path, field, theta=0.5):
    out = np.empty_like(field)
    path.apply(field, theta, out)
    return out


def whole(space, field):
    return space.series(field).full_spectrum().ravel()


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(12))
def test_both_paths_equal_quadrature_and_are_anti_hermitian(comm, seed):
    modes = [(9,), (7, 11), (5, 7, 9), (7, 3, 5), (3, 5, 3), (13, 5)][seed % 6]
    flow = RandomFlow(seed, LENGTHS[: len(modes)], reach=1 + seed % 4)
    space, paths = build(flow.components, modes, comm)
    a, b = random_field(space, seed), random_field(space, seed + 99)
    assert len(paths) == 2
    for theta in (0.5, 0.0, 1.0):
        dense = dense_generator(flow.components, modes, space.lengths, np.add(modes, 5), theta)
        for path in paths:
            found = whole(space, product(path, a, theta))
            assert found == pytest.approx(dense @ whole(space, a), abs=1e-12)
    for path in paths:
        assert space.inner(b, product(path, a)) == pytest.approx(
            -space.inner(product(path, b), a), abs=1e-12
        )


@pytest.mark.mpi
@pytest.mark.parametrize("count", [7, 9, 15, 41])
def test_the_paths_agree_on_products_series_and_leaks(comm, count):
    space, paths = build(ABC, [count] * 3, comm, (1.0,) * 3)
    field, found = random_field(space, count), []
    for path in paths:
        out, weights = space.zeros(), series_weights(9.0, 3)
        leaks = path.recur(field, 0.5, 1.9 / paths[1].speed, weights, out, lambda: None).residuals
        found.append((product(path, field), out, leaks))
    for by_transforms, by_stencil in zip(*found, strict=True):
        assert np.abs(by_transforms - by_stencil).max() <= 1e-13 * np.abs(by_stencil).max()


@pytest.mark.mpi
def test_the_leak_is_what_a_larger_dense_matrix_sends_outside(comm):
    flow = RandomFlow(5, LENGTHS[:2])
    space, paths = build(flow.components, (7, 9), comm)
    field = random_field(space, 0)
    padded = np.pad(space.series(field).full_spectrum(), 2)
    image = (
        dense_generator(flow.components, (11, 13), space.lengths, (16, 18)) @ padded.ravel()
    ).reshape(11, 13)
    image[2:-2, 2:-2] = 0
    expected = [
        np.linalg.norm(part) for part in (image, image[[0, 1, -2, -1]], image[:, [0, 1, -2, -1]])
    ]
    for path in paths:
        leaks = path.recur(
            field, 0.5, 1.0, np.array([[1.0, 0.0]] * 2), space.zeros(), lambda: None
        ).residuals
        assert leaks[0] == pytest.approx(np.sqrt(space.volume) * np.array(expected), rel=1e-12)


@pytest.mark.mpi
def test_a_broadband_velocity_equals_quadrature(comm):
    components = [
        lambda x, y, t: np.tanh(3 * np.sin(y)) + 0.2 * np.sin(x),
        lambda x, y, t: 0.5 / (1.2 + np.cos(x)) / (2 + np.sin(y)),
    ]
    space, paths = build(components, (9, 7), comm, (2 * np.pi,) * 2)
    field = random_field(space, 0)
    dense = dense_generator(components, (9, 7), space.lengths, (96, 128))
    assert whole(space, product(paths[0], field)) == pytest.approx(
        dense @ whole(space, field), abs=1e-12
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "theta"), [("half-density", 0.5), ("density", 0), ("function", 1)]
)
def test_the_sparse_matrix_equals_quadrature(kind, theta):
    flow = RandomFlow(3, LENGTHS)
    torus = parhalf.Torus([5, 3, 7], LENGTHS)
    matrix = parhalf.Flow(torus, flow.components, steady=True).matrix(kind)
    dense = dense_generator(flow.components, torus.modes, LENGTHS, (9, 7, 11), theta)
    assert matrix.toarray() == pytest.approx(dense, abs=1e-12)
    assert matrix.nnz <= 6 * 105


def test_without_compression_the_half_density_generator_is_the_standard_one():
    def gap(d):
        velocity = [
            v.rpartition("+")[0] + f"+ {d}*cos(2*pi*{a})" for v, a in zip(ABC, "xyz", strict=True)
        ]
        flow = parhalf.Flow(parhalf.Torus([9] * 3), velocity)
        return abs(flow.matrix() - flow.matrix("density")).max()

    assert gap(0) < 1e-14 and gap(0.5) > 0.5


@pytest.mark.parametrize(
    ("velocity", "path"), [("sin(y + t)", "stencil"), ("tanh(3*sin(y)*cos(x))", "transforms")]
)
def test_the_cheaper_path_is_taken(velocity, path):
    fields = FieldReader(Domain.torus((2 * np.pi,) * 2), {}).vector(
        "velocity", [velocity, "cos(x)"]
    )
    found = FourierVelocity(fields, 0, 1, Breaks(), None)
    found.study((64, 64))
    assert found.apply_cost((64, 64)).name == path


def test_an_unsteady_stencil_is_compiled_once():
    torus = parhalf.Torus([257, 257])
    flow = parhalf.Flow(torus, ["sin(2*pi*y + 9*t)", "t*cos(2*pi*x)"])
    density = flow.advect(parhalf.Density(torus, "2 + cos(2*pi*x)"), 0.001)
    before = cache.compiled.cache_info().misses
    flow.advect(density, 0.02)
    assert cache.compiled.cache_info().misses == before


@pytest.mark.mpi
def test_a_term_that_no_typical_velocity_had_is_not_left_out(comm):
    space, (_, stencil) = build(["sin(2*pi*y)", "cos(2*pi*x)"], (257, 257), comm, (1.0, 1.0))
    later = ["sin(2*pi*y + 1) + cos(2*pi*x)", "sin(2*pi*x) - sin(2*pi*y)"]
    _, (transforms, _) = build(later, (257, 257), comm, (1.0, 1.0))
    stencil.load(transforms._series)
    field = random_field(space, 0)
    expected = product(transforms, field)
    assert space.norm(product(stencil, field) - expected) <= 1e-13 * space.norm(expected)
