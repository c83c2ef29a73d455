"""Ends that supply mass, point sources and resets, against closed forms and a dense solve."""

import math

import numpy as np
import pytest
import random_ends
import scipy.special
from scipy import integrate, special
from support import attempt

import parhalf
from parhalf.report.quality import meets_goal

LINE = {"origin": -2, "length": 4, "boundary": "open"}


def solved(folder, domain, flow, end, initial=None, accuracy=1e-6, **output):
    case = {"domain": domain, "flow": flow, "time": {"end": end}, "solver": {"accuracy": accuracy}}
    case |= {"output": {"points": 21, "times": [end]} | output}
    return parhalf.run(case | ({"initial": initial} if initial else {}), folder)


def assert_close(found, exact, accuracy=1e-6):
    assert np.nanmax(np.abs(found - exact)) <= accuracy * np.nanmax(np.abs(exact))


@pytest.mark.parametrize("seed", [*range(0, 20, 2), 1, 3, 5, 7])
def test_random_problems(tmp_path, seed):
    met, accuracy, errors = random_ends.solve(seed, tmp_path)
    assert met and max(error for error, _ in errors.values()) <= accuracy


def test_a_density_that_swings_sends_a_wave_in(tmp_path):
    ends = [{"density": "sin(2*t)"}, {"density": "exp(-3)*sin(2*t - 3)"}]
    domain, start = {"length": 3, "boundary": [ends]}, {"density": "-exp(-x)*sin(x)"}
    result = solved(tmp_path, domain, {"velocity": [0], "diffusivity": 1}, 1, start, 1e-5)
    x = result["x"]
    assert_close(result["density_x"][-1], np.exp(-x) * np.sin(2 - x), 1e-5)
    assert result["outflux"][-1, 0, 0] == pytest.approx(-math.sin(2) - math.cos(2), rel=1e-5)
    entered = (1 - math.cos(2) + math.sin(2)) / 2
    assert result["absorbed"][-1, 0, 0] == pytest.approx(-entered, rel=1e-5)


def test_a_slab_that_fills_has_taken_in_no_more_than_it_holds(tmp_path):
    domain = {"length": 2, "boundary": [[{"density": 3}, "wall"]]}
    result = solved(tmp_path, domain, {"velocity": [0], "diffusivity": 1}, math.inf, {"density": 1})
    assert result["absorbed"][-1, 0] == pytest.approx([-4, 0], abs=1e-6)
    assert not result["outflux"][-1].any()


@pytest.mark.parametrize("inlet", [{"density": 2}, {"influx": 4}])
def test_a_flow_without_diffusion_carries_in_what_its_inlet_gives(tmp_path, inlet):
    domain, flow = {"boundary": [[inlet, "outflow"]]}, {"velocity": [2], "decay": 1}
    result = solved(tmp_path, domain, flow, math.inf)
    assert_close(result["density_x"][-1], 2 * np.exp(-result["x"] / 2))
    assert result["outflux"][-1, 0] == pytest.approx([-4, 4 * math.exp(-0.5)])


def test_two_densities_that_differ_at_a_corner_have_an_infinite_flux(tmp_path):
    domain = {"boundary": [[{"density": 1}, "absorbing"], "absorbing"]}
    flow = {"velocity": [0, 0], "diffusivity": 1}
    result = solved(tmp_path, domain, flow, math.inf, accuracy=1e-4)
    assert result["density_xy"][-1, 10, 10] == pytest.approx(0.25, rel=1e-4)
    far = sum(8 / (n * np.pi * np.sinh(n * np.pi)) for n in (1, 3, 5))
    assert result["outflux"][-1].ravel() == pytest.approx([-np.inf, far, np.inf, np.inf], rel=1e-4)


def test_a_faint_pulse_from_a_point(tmp_path):
    source = {"point": [0], "rate": "1e-9*(0.2 < t < 0.3)"}
    flow = {"velocity": [0], "diffusivity": 1, "source": source}
    result = solved(tmp_path, LINE, flow, 1, accuracy=1e-4)

    def kernel(age, x):
        return 1e-9 * np.exp(-x * x / (4 * age)) / np.sqrt(4 * np.pi * age)

    exact = [integrate.quad(kernel, 0.7, 0.8, (x,), epsabs=0)[0] for x in result["x"]]
    assert_close(result["density_x"][-1], exact, 1e-4)


