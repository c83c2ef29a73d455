"""Cases with walls and open axes: their messages, their files, and their restarts."""

import re
import tomllib
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tomli_w
import xarray
from support import PARHALF, launch, make_case

import parhalf
from parhalf.cli import main
from parhalf.io.case.load import load_case
from parhalf.report import advice

LINE = {"axes": ["q"], "origin": -6, "length": 12, "boundary": "open"}
MIXED = {"axes": ["r", "θ", "w1"], "origin": [1, "-pi", -7], "length": [1, "2*pi", 14]}
MIXED["boundary"] = ["wall", "periodic", "open"]


def mixed(modes=(12, 21, 41), end=0.5, **tables):
    velocity = ["0.2*sin(pi*r)*cos(θ)", "r", "0.3*sin(θ) - 0.1*w1"]
    return make_case(velocity, "r*exp(cos(θ) - w1^2)", list(modes), end, domain=MIXED, **tables)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"domain.boundary": "periodic"}, 'not periodic along q.*q = -6 and q = 6.*"open".*"wall"'),
        (
            {"domain.boundary": "wall", "flow.velocity": "q + 6"},
            "wall q = 6 with a speed of up to 12",
        ),
        ({"domain.boundary": "closed"}, "domain.boundary: unknown choice"),
        ({"domain.axes": ["sin"]}, "'sin'.*a function"),
        ({"domain.axes": ["t"]}, "'t'.*the time"),
        ({"domain.axes": ["mass"]}, "'mass'.*dataset"),
        ({"domain.axes": ["density_q"]}, "'density_q'.*dataset"),
        ({"domain.axes": ["q/2"]}, "'q/2'.*letters"),
        ({"domain.axes": ["q", "p"]}, "domain.axes.*1 name"),
        ({"domain.axes": ["q", "q"], "flow.velocity": [0, 0]}, "'q'.*another axis"),
        ({"flow.velocity": [0] * 7}, "7 dimensions"),
        ({"domain": {"modes": 3}, "flow.velocity": [0] * 4}, "domain.axes: missing"),
        ({"domain.origin": 1e15}, "domain.origin"),
        ({"parameters.q": 1}, "parameters.q.*an axis"),
        ({"definitions.a": "a + 1"}, "definitions.a: it uses itself"),
        (
            {"definitions.a": "b", "definitions.b": "q"},
            "definitions.a: it uses 'b', which comes later",
        ),
        ({"definitions.q": "1"}, "definitions.q.*an axis"),
        ({"parameters.a": 1, "definitions.a": "q"}, "definitions.a.*a parameter"),
        ({"initial.density": "x"}, "no axis x.*Use q, t"),
        ({"initial.density": "sqrt(q)"}, "NaN at t = 0, q = -"),
        ({"output.marginals": ["p"]}, "output.marginals.*Use any of q"),
        ({"output.points": 1}, "output.points: q has two ends"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, settings, words):
    case = make_case(["-q"], "exp(-q^2)", 33, 0.1, domain=LINE)
    with pytest.raises(parhalf.InputError, match=words):
        parhalf.run(case, tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_case_too_large_is_refused_with_its_size(tmp_path, boundary):
    case = make_case([1] * 6, 1, 65, 1, domain={"axes": "abcdfg", "boundary": boundary})
    with pytest.raises(parhalf.InputError, match=r"domain.modes.*at least [\d.]+e\+0[34] GB"):
        parhalf.run(case, tmp_path / "run")


@pytest.mark.parametrize("method", ["half-density", "particles"])
def test_a_velocity_that_crosses_a_wall_later_keeps_the_frames(tmp_path, method):
    case = make_case(["sin(pi*x) + 0.1*(t > 0.6)"], 1, 16, 1, 1, solver={"method": method})
    settings = {"domain.boundary": "wall", "output.every": 0.25}
    with pytest.raises(
        parhalf.RunError, match=r"wall x = . with a speed of up to 0.1 at t = 0.6.*3 frame"
    ):
        parhalf.run(case, tmp_path, settings=settings)
    assert parhalf.open_result(tmp_path).finished == 3


@pytest.mark.parametrize(
    ("velocity", "density", "words"),
    [
        ("1", "exp(-4*q^2)", r"reaches the open end q = 6 at about t = 3\.[67]"),
        ("-0.1*q", "exp(-4*(q + 5)^2)", "starts at the open end q = -6"),
        ("1", "exp(-4*(q + 2)^2) + exp(-4*(q + 10)^2)", "starts at the open end q = -6"),
    ],
)
def test_an_open_end_is_named_with_a_box_that_does(tmp_path, caplog, velocity, density, words):
    case = make_case([velocity], density, 101, 5, domain=LINE)
    result = parhalf.run(case, tmp_path / "small")
    warning = advice.warnings(result)[-1]
    assert re.search(words, warning) and warning in caplog.text and result["error_bound"][-1] > 0.01
    origin, length = (tomllib.loads(f"x = {v}")["x"] for v in re.findall(r"= (\[.*?\])", warning))
    settings = {"domain.origin": origin, "domain.length": length, "domain.modes": 241}
    wider = parhalf.run(case, tmp_path / "wide", settings=settings)
    assert not advice.warnings(wider) and wider["error_bound"][-1] < 1e-5


def test_a_density_without_end_is_not_offered_a_box(tmp_path):
    result = parhalf.run(make_case(["-q"], 1, 33, 3, domain=LINE), tmp_path)
    assert "perhaps without end" in advice.warnings(result)[-1]
    assert result["error_bound"][-1] > np.exp(3) - 1  # The true density in the box is exp(t).


def test_python_and_a_takeover_are_warned_of_an_open_end(tmp_path, caplog):
    box = parhalf.Box(101, **LINE)
    flow = parhalf.Flow(box, "1")
    rho = flow.advect(parhalf.Density(box, "exp(-4*q^2)"), 2)
    case = make_case(["1"], "exp(-4*q^2)", 101, 2, domain=LINE)
    parhalf.run(case, tmp_path / "a")
    assert not caplog.text
    flow.advect(rho, 5)
    assert "reaches the open end q = 6 at about t = 3." in caplog.text
    later = {"initial.run": tmp_path / "a", "time.end": 5}
    assert (
        "q = 6 at about t = 3."
        in parhalf.run(case, tmp_path / "b", settings=later).attributes["open_ends"]
    )
    with pytest.raises(parhalf.InputError, match=r"domain\.origin"):
        parhalf.run(case, tmp_path / "c", settings=later | {"domain.origin": -5})
    with pytest.raises(parhalf.InputError, match=r"domain\.boundary"):
        parhalf.run(case, tmp_path / "c", settings=later | {"domain.boundary": "periodic"})


@pytest.mark.parametrize("density", ["exp(-4*q^2)", "exp(-(q - 5)^2)"])
def test_modes_do_not_chase_what_an_open_end_costs(tmp_path, density):
    case = make_case(["1 + 0.1*sin(q)"], density, 9, 6, domain=LINE, solver={"tolerance": 1e-6})
    with pytest.raises(parhalf.AccuracyError) as missed:
        parhalf.run(case, tmp_path)
    result = missed.value.result
    assert result["modes"].max() < 1000 and "The cause is an open end" in advice.warnings(result)[0]


def test_a_function_from_infinity_has_no_value(tmp_path, caplog):
    case = make_case(["-q^3/10"], "exp(-2*q^2)", 65, 0.5, domain=LINE, functions={"f": "q"})
    result = parhalf.run(case, tmp_path)
    q, values = result["q"], result["function_f"][-1]
    near = np.abs(q) < 3.1
    assert values[near] == pytest.approx(q[near] / np.sqrt(1 - q[near] ** 2 / 10), rel=1e-9)
    assert np.isnan(values[~near]).all() and "NaN" in caplog.text
    assert main(["plot", str(tmp_path), "--data", "function_f"]) == 0


def test_definitions_cost_their_text_and_not_their_expansion(tmp_path):
    doubling = {"d0": "sin(x)"} | {f"d{n}": f"(d{n - 1} + d{n - 1})/2" for n in range(1, 201)}
    long = parhalf.run(
        make_case(["d200"], "2 + d200", 17, 0.1, definitions=doubling), tmp_path / "a"
    )
    short = parhalf.run(make_case(["sin(x)"], "2 + sin(x)", 17, 0.1), tmp_path / "b")
    assert long["density_x"] == pytest.approx(short["density_x"], abs=1e-14)


def test_a_spike_inside_a_definition_is_found(tmp_path):
    definitions = {"spike": "1e6*exp(-((x - 0.3123)^2 + (y - 0.777)^2)/1e-9)", "all": "1 + spike"}
    case = make_case(
        [0, 0], "all", 16, 0.1, 1, definitions=definitions, domain={"boundary": "wall"}
    )
    assert parhalf.run(case, tmp_path)["error_bound"][0] > 1e-3 * np.pi


def test_a_tolerance_and_an_estimate(tmp_path):
    solver = {"tolerance": 1e-5, "estimate": True}
    case = mixed((3, 3, 9), solver=solver, output={"marginals": [["r", "θ", "w1"]], "points": 9})
    result = parhalf.run(case, tmp_path)
    box = parhalf.Box(3, **MIXED)
    exact = parhalf.Flow(box, case["flow"]["velocity"]).density_at(
        case["initial"]["density"], *np.ix_(*(result[name] for name in box.axes)), end=0.5
    )
    error = np.abs(result["density_r_θ_w1"][-1] - exact).max() / exact.max()
    assert result["error_bound"][-1] < 1e-5 and result["modes"].max() < 80
    assert error < result["estimate_density_r_θ_w1"][-1] < 1e-3


def test_restarts_on_other_ranks_and_modes(tmp_path):
    case = mixed(output={"every": 0.25, "marginals": [["w1", "θ"], "r"]})
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    whole = parhalf.run(case, tmp_path / "whole")
    command = [*PARHALF, "run", path, "-o", tmp_path / "parts"]
    launch([*command, "--wall-time", "0s"], 3, status=75)
    launch(command, 2)
    parts = parhalf.open_result(tmp_path / "parts")
    for name in ("density_θ_w1", "density_r", "mass"):
        assert parts[name] == pytest.approx(whole[name], abs=1e-12)

    straight = parhalf.run(case, tmp_path / "straight", settings={"time.end": 0.75})
    for n, modes in enumerate(([17, 25, 51], [8, 13, 31])):
        settings = {"initial.run": parts.path.parent, "time.end": 0.75, "domain.modes": modes}
        later = parhalf.run(case, tmp_path / f"later{n}", settings=settings)
        gap = np.abs(later["density_r"][-1] - straight["density_r"][-1]).mean() / whole["mass"][0]
        assert gap < later["error_bound"][-1] + straight["error_bound"][-1] < 0.05
        assert later["error_bound"][0] / parts["error_bound"][-1] > 1 - 1e-14  # Or equal.
    assert parhalf.open_result(tmp_path / "later0")["mass"] == pytest.approx(
        whole["mass"][0], rel=1e-13
    )


def test_petscs_own_integrators(tmp_path):
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(mixed((6, 9, 25), 0.1)))
    launch([*PARHALF, "run", path, "-o", tmp_path / "rk", "--", "-ts_type", "rk"], 2)
    exact = parhalf.run(path, tmp_path / "exact")["density_r_θ"]
    assert parhalf.open_result(tmp_path / "rk")["density_r_θ"] == pytest.approx(exact, abs=1e-7)


