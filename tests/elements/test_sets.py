"""Sets that are cut out or watched, against closed forms and particles."""

import math

import numpy as np
import pytest
from scipy import special
from support import attempt

import parhalf
from parhalf.elements.mesh import Mesh
from parhalf.elements.sets.quadrature import quadrature
from parhalf.elements.sets.search import Shape
from parhalf.io.case.load import load_case

SQUARE = {"origin": -1.1, "length": 2.2, "boundary": "wall"}
STILL = {"velocity": [0, 0], "diffusivity": 1}
OUTSIDE = "hypot(x, y) > 1"


def case_with(sets, domain=SQUARE, flow=STILL, end=math.inf, accuracy=1e-3, initial=None, **output):
    sets = {name: dict(zip(("where", "boundary"), one, strict=False)) for name, one in sets.items()}
    case = {"domain": domain, "sets": sets, "flow": flow, "time": {"end": end}}
    case |= {"solver": {"accuracy": accuracy}, "output": {"marginals": [], "points": 12} | output}
    return case | ({"initial": initial} if initial else {})


def radii(result):
    return np.hypot(*np.ix_(result["x"], result["y"]))


def within(x):
    return 0.3 - abs(x[0] + x[1]) - abs(x[0] - 2 * x[1]) / 2


def near_the_edge(low, high):
    return abs(within((low + high) / 2)) <= np.sum(high - low, axis=0)


@pytest.mark.parametrize(
    ("shape", "dim", "volume"),
    [
        (Shape(lambda x: x[0] ** 2 + x[1] ** 2 < 0.64), 2, 0.64 * np.pi),
        (Shape(lambda x: within(x) > 0, near_the_edge), 2, 0.12),
        (Shape(lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 < 0.64), 3, 0.512 * 4 / 3 * np.pi),
    ],
    ids=["disc", "parallelogram", "ball"],
)
def test_the_rule_has_a_shapes_volume_and_closes_its_edge(shape, dim, volume):
    low = np.indices([3] * dim).reshape(dim, -1) * 0.7 - 1.03
    _, inside, edge, missed = found = quadrature(shape, low, low + 0.7, range(dim), 8, 1e-7)
    total = inside.weights.sum() + found.whole.sum() * 0.7**dim
    assert total == pytest.approx(volume, rel=1e-6) and not missed
    assert np.sum(edge.points * edge.weights) == pytest.approx(dim * volume, rel=1e-6)


def test_a_disc_that_touches_the_ends_of_its_box(tmp_path):
    domain, start = {"origin": -1, "length": 2, "boundary": "absorbing"}, {"point": [0.3, 0.1]}
    case = case_with(
        {"out": (OUTSIDE, "absorbing")}, domain, accuracy=1e-4, initial=start, eigenvalues=3
    )
    result = parhalf.run(case, tmp_path)
    assert result["residence_time"][-1] == pytest.approx(0.9 / 4, rel=1e-4)
    assert result["absorbed_out"][-1] == pytest.approx(1, rel=1e-4)
    zeros = [special.jn_zeros(n, 1)[0] for n in (0, 1, 1)]
    assert result["decay_rate"] == pytest.approx(np.square(zeros), rel=1e-4)


@pytest.mark.mpi
@pytest.mark.ranks(2)
@pytest.mark.parametrize("shared", [0, math.inf])
def test_a_reactive_edge(folder, monkeypatch, shared):
    monkeypatch.setattr("parhalf.elements.evolution.Evolution.shared_from", shared)
    sets = {"out": (OUTSIDE, {"reactivity": 3}), "core": ("hypot(x, y) < 0.5",)}
    case = case_with(sets, accuracy=1e-5, from_start=["residence_time"], marginals=["xy"])
    case["flow"] = STILL | {"source": 1}
    result = parhalf.run(case, folder)
    exact = np.where(radii(result) <= 1, (1 - radii(result) ** 2) / 4 + 1 / 6, np.nan)
    assert result["residence_time_from_start"][-1] == pytest.approx(exact, rel=1e-5, nan_ok=True)
    assert result["density_xy"][-1] == pytest.approx(np.nan_to_num(exact), rel=1e-5)
    assert result["outflux_out"][-1] == pytest.approx(np.pi, rel=1e-5)
    assert result["mass_core"][-1] == pytest.approx(np.pi * (5 / 48 - 1 / 128), rel=1e-5)


