"""Outputs that something faint decides: a tail, a ripple, a slow leak or a zero of the noise."""

import functools
import math

import numpy as np
import pytest
from scipy import optimize
from scipy.special import i0, i1, ndtr

import parhalf
from parhalf.outputs.estimated import Estimated


def test_an_estimate_that_overflow_has_made_negative_is_not_met():
    assert Estimated(np.ones(2), np.array([-8e20, 0.0]), np.ones(2)).relative > 1


@pytest.mark.parametrize("growth", [0.1, 0.24])
def test_a_limit_with_growth_is_not_cut_short_by_an_open_end(growth):
    line = parhalf.Box(length=1, boundary=[[{"density": 1}, "open"]])
    result = parhalf.Flow(line, [-1], diffusivity=1, decay=-growth).solve(marginals=[])
    assert result["mass"][-1] == pytest.approx(1 / (0.5 + math.sqrt(0.25 - growth)), rel=1e-3)


def test_an_outflow_that_is_all_but_still():
    def mass(speed):
        line = parhalf.Box(length=1, boundary=[[{"influx": 1}, "outflow"]])
        return parhalf.Flow(line, [f"1 - x + {speed}"], diffusivity=0.1).solve()["mass"][-1]

    # The density is a half of a Gaussian, whose peak lets the influx out.
    assert mass(1e-8) == pytest.approx(1e8 * math.sqrt(0.05 * math.pi) * math.erf(5**0.5), rel=1e-3)
    with pytest.raises(parhalf.AccuracyError):
        mass(1e-12)


def exponents(velocity, end):
    flow = parhalf.Flow(parhalf.Box(length=2, origin=-1, boundary="open"), [velocity])
    return flow.solve(None, end, times=[end], ftle=True, marginals=[], points=5)["ftle"][0]


def test_the_exponents_of_trajectories_that_go_far_past_an_open_end():
    assert exponents("x", 12) == pytest.approx(1, rel=1e-3)
    assert exponents("12*cos(t)*x", 3) == pytest.approx(4 * math.sin(3), rel=1e-3)
    with pytest.raises(parhalf.AccuracyError, match="off to infinity"):
        exponents("x^2", 3)
    with pytest.raises(parhalf.InputError, match="needs a continuous flow"):
        exponents("1 + (x > 1.5)", 3)
    assert exponents("1 + abs(x - 9) - x", 0.1) == pytest.approx(-2, rel=1e-3)


PLANE = parhalf.Box(origin=-6, length=[12, 12], boundary="open")


@pytest.mark.parametrize(
    ("domain", "keys", "start", "end"),
    [
        (PLANE, {"velocity": ["-x", "-y"], "diffusivity": 0.5}, None, math.inf),
        pytest.param(PLANE, {"diffusivity": 0.25}, {"point": [0, 0]}, 1, marks=pytest.mark.long),
        (PLANE, {"velocity": [0, 1]}, "exp(-x^2 - (y + 1)^2)/pi", 1),
        (
            parhalf.Box(origin=-6, length=[12, 12]),
            {"diffusivity": 0.125},
            "exp(-2*x^2 - 2*y^2)*2/pi",
            1,
        ),
    ],
)
def test_a_slice_in_a_tail_has_its_own_digits(domain, keys, start, end):
    flow = parhalf.Flow(domain, **{"velocity": [0, 0]} | keys)
    start = parhalf.Density(domain, **start) if isinstance(start, dict) else start
    result = flow.solve(start, end, slice={"y": 4}, marginals=[], points=12)
    expected = np.exp(-16 - result["x"] ** 2) / np.pi
    assert result["slice_x"][-1] == pytest.approx(expected, abs=1e-3 * expected.max())


