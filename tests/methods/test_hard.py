"""Problems with something narrow, far or rare in them, on which a method agrees with itself."""

import json
import math

import hard_problems
import numpy as np
import pytest
from scipy import special
from support import ROOT, attempt, long

import parhalf
from parhalf.report.quality import meets_goal

CASES = ROOT / "tests/data/hard"
SLOW = ("rotating-modes",)
LINE = {"origin": -5, "length": 10, "boundary": "open"}


def solved(folder, domain, flow, end, initial=None, accuracy=1e-3, method="auto", **output):
    case = {"domain": domain, "flow": flow, "time": {"end": end}}
    case |= {
        "solver": {"accuracy": accuracy, "method": method},
        "output": {"marginals": []} | output,
    }
    return attempt(case | ({"initial": initial} if initial else {}), folder)


def assert_holds(name, folder):
    result = attempt(CASES / f"{name}.toml", folder)
    accuracy = 1e-6 if name == "slow-escape" else 1e-3
    assert meets_goal(result)
    for answer in json.loads((CASES / f"{name}.json").read_text()):
        values = result[answer["dataset"]]
        values = values if answer["frame"] is None else values[answer["frame"]]
        assert np.abs(values - answer["values"]).max() <= accuracy * np.max(answer["scale"])


@pytest.mark.parametrize(
    "name", [*sorted({path.stem for path in CASES.glob("*.toml")} - {*SLOW}), *long(*SLOW)]
)
def test_a_small_case_of_each_kind(tmp_path, name):
    assert_holds(name, tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["far-well", "ruin", "tilted-average"])
def test_the_same_on_several_ranks(folder, name):
    assert_holds(name, folder)


@pytest.mark.parametrize(
    "seed",
    [0, 1, 3, 4, 6, 9, 10, 17, 25, 46, 59, 15019, 17180, *long(12165, 12341, 15178, 15454, 15491)],
)
def test_a_random_hard_problem(tmp_path, seed):
    problem = hard_problems.drawn(seed)
    result = attempt(problem.case, tmp_path)
    assert meets_goal(result) and hard_problems.worst_error(problem, result)[0] <= 1


def test_a_mode_that_turns_fast_is_not_skipped(tmp_path):
    """On a circle the n-th wave decays at n^2 K, and turns at n times the speed."""
    flow = {"velocity": [400, 0], "diffusivity": [1, 2.3]}
    domain = {"length": "2*pi", "boundary": ["periodic", "wall"]}
    result = solved(tmp_path, domain, flow, math.inf, eigenvalues=4)
    assert meets_goal(result)
    assert result["decay_rate"] == pytest.approx([0, 2.3 / 4, 1, 1 + 2.3 / 4], abs=1e-3)
    assert result["frequency"] == pytest.approx([0, 0, 400, 400], abs=0.4)


def test_every_copy_of_a_repeated_eigenvalue_is_found(comm):
    from parhalf.parallel.eigen import largest_of_whole

    diagonal = 1 / np.append([1, 2, 2, 2, 2, 2], np.arange(3.0, 300))
    values, _ = largest_of_whole(lambda x: diagonal * x, len(diagonal), 7, comm, tolerance=1e-9)
    assert np.sort(abs(values))[::-1][:7] == pytest.approx(diagonal[:7])


def test_a_continuous_spectrum_is_named_and_the_remedy_works(tmp_path, caplog):
    """Under dry friction there is one eigenvalue, and a continuum from 1/4."""
    flow = {"velocity": ["-sign(x)"], "diffusivity": 1}
    assert not meets_goal(solved(tmp_path / "a", LINE, flow, math.inf, eigenvalues=2))
    assert "continuous from a rate of 0.25" in caplog.text
    assert meets_goal(solved(tmp_path / "b", LINE, flow, math.inf, eigenvalues=1))


