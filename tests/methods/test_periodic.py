"""Periodic equations in the long run, and coherent sets, against exact cases and dense matrices."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import long

import parhalf
from parhalf.elements.floquet import FloquetEvolution
from parhalf.elements.layout import layout_for
from parhalf.io.case.load import load_case

RING = parhalf.Torus(length="2*pi")
LINE = parhalf.Box(length=8, origin=-4, boundary="open")
SWAYING = "0.5 - 0.4*(sin(x)*cos(0.3*cos(4*t)) - cos(x)*sin(0.3*cos(4*t))) - 1.2*sin(4*t)"


def monodromy(generator, size, period):
    def rates(t, y):
        return (generator(t) @ y.reshape(size, size)).ravel()

    start = np.eye(size, dtype=generator(0).dtype).ravel()
    end = solve_ivp(rates, (0, period), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return end.reshape(size, size)


@pytest.mark.parametrize(
    ("method", "accuracy"), [("auto", 1e-6), pytest.param("modes", 1e-2, marks=pytest.mark.long)]
)
def test_a_flow_that_is_steady_in_a_swaying_frame(method, accuracy):
    keys = {"eigenvalues": 3, "points": 16}
    steady = parhalf.Flow(RING, "0.5 - 0.4*sin(x - 0.3)", diffusivity=0.3)
    steady = steady.solve(accuracy=1e-9, **keys)
    swaying = parhalf.Flow(RING, SWAYING, diffusivity=0.3)
    result = swaying.solve(period="pi/2", method=method, accuracy=accuracy, **keys)
    for name in ("decay_rate", "frequency", "density_x"):
        assert result[name] == pytest.approx(steady[name], abs=accuracy * steady[name].max())


def test_a_period_that_the_flow_lacks_is_refused():
    with pytest.raises(parhalf.InputError, match=r"does not repeat after 1\.57,"):
        parhalf.Flow(RING, SWAYING, diffusivity=0.3).solve(period=1.57)


def test_a_driven_well_has_its_rates_and_lags_behind_the_force():
    flow = parhalf.Flow(LINE, "-x + 2.5*cos(2*t)", noise=1)
    keys = {"statistics": ["mean", "covariance"], "averages": {"phase": "x*cos(2*t)"}}
    result = flow.solve(period="pi", start_time=0.3, eigenvalues=3, accuracy=1e-4, **keys)
    mean = math.cos(0.6) / 2 + math.sin(0.6)
    assert result["decay_rate"] == pytest.approx([0, 1, 2], abs=2e-4)
    assert result["mean"].item() == pytest.approx(mean, abs=7e-5)
    assert result["covariance"].item() == pytest.approx(0.5, rel=1e-4)
    assert result["average_phase"].item() == pytest.approx(mean * math.cos(0.6), rel=1e-4)


@pytest.mark.parametrize("period", [0.3, 50])
def test_the_time_to_leave_under_a_noise_that_pulses(period):
    """Each sine decays by itself, at the rate that the diffusivity has just then."""
    box, turn = parhalf.Box(length="pi", boundary="absorbing"), 2 * math.pi / period
    flow = parhalf.Flow(box, 0, diffusivity=f"1 + 0.8*sin({turn!r}*t)")
    result = flow.solve(parhalf.Density(box, point=[1]), period=period, marginals=[], accuracy=1e-5)
    n = np.arange(1, 20001, 2)
    weights = 4 / np.pi * np.sin(n) / n

    def excess(t, _):
        clock = t + 0.8 * (1 - math.cos(turn * t)) / turn
        return [weights @ (np.exp(-(n**2) * clock) - np.exp(-(n**2) * t))]

    exact = (math.pi - 1) / 2 + solve_ivp(excess, (0, 60), [0], rtol=1e-9, atol=1e-11).y[0, -1]
    assert result["residence_time"].item() == pytest.approx(exact, rel=1e-5)
    assert result["absorbed"].ravel() == pytest.approx([1 - 1 / np.pi, 1 / np.pi], abs=1e-5)


def test_an_end_that_pulses_sends_in_a_damped_wave():
    ends = [[{"density": "2 + cos(3*t)"}, "absorbing"]]
    flow = parhalf.Flow(parhalf.Box(length=2, boundary=ends), 0, diffusivity=0.5)
    result = flow.solve(period="2*pi/3", points=9, accuracy=1e-6)
    x, k = result["x"], np.sqrt(6j)
    exact = 2 - x + (np.sinh(k * (2 - x)) / np.sinh(2 * k)).real
    assert result["density_x"][0] == pytest.approx(exact, abs=3e-6)
    assert result["absorbed"].ravel().tolist() == [-math.inf, math.inf]


@pytest.mark.parametrize("barrier", [8, 18, *long(45)])
def test_wells_that_are_shaken_share_their_mass_or_say_that_they_cannot(barrier):
    """Drift and noise pulse alike, so the state is Boltzmann's."""
    pulse = "(1 + 0.5*cos(t))"
    box, noise = parhalf.Box(length=4, origin=-2, boundary="wall"), 0.25 / barrier
    flow = parhalf.Flow(box, f"{pulse}*(x - x^3 + {noise})", diffusivity=f"{pulse}*{noise}")
    x = np.linspace(-2, 2, 40001)
    weights = np.exp((x**2 / 2 - x**4 / 4) / noise + x)
    try:
        result = flow.solve("exp(-9*(x + 1)^2)", period="2*pi", statistics=["mean"], marginals=[])
    except parhalf.InputError as error:
        assert barrier > 30 and "too little mass" in str(error)
        return
    assert result["mean"].item() == pytest.approx(weights @ x / weights.sum(), abs=1e-3)