@pytest.mark.parametrize(
    ("boundary", "start"),
    [("periodic", "sin(2*pi*y)"), ("wall", "(2*y - 1)*y*(1 - y)"), ("absorbing", "sin(pi*y)")],
)
@pytest.mark.parametrize("method", ["auto", "elements"])
def test_a_slice_on_which_the_density_vanishes(boundary, start, method):
    box = parhalf.Box(length=[1, 1], boundary=["periodic", boundary])
    keys = {"slice": {"y": 0 if boundary == "absorbing" else 0.5}, "marginals": []}
    result = parhalf.Flow(box, [1, 0], diffusivity=0.1).solve(start, 0.1, method=method, **keys)
    assert result["slice_x"] == pytest.approx(0, abs=1e-6)


def test_a_lifetime_of_a_million_periods():
    ring = parhalf.Box(length=1)
    flow = parhalf.Flow(ring, ["sin(2*pi*t)"], diffusivity=0.1, decay="1e-6*(1 + cos(2*pi*t))")
    solve = functools.partial(flow.solve, parhalf.Density(ring, point=[0.5]), period=1)
    assert solve(accuracy=1e-3)["residence_time"][-1] == pytest.approx(1e6, rel=1e-3)
    try:
        result = solve(accuracy=1e-5)
    except parhalf.AccuracyError as error:
        result = error.result
    assert abs(result["residence_time"][-1] - 1e6) < result["estimate_residence_time"][-1]


CUBE = parhalf.Box(length=["2*pi"] * 3)


def test_short_waves_in_the_velocity_count_in_the_long_run():
    """By Lifson and Jackson's formula, Hill's matrix, and Boltzmann's and Taylor's formulas."""
    rough = parhalf.Flow(CUBE, ["20*sin(20*x)", 0, 0], diffusivity=1)
    keys = {"marginals": [], "effective_diffusivity": True}
    result = rough.solve(averages={"a": "1 + cos(20*x)"}, eigenvalues=2, **keys)
    assert result["effective_diffusivity"][0, 0] == pytest.approx(i0(1) ** -2, rel=1e-3)
    k = 1 + 20 * np.arange(-9, 10)
    hill = np.diag(k**2) + 10 * np.c_[k] * (np.eye(19, k=-1) - np.eye(19, k=1))
    assert result["decay_rate"][1] == pytest.approx(np.linalg.eigvals(hill).real.min(), rel=1e-3)
    assert result["average_a"][-1] == pytest.approx(1 - i1(1) / i0(1), rel=1e-3)
    shear = parhalf.Flow(CUBE, ["sin(z) + sin(12*z)", 0, 0], diffusivity=0.01).solve(**keys)
    assert shear["effective_diffusivity"][0, 0] == pytest.approx(50.01 + 50 / 144, rel=1e-3)


@pytest.mark.parametrize("wavenumber", [40, 150, 300])
@pytest.mark.parametrize("height", [0.004, 0.02])
def test_a_ripple_on_the_start_is_not_averaged_out(wavenumber, height):
    flow = parhalf.Flow(parhalf.Box(length="2*pi"), [1], diffusivity=1e-7)
    result = flow.solve(f"2 + 0.1*sin(x) + {height}*sin({wavenumber}*x)", 1, times=[1])
    x, left = result["x"] - 1, height * math.exp(-1e-7 * wavenumber**2)
    exact = 2 + 0.1 * np.sin(x) + left * np.sin(wavenumber * x)
    assert result["density_x"][0] == pytest.approx(exact, abs=2.1e-3)


@pytest.mark.parametrize(("dim", "method"), [(1, "auto"), (2, "auto"), (2, "modes")])
def test_a_faint_ripple_counts_in_the_dissipation(dim, method):
    flow = parhalf.Flow(parhalf.Box(length=["2*pi"] * dim), [1, 0][:dim], diffusivity=1e-4)
    keys = {"marginals": [], "statistics": ["dissipation"], "method": method, "accuracy": 1e-3}
    result = flow.solve("300 + sin(x) + 0.003*sin(60*x)", 1, **keys)
    exact = 1e-4 * (np.exp([0, -2e-4]) + 0.18**2 * np.exp([0, -0.72]))
    assert result["dissipation"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("dim", "keys"),
    [
        (1, {"diffusivity": "x^2"}),
        (1, {"diffusivity": "abs(x - 0.4)"}),
        (1, {"noise": "x"}),
        (2, {"diffusivity": ["(x - 0.1)^2", 1]}),
        (2, {"diffusivity": "(x^2 + y^2 - 0.5)^2"}),
    ],
)
def test_a_limit_is_not_mixed_across_a_zero_of_the_diffusivity(dim, keys):
    box = parhalf.Box(origin=-1, length=[2] * dim, boundary="wall")
    with pytest.raises(parhalf.InputError, match="which no mass crosses"):
        parhalf.Flow(box, [0] * dim, **keys).solve("1 + x")