def test_two_slow_rates_far_apart_each_keep_their_digits(tmp_path):
    """Two wells with an exit, whose rates are those of a chain of two states."""
    flow = {
        "velocity": ["where(x < 0, -200*x, -where(x < 1, 50, 25)*pi*sin(2*pi*x))"],
        "diffusivity": 1,
    }
    domain = {"origin": -0.5, "length": 2.3, "boundary": [["open", "absorbing"]]}
    x, w = hard_problems.rule(-1.5, 1.8, [0.0, 1.0])
    potential = np.where(x < 0, 100 * x**2, np.where(x < 1, 50, 25) * np.sin(np.pi * x) ** 2)
    first, second = (w @ (np.exp(-potential) * part) for part in (x < 0.5, abs(x - 1) < 0.5))
    between, out = (1 / (w @ (np.exp(potential) * part)) for part in (abs(x - 0.5) < 0.5, x > 1))
    result = solved(tmp_path, domain, flow, math.inf, {"point": [0]}, eigenvalues=2)
    assert result["decay_rate"] / [between / first, out / second] == pytest.approx(1, abs=1e-3)


def test_a_rare_escape_at_a_finite_time(tmp_path):
    domain = {"origin": -2, "length": 2, "boundary": [["open", "absorbing"]]}
    flow, mean = {"velocity": ["x - x^3"], "noise": 0.14}, 270541137000.0
    result = solved(tmp_path, domain, flow, mean, {"point": [-1]})
    assert meets_goal(result) and result["mass"][-1] == pytest.approx(1 / math.e, abs=1e-3)


def test_a_sure_exit_may_take_for_ever_on_average(tmp_path):
    domain = {"length": 5, "boundary": [["absorbing", "open"]]}
    result = solved(tmp_path, domain, {"velocity": [0], "noise": 1}, math.inf, {"point": [1]})
    assert meets_goal(result) and result["residence_time"][-1] == math.inf
    assert result["absorbed"][-1, 0] == pytest.approx([1, 0], abs=1e-3)


def test_the_mean_of_mass_that_drifts_off_is_refused(tmp_path):
    domain = {"length": 5, "boundary": [["absorbing", "open"]]}
    with pytest.raises(parhalf.InputError, match="goes off for ever"):
        solved(
            tmp_path,
            domain,
            {"velocity": [1], "noise": 1},
            math.inf,
            {"point": [1]},
            statistics=["mean"],
        )


def test_a_density_with_poles_has_its_values_between_them(tmp_path):
    flow = {"velocity": ["(0.2*(1 - x) - 0.5*x)/2"], "noise": "sqrt(x*(1 - x))"}
    result = solved(tmp_path, {"boundary": "wall"}, flow, math.inf, marginals=["x"], points=33)
    x, density = result["x"][1:-1], result["density_x"][-1]
    exact = x**-0.8 * (1 - x) ** -0.5 / special.beta(0.2, 0.5)
    assert meets_goal(result) and np.isinf(density[[0, -1]]).all()
    assert density[1:-1] == pytest.approx(exact, abs=1e-3 * exact.max())


def test_a_deeper_well_behind_a_hopeless_barrier_is_refused_and_the_remedy_works(tmp_path):
    flow = {"velocity": ["-x*(x - 6)*(x - 14)/84"], "diffusivity": 0.005}
    with pytest.raises(parhalf.InputError, match="too rare"):
        solved(tmp_path, LINE, flow, math.inf, statistics=["mean"])
    result = solved(tmp_path, LINE | {"boundary": "wall"}, flow, math.inf, statistics=["mean"])
    assert meets_goal(result)


def test_an_oblique_membrane_that_no_mesh_follows_is_refused_and_the_remedy_works(tmp_path):
    flow = {"velocity": [0, 0], "diffusivity": "1 - 0.999*exp(-((x + 0.3*y - 0.6)/1e-4)^2)"}
    with pytest.raises(parhalf.InputError, match="oblique"):
        solved(tmp_path, {"boundary": "absorbing"}, flow, math.inf, {"point": [0.3, 0.5]})
    flow["diffusivity"] = flow["diffusivity"].replace(" + 0.3*y", "")
    assert meets_goal(
        solved(tmp_path, {"boundary": "absorbing"}, flow, math.inf, {"point": [0.3, 0.5]})
    )


