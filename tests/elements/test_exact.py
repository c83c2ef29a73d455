"""Each term, end and start of the Fokker-Planck equation, against a closed form."""

import contextlib
import math
import signal

import numpy as np
import pytest
from scipy.special import erf
from support import long

import parhalf
from parhalf.elements import spectrum
from parhalf.elements.stabilised import StabilisedStepper
from parhalf.report import advice


def solved(folder, domain, flow, initial, end, accuracy=1e-6, method="auto", **output):
    case = {"domain": domain, "flow": flow, "time": {"end": end}}
    case |= {"solver": {"accuracy": accuracy, "method": method}}
    case |= {"output": {"points": 21, "sampling": "points"} | output}
    result = parhalf.run(case | ({"initial": initial} if initial else {}), folder)
    assert not advice.warnings(result)
    return result


def error(values, exact):
    return np.abs(values - exact).max() / np.abs(exact).max()


@pytest.mark.mpi
@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0.1), ("stratonovich", 0.145)])
def test_geometric_brownian_motion_is_log_normal(folder, calculus, growth):
    flow = {"velocity": ["0.1*x"], "noise": "0.3*x", "calculus": calculus}
    domain = {"length": 4, "boundary": [["wall", "open"]]}
    result = solved(folder, domain, flow, {"point": [1]}, 1, statistics=["mean"])
    x = result["x"][1:]
    exact = np.exp(-((np.log(x) - growth + 0.045) ** 2) / 0.18) / (x * math.sqrt(0.18 * np.pi))
    assert error(result["density_x"][-1, 1:], exact) < 1e-6
    assert result["mean"][-1, 0] == pytest.approx(math.exp(growth), abs=1e-6)