def test_the_outputs_of_a_uniform_density_within_a_wall(tmp_path):
    sets, flow = (
        {"out": (OUTSIDE, "wall"), "cap": ("x + y > 0.3",)},
        STILL | {"velocity": ["-y", "x"]},
    )
    statistics = ["covariance", "entropy"]
    case = case_with(
        sets, SQUARE, flow, 0.5, 1e-4, {"density": 2}, marginals=["x", "xy"], statistics=statistics
    )
    case["output"] |= {"current": True}
    result, chord = parhalf.run(case, tmp_path), 0.3 / math.sqrt(2)
    for frame in (0, 1):
        widths = 4 * np.sqrt((1 - result["x"] ** 2).clip(0))
        assert result["density_x"][frame] == pytest.approx(widths, abs=4e-4)
        assert result["current_xy"][frame, 1] == pytest.approx(
            2 * np.c_[result["x"]] * (radii(result) < 1), abs=2e-4
        )
    cap = 2 * (math.acos(chord) - chord * math.sqrt(1 - chord**2))
    assert result["mass_cap"] == pytest.approx([cap] * 2, rel=1e-4)
    assert result["covariance"][-1] == pytest.approx(np.eye(2) / 4, abs=2e-5)
    assert result["entropy"][-1] == pytest.approx(math.log(np.pi), abs=1e-4)


def test_a_target_far_smaller_than_an_element_that_shares_its_formula_with_the_rim(tmp_path):
    sets = {"both": ("min(1 - hypot(x, y), hypot(x, y) - 1e-3) < 0", "absorbing")}
    result = parhalf.run(case_with(sets, from_start=["residence_time"]), tmp_path)
    r = np.where(radii(result) < 1, radii(result), np.nan)
    exact = (1 - r**2 - (1 - 1e-6) * np.log(r) / np.log(1e-3)) / 4
    assert result["residence_time_from_start"][-1] == pytest.approx(exact, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    ("wall", "share"), [("abs(x - 0.5) < 1e-5", 0.49999), ("abs(x + 0.3*y - 0.5) < 0.08", 0.27)]
)
def test_nothing_passes_a_thin_wall_even_in_the_limit(tmp_path, wall, share):
    case = case_with({"w": (wall, "wall")}, {"boundary": "wall"}, initial={"point": [0.05, 0.5]})
    density = parhalf.run(case, tmp_path, settings={"output.marginals": ["xy"]})["density_xy"][-1]
    assert density[0] == pytest.approx(1 / share, rel=1e-3) and density[-1].max() < 1e-9


def test_the_little_that_reaches_a_set_past_an_open_end(tmp_path):
    line, flow = (
        {"origin": -1, "length": 2, "boundary": "open"},
        {"velocity": [0], "diffusivity": 1},
    )
    sets, start = {"far": ("x > 7", "absorbing")}, {"point": [0]}
    case = case_with(sets, line, flow, 0.5, 1e-4, start, from_start=["absorbed_far"])
    result = parhalf.run(case, tmp_path)
    exact = special.erfc((7 - np.append(result["x"], 0)) / math.sqrt(2))
    assert result["absorbed_far"][-1] == pytest.approx(exact[-1], rel=1e-4, abs=0)
    assert result["absorbed_far_from_start"][-1] == pytest.approx(
        exact[:-1], abs=1e-4 * exact.max()
    )


def test_a_reactive_cap_on_a_region(tmp_path):
    domain = {"shape": "sphere", "radius": 2, "region": {"lon": [-60, 60], "lat": [-20, 70]}}
    sets = {"out": ("x*cos(0.4) + z*sin(0.4) < cos(0.6)", {"reactivity": 1.5})}
    case = case_with(sets, domain, accuracy=1e-5, initial={"point": [0, math.degrees(0.4)]})
    exact = 4 * math.log(2 / (1 + math.cos(0.6))) + 2 * math.tan(0.3) / 1.5
    assert parhalf.run(case, tmp_path)["residence_time"][-1] == pytest.approx(exact, rel=1e-5)


def test_a_velocity_may_have_a_pole_within_a_set(tmp_path):
    """A point vortex, with a density that the edge keeps uniform."""
    flow = {"velocity": ["-y/(x^2 + y^2)", "x/(x^2 + y^2)"], "diffusivity": 0.5}
    sets = {"core": ("hypot(x, y) < 0.4", {"density": 3}), "out": (OUTSIDE, "wall")}
    result = parhalf.run(case_with(sets, flow=flow), tmp_path)
    assert result["mass"][-1] == pytest.approx(3 * np.pi * 0.84, rel=1e-3)