@pytest.mark.long
def test_particles_do_not_pass_off_a_tail_that_none_has_met(tmp_path):
    flow, start = {"velocity": ["-x"], "diffusivity": 1}, {"density": "exp(-x^2)"}
    assert not meets_goal(
        solved(tmp_path, LINE, flow, 1, start, 0.1, "particles", averages={"p": "x > 7"})
    )


def test_particles_refuse_a_feature_that_their_steps_would_pass_over(tmp_path):
    flow = {"velocity": [1], "diffusivity": 0.1, "decay": "1e4*exp(-(x/1e-4)^2)"}
    with pytest.raises(parhalf.InputError, match="a feature of width"):
        solved(tmp_path, LINE, flow, 3, {"point": [-1]}, 0.1, "particles")
    assert meets_goal(solved(tmp_path, LINE, flow, 3, {"point": [-1]}))


@pytest.mark.parametrize(("sphere", "boundary"), [(False, "periodic"), (False, "wall"), (True, "")])
def test_the_mix_norm_of_points_is_that_of_one_wave(tmp_path, sphere, boundary):
    domain = {"shape": "sphere"} if sphere else {"length": "2*pi", "boundary": boundary}
    start = {"density": "1 + 0.5*z" if sphere else "1 + 0.5*cos(2*x)*cos(y)"}
    exact = 0.5 / math.sqrt(4 * math.pi * 3 * 2) if sphere else 0.25 / (2 * math.pi * math.sqrt(5))
    result = solved(
        tmp_path,
        domain,
        {"velocity": [0, 0]},
        1,
        start,
        3e-3,
        "characteristics",
        statistics=["mix_norm"],
    )
    assert meets_goal(result) and result["mix_norm"] == pytest.approx(exact, rel=3e-3)


def test_a_pulse_of_a_source_past_an_open_end_adds_its_mass(tmp_path):
    source = "1e3*exp(-((x - 7.3)/0.1)^2 - ((t - 0.23)/0.01)^2)"
    flow, start = {"velocity": ["-x"], "diffusivity": 1, "source": source}, "exp(-x^2)/sqrt(pi)"
    result = solved(tmp_path, LINE, flow, 0.5, {"density": start}, accuracy=1e-2)
    assert meets_goal(result) and result["mass"][-1] == pytest.approx(1 + math.pi, rel=1e-2)


def test_a_faint_tail_that_falls_more_slowly_has_its_share_of_the_variance(tmp_path):
    slope = "-8*x/(1 + x^2)^5 - 3.5e-11*x/(1 + (x/100)^2)^2.75"
    velocity = f"({slope})/(1/(1 + x^2)^4 + 1e-7/(1 + (x/100)^2)^1.75)"
    flow = {"velocity": [velocity], "diffusivity": 1}
    result = solved(tmp_path, LINE, flow, math.inf, statistics=["covariance"])
    mass = special.beta(0.5, 3.5) + 1e-5 * special.beta(0.5, 1.25)
    variance = (special.beta(1.5, 2.5) + 0.1 * special.beta(1.5, 0.25)) / mass
    assert meets_goal(result)
    assert result["covariance"][-1, 0, 0] == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("velocity", [["-x + x^3/64"], ["y", "-x - y + x^2/9"]])
def test_a_faint_leak_to_infinity_leaves_no_limit(tmp_path, velocity):
    flow = {"velocity": velocity, "diffusivity": [0, 1][-len(velocity) :]}
    with pytest.raises(parhalf.InputError, match="no limit"):
        solved(tmp_path, LINE, flow, math.inf)


@pytest.mark.parametrize("diffusion", [{}, {"diffusivity": 1}])
def test_what_lies_within_rounding_of_a_pole_counts_in_the_estimate(tmp_path, diffusion):
    flow, start = {"velocity": ["x*(0.5 - x)"]} | diffusion, {"density": "1/(x*log(x)^2)"}
    result = solved(tmp_path, {"length": 0.5, "boundary": "wall"}, flow, 0.1, start, accuracy=1e-2)
    assert abs(result["mass"][-1] - 1 / math.log(2)) < result["estimate_mass"][-1]


