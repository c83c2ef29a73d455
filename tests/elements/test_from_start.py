"""Functions of the start, against runs from their points and against closed forms."""

import math

import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad
from scipy.special import ndtr

import parhalf
from parhalf.report.export import export
from parhalf.report.report import info

NAMES = ["mass", "residence_time", "absorbed", "absorbed_hole", "mass_zone", "average_f"]
SETS = {
    "hole": {"where": "abs(x - 0.82) < 0.05", "boundary": {"reactivity": 2}},
    "zone": {"where": "x < 0.45"},
}


@pytest.mark.parametrize(
    ("velocity", "noise", "end", "accuracy"),
    [
        ("1 - 3*x", "0.5 + x/3", 0.4, 1e-6),
        ("1 - 3*x", 0.6, math.inf, 1e-6),
        ("cos(6*t) - x", 0.6, 0.4, 1e-3),
    ],
    ids=["steady", "limit", "unsteady"],
)
def test_a_run_from_each_point_gives_the_same(velocity, noise, end, accuracy):
    line = parhalf.Box(boundary=[["absorbing", "outflow"]])
    flow = parhalf.Flow(line, velocity, noise=noise, decay="x", sets=SETS)
    keys = {"averages": {"f": "cos(3*x)"}, "marginals": [], "accuracy": accuracy, "times": [end]}
    names = NAMES if accuracy < 1e-3 else ["average_f", "absorbed_hole"]
    fields = flow.solve(None, end, from_start=names, points=11, source=5, **keys)
    assert np.isnan(fields[f"{names[0]}_from_start"][-1, 8]) and "residence_time" not in fields
    for n in (2, 7, 9)[: 3 if accuracy < 1e-3 else 1]:
        run = flow.solve(parhalf.Density(line, point=[n / 10]), end, **keys)
        for name in names:
            values = fields[f"{name}_from_start"][-1]
            scale = max(np.nanmax(np.abs(values)), 1e-9)
            assert values[..., n] == pytest.approx(run[name][-1], abs=2 * accuracy * scale)


def test_in_a_plane_with_a_curved_edge():
    plane = parhalf.Box(length=[1, 1], boundary=["periodic", ["wall", "absorbing"]])
    sets = {"hole": {"where": "hypot(x - 0.5, y - 0.4) < 0.2", "boundary": "absorbing"}}
    flow = parhalf.Flow(
        plane, [1, "sin(2*pi*x)"], diffusivity=0.3, sets=sets | {"zone": SETS["zone"]}
    )
    keys = {"averages": {"f": "y^2"}, "marginals": [], "accuracy": 1e-3, "times": [0.2]}
    fields = flow.solve(None, 0.2, from_start=NAMES, points=[5, 5], **keys)
    run = flow.solve(parhalf.Density(plane, point=[0.2, 0.5]), 0.2, **keys)
    for name in NAMES:
        assert fields[f"{name}_from_start"][-1, ..., 1, 2] == pytest.approx(run[name][-1], abs=1e-3)


def test_without_noise_each_point_has_its_own_trajectory():
    plane = parhalf.Box(length=[1, 1], boundary=["outflow", "wall"])
    sets = {"hole": {"where": "hypot(x - 0.5, y - 0.5) < 0.1", "boundary": "absorbing"}}
    flow = parhalf.Flow(plane, [1, 0], decay=2, sets=sets)
    names = ["mass", "absorbed", "absorbed_hole", "residence_time"]
    result = flow.solve(None, 0.5, from_start=names, marginals=[], points=[9, 3], accuracy=1e-6)
    assert result.method == "characteristics" and np.isnan(result["mass_from_start"][:, 4, 1]).all()
    assert result["absorbed_hole_from_start"][-1, 1, 1] == pytest.approx(math.exp(-2 * 0.275))
    assert result["absorbed_from_start"][-1, 0, 1, 6, 0] == pytest.approx(math.exp(-0.5))
    assert result["mass_from_start"][:, 1, 0] == pytest.approx([1, math.exp(-1)])
    assert result["residence_time_from_start"][-1, 6, 0] == pytest.approx(-math.expm1(-0.5) / 2)


def test_ruin_where_the_survivors_drift_off():
    line = parhalf.Box(length=3, boundary=[["absorbing", "open"]])
    flow = parhalf.Flow(line, 1, diffusivity=0.5)
    result = flow.solve(from_start=["absorbed", "mass"], marginals=[], accuracy=1e-6)
    ruin = np.exp(-2 * result["x"])
    assert result["absorbed_from_start"][-1, 0] == pytest.approx(
        np.array([ruin, 0 * ruin]), abs=1e-6
    )
    assert result["mass_from_start"][-1] == pytest.approx(1 - ruin, abs=1e-6)


def test_a_weight_that_grows_past_an_open_end():
    flow = parhalf.Flow(parhalf.Box(length=2, origin=-1, boundary="open"), 0.5, diffusivity=1)
    result = flow.solve(None, 1, averages={"e": "exp(3*x)"}, from_start="average_e", marginals=[])
    exact = np.exp(3 * result["x"] + [[0], [10.5]])
    assert result["average_e_from_start"] == pytest.approx(exact, rel=1e-3)