@pytest.mark.mpi
def test_first_passage_has_the_inverse_gaussian_density(folder):
    domain, times = {"origin": -3, "length": 4, "boundary": [["open", "absorbing"]]}, [0.3, 1, 2]
    flow = {"velocity": [1], "noise": 1}
    result = solved(folder, domain, flow, {"point": [0]}, math.inf, times=times)
    t = np.array(times)
    exact = np.exp(-((1 - t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    assert error(result["outflux"][:-1, 0, 1], exact) < 1e-6
    assert result["mass"] + result["absorbed"].sum((1, 2)) == pytest.approx(1, abs=1e-6)
    assert result["residence_time"][-1] == pytest.approx(1, abs=1e-6) and result["mass"][-1] == 0


def test_a_top_hat_keeps_its_mass_and_spreads_as_an_error_function(tmp_path):
    domain, flow = {"origin": -1, "length": 2, "boundary": "open"}, {"velocity": [0.5]}
    flow["diffusivity"], start = 0.01, {"density": "0 < x < 0.13"}
    result = solved(tmp_path, domain, flow, start, 1, statistics=["mean", "covariance"])
    assert result["covariance"][:, 0, 0] == pytest.approx(0.13**2 / 12 + np.array([0, 0.02]))
    x = (result["x"] - 0.5) / 0.2
    assert error(result["density_x"][-1], (erf(x) - erf(x - 0.65)) / 2) < 1e-6
    assert result["mass"] == pytest.approx(0.13, rel=1e-6)


def test_an_end_absorbs_without_diffusion(tmp_path):
    domain, start = {"length": 2, "boundary": "absorbing"}, {"density": "exp(-(x - 1)^2/0.04)"}
    result = solved(tmp_path, domain, {"velocity": [1]}, start, 1.1)
    mass = 0.2 * math.sqrt(math.pi)
    assert result["absorbed"][-1, 0] == pytest.approx([0, mass * (1 + erf(0.5)) / 2], abs=1e-6)
    assert result["outflux"][-1, 0, 1] == pytest.approx(math.exp(-0.25), abs=1e-6)


def test_a_source_sets_the_limit_across_a_jump_in_the_diffusivity(tmp_path):
    flow = {"velocity": [0], "diffusivity": "where(x < 0.37, 1, 0.1)", "source": 1}
    result = solved(tmp_path, {"boundary": [["wall", "absorbing"]]}, flow, None, math.inf)
    x = result["x"]
    exact = 5 * (1 - np.maximum(x, 0.37) ** 2) + (0.37**2 - np.minimum(x, 0.37) ** 2) / 2
    assert error(result["density_x"][-1], exact) < 1e-6
    assert result["outflux"][-1, 0] == pytest.approx([0, 1], abs=1e-6)


def test_an_unsteady_source_and_decay_balance_the_mass(tmp_path):
    flow = {"velocity": ["sin(2*pi*x)"], "diffusivity": "0.1 + 0.05*cos(2*pi*x - t)", "decay": 2}
    flow["source"] = "(t > 0.4) * (1 + cos(2*pi*x))"
    result = solved(tmp_path, {}, flow, {"density": 1}, 1)
    assert result["mass"][-1] == pytest.approx(math.exp(-2) + (1 - math.exp(-1.2)) / 2, abs=1e-6)


@pytest.mark.mpi
def test_a_damped_oscillator_has_its_gibbs_state_and_its_spectrum(folder):
    domain = {"origin": -4, "length": 8, "boundary": "open"}
    flow = {"velocity": ["y", "-x - y"], "diffusivity": [0, 0.5]}
    result = solved(folder, domain, flow, None, math.inf, 1e-3, eigenvalues=2)
    exact = np.exp(-(result["x"][:, None] ** 2) - result["y"] ** 2) / np.pi
    assert error(result["density_xy"][-1], exact) < 1e-3
    assert error(result["eigenmode_xy"][0, 0], exact) < 1e-3
    assert result["decay_rate"] == pytest.approx([0, 0.5], abs=5e-4)
    assert result["frequency"] == pytest.approx([0, math.sqrt(0.75)], abs=8e-4)


def test_the_first_mode_between_absorbing_ends_has_mass_one(tmp_path):
    flow, start = {"velocity": [0], "diffusivity": 1}, {"density": "sin(pi*x)"}
    result = solved(tmp_path, {"boundary": "absorbing"}, flow, start, 0.1, eigenvalues=3)
    assert error(result["decay_rate"], np.pi**2 * np.array([1, 4, 9])) < 1e-6
    assert error(result["eigenmode_x"][0, 0], np.pi / 2 * np.sin(np.pi * result["x"])) < 1e-6


def test_a_diffusivity_that_varies_over_the_sphere(tmp_path):
    """The mean of z falls at 2 K for a constant K, and with K = 1 + z the limit is still even."""
    flow = {"velocity": ["cos(lat)", 0], "diffusivity": 0.25}
    point = solved(
        tmp_path / "point", {"shape": "sphere"}, flow, {"point": [0, 30]}, 1, 1e-3,
        statistics=["mean"], eigenvalues=3,
    )  # fmt: skip
    exact = math.exp(-0.5) * np.array([0.75**0.5 * math.cos(1), 0.75**0.5 * math.sin(1), 0.5])
    assert point["mean"][-1] == pytest.approx(exact, abs=5e-4)
    assert point["decay_rate"] == pytest.approx([0, 0.5, 0.5], abs=5e-4)
    # A drift K grad(z) balances that diffusion at exp(z).
    flow = {"velocity": [0, "(2 + x)*cos(lat)"], "diffusivity": "2 + x"}
    limit = solved(tmp_path / "limit", {"shape": "sphere"}, flow, None, math.inf, 1e-5)
    exact = np.exp(np.sin(np.radians(limit["lat"]))) / (4 * np.pi * math.sinh(1))
    assert error(limit["density_lon_lat"][-1], exact) < 1e-5


@pytest.mark.mpi
@pytest.mark.ranks(2)
@pytest.mark.parametrize("accuracy", [1e-2, *long(1e-4)])
def test_a_limit_in_three_dimensions(folder, accuracy):
    domain = {"origin": -2, "length": 4, "boundary": ["wall", "wall", "periodic"]}
    flow = {"velocity": ["-x", "-y", "1 + x"], "diffusivity": [0.5, "0.5", "0.3 + 0.1*y"]}
    result = solved(folder, domain, flow, None, math.inf, accuracy)
    exact = np.exp(-(result["x"][:, None] ** 2) - result["y"] ** 2) / (np.pi * erf(2) ** 2)
    assert error(result["density_xy"][-1], exact) < accuracy


@pytest.mark.mpi
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.quick_ranks(3)
@pytest.mark.parametrize("end", [0.5, math.inf], ids=["by steps", "by factors"])
def test_ranks_that_share_a_mesh(folder, monkeypatch, end):
    monkeypatch.setattr("parhalf.elements.evolution.Evolution.shared_from", 0)
    pulse = "*(1 + t)" * math.isfinite(end)
    flow = {"velocity": [f"1{pulse}", 0], "diffusivity": [[0.1, 0], [0, f"0.05{pulse}"]]}
    flow["source"] = "0.05*pi^2*sin(pi*y)" * (not pulse) or 0
    domain = {"boundary": ["periodic", "absorbing"]}
    start = {"density": "(1 + cos(2*pi*x))*sin(pi*y)"}
    result = solved(folder, domain, flow, start, end, 1e-5, eigenvalues=0 if pulse else 2)
    x, exact = result["x"][:, None], np.sin(np.pi * result["y"])
    if pulse:
        wave = math.exp(-0.2 * np.pi**2) * np.cos(2 * np.pi * (x - 0.625))
        exact = exact * (1 + wave) * math.exp(-0.05 * 0.625 * np.pi**2)
    else:
        assert error(result["decay_rate"], 0.05 * np.pi**2 * np.array([1, 4])) < 1e-5
    assert error(result["density_xy"][-1], exact) < 1e-5


@pytest.mark.parametrize("modes", [9, 13, 25, 49])
def test_the_bound_is_above_the_error_on_a_coarse_mesh(tmp_path, modes):
    """With a negative decay, an end of each kind, and a diffusivity that varies."""
    flow = {"velocity": [0], "diffusivity": "0.01*(1 + x)^2", "decay": -2}
    wave = 5 * math.pi / math.log(2)
    case = {"domain": {"modes": modes, "boundary": "absorbing"}, "flow": flow}
    case |= {"initial": {"density": f"sin({wave}*log(1 + x))/sqrt(1 + x)"}, "time": {"end": 0.3}}
    result = parhalf.run(case | {"output": {"points": 801}}, tmp_path)
    first = np.sin(wave * np.log1p(result["x"])) / np.sqrt(1 + result["x"])
    exact = first * np.exp((2 - 0.01 * (wave**2 + 0.25)) * result.times[:, None])
    errors = np.abs(result["density_x"] - exact).sum(axis=1) / np.abs(first).sum()
    assert (errors < result["error_bound"]).all() and (
        modes < 49 or result["error_bound"][-1] < 1e-4
    )


@pytest.mark.long
def test_a_run_that_is_stopped_after_each_frame_gives_the_same(tmp_path):
    settings = {"solver.accuracy": 1e-2, "domain.boundary": "absorbing", "time.end": 0.03}
    settings |= {"output.every": 0.01, "output.points": 8}
    whole = parhalf.run("correlated", tmp_path / "whole", settings=settings)
    with pytest.raises(parhalf.Stopped):
        parhalf.run("correlated", tmp_path / "run", settings=settings, wall_time="0s")
    for _ in range(200):  # It stops within the frames too.
        with contextlib.suppress(parhalf.Stopped):
            resumed = parhalf.run("correlated", tmp_path / "run", settings=settings, wall_time="0s")
            break
    for name in ("density_xy", "mass", "absorbed", "nodes"):
        assert resumed[name] == pytest.approx(whole[name], abs=1e-11), name


@pytest.mark.parametrize(("half", "count", "accuracy"), [(6, 10, 1e-3), (4, 10, 1e-7)])
def test_eigenvalues_do_not_depend_on_where_an_open_end_is(tmp_path, half, count, accuracy):
    """A Hermite mode is faint at the end long before its eigenvalue is right."""
    domain = {"origin": -half, "length": 2 * half, "boundary": "open"}
    flow = {"velocity": ["-x"], "diffusivity": 1}
    result = solved(tmp_path, domain, flow, None, math.inf, accuracy, eigenvalues=count)
    missed = np.abs(np.ravel(result["decay_rate"]) - np.arange(count)).max()
    assert missed < min(accuracy * (count - 1), 3 * np.max(result["estimate_decay_rate"]))


def test_a_signal_stops_a_search_for_eigenvalues(tmp_path, monkeypatch):
    largest, products = spectrum.largest_of_whole, []

    def interrupted(operator, *arguments):
        signal.raise_signal(signal.SIGUSR1)
        return largest(lambda x: products.append(operator(x)) or products[-1], *arguments)

    monkeypatch.setattr(spectrum, "largest_of_whole", interrupted)
    with pytest.raises(parhalf.Stopped, match="SIGUSR1"):
        parhalf.run("double-well", tmp_path, settings={"output.eigenvalues": 2})
    assert not products


def test_the_estimates_count_a_long_tail_and_a_singular_wall(tmp_path):
    """The limit is a gamma density, which goes as x^0.6 and has the variance 0.4."""
    domain = {"length": 8, "boundary": [["wall", "open"]]}
    flow = {"velocity": ["0.8*x - x^2"], "noise": "x", "calculus": "stratonovich"}
    result = solved(tmp_path, domain, flow, None, math.inf, 1e-4, statistics=["covariance"])
    assert abs(result["covariance"].item() - 0.4) < 3 * result["estimate_covariance"].item()
    assert result["density_x"][-1, 0] < 3 * np.max(result["estimate_density_x"])


def test_a_stiff_diffusion_beside_an_unsteady_flow(monkeypatch):
    """A wave drifts along a channel, and fades as its walls' slowest mode."""
    spans, advance = [], StabilisedStepper.advance
    monkeypatch.setattr(StabilisedStepper, "advance", lambda *a: spans.append(a) or advance(*a))
    channel = parhalf.Box(length=[2 * math.pi, 0.5], boundary=["periodic", "absorbing"])
    flow = parhalf.Flow(channel, ["cos(t)", 0], diffusivity=[1, 0.02])
    start = "(1 + cos(x))*sin(2*pi*y)"
    result = flow.solve(start, 2, times=[2], points=9, accuracy=1e-5, method="elements")
    x, y = np.ix_(result["x"], result["y"])
    exact = (1 + math.exp(-2) * np.cos(x - math.sin(2))) * np.sin(2 * np.pi * y)
    exact *= math.exp(-0.16 * math.pi**2)
    found = result["density_xy"][0] / result["mass"][0]
    assert found == pytest.approx(exact / (2 * math.exp(-0.16 * math.pi**2)), abs=1e-5)
    assert result["mass"][0] + result["absorbed"][0].sum() == pytest.approx(2, rel=1e-10)
    assert spans


def test_a_search_goes_on_until_it_has_passed_a_surveyed_mode(monkeypatch):
    """A finer mesh may put more fast modes nearer to the shift than the survey has counted."""
    needed = spectrum._Finder.needed

    def too_few(*arguments):
        searches = needed(*arguments)
        searches[:, 1] = 2
        return searches

    monkeypatch.setattr(spectrum._Finder, "needed", too_few)
    plane = parhalf.Box(origin=[-4, -4], length=8, boundary="open")
    flow = parhalf.Flow(plane, ["-x - 8.2*y", "8.2*x - y"], diffusivity=0.5)
    result = flow.solve(eigenvalues=2, marginals=[], accuracy=1e-2)
    assert result["decay_rate"] == pytest.approx([0, 1], abs=1e-2)
    assert result["frequency"] == pytest.approx([0, 8.2], abs=1e-1)


@pytest.mark.parametrize("kick", ["200*(mod(t, 1.37) < 0.002)", "200*(mod(t, 1.37) < 0.002) + t/9"])
def test_a_train_of_kicks(kick):
    """Between them the first is steady, and the second only nearly so."""
    line = parhalf.Box(origin=-3, length=6, boundary="open")
    flow = parhalf.Flow(line, f"-x + {kick}", noise=0.3)
    start = parhalf.Density(line, point=[0])
    result = flow.solve(start, 3, marginals=[], statistics=["mean"], accuracy=1e-4)
    exact = sum(200 * math.expm1(0.002) * math.exp(1.37 * n - 3) for n in range(3))
    exact += (2 + math.exp(-3)) / 9 * ("t/9" in kick)
    assert result["mean"][-1, 0] == pytest.approx(exact, abs=2e-5)


def test_the_rates_of_a_square_root_process_with_a_pole_at_its_wall():
    half_line = parhalf.Box(length=5, boundary=[["wall", "open"]])
    flow = parhalf.Flow(half_line, "0.1 - x", noise="sqrt(2*x)")
    result = flow.solve(eigenvalues=4, marginals=[], accuracy=1e-5)
    assert result["decay_rate"] == pytest.approx([0, 1, 2, 3], abs=3e-5)


@pytest.mark.parametrize(("ends", "skipped"), [("absorbing", 0), ("wall", 1)])
def test_rates_at_a_peclet_number_of_400(ends, skipped):
    """The modes span 200 e-folds, and are all but parallel."""
    flow = parhalf.Flow(parhalf.Box(length=1, boundary=ends), 1, diffusivity=0.0025)
    rates = flow.solve(eigenvalues=3 + skipped, marginals=[], accuracy=1e-6)["decay_rate"]
    assert rates[skipped:] == pytest.approx(100 + 0.0025 * (np.pi * np.arange(1, 4)) ** 2, rel=1e-6)


@pytest.mark.parametrize(("speed", "accuracy"), [(1.4, 1e-2), (1, 1e-2), (0.7, 1e-5)])
def test_a_false_mode_that_both_degrees_find(speed, accuracy):
    flow = parhalf.Flow(parhalf.Box(length=1, boundary="absorbing"), speed, diffusivity=0.01)
    rate = flow.solve(eigenvalues=1, marginals=[], accuracy=accuracy)["decay_rate"].item()
    assert rate == pytest.approx(25 * speed**2 + 0.01 * math.pi**2, rel=accuracy)


def test_a_noise_that_dies_away_early_still_smooths_a_point():
    line = parhalf.Box(origin=-3, length=6, boundary="open")
    flow = parhalf.Flow(line, 0, diffusivity="exp(-40*t)")
    result = flow.solve(parhalf.Density(line, point=[0.1]), 100, accuracy=1e-6)
    exact = np.exp(-((result["x"] - 0.1) ** 2) / 0.1) / math.sqrt(0.1 * math.pi)
    assert result["density_x"][-1] == pytest.approx(exact, abs=1e-6 * exact.max())