def test_a_flow_carries_mass_across_a_zero_of_the_diffusivity():
    flow = parhalf.Flow(parhalf.Box(length="2*pi"), [1], diffusivity="0.1*cos(x/2)^2")
    assert flow.solve()["density_x"][-1] == pytest.approx(0.5 / np.pi, rel=1e-3)


def test_the_exponents_of_a_flow_with_a_kink():
    assert exponents("abs(x)", 1)[[0, 1, 3, 4]] == pytest.approx([-1, -1, 1, 1], rel=1e-3)


@pytest.mark.parametrize("swell", [0.0, pytest.param(0.8, marks=pytest.mark.long)])
def test_a_deep_tail_of_a_correlated_gaussian_past_the_box(swell):
    """The tail's depth is foreseen from the marginals, which alone would put it far too deep."""
    box = parhalf.Box(origin=-3, length=[6, 6], boundary="open")
    strength = f"(1 + {swell}*sin(2*pi*t))" if swell else "1"
    matrix = [[f"0.25*{strength}", f"0.1*{strength}"], [f"0.1*{strength}", f"0.25*{strength}"]]
    start = "exp(-x^2 - y^2)/pi"
    flow = parhalf.Flow(box, [0.5, 0], diffusivity=matrix)
    result = flow.solve(start, 1, times=[1], marginals=[], averages={"far": "x + y > 8"})
    assert result["average_far"][-1] == pytest.approx(ndtr(-7.5 / math.sqrt(2.4)), rel=1e-3)


def test_a_tail_that_falls_as_a_power_and_circles_out_of_the_mesh():
    velocity = ["-6*x/(1 + x^2 + y^2) - y", "-6*y/(1 + x^2 + y^2) + x"]
    flow = parhalf.Flow(PLANE, velocity, diffusivity=1)
    result = flow.solve(accuracy=3e-3, marginals=[], averages={"square": "x^2 + y^2"})
    assert result["average_square"][-1] == pytest.approx(1, rel=3e-3)


@pytest.mark.long
def test_a_rare_and_large_part_of_a_weight_in_three_dimensions():
    box = parhalf.Box(origin=-3, length=[6, 6, 6], boundary="open")
    keys = {"marginals": [], "averages": {"f": "1 + 1e6*(x > 5)"}, "accuracy": 3e-2}
    result = parhalf.Flow(box, [0, 0, 0], noise=1).solve(
        parhalf.Density(box, point=[0] * 3), 1, **keys
    )
    assert result["average_f"][-1] == pytest.approx(1 + 1e6 * ndtr(-5), rel=3e-2)


@pytest.mark.parametrize(("length", "method"), [(6, "auto"), (16, "auto"), (6, "particles")])
def test_rare_mass_that_is_thrown_far_off_is_told(length, method):
    """The mean of y is 0.19, though less than a millionth of the mass meets the current."""
    box = parhalf.Box(origin=-3, length=[length, 6], boundary="open")
    flow, start = parhalf.Flow(box, [0, "1e7*(x > 5)"], noise=1), parhalf.Density(box, point=[0, 0])
    with pytest.raises(parhalf.AccuracyError):
        flow.solve(start, 1, marginals=[], statistics=["mean"], accuracy=1e-2, method=method)


def test_an_average_past_the_range_of_floating_point_is_told():
    flow = parhalf.Flow(parhalf.Box(origin=-3, length=6, boundary="open"), ["-x"])
    keys = {"marginals": [], "averages": {"f": "exp(80*x)"}, "method": "characteristics"}
    with pytest.raises(parhalf.AccuracyError, match="at t = 0"):
        flow.solve("exp(-x^2)/sqrt(pi)", 3, **keys)
    result = flow.solve("exp(-x^2)/sqrt(pi)", 3, times=[3], **keys)
    assert result["average_f"][-1] == pytest.approx(math.exp(1600 * math.exp(-6)), rel=1e-3)


