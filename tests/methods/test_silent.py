"""Cases that samples, round-off or a lack of error control could get wrong without a word."""

import numpy as np
import pytest
from support import ROOT, attempt, circle_density, grid, l1_error, make_case

import parhalf
from parhalf.driver.check import check
from parhalf.io.case.load import load_case
from parhalf.report import advice, quality

FAULTS = ROOT / "tests/data/faults"
CIRCLE = parhalf.Torus(65, 2 * np.pi)
X = np.arange(256) * 2 * np.pi / 256


def run(name, folder, **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return parhalf.run(FAULTS / f"{name}.toml", folder / name, settings=settings, overwrite=True)


def stretched(initial, x, t):
    """Under dx/dt = sin x, tan(x/2) grows as e^t."""
    foot = 2 * np.arctan2(np.exp(-t) * np.sin(x / 2), np.cos(x / 2))
    return initial(foot) / (np.cosh(t) + np.sinh(t) * np.cos(x))


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "time"), [("diverges", 1), ("stalls", 1.05)])
@pytest.mark.parametrize("modes", [33, 41, 49])
def test_a_velocity_along_the_lanes_alone(folder, name, time, modes):
    result = run(name, folder, domain__modes=modes)
    x, y = np.ix_(result["x"], result["y"])
    exact = stretched(lambda x: np.exp(np.cos(x)), x, time) * np.exp(np.sin(y))
    assert l1_error(result["density_xy"][-1], exact) <= result["error_bound"][-1] < 1e-5


def test_a_density_in_a_small_region_has_a_true_bound(tmp_path):
    result = run("bound-too-low", tmp_path)
    line = stretched(lambda x: np.exp(-1000 * (1 + np.cos(x))), result["x"], 1)
    assert l1_error(result["density_xy"][-1], np.outer(line, line)) > 1e-5
    assert l1_error(result["density_xy"][-1], np.outer(line, line)) <= result["error_bound"][-1]


@pytest.mark.parametrize("factor", [1e-240, 1e-170, 1e170, 1e240])
def test_the_bound_does_not_depend_on_the_unit_of_mass(tmp_path, factor):
    plain = run("tiny-density", tmp_path, initial__density="2 + cos(x)")["error_bound"][-1]
    scaled = run("tiny-density", tmp_path, initial__density=f"{factor}*(2 + cos(x))")
    assert scaled["error_bound"][-1] == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("density", ["1e-300", "1e300*cos(x)"])
def test_a_density_at_the_ends_of_floating_point_is_refused(density):
    with pytest.raises(parhalf.InputError, match="Scale it"):
        parhalf.Density(CIRCLE, density)


@pytest.mark.mpi
def test_a_pulse(folder):
    result = run("pulse", folder)
    exact = np.exp(20 * np.cos(result["x"] - 0.3))
    assert l1_error(result["density_x"][-1], exact) < 1e-12