def test_the_time_to_climb_fifty_kt():
    flow = parhalf.Flow(
        parhalf.Box(length=2, origin=-1, boundary="absorbing"), "-x", diffusivity=0.01
    )
    result = flow.solve(from_start=["residence_time"], marginals=[], points=5, accuracy=1e-6)

    def slope(x):
        return 100 * np.exp(50 * x * x) * math.sqrt(np.pi / 200) * special.erf(x * math.sqrt(50))

    exact = [quad(slope, abs(x), 1, epsabs=0)[0] for x in result["x"]]
    assert result["residence_time_from_start"][-1] == pytest.approx(exact, abs=1e-6 * exact[2])


@pytest.mark.mpi
def test_the_rate_of_transitions_over_fifty_kt(folder, comm):
    line, sets = parhalf.Box(length=4, origin=-2, boundary="open"), {"A": {"where": "x < -0.9"}}
    flow = parhalf.Flow(line, "x - x^3", diffusivity=0.005, sets=sets | {"B": {"where": "x > 0.9"}})
    result = flow.solve(
        transition=["A", "B"], marginals=[], points=21, accuracy=1e-5, folder=folder
    )

    def integral(sign, low, high):
        return quad(lambda x: np.exp(sign * 50 * (x * x - 1) ** 2), low, high, epsabs=0, limit=200)[
            0
        ]

    resistance = integral(1, -0.9, 0.9)
    rate = 0.005 / (2 * integral(-1, 0, 2) * resistance)
    assert result["transition_rate"] == pytest.approx(rate, rel=1e-5, abs=0)
    exact = [integral(1, -0.9, x) / resistance for x in result["x"].clip(-0.9, 0.9)]
    assert result["committor"] == pytest.approx(exact, abs=1e-5)
    assert f"transition_rate {rate:.4e}"[:21] in info(result)
    assert result.to_xarray()["transition_rate"].shape == ()
    if comm.rank == 0:
        assert export(result, folder / "rate.csv", "transition_rate") == ["transition_rate"]
        assert float((folder / "rate.csv").read_text().split()[1]) == result["transition_rate"]


def test_transitions_on_a_ring_without_detailed_balance():
    """With a uniform density, each of the two arcs carries v coth(v l / 2K) / 2."""
    sets = {"A": {"where": "x < 0.1"}, "B": {"where": "0.4 < x < 0.5"}}
    flow = parhalf.Flow(parhalf.Torus(), 2, diffusivity=0.3, sets=sets)
    result = flow.solve(transition=["A", "B"], current=True, accuracy=1e-6)
    rate = sum(1 / math.tanh(length / 0.3) for length in (0.3, 0.5))
    assert result["transition_rate"] == pytest.approx(rate, rel=1e-6)
    assert result["current_x"][-1] == pytest.approx(2, rel=1e-6)
    assert result["mass_A"][-1] == pytest.approx(0.1, rel=1e-6)
    for name in ("committor", "current_x", "transition_rate"):
        assert result.plot(name).axes


def test_a_rare_chance_far_past_an_open_end():
    flow = parhalf.Flow(parhalf.Box(origin=-1, length=2, boundary="open"), [0], noise=1)
    result = flow.solve(None, 1, from_start=["average_a"], averages={"a": "x > 7"}, marginals=[])
    exact = ndtr(result["x"] - 7)
    assert result["average_a_from_start"][-1] == pytest.approx(exact, abs=1e-3 * exact.max())


def test_a_ripple_on_a_weight_is_not_averaged_out():
    flow = parhalf.Flow(parhalf.Box(length="2*pi"), [0], diffusivity=1e-6)
    keys = {"averages": {"a": "2 + sin(x) + 0.02*sin(150*x)"}, "marginals": []}
    result = flow.solve(None, 1, from_start=["average_a"], **keys)
    exact = 2 + np.sin(result["x"]) + 0.02 * np.exp(-0.0225) * np.sin(150 * result["x"])
    assert result["average_a_from_start"][-1] == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize(
    ("keys", "end", "weight", "exact"),
    [
        ({"velocity": "-x", "diffusivity": 1}, math.inf, "x > 4", lambda x: ndtr(0 * x - 4)),
        ({}, 1, "1 + exp(8*x - 45)", lambda x: 1 + np.exp(8 * x - 13)),
        ({}, 1, "1 + (x > 4.5)", lambda x: 1 + ndtr(x - 4.5)),
        ({}, 1, "1 + 1e12*(x > 9)", lambda x: 1 + 1e12 * ndtr(x - 9)),
        ({"decay": "1e12*(x > 4.5)"}, 1, "1", lambda x: 1 - 2 * ndtr(x - 4.5)),
    ],
)
def test_what_lies_past_a_stretch_where_nothing_changes(keys, end, weight, exact):
    line = parhalf.Box(origin=-2, length=4, boundary="open")
    flow = parhalf.Flow(
        line, **(keys if "velocity" in keys else {"velocity": 0, "noise": 1} | keys)
    )
    result = flow.solve(None, end, from_start=["average_a"], averages={"a": weight}, marginals=[])
    expected = exact(result["x"])
    assert result["average_a_from_start"][-1] == pytest.approx(expected, abs=1e-3 * expected.max())


def test_a_rare_average_in_the_limit_does_not_read_as_zero():
    flow = parhalf.Flow(parhalf.Box(origin=-1, length=2, boundary="open"), "-x", diffusivity=1)
    try:
        result = flow.solve(from_start=["average_a"], averages={"a": "x > 7"}, marginals=[])
    except parhalf.AccuracyError:
        return
    assert result["average_a_from_start"][-1] == pytest.approx(ndtr(-7), rel=1e-3)