@pytest.mark.parametrize("power", [0.5, 0.9])
def test_the_average_of_a_weight_with_a_pole(tmp_path, power):
    averages, circle = {"a": f"abs(x - 0.3137)^(-{power})"}, {"length": 1}
    result = solved(tmp_path, circle, {"velocity": [1]}, 1, {"density": 1}, 1e-2, averages=averages)
    exact = (0.3137 ** (1 - power) + 0.6863 ** (1 - power)) / (1 - power)
    assert meets_goal(result) == (power == 0.5)
    assert abs(result["average_a"][-1] - exact) < max(result["estimate_average_a"][-1], exact / 100)


def test_a_start_that_cancels_itself_to_round_off_is_not_trusted(tmp_path):
    flow, start = {"velocity": [0], "diffusivity": 1}, {"density": "cos(pi*x)"}
    result = solved(tmp_path, {"length": 1, "boundary": "wall"}, flow, 3, start, marginals=["x"])
    exact = np.cos(np.pi * result["x"]) * math.exp(-3 * math.pi**2)
    error = np.abs(result["density_x"][-1] - exact).max() / exact.max()
    assert error < result["estimate_density_x"][-1]


def honest(result, name, exact):
    """Return whether an output's last frame is within its estimate, or within the accuracy."""
    values, estimates = result[name], result[f"estimate_{name}"]
    if result.dimensions(name)[0] == "time":
        values, estimates = values[-1], estimates[-1]
    return np.all(np.abs(values - exact) <= np.maximum(estimates, 1e-3 * np.max(exact)))


@pytest.mark.parametrize("power", [0.5, 0.9])
def test_an_end_absorbs_where_the_diffusivity_vanishes_slowly(tmp_path, power):
    flow, segment = {"velocity": [0], "diffusivity": f"x^{power}"}, {"boundary": "absorbing"}
    result, far = solved(tmp_path, segment, flow, math.inf, {"point": 0.5}), 0.5 ** (1 - power)
    assert honest(result, "absorbed", [[1 - far, far]])
    assert meets_goal(result) == (power == 0.5)


def test_a_share_price_that_noise_takes_to_infinity_or_far_toward_it(tmp_path):
    half_line = {"length": 10, "boundary": [["absorbing", "open"]]}
    flows = [{"velocity": [f"{rate}*(1 + x)"], "noise": "1 + x"} for rate in (0.55, 0.3)]
    with pytest.raises(parhalf.InputError, match="logarithm"):
        solved(tmp_path / "escapes", half_line, flows[0], math.inf, {"point": 1})
    result = solved(tmp_path / "returns", half_line, flows[1], math.inf, {"point": 1})
    assert honest(result, "residence_time", math.log(2) / 0.2)


def test_an_eigenvalue_just_below_the_continuum(tmp_path):
    flow = {"velocity": ["-6*x"], "noise": "sqrt(2*(1 + x^2))"}
    result = solved(tmp_path, LINE, flow, math.inf, eigenvalues=4)
    assert honest(result, "decay_rate", [0, 6, 10, 12])


def test_mass_that_is_all_lost_at_a_pole_is_not_said_to_have_decayed(tmp_path):
    flow = {"velocity": [1], "decay": "0.1*abs(x - 0.37)^(-0.8)"}
    result = solved(tmp_path, {"length": 1}, flow, 1, {"density": 1})
    assert honest(result, "mass", math.exp(-0.5 * (0.37**0.2 + 0.63**0.2)))


def test_a_rate_with_much_of_its_integral_within_rounding_of_the_start(tmp_path):
    flow = {"velocity": [0], "diffusivity": 1, "decay": "0.1*(t + 1e-40)^(-0.9)"}
    result = solved(tmp_path, {"length": 1}, flow, 1, {"density": 1})
    assert meets_goal(result) and honest(result, "mass", math.exp(1e-4 - 1))