@pytest.mark.parametrize(
    ("velocity", "shift"),
    [
        ("1 + 3000*exp(-((t - 0.4321)/1e-4)^2)", 1 + 0.3 * np.sqrt(np.pi)),
        ("150*(tanh(1e5*(t - 0.3)) - tanh(1e5*(t - 0.301)))", 0.3),
        ("1e4*(mod(t, 0.125) > 0.12499)", 0.8),
        ("max(0, 1e3 - 1e7*abs(t - 0.77))", 0.1),
        ("0.3*wrapped_gaussian(t - 0.2, 1e-5, 0.5)", 0.6),
        (lambda x, t: 60.0 * (0.7 < t < 0.705), 0.3),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_pulses_of_every_shape(velocity, shift, sign):
    start = parhalf.Density(CIRCLE, "exp(cos(x))", time=(1 - sign) / 2)
    rho = parhalf.Flow(CIRCLE, velocity).advect(start, (1 + sign) / 2)
    assert l1_error(rho.at(X), np.exp(np.cos(X - sign * shift))) < 1e-9 and rho.error_bound < 1e-8


def test_particles_meet_a_pulse(tmp_path):
    settings = {"solver__method": "particles", "output__averages": {"sine": "sin(x)"}}
    result = run("pulse", tmp_path, **settings)
    moved = np.diff(result["average_sine"])[0] / result["mass"][0]
    assert moved == pytest.approx(np.sin(0.3) * 0.975, abs=0.005)


@pytest.mark.long
def test_a_pulse_in_one_small_place_is_counted():
    torus = parhalf.Torus(9, 1)
    flow = parhalf.Flow(torus, "exp(-((x - 0.32)^2 + (t - 0.6)^2)/0.001^2)", time_tolerance=1e-2)
    # Its true error is under the integral of |div X|, which is 2 sigma sqrt(pi).
    assert flow.advect(parhalf.Density(torus, 1), 1).error_bound > 0.002 * np.sqrt(np.pi)


def test_a_velocity_out_of_reach_is_counted_as_it_grows():
    torus = parhalf.Torus(9, 2 * np.pi)
    flow = parhalf.Flow(torus, "-0.01*9*exp(9*(t - 1))*sin(20*x)")
    error = l1_error(1.0, circle_density(10 * X, 0.1))
    assert 0.1 < error < flow.advect(parhalf.Density(torus, 1), 1).error_bound


@pytest.mark.mpi
def test_a_spike_is_counted_and_named(folder, comm, caplog):
    assert run("spike", folder)["error_bound"].min() > 1
    assert ("its mass may be wrong" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize(
    "spike",
    [
        "1e-3*exp(-((x - 0.31)^2 + (y - 0.47)^2)/1e-4^2)",
        "hypot(x - 0.31, y - 0.47) < 1e-4",
        "exp(-1e7*(2 - cos(2*pi*x - 1) - cos(2*pi*y - 2)))",
        "max(0, 1 - 1e4*(abs(x - 0.2) + abs(y - 0.9)))",
    ],
)
def test_spikes_of_every_shape_are_counted(spike):
    torus, smooth = parhalf.Torus([65, 65], 1), "exp(sin(2*pi*x)*cos(2*pi*y))"
    assert parhalf.Density(torus, smooth).error_bound < 1e-12
    assert parhalf.Density(torus, f"{smooth} + ({spike})").error_bound > 2e-8


@pytest.mark.mpi
def test_a_velocity_that_vanishes_at_round_times(folder):
    result = run("hidden-in-time", folder, time__end=16)
    exact = stretched(lambda x: 2 + np.cos(x), result["x"], 0.08)
    assert l1_error(result["density_x"][-1], exact) <= result["error_bound"][-1] < 1e-8


def test_check_sees_the_work_of_the_whole_run():
    def products(*settings):
        text = check(load_case(FAULTS / "hidden-in-time.toml", settings), None)
        return int(text.partition(" products")[0].split()[-1])

    assert products() == pytest.approx(products(("flow.velocity", "0.005*sin(x)")), rel=0.3)


@pytest.mark.mpi
def test_a_tolerance_covers_functions(folder):
    result = run("lost-function", folder)
    error = np.abs(result["function_f"][-1] - np.sin(20 * (result["x"] - 1))).max()
    assert error < 1e-12 and result["bound_function_f"].max() < 1e-6


@pytest.mark.parametrize(
    ("solver", "modes"),
    [({"tolerance": 1e-6}, 9), ({"tolerance": 1e-6, "max_modes": 41}, 9), ({}, 33), ({}, 129)],
)
def test_a_function_has_a_true_bound(tmp_path, solver, modes):
    functions = {"f": "5*exp(sin(3*x))", "g": "cos(x)"}
    case = make_case("sin(x)", 1, modes, 1, functions=functions, solver=solver)
    result = attempt(case, tmp_path, settings={"output.points": len(X)})
    foot = 2 * np.arctan2(np.exp(-1) * np.sin(X / 2), np.cos(X / 2))
    for name, exact in {"f": 5 * np.exp(np.sin(3 * foot)), "g": np.cos(foot)}.items():
        error = np.sqrt(np.mean((result[f"function_{name}"][-1] - exact) ** 2)) / exact.max()
        assert error <= result[f"bound_function_{name}"][-1]
    met = result["bound_function_f"][-1] <= solver.get("tolerance", 1e-2)
    assert met == (modes == 129 or len(solver) == 1)
    assert met != any("function_f is under-resolved" in line for line in advice.warnings(result))
    assert quality.meets_goal(result) == (met or not solver)


def test_functions_grow_across_restarts(tmp_path):
    case = make_case("sin(x)", 1, 9, 1, functions={"f": "sin(5*x)"}, solver={"tolerance": 1e-6})
    whole = parhalf.run(case, tmp_path / "whole")
    for _ in range(200):
        try:
            result = parhalf.run(case, tmp_path / "stopped", wall_time="0s")
            break
        except parhalf.Stopped:
            continue
    assert result["function_f"] == pytest.approx(whole["function_f"], abs=1e-6)
    assert result["bound_function_f"][-1] < 1e-6


@pytest.mark.mpi
def test_rough_averages_give_their_error(folder):
    result = run("averages", folder)
    for name, exact in {"ball": 4 / 3 * np.pi * 0.02**3, "strip": 0.1, "mean_x": 0.5}.items():
        stated = result[f"aliasing_average_{name}"][-1]
        assert abs(result[f"average_{name}"][-1] - exact) <= stated < 1e-4
        assert any(
            f"average_{name} may be off by {stated:.2g}" in w for w in advice.warnings(result)
        )


def test_an_average_warns_only_where_the_density_meets_its_roughness(caplog):
    rho = parhalf.Density(parhalf.Torus(129), "wrapped_gaussian(x - 0.4, 0.03, 1)")
    assert rho.average("x") == pytest.approx(0.4, abs=1e-12) and not caplog.text
    error = abs(rho.average(lambda x, t: 1.0 * (x < 0.4)) - 0.5)
    assert error <= float(caplog.text.partition("off by ")[2].partition(",")[0]) < 1e-2


@pytest.mark.mpi
def test_a_late_start(folder):
    late = run("late-start", folder)["density_x"]
    settings = {"flow__velocity": "sin(x)*(1 + 0.25*t)", "time__start": 0, "time__end": 2}
    assert late == pytest.approx(run("late-start", folder, **settings)["density_x"], abs=1e-11)


@pytest.mark.parametrize(("rate", "within"), [(1, 1e-8), (0.7, 1e-5)])
def test_a_late_start_of_a_flow_that_changes_its_shape(rate, within):
    """0.7 t is rounded, and t is not."""
    start = 1.7e9
    phase = np.arctan2(np.sin(rate * start), np.cos(rate * start))
    late = parhalf.Density(CIRCLE, "2 + cos(x)", time=start)
    late = parhalf.Flow(CIRCLE, f"sin(x - {rate}*t)").advect(late, start + 0.5)
    flow = parhalf.Flow(CIRCLE, f"sin(x - {rate}*t - {phase})")
    early = flow.advect(parhalf.Density(CIRCLE, "2 + cos(x)"), 0.5)
    assert l1_error(late.at(X), early.at(X)) < within and late.error_bound < 10 * within


@pytest.mark.mpi
def test_a_pole_in_time_is_named(folder):
    with pytest.raises(parhalf.RunError, match=r"velocity\[0\].*near t = 1,.*3 frame"):
        run("singular-in-time", folder, output__every=0.4)


@pytest.mark.parametrize(
    "velocity", ["sin(x)/(t - 1)", "1 + 1e-6*tan(pi*t/2)", lambda x, t: np.sin(x) / (1 - t) ** 3]
)
def test_poles_of_every_kind_are_refused(velocity):
    with pytest.raises(parhalf.InputError, match="without bound near t = 1,"):
        parhalf.Flow(CIRCLE, velocity).advect(parhalf.Density(CIRCLE, 1), 2.1)


@pytest.mark.parametrize(
    ("velocity", "shift"),
    [
        ("sin(t)/t", 1.605412976802695),
        ("where(abs(t - 1) < 1, exp(-1/(2*t - t^2)), 0)", 0.44399381617),
    ],
)
def test_what_only_looks_like_a_pole_runs(velocity, shift):
    rho = parhalf.Flow(CIRCLE, velocity).advect(parhalf.Density(CIRCLE, "exp(cos(x))"), 2)
    assert l1_error(rho.at(X), np.exp(np.cos(X - shift))) < 1e-9


def test_a_run_that_would_never_end_fails_at_once():
    with pytest.raises(parhalf.RunError, match="never end"):
        parhalf.Flow(CIRCLE, "1e11*sin(x)").advect(parhalf.Density(CIRCLE, 1), 1)


def test_a_callable_that_is_not_steady_is_caught():
    flow = parhalf.Flow(CIRCLE, lambda x, t: np.sin(x) * max(t, 1), steady=True)
    rho = flow.advect(parhalf.Density(CIRCLE, 1), 1)
    for start in (rho, parhalf.Density(CIRCLE, 1)):
        with pytest.raises(parhalf.InputError, match="steady=True, but"):
            flow.advect(start, 2)


@pytest.mark.parametrize(("velocity", "what"), [("mod(x, 2*pi)", "pole"), ("abs(sin(x))", "kink")])
def test_a_seam_in_the_velocity_is_named(tmp_path, caplog, velocity, what):
    case = make_case(velocity, 1, 9, 0.1)
    with pytest.raises(parhalf.InputError, match=f"a {what} along x.*cannot be met"):
        parhalf.run(case, tmp_path, settings={"solver.tolerance": 1e-3})
    parhalf.run(case, tmp_path)
    assert f"a {what} along x" in caplog.text


def test_a_kink_across_a_shear_is_no_seam(tmp_path):
    case = make_case(["abs(sin(y))", 0], "2 + cos(x)", 9, 0.1, solver={"tolerance": 1e-2})
    result = parhalf.run(case, tmp_path)
    x, y = grid([16, 16], [2 * np.pi] * 2)
    exact = 2 + np.cos(x - 0.1 * np.abs(np.sin(y)))
    assert l1_error(result["density_xy"][-1], exact) <= result["error_bound"][-1] <= 1e-2