def test_files_have_the_axes_names_and_ranges(tmp_path, capsys):
    velocity = ["sin(a2)", 1, "sin(pi*z)", "-0.1*w"]
    domain = {"axes": ["a1", "a2", "z", "w"], "boundary": ["periodic"] * 2 + ["wall", "open"]}
    domain |= {"origin": [0, "-pi", 1, -8], "length": ["2*pi", "2*pi", 1, 16]}
    output = {"marginals": [["w", "z"], ["a1", "a2", "z", "w"]], "points": [3, 4, 5, 33]}
    case = make_case(velocity, "exp(-w^2)", [3, 3, 9, 33], 0.1, domain=domain, output=output)
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(case))
    assert load_case(path).solver.modes == (3, 3, 9, 33) and main(["check", str(path)]) == 0
    assert "nodal form" in capsys.readouterr().out
    result = parhalf.run(path, tmp_path / "run")
    with xarray.open_dataset(result.path) as data:
        assert data.density_z_w.dims == ("time", "z", "w")
        assert [*data.z.values] == [1, 1.25, 1.5, 1.75, 2] and data.a2.values[2] == 0

    def command(name, file, *more):
        return main([name, str(tmp_path / "run"), "-o", str(tmp_path / file), *more])

    assert command("plot", "a.svg") == command("plot", "b.png", "--data", "density_a1_a2_z_w") == 0
    assert {"z", "w", "\u22128", "2.0"} <= {
        e.text for e in ElementTree.parse(tmp_path / "a.svg").iter()
    }
    assert (
        command("export", "a.csv", "--data", "density_a1_a2_z_w")
        == command("export", "a.xdmf")
        == 0
    )
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table["density_a1_a2_z_w"] == pytest.approx(result["density_a1_a2_z_w"].ravel())
    assert table["w"][:33] == pytest.approx(result["w"])
    with h5py.File(tmp_path / "a.xdmf.h5") as file:
        assert file["density_z_w/1"][0] == pytest.approx(result["density_z_w"][1].T)
        assert file["z_w/y"][()] == pytest.approx(result["w"])
    assert command("export", "b.xdmf", "--data", "density_a1_a2_z_w") == 2
