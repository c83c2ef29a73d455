import itertools

import numpy as np
import pytest
from mpi4py import MPI
from support import grid, waves

import parhalf
from parhalf.parallel.mesh import choose_mesh
from parhalf.spaces.fourier.marginal import marginal
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.transform import Transform

LENGTHS = (1.0, 2.5, 0.7)


def random_series(modes, seed=0):
    samples = np.random.default_rng(seed).normal(size=modes)
    return FourierSeries.of_samples(samples, tuple(n // 2 for n in modes), LENGTHS[: len(modes)])


def summed(series, points):
    modes = [2 * k + 1 for k in series.cutoff]
    return (waves(modes, series.lengths, points)[0] @ series.full_spectrum().ravel()).real.reshape(
        points
    )


@pytest.mark.mpi
def test_no_rank_holds_the_whole_state(comm):
    space = ModeBox((5, 4, 7), LENGTHS, comm)
    assert space.mesh == {1: (1, 1), 2: (2, 1), 3: (3, 1), 4: (2, 2)}[comm.size]
    assert sum(box.size for box in space.boxes) == space.whole.size
    assert space.box.size <= 1.2 * space.whole.size / comm.size


@pytest.mark.mpi
@pytest.mark.parametrize("modes", [(7,), (15,), (7, 15), (11, 9, 15), (3, 1, 7)])
def test_padded_transforms_keep_the_top_mode(comm, modes):
    series = random_series(modes)
    space, points = ModeBox(series.cutoff, series.lengths, comm), [n + 3 for n in modes]
    transform, field = Transform(space, points), space.take(series)
    values = transform.backward(field)
    assert values == pytest.approx(summed(series, points)[transform.box.slices()], abs=1e-12)
    assert transform.forward(space.zeros()) == pytest.approx(field, abs=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("points", [(3, 2, 4), (13, 8, 9)])
@pytest.mark.parametrize("signs", [(1.0, -1.0), None])
def test_marginals_are_exact_at_any_points(comm, points, signs):
    series = [random_series((7, 5, 9), seed) for seed in (1, 2)]
    space = ModeBox(series[0].cutoff, LENGTHS, comm)
    fields = np.array([space.take(one) for one in series])
    for kept in (c for count in (1, 2, 3) for c in itertools.combinations(range(3), count)):
        a, b = (summed(one, [points[j] if j in kept else 10 for j in range(3)]) for one in series)
        dropped = tuple(set(range(3)) - set(kept))
        expected = (a**2 - b**2 if signs else a).mean(dropped) * np.prod(np.take(LENGTHS, dropped))
        found = marginal(space, fields, signs, kept, points).gathered(comm)
        assert found == pytest.approx(expected, abs=1e-11)


@pytest.mark.mpi
def test_a_change_of_resolution_pads_or_cuts(comm):
    series = random_series((9, 7, 11))
    space = ModeBox(series.cutoff, LENGTHS, comm)
    other = space.with_cutoff((6, 2, 8))
    moved = other.series(other.take(space.series(space.take(series)))).full_spectrum()
    assert np.array_equal(moved, np.pad(series.full_spectrum()[:, 1:-1], [(2, 2), (0, 0), (3, 3)]))
    assert ModeBox(series.cutoff, LENGTHS, MPI.COMM_SELF).box == space.whole


def test_the_mesh_is_as_square_as_the_modes_allow():
    assert choose_mesh((512,) * 3, 1024) == (32, 32)
    assert choose_mesh((1, 1, 1), 5) == (2, 2)
    assert choose_mesh((64,), 4) == ()


def test_a_high_mode_is_not_mistaken_for_zero():
    torus, x = parhalf.Torus([9, 201]), np.linspace(0, 1, 301)
    flow = parhalf.Flow(torus, ["1e-3*sin(64*2*pi*y)", 0])
    moved = flow.advect(parhalf.HalfDensity(torus, "sin(2*pi*x)"), 1e-2)
    assert moved.at(0.0, x) == pytest.approx(-2e-5 * np.pi * np.sin(128 * np.pi * x), abs=1e-12)
    high = parhalf.HalfDensity(parhalf.Torus(129), "sin(64*2*pi*x)")
    assert high.norm() == pytest.approx(0.5**0.5, abs=1e-13)


def test_a_bump_between_the_survey_lines_is_found():
    torus = parhalf.Torus([65] * 3)
    centre = [c[20, 31, 7] for c in grid(torus.modes, torus.length)]

    def bump(x, y, z, t):
        squared = sum((a - b) ** 2 for a, b in zip((x, y, z), centre, strict=True))
        return 1 + 1e3 * np.maximum(1 - squared / 0.008**2, 0) ** 8

    assert parhalf.HalfDensity(torus, bump).error_bound > 1e-2


@pytest.mark.parametrize(("cutoff", "points"), [((2, 3), (4, 9)), ((700, 2), (400, 3))])
def test_values_on_a_lattice_are_those_of_direct_sums(cutoff, points):
    samples = np.random.default_rng(0).normal(size=[2 * k + 1 for k in cutoff])
    series, origin = FourierSeries.of_samples(samples, cutoff, (1.0, 3.0)), (0.3, 0.1)
    x, y = np.meshgrid(
        0.3 + np.arange(points[0]) / points[0], 0.1 + 3 * np.arange(points[1]) / points[1]
    )
    direct = series.at(np.array([x.T.ravel(), y.T.ravel()])).reshape(points)
    assert series.on_lattice(points, origin) == pytest.approx(direct, abs=1e-11)
