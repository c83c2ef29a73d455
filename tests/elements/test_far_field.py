"""What lies past the open ends and shows nothing on the mesh: slow modes, and heavy tails."""

import math

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

import parhalf

LINE = parhalf.Box(length=6, origin=-3, boundary="open")


def rates_under_a_gaussian(diffusivity, count):
    """Those of the reversible chain on a fine grid, whose stationary density is a unit Gaussian."""
    x, step = np.linspace(-9, 17, 26001, retstep=True)
    middles = (x[1:] + x[:-1]) / 2
    up, down = (
        diffusivity(middles) * np.exp((side**2 - middles**2) / 2) / step**2
        for side in (x[:-1], x[1:])
    )
    diagonal = np.append(up, 0) + np.append(0, down)
    return eigh_tridiagonal(diagonal, -np.sqrt(up * down), True, "i", (0, count - 1))


@pytest.mark.parametrize(
    ("formula", "diffusivity"),
    [
        ("1 - 0.99*exp(-(x - 10)^2)", lambda x: 1 - 0.99 * np.exp(-((x - 10) ** 2))),
        ("where(abs(x - 9) < 0.01, 1e-5, 1)", lambda x: np.where(abs(x - 9) < 0.01, 1e-5, 1)),
    ],
    ids=["slow zone", "membrane"],
)
def test_a_slow_mode_far_up_the_tail_is_found(formula, diffusivity):
    flow = parhalf.Flow(LINE, [f"-x*({formula})"], diffusivity=formula)
    found = flow.solve(marginals=[], eigenvalues=2, accuracy=1e-4)["decay_rate"]
    assert found[1] == pytest.approx(rates_under_a_gaussian(diffusivity, 2)[1], rel=1e-4)


@pytest.mark.parametrize(
    ("lengths", "boundary"), [([6], "open"), ([300], "wall"), ([6, 6], ["open", "wall"])]
)
def test_a_far_well_of_the_decay_has_its_modes(lengths, boundary):
    box = parhalf.Box(length=lengths, origin=[-x / 2 for x in lengths], boundary=boundary)
    decay = "min(x^2, 0.5 + (x - 40)^2)"
    flow = parhalf.Flow(box, [0, "-3*y"][: len(lengths)], diffusivity=1, decay=decay)
    found = flow.solve(marginals=[], eigenvalues=3, accuracy=1e-3)["decay_rate"]
    assert found == pytest.approx([1, 1.5, 3], abs=3e-3)


def test_a_continuum_behind_a_high_barrier_is_named():
    flow = parhalf.Flow(LINE, ["-x*exp(-x^2/100) - 0.2*tanh(x)"], diffusivity=1)
    with pytest.raises(parhalf.AccuracyError, match=r"continuous from a rate of 0\.01 on"):
        flow.solve(marginals=[], eigenvalues=2, accuracy=1e-3)


@pytest.mark.parametrize(
    ("power", "wanted", "cause"),
    [
        (0.8, {}, "spreads or drifts without bound"),
        (2.5, {"statistics": ["covariance"]}, "too slowly for covariance"),
        (3.5, {"averages": {"cube": "abs(x)^3"}}, "too slowly for average_cube"),
    ],
)
def test_a_heavy_tail_behind_a_barrier_is_refused_and_a_wall_mends_that(power, wanted, cause):
    velocity = [f"-x*exp(-x^2/60) - {power}*x/(100 + x^2)"]
    with pytest.raises(parhalf.InputError, match=cause):
        parhalf.Flow(LINE, velocity, diffusivity=1).solve(marginals=[], **wanted)
    closed = parhalf.Box(length=6, origin=-3, boundary="wall")
    result = parhalf.Flow(closed, velocity, diffusivity=1).solve(marginals=[], **wanted)
    assert result["mass"][-1] == pytest.approx(1)