@pytest.mark.long
def test_particles_agree_with_elements_at_every_kind_of_edge(tmp_path):
    sets = {"a": ("hypot(x - 0.5, y) < 0.3", "absorbing"), "out": (OUTSIDE, "wall")}
    sets |= {"b": ("abs(x + 0.4) + abs(y) < 0.35", {"reactivity": 2}), "low": ("y < -0.3",)}
    flow = {"velocity": ["-y", "0.5"], "noise": [[0.6, 0.2], [0, 0.5]]}
    case = case_with(sets, SQUARE, flow, 0.5, 1e-2, {"point": [0.05, -0.3]}, times=[0.5])
    exact = parhalf.run(case, tmp_path / "a")
    found = attempt(case | {"solver": {"method": "particles", "particles": 2048}}, tmp_path / "b")
    for name in ("mass", "absorbed_a", "absorbed_b", "mass_low", "residence_time"):
        assert abs(found[name][-1] - exact[name][-1]) < 2 * found[f"estimate_{name}"][-1] < 0.06


def test_callables_from_python():
    plane = parhalf.Box(length=[2.2, 2.2], origin=-1.1, boundary="wall")
    sets = {"out": {"where": lambda x, y, t: x * x + y * y > 1, "boundary": "absorbing"}}
    flow = parhalf.Flow(plane, [0, 0], diffusivity=1, sets=sets, steady=True)
    result = flow.solve(from_start=["residence_time"], marginals=[], points=3)
    assert result["residence_time_from_start"][-1, 1, 1] == pytest.approx(0.25, rel=1e-3)
    fed = flow.solve(source={"point": [0.1, 0], "rate": lambda t: 2}, marginals=[], accuracy=1e-2)
    assert fed["outflux_out"][-1] == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize(
    ("sets", "further", "words"),
    [
        ({"a": ("x > 5",)}, {}, "the set is empty"),
        ({"a": ("x < 5", "wall")}, {}, "the set covers everything"),
        ({"a": ("x < 0.5", "wall"), "b": ("x > 0", "wall")}, {}, "cut out cover everything"),
        ({"a": ("x^2 + y^2 - 1", "wall")}, {}, "neither true nor false"),
        ({"a": ("x > t", "wall")}, {"end": 1, "initial": {"density": 1}}, "cannot move"),
        ({"a": ("x > 0", "open")}, {}, "an edge cannot be open"),
        ({"a": ("x > y", {"reactivity": "x"})}, {}, "reactivity is negative"),
        ({"a": ("x > 0", "wall")}, {"initial": {"point": [0.5, 0]}}, "it lies in the set a"),
        (
            {"a": ("x > 0", "wall")},
            {"initial": {"density": "x > 0.5"}},
            "all of it lies in the set a",
        ),
        ({"a": ("x > 0",), "b": ("y > 0",)}, {"transition": ["a", "b"]}, "a and b overlap"),
        ({"a": ("x > 0",), "b": ("x < -1",)}, {"transition": ["a", "c"]}, "there is no set 'c'"),
        ({"a": ("x > 0", "wall")}, {"from_start": ["absorbed_b"]}, "no output 'absorbed_b'"),
        ({"a": ("abs(x - y) < 1e-6", "wall")}, {}, "a mesh with nodes on all of them"),
    ],
)
def test_refusals(tmp_path, sets, further, words):
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(case_with(sets, **further), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_regulariser_leaves_a_smooth_solution_its_digits():
    """With one that charges every degree, the error stalls near 1e-6, on ever finer meshes."""
    box = parhalf.Box(length=[2.2, 2.2], origin=-1.1, boundary="wall")
    sets = {"rest": {"where": "max(hypot(x, y) < 0.4, hypot(x, y) > 1)", "boundary": "absorbing"}}
    flow = parhalf.Flow(box, ["-y", "x"], diffusivity=1, sets=sets)
    keys = {"marginals": [], "points": 40, "accuracy": 1e-7, "max_modes": 150}
    result = flow.solve(from_start=["residence_time"], **keys)
    r = np.hypot(*np.ix_(result["x"], result["y"]))
    exact = (1 - r**2 - 0.84 * np.log(r) / np.log(0.4)) / 4
    assert np.nanmax(abs(result["residence_time_from_start"] - exact)) < 1e-7 * exact.max()


def test_the_narrow_escape_from_a_disc():
    """Within one element, the window's ends would leave an error that no degree lessens."""
    box = parhalf.Box(length=[2.2, 2.2], origin=-1.1, boundary="wall")
    sets = {
        "rim": {"where": "(hypot(x, y) > 1)*(x < cos(0.05)*hypot(x, y))", "boundary": "wall"},
        "hole": {
            "where": "(hypot(x, y) > 1)*(x >= cos(0.05)*hypot(x, y))",
            "boundary": "absorbing",
        },
    }
    flow = parhalf.Flow(box, [0, 0], diffusivity=1, sets=sets)
    result = flow.solve(parhalf.Density(box, point=[0, 0]), marginals=[], accuracy=3e-3)
    error = abs(result["residence_time"][-1] - 0.25 + np.log(np.sin(0.025)))
    assert error < 1.2 * result["estimate_residence_time"][-1]


def test_three_alleles_whose_noise_has_no_slope_on_the_edge():
    """The mean time until the first is lost is that of Littler (1975)."""
    box, rest = parhalf.Box(length=[1, 1], boundary="absorbing"), "(1 - x - y)"
    noise = [["sqrt(x*y)", f"sqrt(x*{rest})", 0], ["-sqrt(x*y)", 0, f"sqrt(y*{rest})"]]
    sets = {"lost": {"where": "x + y > 1", "boundary": "absorbing"}}
    flow, shares = parhalf.Flow(box, [0, 0], noise=noise, sets=sets), np.array([0.2, 0.3, 0.5])
    result = flow.solve(parhalf.Density(box, point=[0.2, 0.3]), marginals=[])
    exact = 2 * (-shares @ np.log(shares) + (1 - shares) @ np.log(1 - shares))
    assert result["residence_time"][-1] == pytest.approx(exact, rel=1e-3)


def ring(inner, outer):
    return math.exp(-(inner**2) / 2) - math.exp(-(outer**2) / 2)


@pytest.mark.parametrize(
    ("where", "mass"),
    [
        ("(x^2 + y^2 - 1)^2 < 1e-8", ring((1 - 1e-4) ** 0.5, (1 + 1e-4) ** 0.5)),
        (
            "max(hypot(x, y) < 0.5, abs(hypot(x, y) - 0.502) < 1e-4)",
            ring(0, 0.5) + ring(0.5019, 0.5021),
        ),
        (
            "max(hypot(x, y) < 0.5, hypot(x - 0.36, y - 0.48) < 3e-3)",
            ring(0, 0.5) + 3e-3**2 / 2 * math.exp(-0.18),
        ),
        (
            "(abs(x + y - 1) < 1e-4) * (abs(x - y) < 0.77)",
            1e-4 / math.sqrt(math.pi) * math.exp(-0.25) * math.erf(0.385),
        ),
    ],
    ids=["ring", "ring beside a disc", "speck beside a disc", "strip with tips"],
)
def test_a_watched_set_has_the_mass_of_parts_that_pass_between_the_samples(where, mass):
    box = parhalf.Box(length=[6, 6], origin=[-3, -3], boundary="open")
    flow = parhalf.Flow(box, ["-x", "-y"], diffusivity=1, sets={"watched": {"where": where}})
    result = flow.solve(None, math.inf, marginals=[], accuracy=1e-6)
    assert result["mass_watched"][-1] == pytest.approx(mass, rel=1e-6)


def cut_of(where, dim, elements, degree):
    """Return what a set leaves of an even mesh on [-1, 1] along each axis."""
    case = {
        "domain": {"origin": [-1] * dim, "length": [2] * dim, "boundary": "wall"},
        "flow": {"velocity": [0] * dim, "noise": 1},
        "sets": {"out": {"where": where, "boundary": "absorbing"}},
        "time": {"end": "inf"},
    }
    problem, edges = load_case(case, []).problem, (np.linspace(0, 2, elements + 1),) * dim
    return Mesh(problem.domain, edges, edges, problem.cut_out).grid(degree).cut


@pytest.mark.parametrize("degree", [3, 4, 5, 6])
@pytest.mark.parametrize(
    ("where", "dim", "area"),
    [
        ("x^2 + y^2 + z^2 > 1", 3, 4 * np.pi),
        ("x + y > 0.25", 2, 1.75 * np.sqrt(2)),
        ("x^2 + y^2 < 5/16", 2, np.pi * np.sqrt(5) / 2),
    ],
)
def test_an_edge_through_the_middle_of_a_face_adds_no_area(where, dim, area, degree):
    cut = cut_of(where, dim, 3 if dim == 3 else 4, degree)
    assert np.linalg.norm(cut.edge.weights, axis=0).sum() == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("degree", [5, 6, 8])
@pytest.mark.parametrize("slope", [1, 0.4])
def test_a_corner_in_the_middle_of_an_element_is_followed(slope, degree):
    cut = cut_of(f"{slope}*abs(x + 0.5) + abs(y) < {0.3 * slope}", 2, 2, degree)
    assert 4 - cut.volumes.sum() == pytest.approx(0.18 * slope, rel=1e-4)