def test_a_point_start_whose_diffusivity_grows_from_zero(tmp_path):
    flow = {"velocity": [0], "diffusivity": "1.5*t^2"}
    result = solved(tmp_path, LINE, flow, 1, {"point": 0}, statistics=["covariance"])
    assert meets_goal(result) and honest(result, "covariance", 1.0)


def test_a_peak_whose_square_is_multiplied_out(tmp_path):
    source = "1e4*exp(-1e8*(x*x - 0.74*x + 0.1369))"
    flow = {"velocity": [0], "diffusivity": 1, "source": source}
    result = solved(tmp_path, {"boundary": "wall"}, flow, 1, {"density": 1})
    assert meets_goal(result) and honest(result, "mass", 1 + math.sqrt(math.pi))


def test_limits_that_come_as_a_tiny_power_of_the_distance_are_doubted(tmp_path):
    half_line = {"length": 4, "boundary": [["absorbing", "open"]]}
    flows = {
        "returns": {"velocity": ["-1.1/(1 + x)"], "diffusivity": 1},
        "dies": {"velocity": [1], "diffusivity": 1, "decay": "1e-4/(1 + x)"},
    }
    for name, flow in flows.items():
        assert not meets_goal(solved(tmp_path / name, half_line, flow, math.inf, {"point": 1}))


def test_mass_comes_out_of_a_bottleneck_on_time(tmp_path):
    line = {"origin": -1, "length": 2, "boundary": [["open", "absorbing"]]}
    start, end = {"density": "2*(abs(x + 0.5) < 0.25)"}, 31412.9
    result = solved(tmp_path, line, {"velocity": ["1e-8 + x^2"]}, end, start)
    last = 1e-4 * math.tan(math.atan(1e4) - 1e-4 * end)
    assert meets_goal(result) and honest(result, "mass", 2 * (last + 0.75))


def test_a_tiny_disc_in_a_weight_is_found_through_a_vortex(tmp_path):
    spin = "1e3*exp(-(x^2 + y^2)/1e-4)"
    flow, start = {"velocity": [f"-y*{spin}", f"x*{spin}"]}, "exp(-(x^2 + y^2)/2)/(2*pi)"
    averages = {"a": "1 + 1e6*(x^2 + y^2 < 1e-6)"}
    result = solved(tmp_path, LINE, flow, 1, {"density": start}, 1e-2, averages=averages)
    assert meets_goal(result) and result["average_a"][-1] == pytest.approx(1.5, rel=1e-2)


@pytest.mark.parametrize(
    ("decay", "mass"), [("-20*x", math.exp(200)), ("-0.499*x^2", 500**0.5), ("-50*x", math.inf)]
)
def test_growth_that_the_far_tail_of_a_start_decides(tmp_path, decay, mass):
    start = {"density": "exp(-x^2/2)/sqrt(2*pi)"}
    with np.errstate(all="ignore"):
        result = solved(tmp_path, LINE, {"velocity": [0], "decay": decay}, 1, start)
    assert result.finished == 2 and meets_goal(result) == (decay == "-20*x")
    assert not meets_goal(result) or result["mass"][-1] == pytest.approx(mass, rel=1e-3)


def test_a_time_as_long_as_an_escape_over_58_kt(tmp_path):
    well, flow = {"boundary": [["wall", "absorbing"]]}, {"velocity": [-58], "diffusivity": 1}
    result = solved(tmp_path, well, flow, 1e21, {"point": 0.2})
    assert meets_goal(result)
    assert honest(result, "mass", math.exp(-1e21 * 58**2 * math.exp(-58)))


def test_a_power_tail_far_below_a_gaussian_core_decides_a_probability(tmp_path):
    flow = {"velocity": ["-x/(1 + (x/8)^8) - 3.2*x/(400 + x^2)"], "diffusivity": 1}
    result = solved(tmp_path, LINE, flow, math.inf, averages={"f": "x > 100"})
    assert meets_goal(result)
    assert result["average_f"][-1] == pytest.approx(3.7416e-17, rel=1e-3, abs=0)