HALF_LINE = parhalf.Box(length=2, boundary=[["wall", "absorbing"]])


@pytest.mark.parametrize("rate", [0.55, 0.6, 0.65, 0.8, 1.5])
def test_the_exit_time_of_a_geometric_brownian_motion(rate):
    """Toward zero its density goes as a power, with which the degrees' gap hardly shrinks."""
    flow = parhalf.Flow(HALF_LINE, f"{rate}*x", noise="x")
    try:
        result = flow.solve(parhalf.Density(HALF_LINE, point=[1]), marginals=[], accuracy=1e-3)
    except parhalf.AccuracyError as error:
        assert rate < 0.65 and "logarithm" in str(error)
        result = error.result
    gap = abs(result["residence_time"][-1] - math.log(2) / (rate - 0.5))
    assert gap <= result["estimate_residence_time"][-1]


def test_what_a_fading_noise_leaves_without_an_answer_is_told():
    start = parhalf.Density(HALF_LINE, point=[1])
    with pytest.raises(parhalf.AccuracyError, match=r"continuous from a rate of 0\.125"):
        parhalf.Flow(HALF_LINE, "x", noise="x").solve(eigenvalues=1, marginals=[], accuracy=1e-2)
    with pytest.raises(parhalf.InputError, match="approach it for ever"):
        parhalf.Flow(HALF_LINE, "0.3*x", noise="x").solve(start, marginals=[])


def test_a_weak_drift_to_the_exit_does_not_take_for_ever():
    def time_in(length):
        box = parhalf.Box(length=length, boundary=[["absorbing", "open"]])
        flow = parhalf.Flow(box, -3e-5, diffusivity=1)
        return flow.solve(parhalf.Density(box, point=[1]), marginals=[])["residence_time"][-1]

    with pytest.raises(parhalf.AccuracyError, match="Widen the box"):
        time_in(3)
    assert time_in(3000) == pytest.approx(1 / 3e-5, rel=1e-3)


def test_the_mass_counts_what_has_left_every_bound():
    flow = parhalf.Flow(parhalf.Box(origin=-3, length=6, boundary="open"), "1 + x^2")
    with pytest.raises(parhalf.AccuracyError, match="met by mass"):
        flow.solve("exp(-x^2/2)", 1, marginals=[])


def test_an_oblique_wave_that_diffusion_hardly_damps():
    torus = parhalf.Box(length=["2*pi"] * 2)
    flow = parhalf.Flow(torus, [0, 0], diffusivity=[[1.0001, -12], [-12, 144.0001]])
    wave = "cos(12*x + y)"
    result = flow.solve(f"2 + {wave}", 1, times=[1], marginals=[], averages={"wave": wave})
    assert result["average_wave"][-1] == pytest.approx(2 * np.pi**2 * math.exp(-0.0145), rel=1e-3)
    flow = parhalf.Flow(torus, [0, 0], diffusivity=[[25.01, -30], [-30, 36.01]])
    rates = flow.solve(eigenvalues=2, marginals=[], accuracy=1e-2)["decay_rate"]
    assert rates[1] == pytest.approx(0.61, rel=1e-2)  # That of the wave (6, 5).


def test_a_weight_with_a_logarithmic_pole_is_told():
    flow = parhalf.Flow(parhalf.Box(length=1, boundary="wall"), [0], diffusivity=1)
    with pytest.raises(parhalf.AccuracyError):
        flow.solve(averages={"f": "1/(x*(1 - log(x))^2)"}, marginals=[])