def test_a_point_source_in_a_plane_is_infinite_at_its_own_point_alone(tmp_path):
    flow = {
        "velocity": [0, 0],
        "diffusivity": 1,
        "decay": 9,
        "source": {"point": [0, 0], "rate": 2},
    }
    result = solved(tmp_path, LINE, flow, math.inf, accuracy=1e-3)
    exact = special.k0(3 * np.hypot(*np.ix_(result["x"], result["y"]))) / np.pi
    found, exact[10, 10] = result["density_xy"][-1], np.nan
    assert found[10, 10] == np.inf and result["mass"][-1] == pytest.approx(2 / 9, rel=1e-3)
    assert_close(found, exact, 1e-3)


def test_a_reset_keeps_the_mass_and_fires_at_the_inverse_of_the_time_to_exit(tmp_path):
    line = parhalf.Box(length=2, origin=-1, boundary=[["open", "absorbing"]])
    start, keys = parhalf.Density(line, point=[0]), {"accuracy": 1e-6, "marginals": []}
    once = parhalf.Flow(line, "0.3 - x", noise=0.15).solve(start, **keys)
    flow = parhalf.Flow(line, "0.3 - x", noise=0.15, reset={"point": np.zeros(1)})
    again = flow.solve(start, times=[5], **keys)
    assert again["mass"] == pytest.approx([1, 1], abs=1e-8) and once["residence_time"][-1] > 1e8
    assert again["outflux"][-1, 0, 1] * once["residence_time"][-1] == pytest.approx(1, rel=1e-5)
    assert again["absorbed"][-1, 0, 1] == np.inf


def test_a_reset_density_that_reaches_the_absorbing_end(tmp_path):
    """The limit solves rho'' = -c with no density at either end."""
    flow = {"velocity": [0], "diffusivity": 1, "reset": {"density": 7}}
    result = solved(tmp_path, {"boundary": "absorbing"}, flow, math.inf)
    assert_close(result["density_x"][-1], 6 * result["x"] * (1 - result["x"]))
    assert result["outflux"][-1, 0] == pytest.approx([6, 6])


@pytest.mark.parametrize("method", ["modes", "elements", "characteristics", "particles"])
def test_decay_alone_gives_a_residence_time(tmp_path, method):
    case = {"domain": {"length": "2*pi"}, "flow": {"velocity": [0], "decay": "2 + cos(x)"}}
    case |= {"initial": {"density": 3}, "time": {"end": 1}, "output": {"marginals": []}}
    accuracy = 1e-2 if method == "particles" else 1e-5
    result = parhalf.run(case | {"solver": {"method": method, "accuracy": accuracy}}, tmp_path)
    exact = integrate.quad(lambda t: np.exp(-2 * t) * special.i0(t), 0, 1)[0]
    assert result["residence_time"] == pytest.approx([0, exact], rel=accuracy)


def test_particles_agree_with_elements_at_every_kind_of_end(tmp_path):
    ends = [
        [{"influx": "2 + y", "reactivity": 1}, "outflow"],
        [{"reactivity": "3*(x > 0.5)"}, "wall"],
    ]
    flow = {
        "velocity": [0.8, "0.3*x"],
        "diffusivity": 0.2,
        "source": {"point": [0.3, 0.6], "rate": "2*t"},
    }
    case = {"domain": {"boundary": ends}, "flow": flow, "initial": {"density": 1}}
    case |= {"time": {"end": 0.6}, "output": {"marginals": [], "times": [0.6]}}
    exact = parhalf.run(case | {"solver": {"accuracy": 1e-2}}, tmp_path / "a")
    found = attempt(case | {"solver": {"method": "particles", "particles": 40000}}, tmp_path / "b")
    assert meets_goal(exact) and np.abs(exact["absorbed"][-1]).max() > 0.5
    for name in ("mass", "absorbed", "residence_time"):
        assert found[name][-1] == pytest.approx(exact[name][-1], abs=0.02)