def test_a_faint_bump_far_out_decides_the_variance(tmp_path):
    start = {"density": "(1 - 1e-6)*exp(-x^2/2) + 1e-6*exp(-(x - 3000)^2/2)"}
    result = solved(tmp_path, LINE, {"velocity": ["-0.1*x"]}, 1, start, statistics=["covariance"])
    assert meets_goal(result)
    assert result["covariance"][-1, 0, 0] == pytest.approx(10 * math.exp(-0.2), rel=1e-3)


def test_a_tail_whose_trajectories_leave_every_bound_counts_in_the_estimates(tmp_path):
    flow, cauchy = {"velocity": ["-x"]}, {"density": "1/pi/(1 + x^2)"}
    result = solved(tmp_path / "a", LINE, flow, 2, cauchy, averages={"f": "x > 1000"})
    exact = math.atan(math.exp(-2) / 1000) / math.pi
    assert abs(result["average_f"][-1] - exact) < 1.5 * result["estimate_average_f"][-1]
    student = {"density": "(1 + x^2/2.5)^(-1.75)"}
    result = solved(tmp_path / "b", LINE, flow, 1, student, 1e-2, statistics=["covariance"])
    assert abs(result["covariance"][-1] - 5 * math.exp(-2)) < result["estimate_covariance"][-1]


def test_a_power_tail_counts_in_the_entropy(tmp_path):
    flow = {"velocity": ["-1.5*x/(1 + x^2)"], "diffusivity": 1}
    result = solved(tmp_path, LINE, flow, math.inf, statistics=["entropy"])
    exact = special.betaln(0.25, 0.5) + 0.75 * (special.digamma(0.75) - special.digamma(0.25))
    assert meets_goal(result) and result["entropy"][-1] == pytest.approx(exact, abs=1e-3)


def test_three_wells_have_rates_that_lie_decades_apart(tmp_path):
    """Each well is left far more slowly than it settles, so three states give the rates."""
    x, w = hard_problems.rule(-1.5, 1.5)
    potential = 200 * x**2 * (x**2 - 1) ** 2 * (1 + 0.5 * np.tanh(3 * x))
    potential = np.minimum(potential, 300)
    masses = np.bincount(np.searchsorted([-0.55, 0.55], x), w * np.exp(-potential))
    left, right = (1 / (w @ (np.exp(potential) * (abs(x - c) < 0.5))) for c in (-0.5, 0.5))
    fast = left * (1 / masses[0] + 1 / masses[1])
    slow = right * (1 / masses[:2].sum() + 1 / masses[2])
    force = (
        "-200*((2*x*(x^2 - 1)^2 + 4*x^3*(x^2 - 1))*(1 + 0.5*tanh(3*x))"
        " + x^2*(x^2 - 1)^2*1.5*(1 - tanh(3*x)^2))"
    )
    box = {"origin": -1.5, "length": 3, "boundary": "open"}
    result = solved(tmp_path, box, {"velocity": [force], "diffusivity": 1}, math.inf, eigenvalues=3)
    assert meets_goal(result)
    assert result["decay_rate"] == pytest.approx([0, slow, fast], rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("faint", "gain"),
    [("1e-10*exp(-x^2/2e6)", 0.1), ("1e-9/(1 + (x/300)^2)^2", 0.027 * math.sqrt(math.pi / 8))],
)
def test_faint_mass_far_out_counts_in_the_variance(tmp_path, faint, gain):
    flow, start = (
        {"velocity": ["-0.1*x"], "diffusivity": 0.1},
        {"density": f"exp(-x^2/2) + {faint}"},
    )
    result = solved(tmp_path, LINE, flow, 1, start, statistics=["covariance"])
    assert meets_goal(result)
    assert result["covariance"][-1, 0, 0] == pytest.approx(1 + gain * math.exp(-0.2), rel=1e-3)