def test_a_faint_narrow_peak_far_out_decides_a_tail():
    line = parhalf.Box(origin=-3, length=6, boundary="open")
    start = "exp(-x^2) + 1e-12*exp(-(x - 30)^2/1e-4)"
    result = parhalf.Flow(line, "-x", diffusivity=0.5).solve(
        start, 0.1, accuracy=1e-4, marginals=[], averages={"far": "x > 15"}
    )
    assert result["average_far"] == pytest.approx(1e-14 * math.sqrt(math.pi), rel=1e-4, abs=0)


def test_a_smooth_start_of_both_signs_needs_no_root_for_modes(caplog):
    flow = parhalf.Flow(parhalf.Box(length=[2 * math.pi] * 2), [0, 0], diffusivity=0.05)
    result = flow.solve(
        "cos(x) + 1e-3*cos(30*y)",
        0.01,
        method="modes",
        accuracy=1e-8,
        marginals=[],
        statistics=["dissipation"],
    )
    exact = 0.05 * (math.exp(-0.001) + 9e-4 * math.exp(-0.9))
    assert result["dissipation"][-1] == pytest.approx(exact, rel=1e-8)
    assert "spike" not in caplog.text


def test_particles_give_a_frame_that_follows_a_break_closely():
    """The steps before the break are longer than the time from there to the frame."""
    box = parhalf.Box(origin=-2, length=[4] * 4, boundary="open", axes=list("xyzw"))
    flow = parhalf.Flow(box, [0] * 4, diffusivity="0.01 + 10*(0.98 < t < 1)")
    start = parhalf.Density(box, point=[0] * 4)
    result = flow.solve(
        start, 2, times=[1, 2], accuracy=0.05, marginals=[], statistics=["covariance"]
    )
    assert result["covariance"][:, 0, 0] == pytest.approx([0.42, 0.44], rel=0.05)


@pytest.mark.parametrize("power", [1, 1.05])
def test_an_escape_that_ends_only_logarithmically_is_told(power):
    box = parhalf.Box(length=3, boundary=[["absorbing", "open"]])
    flow = parhalf.Flow(box, f"{power}/(1 + x)", diffusivity=1)
    with pytest.raises(parhalf.AccuracyError) as told:
        flow.solve(parhalf.Density(box, point=[0.25]), accuracy=1e-2, marginals=[])
    result = told.value.result
    assert abs(result["mass"][-1] - (1 - 1.25 ** (1 - power))) < result["estimate_mass"][-1]


def test_the_mean_of_a_few_survivors_is_not_that_of_an_earlier_error():
    """The mass falls by 1e-36, and a Gaussian's mean solves a Riccati equation."""
    line = parhalf.Box(origin=-3, length=9, boundary="open")
    flow = parhalf.Flow(line, 0, diffusivity=0.5, decay="50*(x - 4)^2")
    start = parhalf.Density(line, point=[0])
    result = flow.solve(start, 0.6, accuracy=1e-2, marginals=[], statistics=["mean"])
    assert result["mean"][-1, 0] == pytest.approx(4 - 4 / math.cosh(6), abs=1e-2 * 0.1**0.5)


@pytest.mark.parametrize(("end", "accuracy"), [(0.8, 1e-4), (1, 1e-3)])
def test_a_variance_from_a_heavy_tail_far_below_what_the_steps_watch(end, accuracy):
    line = parhalf.Box(origin=-3, length=6, boundary="open")
    flow, start = (
        parhalf.Flow(line, "-x", noise="sqrt(1 + 3*x^2)"),
        parhalf.Density(line, point=[0]),
    )
    result = flow.solve(start, end, accuracy=accuracy, marginals=[], statistics=["covariance"])
    assert result["covariance"][-1].item() == pytest.approx(math.expm1(end), rel=accuracy)


@pytest.mark.parametrize(("drift", "decay"), [(0, 1e-12), (-1e-10, 0), (1, 1e-12)])
def test_a_faint_decay_or_drift_does_not_pass_for_an_escape(drift, decay):
    """The mean time is finite, and no mass is left."""
    box = parhalf.Box(length=2, boundary=[["absorbing", "open"]])
    flow = parhalf.Flow(box, drift, diffusivity=1, decay=decay)
    with pytest.raises(parhalf.AccuracyError, match="Widen the box"):
        flow.solve(parhalf.Density(box, point=[1]), marginals=[])