@pytest.mark.parametrize(
    ("flow", "boundary", "words"),
    [
        ({"source": {"point": [0.5]}}, "wall", "has these two keys"),
        ({"source": {"point": [2], "rate": 1}}, "wall", "lies outside the box"),
        ({"source": {"point": [0.5], "rate": 1}}, "wall", "nothing removes the mass"),
        ({}, [[{"influx": 1}, "wall"]], "nothing removes the mass"),
        ({}, [[{"reactivity": -1}, "wall"]], "reactivity of x's low end is negative"),
        ({}, [[{"density": 1, "influx": 1}, "wall"]], "no kind of end has the keys"),
        ({"reset": {"point": [0]}}, "absorbing", "a point within the domain"),
        ({"reset": {"density": "x - 0.3"}}, "absorbing", "no negative part"),
        ({"reset": {"point": [0.5]}}, [[{"density": 1}, "wall"]], "an end supplies mass"),
    ],
)
def test_refusals(tmp_path, flow, boundary, words):
    with pytest.raises(parhalf.InputError, match=words):
        solved(
            tmp_path / "run",
            {"boundary": boundary},
            {"velocity": [0], "diffusivity": 1} | flow,
            math.inf,
        )
    assert not (tmp_path / "run").exists()


def test_the_flux_through_ends_that_share_a_corner():
    given = {"density": "exp(x)*cos(y)"}
    box = parhalf.Box(length=[1, 1], boundary=[[given, given], ["wall", given]])
    outflux = parhalf.Flow(box, [0, 0], diffusivity=1).solve(accuracy=1e-6)["outflux"][-1]
    assert outflux / np.sin(1) == pytest.approx(np.array([[1, -np.e], [0, np.e - 1]]), abs=3e-6)


def test_point_sources_and_resets_past_an_open_end():
    plane = parhalf.Box(origin=[-1, -1], length=2, boundary="open")
    source = {"point": [5, -3], "rate": 2}
    flow = parhalf.Flow(plane, ["-x", "-y"], diffusivity=0.5, decay=1, source=source)
    result = flow.solve(marginals=[], statistics=["mean"])
    assert [result["mass"][-1], *result["mean"][-1]] == pytest.approx([2, 2.5, -1.5], abs=1e-3)
    line = parhalf.Box(origin=-3, length=6, boundary="open")
    flow = parhalf.Flow(line, 0, diffusivity=0.5, decay=1, reset={"point": [20]})
    result = flow.solve(marginals=[], statistics=["mean", "covariance"])
    assert [result["mean"].item(), result["covariance"].item()] == pytest.approx([20, 1], abs=1e-3)


def test_an_end_that_reacts_for_a_moment():
    """Its layer is gone long before the frame, but has decided what was absorbed."""
    box = parhalf.Box(length=1, boundary=[[{"reactivity": "1e3*(0.5 < t < 0.5001)"}, "wall"]])
    result = parhalf.Flow(box, 0, diffusivity=1).solve("1", 1, accuracy=1e-5, marginals=[])
    absorbed = (scipy.special.erfcx(10) - 1 + 20 / math.sqrt(math.pi)) / 1e3
    assert result["mass"][-1] == pytest.approx(1 - absorbed, abs=1e-5)


def test_the_exits_from_a_quadrant_whose_mean_time_is_infinite():
    quadrant = parhalf.Box(length=[4, 4], boundary=[["absorbing", "open"]] * 2)
    flow = parhalf.Flow(quadrant, [0, 0], diffusivity=1)
    result = flow.solve(parhalf.Density(quadrant, point=[1, 2]), marginals=[])
    assert result["absorbed"][-1, 0, 0] == pytest.approx(2 / math.pi * math.atan(2), abs=1e-3)
    assert result["residence_time"][-1] == math.inf


@pytest.mark.parametrize(
    ("ends", "source", "exact"),
    [
        ("wall", "cos(pi*x)", lambda x: 1 + np.cos(np.pi * x) / np.pi**2),
        ([[{"influx": 1}, {"influx": -1}]], None, lambda x: 1.5 - x),
    ],
)
def test_a_limit_whose_supplies_add_up_to_nothing(ends, source, exact):
    flow = parhalf.Flow(parhalf.Box(length=1, boundary=ends), 0, diffusivity=1, source=source)
    result = flow.solve("1", accuracy=1e-6)
    assert result["density_x"][-1] == pytest.approx(exact(result["x"]), abs=1e-6)