def test_a_faint_tail_that_converges_counts_in_the_variance():
    flow = parhalf.Flow(LINE, ["-x*exp(-x^2/24) - 3.5*x/(40000 + x^2)"], diffusivity=1)
    found = flow.solve(marginals=[], statistics=["covariance"], accuracy=1e-2)["covariance"]
    x = np.geomspace(1e-9, 1e20, 40001)
    masses = x * np.exp(12 * np.exp(-(x**2) / 24)) * (1 + x**2 / 40000) ** -1.75
    assert found[-1].item() == pytest.approx(masses @ x**2 / masses.sum(), rel=1e-2)


def test_an_exponential_payoff_from_every_start():
    flow = parhalf.Flow(LINE, [0], noise=1)
    keys = {"averages": {"w": "exp(3*x)*(x > 4)"}, "from_start": ["average_w"], "points": 7}
    found = flow.solve(end=1, marginals=[], accuracy=1e-3, **keys)["average_w_from_start"][-1]
    exact = [math.exp(3 * x + 4.5) * math.erfc((1 - x) / math.sqrt(2)) / 2 for x in range(-3, 4)]
    assert found == pytest.approx(exact, abs=1e-3 * exact[-1])


def test_a_growth_that_all_but_outweighs_the_drift():
    flow = parhalf.Flow(LINE, ["-x"], diffusivity=0.5, decay="-0.49*x^2")
    found = flow.solve(parhalf.Density(LINE, point=[0]), 20, marginals=[], accuracy=1e-3)["mass"]
    root = math.sqrt(1 - 2 * 0.49)
    exact = math.exp(10) / math.sqrt(math.cosh(20 * root) + math.sinh(20 * root) / root)
    assert found[-1] == pytest.approx(exact, rel=1e-3)


HALF_LINE = parhalf.Box(length=3, boundary=[["absorbing", "open"]])


@pytest.mark.parametrize("velocity", ["-1 + 2*(x > 30)", "-(x < 30)", "tanh(x - 20)"])
def test_the_mean_time_has_no_end_however_few_paths_escape(velocity):
    flow = parhalf.Flow(HALF_LINE, [velocity], diffusivity=1)
    keys = {"marginals": [], "from_start": ["residence_time"], "points": 3, "accuracy": 1e-6}
    result = flow.solve(parhalf.Density(HALF_LINE, point=[1]), **keys)
    assert result["absorbed"][-1, 0, 0] == pytest.approx(1, abs=1e-6)
    assert result["residence_time"][-1] == result["residence_time_from_start"][-1, 1] == math.inf


@pytest.mark.parametrize(
    ("sides", "keys"),
    [
        ("absorbing", {}),
        ("wall", {"sets": {"banks": {"where": "abs(y - 1.5) > 1", "boundary": "absorbing"}}}),
    ],
)
def test_mass_that_drifts_down_a_channel_is_still_lost_to_its_sides(sides, keys):
    width = 2 if keys else 3
    box = parhalf.Box(length=[3, 3], boundary=["open", sides])
    flow = parhalf.Flow(box, [1, 0], diffusivity=1, **keys)
    result = flow.solve(parhalf.Density(box, point=[1, 1.5]), marginals=[], accuracy=1e-2)
    assert result["residence_time"][-1] == pytest.approx(width**2 / 8, rel=1e-2)


def test_a_channel_that_absorbs_has_finite_moments_without_a_drift():
    box = parhalf.Box(length=[4, math.pi], origin=[-2, 0], boundary=["open", "absorbing"])
    flow = parhalf.Flow(box, [0, 0], diffusivity=1, source="exp(-x^2)*sin(y)")
    result = flow.solve(marginals=[], statistics=["covariance"], accuracy=1e-2)
    assert result["covariance"][-1, 0, 0] == pytest.approx(2.5, rel=1e-2)