def test_a_ripple_too_fine_for_the_mesh_is_not_left_out_of_the_dissipation_in_silence():
    flow = parhalf.Flow(parhalf.Box(length=1), [0], diffusivity=1e-7)
    keys = {"marginals": [], "statistics": ["dissipation"], "accuracy": 1e-2}
    with pytest.raises(parhalf.AccuracyError, match="too rough"):  # It has 4% of the dissipation.
        flow.solve("1 + sin(2*pi*x) + 1e-5*sin(40000*pi*x)", 1e-4, **keys)


def test_a_mode_below_a_decay_that_levels_off_is_found():
    box = parhalf.Box(length=6, origin=-3, boundary="open")
    flow = parhalf.Flow(box, [0], diffusivity=1, decay="4 * (abs(x) > 1)")
    result = flow.solve(None, math.inf, marginals=[], eigenvalues=1, accuracy=1e-5)
    wavenumber = optimize.brentq(lambda k: k * math.tan(k) - math.sqrt(4 - k * k), 0, 1.5)
    assert result["decay_rate"][0] == pytest.approx(wavenumber**2, rel=1e-5)


def test_a_limit_without_a_start_begins_in_the_box_however_far_the_mesh_goes():
    box = parhalf.Box(length=2, boundary=[["absorbing", "open"]])
    result = parhalf.Flow(box, [-1], diffusivity=3).solve(marginals=[], accuracy=1e-6)
    assert result["residence_time"][-1] == pytest.approx(1.0, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "variance"),
    [
        ({"noise": "sqrt(0.1)*t^(-0.45)"}, 1.0),
        ({"diffusivity": "0.5/(t + 1e-16)"}, math.log(1e16)),
    ],
)
def test_a_noise_that_is_all_but_over_within_rounding_of_the_start(term, variance):
    box = parhalf.Box(length=6, origin=-3, boundary="open")
    keys = {"marginals": [], "statistics": ["covariance"], "accuracy": 1e-4}
    result = parhalf.Flow(box, [0], **term).solve(parhalf.Density(box, point=[0]), 1, **keys)
    assert result["covariance"][-1].item() == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize(
    "term",
    [{"diffusivity": "1/t"}, {"noise": "t^(-0.55)"}, {"noise": 1, "decay": "1e-3/abs(t - 0.5)"}],
)
def test_a_coefficient_with_no_integral_in_time_is_refused(term):
    box = parhalf.Box(length=6, origin=-3, boundary="open")
    with pytest.raises(parhalf.InputError, match="within rounding"):
        parhalf.Flow(box, [0], **term).solve(parhalf.Density(box, point=[0]), 1, marginals=[])


def test_one_noise_that_drives_two_axes():
    box = parhalf.Box(length=[6, 6], origin=[-3, -3], boundary="open")
    flow = parhalf.Flow(box, ["-x", "-y"], noise=[[1], [1]])
    result = flow.solve("exp(-x^2 - y^2)", 1, marginals=[], averages={"gap": "(x - y)^2"})
    assert result["average_gap"][-1] == pytest.approx(math.pi * math.exp(-2), rel=1e-3)


def test_mass_that_fades_to_round_off_and_grows_back():
    box = parhalf.Box(length=1, boundary="absorbing")
    flow = parhalf.Flow(box, [0], diffusivity=1, decay="-20*(t > 5)")
    result = flow.solve(parhalf.Density(box, point=[0.5]), 10, marginals=[], accuracy=1e-4)
    assert result["mass"][-1] == pytest.approx(4 / math.pi * math.exp(100 - 10 * math.pi**2), 1e-4)


def test_a_false_rate_under_multiplicative_noise_is_told_and_the_logarithm_mends_that():
    keys = {"marginals": [], "eigenvalues": 2, "accuracy": 1e-3}
    box = parhalf.Box(length=3, boundary=[["wall", "open"]])
    with pytest.raises(parhalf.AccuracyError, match=r"false rate of 0\.64"):
        parhalf.Flow(box, ["x - x^3"], noise="0.6*x").solve(**keys)
    line = parhalf.Box(length=5, origin=-4, boundary="open")
    result = parhalf.Flow(line, ["0.82 - exp(2*x)"], noise=0.6).solve(**keys)
    assert result["decay_rate"][1] == pytest.approx(0.92, rel=1e-3)