def test_a_rocking_ratchet_drifts_and_spreads_as_its_twisted_multiplier_says():
    k = np.arange(-14, 15)

    def exponent(twist):
        def generator(t):
            force = 1.5 * math.sin(t) * np.eye(len(k)) + 0j
            for shift, size in ((1, 0.5), (2, 0.25)):
                force += size * (np.eye(len(k), k=shift) + np.eye(len(k), k=-shift))
            slopes = 1j * k - twist
            return np.diag(0.4 * slopes**2) - slopes[:, None] * force

        values = np.linalg.eigvals(monodromy(generator, len(k), 2 * np.pi))
        return math.log(np.abs(values).max()) / (2 * np.pi)

    twists = 0.005 * np.array([-2, -1, 1, 2])
    drift, spread = np.linalg.solve(twists[:, None] ** np.r_[1:5], [*map(exponent, twists)])[:2]
    flow = parhalf.Flow(RING, "cos(x) + 0.5*cos(2*x) + 1.5*sin(t)", diffusivity=0.4)
    result = flow.solve(period="2*pi", effective_diffusivity=True, marginals=[], accuracy=1e-5)
    assert result["effective_drift"].item() == pytest.approx(drift, rel=2e-5)
    assert result["effective_diffusivity"].item() == pytest.approx(spread, rel=1e-5)


def test_a_shear_that_swings_between_walls_spreads_as_taylor_found():
    box = parhalf.Box(length=[3, "pi"], boundary=["periodic", "wall"])
    flow = parhalf.Flow(box, ["7 + 2*cos(y)*cos(3*t)", 0], diffusivity=0.5)
    result = flow.solve(period="2*pi/3", effective_diffusivity=True, marginals=[], accuracy=1e-4)
    exact = np.diag([0.5 + 0.5 / (0.25 + 9), 0])
    assert result["effective_drift"] == pytest.approx([7, 0], abs=1e-4)
    assert result["effective_diffusivity"] == pytest.approx(exact, abs=5e-5)


def test_snapshots_repeat_with_the_period(tmp_path):
    x, times = np.linspace(0, 2 * np.pi, 32, endpoint=False), np.arange(5) / 2
    samples = 0 * x + np.c_[[0.5, 1.5, 0.5, -0.5, 0.5]]

    def solved(values, times):
        np.save(tmp_path / "u.npy", values)
        table = {"file": str(tmp_path / "u.npy"), "axes": "tx", "times": [*times]}
        case = {"domain": {"length": "2*pi"}, "flow": {"velocity": [table], "diffusivity": 0.5}}
        case |= {"initial": {"density": "2 + cos(x)"}, "time": {"end": math.inf, "period": 2}}
        case |= {"output": {"eigenvalues": 2, "times": [2.25], "points": 16}}
        return parhalf.run(case, tmp_path / "run", overwrite=True)

    for result in solved(samples, times), solved(np.roll(samples[:4], -2, 0), times[:4] + 7):
        moved = 2 + math.exp(-1.125) * np.cos(result["x"] - 1.1875)
        assert result["density_x"] == pytest.approx(np.array([moved, 0 * moved + 2]), abs=2e-3)
        assert result["frequency"] == pytest.approx([0, 0.5], abs=5e-4)
    samples[-1] += 0.1
    with pytest.raises(parhalf.InputError, match="does not repeat after 2"):
        solved(samples, times)


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_coherent_sets_of_a_gaussian_are_hermite_polynomials(unit):
    """The singular values are the powers of the correlation between the start and the end."""
    flow, start = parhalf.Flow(LINE, "sin(3*t) - 0.3*x", noise=0.7), f"{unit}*exp(-(x - 0.5)^2)"
    result = flow.solve(start, 1.5, coherent_sets=4, marginals=[], points=33, accuracy=1e-5)
    kept = math.exp(-0.9) / 2
    correlation = math.sqrt(kept / (kept + 0.49 / 0.6 * (1 - math.exp(-0.9))))
    assert result["singular_value"] == pytest.approx(correlation ** np.arange(4), abs=1e-5)
    z, found = (result["x"] - 0.5) * math.sqrt(2), result["coherent_start"]
    exact = np.array([z**0, z, (z**2 - 1) / 2**0.5, (z**3 - 3 * z) / 6**0.5])
    shown = z**2 / 2 < math.log(1000)
    assert np.isnan(found[:, ~shown]).all()
    assert abs(found[:, shown]) == pytest.approx(abs(exact[:, shown]), abs=1e-5 * 12)


