import numpy as np
import petsc4py
import pytest
from scipy import linalg, special
from support import (
    PARHALF,
    RandomFlow,
    circle_density,
    dense_generator,
    grid,
    launch,
    make_case,
    sets,
)

import parhalf
from parhalf.integrate.chebyshev import bessel
from parhalf.spaces.fourier.stencil.stencil import Stencil

TORUS = [2 * np.pi] * 2
X, Y = grid((16, 16), TORUS)
DENSITY = "exp(cos(x) + sin(y))"
HAS_DIRK = int(petsc4py.__version__.split(".")[1]) >= 20


def initial(x, y):
    return np.exp(np.cos(x) + np.sin(y))


def test_bessel_functions():
    x = np.array([0.0, 1e-6, 2.404825557695773, 37.0, 800.0])
    assert bessel(x, 1000) == pytest.approx(special.jv(np.arange(1000), x[:, None]), abs=1e-13)


@pytest.mark.parametrize("end", [1e-9, 0.7, -40.0])
def test_the_exponential_is_that_of_the_dense_matrix(end):
    flow, torus = RandomFlow(1, TORUS), parhalf.Torus([9, 11], TORUS)
    psi = parhalf.HalfDensity(torus, DENSITY)
    dense = linalg.expm(-end * dense_generator(flow.components, torus.modes, TORUS, (14, 16)))
    moved = parhalf.Flow(torus, flow.components, steady=True).advect(psi, end)
    assert moved.coefficients().ravel() == pytest.approx(
        dense @ psi.coefficients().ravel(), abs=1e-12
    )


def test_too_small_a_norm_estimate_is_caught(monkeypatch):
    load = Stencil.load

    def underestimate(self, velocity):
        load(self, velocity)
        self.speed *= 0.8

    monkeypatch.setattr(Stencil, "load", underestimate)
    torus, x = parhalf.Torus(257, 2 * np.pi), np.linspace(0, 6, 50)
    moved = parhalf.Flow(torus, "-sin(2*x)").advect(parhalf.Density(torus, 1), 0.5)
    assert moved.at(x) == pytest.approx(circle_density(x, 0.5), abs=1e-11)


@pytest.mark.mpi
def test_a_steady_shear(folder):
    result = parhalf.run(make_case(["sin(y)", 0], DENSITY, [33, 81], 1.5), folder)
    assert result["density_xy"][-1] == pytest.approx(initial(X - 1.5 * np.sin(Y), Y), abs=1e-11)


@pytest.mark.parametrize("breaks", [{"break_every": 0.3}, {"breaks": [0.6, 0.3]}, {}])
def test_a_shear_that_alternates_its_axis(tmp_path, breaks):
    """An undeclared jump costs steps, but not accuracy."""
    velocity = ["where(mod(t, 0.6) < 0.3, sin(y), 0)", "where(mod(t, 0.6) < 0.3, 0, sin(x))"]
    result = parhalf.run(make_case(velocity, DENSITY, 49, 0.8, time=breaks), tmp_path)
    x = X - 0.2 * np.sin(Y)
    y = Y - 0.3 * np.sin(x)
    exact = initial(x - 0.3 * np.sin(y), y)
    assert result["density_xy"][-1] == pytest.approx(exact, abs=1e-11 if breaks else 3e-8)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_the_time_tolerance_is_honoured(tolerance):
    """In a frame that moves with it, this flow is the circle's."""
    torus, x = parhalf.Torus(129, 2 * np.pi), np.arange(256) * 2 * np.pi / 256
    flow = parhalf.Flow(torus, "5*cos(5*t) - sin(2*(x - sin(5*t)))", time_tolerance=tolerance)
    psi = flow.advect(parhalf.HalfDensity(torus, 1), 0.4)
    error = np.sqrt(np.mean((psi.values(256) - np.sqrt(circle_density(x - np.sin(2), 0.4))) ** 2))
    assert error <= psi.error_bound / psi.norm() <= 1.01 * tolerance
    assert psi.norm() ** 2 == pytest.approx(2 * np.pi, rel=1e-13)