def spike_at(place, width, height):
    return f"2 + cos(2*pi*x) + {height}*exp(-(x - {place})^2/{2 * width**2})"


@pytest.mark.parametrize(("speed", "width"), [(0, 1e-3), (0, 1e-6), (0.3, 1e-4)])
def test_a_spike_with_next_to_no_mass_keeps_its_height_on_a_background(speed, width):
    flow = parhalf.Flow(parhalf.Box(length=1), [speed], diffusivity=100 * width**2)
    result = flow.solve(spike_at(1 / 3 - speed / 100, width, 0.05), 0.01, points=6)
    wave = math.exp(-((2 * math.pi * width) ** 2)) * math.cos(2 * math.pi * (1 / 3 - speed / 100))
    assert result["density_x"][-1, 2] == pytest.approx(2 + wave + 0.05 / math.sqrt(3), abs=3e-3)


def test_a_spike_on_a_weight_keeps_its_height():
    flow = parhalf.Flow(parhalf.Box(length=1), [0], diffusivity=1e-6)
    keys = {"averages": {"w": spike_at(1 / 3, 1e-4, 0.02)}, "from_start": ["average_w"]}
    found = flow.solve(end=0.01, marginals=[], points=6, **keys)["average_w_from_start"]
    assert found[-1, 2] == pytest.approx(1.5 + 0.02 / math.sqrt(3), abs=3e-3)


def test_a_spike_below_the_accuracy_counts_in_the_dissipation_and_the_outflux():
    flow = parhalf.Flow(parhalf.Box(length=1), [0], diffusivity=1e-8)
    result = flow.solve(spike_at(0.377, 1e-5, 5e-4), 0.01, marginals=[], statistics=["dissipation"])
    spike = 2.5e-7 * math.sqrt(math.pi) / 2e-5 * np.array([1, 3**-1.5])
    assert result["dissipation"] == pytest.approx(2e-8 * (2 * math.pi**2 + spike), rel=1e-4)

    flow = parhalf.Flow(parhalf.Box(length=1, boundary="absorbing"), [0], diffusivity=1)
    result = flow.solve("sin(pi*x) + 5e-4*exp(-(x - 1e-3)^2/2e-10)", 1e-7, marginals=[])
    variance = 2e-7 + 1e-10
    flux = 5e-9 * 2e-3 / variance**1.5 * math.exp(-1e-6 / (2 * variance))
    assert result["outflux"][-1, 0, 0] == pytest.approx(math.pi + flux, rel=1e-3)


def test_a_coefficient_may_begin_with_an_integrable_pole():
    line = parhalf.Box(origin=-4, length=8, boundary="open")
    flow = parhalf.Flow(line, 0, diffusivity="0.25/sqrt(t)", decay="0.5/sqrt(t)")
    result = flow.solve("exp(-x^2/2)/sqrt(2*pi)", 1, statistics=["covariance"])
    assert result["mass"][-1] == pytest.approx(math.exp(-1), abs=1e-3)
    assert result["covariance"][-1] == pytest.approx(2, rel=1e-3)

    slab = parhalf.Box(length=1, boundary=[[{"influx": "t^-0.25"}, "wall"]])
    result = parhalf.Flow(slab, 0, diffusivity=1).solve(end=1, marginals=[], accuracy=1e-2)
    assert result["outflux"][:, 0, 0] == pytest.approx([-math.inf, -1], rel=1e-2)
    assert result["mass"][-1] == pytest.approx(4 / 3, rel=1e-2)