@pytest.mark.mpi
def test_coherent_sets_that_come_in_pairs_against_a_dense_matrix(tmp_path):
    box = parhalf.Box(length=["2*pi", "2*pi"])
    flow = parhalf.Flow(box, ["sin(y)*(t < 0.4)", 0], diffusivity=[0.1, 0.3])
    result = flow.solve(1, 1, coherent_sets=5, marginals=[], points=12, accuracy=1e-3)
    k, values = np.arange(-12, 13), []
    for along in range(-3, 4):
        damping = np.diag(-0.1 * along**2 - 0.3 * k**2)
        shear = along / 2 * (np.eye(len(k), k=1) - np.eye(len(k), k=-1))
        values += [*np.linalg.svd(expm(0.6 * damping) @ expm(0.4 * (damping + shear)))[1]]
    assert result["singular_value"] == pytest.approx(sorted(values)[::-1][:5], abs=1e-3)
    for name in ("coherent_start", "coherent_end"):
        functions = result[name].reshape(5, -1)
        assert functions @ functions.T / 144 == pytest.approx(np.eye(5), abs=5e-3)


def test_coherent_sets_beside_fewer_eigenvalues_are_stored_and_drawn(tmp_path):
    keys = {"coherent_sets": 3, "eigenvalues": 2, "folder": tmp_path / "run"}
    result = parhalf.Flow(RING, 1, diffusivity=0.2).solve(1, 2, **keys)
    assert result["singular_value"] == pytest.approx(np.exp([0, -0.4, -0.4]), abs=1e-3)
    assert result.to_xarray()["coherent_end"].dims == ("singular_mode", "x")
    assert len(result.plot("coherent_start").axes) == 4


@pytest.mark.parametrize(
    ("terms", "start", "end", "words"),
    [
        ({}, 1, 1, "it needs diffusion"),
        ({"diffusivity": 1, "decay": 1}, 1, 1, "no mass that enters or leaves"),
        ({"diffusivity": 1}, 1, math.inf, "needs a finite time.end"),
        ({"diffusivity": 1}, "sin(x)", 1, "Keep that positive"),
        ({"diffusivity": 1}, 1, 50, "only 1 singular values"),
    ],
)
def test_coherent_sets_that_do_not_exist_are_refused(terms, start, end, words):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.Flow(RING, 1, **terms).solve(start, end, coherent_sets=2, marginals=[])


def test_a_floquet_exponent_that_repeats_is_listed_twice():
    flow = parhalf.Flow(parhalf.Torus(length=["4*pi", "2*pi"]), ["sin(t)", 0], diffusivity=0.5)
    result = flow.solve(1, 1, eigenvalues=3, marginals=[], period="2*pi")
    assert result["decay_rate"] == pytest.approx([0, 0.125, 0.125], abs=1e-4)
    assert not result["frequency"].any()


def test_the_first_steps_leave_a_mode_that_turns_200_times_in_a_period():
    """Too few would damp it to nothing, as would those that check them."""
    flow = {"velocity": ["200 + 100*sin(2*pi*t)"], "diffusivity": 0.01}
    time = {"end": math.inf, "period": 1}
    case = load_case({"domain": {"length": 1}, "flow": flow, "time": time}, [])
    layout = layout_for(case.problem, case.solver, spectrum=True)
    evolution = FloquetEvolution(layout, layout.mesh, 10, 1e-4, MPI.COMM_SELF)
    wave = np.cos(2 * np.pi * evolution.grid.lines[0].points)
    assert np.abs(evolution.after_a_period(wave[:, None])).max() > 0.1