def test_the_magnus_step_has_order_four():
    def evaluations(tolerance):
        times = set()
        velocity = [lambda x, t: times.add(t) or np.sin(x + 9 * t)]
        torus = parhalf.Torus(33, 2 * np.pi)
        parhalf.Flow(torus, velocity, time_tolerance=tolerance).advect(parhalf.Density(torus, 1), 1)
        return len(times)

    # Differences, since the study of the velocity takes a fixed number.
    few, more, most = map(evaluations, (1e-7, 1e-9, 1e-11))
    assert 6 < ((most - more) / (more - few)) ** 2 < 12


@pytest.mark.mpi
@pytest.mark.quick_ranks(2)
def test_forward_then_backward():
    torus, random = parhalf.Torus([11, 9], TORUS), RandomFlow(2, TORUS, unsteady=True)
    flow, psi = (
        parhalf.Flow(torus, random.components),
        parhalf.HalfDensity(torus, DENSITY, time=0.2),
    )
    there = flow.advect(psi, 0.6)
    assert np.abs(there.values(9) - psi.values(9)).max() > 0.1
    assert flow.advect(there, 0.2).values(9) == pytest.approx(psi.values(9), abs=1e-8)


def test_a_callable_is_unsteady_unless_it_says_otherwise():
    torus = parhalf.Torus(5, 2 * np.pi)
    flow = parhalf.Flow(torus, [lambda x, t: np.exp(-(((t - 0.6) / 0.02) ** 2))])
    psi = flow.advect(parhalf.HalfDensity(torus, "sin(x)"), 1)
    assert psi.at(0.0) == pytest.approx(-np.sin(0.02 * np.sqrt(np.pi)), abs=1e-8)


def test_a_velocity_that_gains_modes_in_mid_run():
    torus, (x, y) = parhalf.Torus([5, 81], TORUS), grid((5, 7), TORUS)
    flow = parhalf.Flow(torus, ["1 + (0.7 < t < 0.71)*sin(5*y)", 0], breaks=[0.7, 0.71])
    psi = flow.advect(parhalf.HalfDensity(torus, "sin(x)"), 1)
    assert psi.at(x, y) == pytest.approx(np.sin(x - 1 - 0.01 * np.sin(5 * y)), abs=1e-12)


@pytest.mark.parametrize("modes", [8, 9])
def test_a_constant_velocity_moves_the_highest_mode(tmp_path, modes):
    roots = {"half_density": "2 + cos(4*x)*sin(4*y)"}
    result = parhalf.run(make_case([1, -0.3], None, modes, 0.9, initial=roots), tmp_path)
    exact = (2 + np.cos(4 * (X - 0.9)) * np.sin(4 * (Y + 0.27))) ** 2
    assert result["density_xy"][-1] == pytest.approx(exact, abs=1e-12)


@pytest.mark.long
def test_the_field_stays_real_over_ten_thousand_steps():
    torus = parhalf.Torus([7, 7], TORUS)
    flow = parhalf.Flow(torus, ["sin(x + y)", "cos(x) + sin(y)"], break_every=0.01)
    psi = parhalf.HalfDensity(torus, DENSITY)
    moved = flow.advect(psi, 100)
    plane = moved._state.rows[0, :, 0]
    assert np.array_equal(plane, plane[::-1].conj())
    assert moved.norm() == pytest.approx(psi.norm(), rel=1e-11)


def petsc_run(folder, *options, ranks=0, status=0, **more):
    settings = {
        "domain.modes": "[33, 17]",
        "time.end": 0.2,
        "output.times": "[0, 0.07, 0.2]",
    } | more
    from support import REFERENCE

    command = [
        *PARHALF,
        "run",
        REFERENCE / "wobble.toml",
        *sets(settings),
        "-o",
        folder,
        "--",
        *options,
    ]
    return launch(command, ranks, status)