@pytest.mark.parametrize(
    ("diffusivity", "integral"),
    [("0.3 < t < 0.4", 0.1), ("100*exp(-((t - 0.3)/5e-4)^2)", 0.05 * math.sqrt(math.pi))],
)
def test_an_end_absorbs_in_a_burst_of_diffusion(diffusivity, integral):
    flow = parhalf.Flow(parhalf.Box(length=1, boundary="absorbing"), [0], diffusivity=diffusivity)
    result = flow.solve("sin(pi*x)*pi/2", 1, marginals=[])
    assert result["mass"][-1] == pytest.approx(math.exp(-(math.pi**2) * integral), abs=1e-3)


def test_a_burst_of_negative_diffusivity_is_refused():
    flow = parhalf.Flow(parhalf.Box(length=1), [0], diffusivity="0.01 - 0.02*(0.3 < t < 0.31)")
    with pytest.raises(parhalf.InputError, match="diffusivity"):
        flow.solve("2 + sin(2*pi*x)", 1)


def test_a_reactive_end_takes_nothing_while_diffusion_rests():
    slab = parhalf.Box(length=1, boundary=[[{"reactivity": 1}, "wall"]])
    flow = parhalf.Flow(slab, [0], diffusivity="1e6*(0.25 < t < 0.26)")
    assert flow.solve(1, 0.26, marginals=[])["mass"][-1] == pytest.approx(math.exp(-0.01), abs=1e-3)


@pytest.mark.parametrize(
    ("velocity", "decay"),
    [([1, 0], "1e4*(abs(x - y) < 5e-5)"), ([1, -1], "1e4*(abs(sin(pi*(x - y))) < pi*5e-5)")],
)
def test_no_step_passes_over_a_band_beside_a_seam(velocity, decay):
    flow = parhalf.Flow(parhalf.Box(length=[1, 1]), velocity, decay=decay)
    assert flow.solve(1, 1, marginals=[])["mass"][-1] == pytest.approx(math.exp(-1), abs=1e-3)


def test_no_step_passes_over_a_band_that_lies_at_its_very_end():
    plane = parhalf.Box(origin=[-1, -1], length=[2, 2], boundary="open")
    flow = parhalf.Flow(plane, ["x", "y"], decay="5e3*(abs(hypot(x, y) - 0.5) < 5e-5)")
    result = flow.solve("exp(-(x^2 + y^2)/0.01)/(0.01*pi)", 6, marginals=[])
    crossed = math.exp(-25 * math.exp(-12))
    assert result["mass"][-1] == pytest.approx(1 - crossed * (1 - math.exp(-1)), abs=1e-3)


def test_a_spike_that_the_allowed_nodes_cannot_hold_is_refused():
    flow = parhalf.Flow(parhalf.Box(length=1), [0], diffusivity=1e-10)
    keys = {"points": 6, "accuracy": 1e-3, "method": "elements"}
    with pytest.raises(parhalf.InputError, match="max_modes"):
        flow.solve(spike_at(1 / 3, 1e-6, 0.05), 0.01, max_modes=100, **keys)
    result = flow.solve(spike_at(1 / 3, 1e-6, 0.05), 0.01, max_modes=1000, **keys)
    assert result["density_x"][-1, 2] == pytest.approx(1.5 + 0.05 / math.sqrt(3), abs=3e-3)


def test_a_slow_mode_keeps_a_frequency_far_below_the_fast_rates():
    flow = parhalf.Flow(parhalf.Box(length=[1, 100]), [0, 8e-5], diffusivity=1)
    result = flow.solve(eigenvalues=3, marginals=[], method="elements", accuracy=1e-4)
    wavenumbers = 2 * math.pi / 100 * np.arange(3)
    assert result["decay_rate"] == pytest.approx(wavenumbers**2, abs=2e-6)
    assert result["frequency"] == pytest.approx(8e-5 * wavenumbers, abs=2e-6)


def test_a_pair_whose_frequency_is_far_below_its_rate_counts_once():
    flow = parhalf.Flow(parhalf.Box(length=1), [3e-5], diffusivity=1)
    result = flow.solve(eigenvalues=3, marginals=[], method="elements", accuracy=1e-3)
    assert result["decay_rate"] == pytest.approx((2 * math.pi * np.arange(3)) ** 2, rel=1e-3)