@pytest.mark.parametrize(
    ("terms", "start"),
    [
        ({"velocity": ["-1 + 2*(x > 26)"], "decay": 1e-12}, "exp(-100*(x - 1)^2)"),
        ({"velocity": [-1]}, "1/(1 + x)^2.2"),
    ],
    ids=["a rare escape that lasts long", "a start with a heavy tail"],
)
def test_a_mean_time_that_is_spent_too_far_out_is_told(terms, start):
    with pytest.raises(parhalf.AccuracyError, match="residence_time"):
        parhalf.Flow(HALF_LINE, diffusivity=1, **terms).solve(start, marginals=[])


def test_the_mean_time_from_a_start_with_a_lighter_tail():
    flow = parhalf.Flow(HALF_LINE, [-1], diffusivity=1)
    result = flow.solve("1/(1 + x)^2.6", marginals=[], accuracy=1e-4)
    assert result["residence_time"][-1] == pytest.approx(1 / 0.6, rel=1e-4)


def test_a_set_past_the_tail_absorbs_its_share():
    sets = {"far": {"where": "x > 40", "boundary": "absorbing"}}
    flow = parhalf.Flow(HALF_LINE, [-1], diffusivity=1, sets=sets)
    result = flow.solve(parhalf.Density(HALF_LINE, point=[1]), marginals=[], accuracy=1e-5)
    assert result["absorbed_far"][-1] == pytest.approx(math.expm1(1) / math.expm1(40), abs=1e-20)


def test_a_spreading_that_long_flights_make_infinite_is_not_given():
    box = parhalf.Box(length=[1, 6], origin=[0, -3], boundary=["periodic", "open"])
    flow = parhalf.Flow(box, ["y", "-4.5*y/(1 + y^2)"], diffusivity=[0.1, 1])
    with pytest.raises(parhalf.ParhalfError, match="without bound"):
        flow.solve(marginals=[], effective_diffusivity=True)


def test_a_drift_that_leads_out_on_some_lines_alone_is_no_escape():
    box = parhalf.Box(length=[3, "2*pi"], boundary=[["absorbing", "open"], "periodic"])
    flow = parhalf.Flow(box, ["2*cos(y) - 1", 0], diffusivity=[1, 1e4])
    result = flow.solve(parhalf.Density(box, point=[1, 0]), marginals=[], accuracy=1e-2)
    assert result["residence_time"][-1] == pytest.approx(1, rel=1e-2)


def test_a_box_beside_the_well_of_a_turning_flow():
    box = parhalf.Box(length=[4, 2], origin=[-2, 0.5], boundary="open")
    flow = parhalf.Flow(box, ["y", "-x - y"], diffusivity=[0.5, 0.5])
    found = flow.solve(marginals=[], statistics=["covariance"], accuracy=1e-2)["covariance"][-1]
    assert found == pytest.approx(np.array([[1.5, -0.5], [-0.5, 1]]), abs=1e-2)


@pytest.mark.parametrize(("drift", "mean_time"), [(0, (50**2 - 1) / 2), (1, 49 - math.exp(-1))])
def test_a_thin_set_far_out_bars_the_escape(drift, mean_time):
    box = parhalf.Box(length=3, boundary=[["wall", "open"]])
    sets = {"screen": {"where": "abs(x - 50.001) < 0.001", "boundary": "absorbing"}}
    flow = parhalf.Flow(box, [drift], diffusivity=1, sets=sets)
    result = flow.solve(parhalf.Density(box, point=[1]), marginals=[], accuracy=1e-4)
    assert result["residence_time"][-1] == pytest.approx(mean_time, rel=1e-4)


def test_critical_damping_has_its_rate_twice():
    plane = parhalf.Box(origin=[-4, -4], length=[8, 8], boundary="open")
    result = parhalf.Flow(plane, ["y", "-x - 2*y"], diffusivity=[0, 2]).solve(eigenvalues=3)
    assert result["decay_rate"] == pytest.approx([0, 1, 1], abs=1e-3)