@pytest.fixture(scope="module")
def unitary(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unitary")
    return petsc_run(folder, "-ts_monitor", "-log_view").stdout, parhalf.open_result(folder)


def test_petsc_reports_on_the_default_step(unitary):
    assert "TS dt" in unitary[0] and "time 0.07\n" in unitary[0] and "TSStep" in unitary[0]


def test_the_implicit_midpoint_rule_keeps_the_mass(tmp_path, unitary):
    errors = []
    for step in (0.01, 0.005):
        options = "-ts_type", "theta", "-ts_theta_theta", "0.5", "-ts_dt", step
        petsc_run(tmp_path / str(step), *options, ranks=2)
        result = parhalf.open_result(tmp_path / str(step))
        assert np.ptp(result["mass"]) < 1e-12 * result["mass"][0]
        errors.append(np.abs(result["density_xy"] - unitary[1]["density_xy"]).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_an_adaptive_runge_kutta_rule(tmp_path, unitary):
    petsc_run(tmp_path, "-ts_type", "rk", ranks=2)
    result = parhalf.open_result(tmp_path)
    assert result["density_xy"] == pytest.approx(unitary[1]["density_xy"], abs=1e-7)


@pytest.mark.parametrize("kind", ["arkimex", *["dirk"] * HAS_DIRK])
def test_an_implicit_runge_kutta_rule(tmp_path, kind):
    words = ["run", "circle", "-o", tmp_path, "--set", "time.end=0.01", "--", "-ts_type", kind]
    launch([*PARHALF, *words])
    assert parhalf.open_result(tmp_path)["error_bound"][-1] < 1e-8


def test_no_slope_is_carried_over_a_break(tmp_path):
    """The flow turns back halfway, so the density ends as it began."""
    settings = {"flow.velocity": '["sign(0.1 - t)*sin(x)"]', "time.breaks": [0.1], "time.end": 0.2}
    options = "-ts_type", "rk", "-ts_adapt_type", "none", "-ts_dt", "0.01"
    launch([*PARHALF, "run", "circle", "-o", tmp_path, *sets(settings), "--", *options])
    assert parhalf.open_result(tmp_path)["density_x"][-1] == pytest.approx(1.0, abs=1e-10)


def test_the_bound_counts_a_crude_integrator(tmp_path, unitary):
    petsc_run(tmp_path, "-ts_type", "euler", "-ts_dt", "0.02")
    result, good = parhalf.open_result(tmp_path), unitary[1]["density_xy"][-1]
    error = np.abs(result["density_xy"][-1] - good).sum() / good.sum()
    assert 1e-3 < error < result["error_bound"][-1] < 30 * error


def test_an_unknown_integrator_is_refused(tmp_path):
    done = petsc_run(tmp_path / "run", "-ts_type", "nonesuch", status=2)
    assert "nonesuch" in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "run").exists()


def test_characteristics_find_a_short_pulse():
    flow, x = parhalf.Flow(parhalf.Torus(5, 2 * np.pi), "10*(0.41 < t < 0.43)"), np.arange(6.0)
    assert flow.function_at("cos(x)", x, end=1) == pytest.approx(np.cos(x - 0.2), abs=1e-9)


@pytest.mark.parametrize("velocity", [lambda x: x, np.sin])
def test_a_callable_without_a_time_is_refused(velocity):
    with pytest.raises(parhalf.InputError, match=r"does not take \(x, t\)"):
        parhalf.Flow(parhalf.Torus(5), [velocity])


def test_the_explicit_rule_is_scipys():
    from scipy.integrate import DOP853

    from parhalf.integrate import dormand_prince as rule

    assert np.array_equal([np.pad(row, (0, 12 - len(row))) for row in rule.STAGES], DOP853.A)
    assert np.array_equal(
        [rule.WEIGHTS, rule.FRACTIONS, rule.ERROR], [DOP853.B, DOP853.C, DOP853.E5[:-1]]
    )
