import numpy as np
import pytest
from scipy import special
from support import ABC, GAUSSIAN, circle_density, l1_error, make_case

import parhalf

X = np.arange(4096) * 2 * np.pi / 4096


def circle(tmp_path, density, modes=129, end=0.5, **tables):
    tables["output"] = {"points": len(X)} | tables.get("output", {})
    return parhalf.run(
        make_case(["-sin(2*x)"], density, modes, end, **tables), tmp_path, overwrite=True
    )


def exact(initial, t=0.5):
    return initial(np.arctan2(np.exp(2 * t) * np.sin(X), np.cos(X))) * circle_density(X, t)


@pytest.mark.parametrize(("signed", "accuracy"), [("shift", 1e-8), ("split", 1e-2)])
def test_a_density_of_both_signs(tmp_path, caplog, signed, accuracy):
    result = circle(tmp_path, "0.3 + cos(x - 1)", solver={"signed": signed})
    error = l1_error(result["density_x"][-1], exact(lambda x: 0.3 + np.cos(x - 1)))
    assert error < accuracy and error < result["error_bound"][-1]
    assert np.ptp(result["mass"]) < 1e-12 and "both signs" in caplog.text


def test_a_smooth_root_restores_the_rate_where_a_density_touches_zero(tmp_path, caplog):
    expected = exact(lambda x: 1 + np.cos(x - 1))
    plain = circle(tmp_path, "1 + cos(x - 1)")["density_x"][-1]
    assert l1_error(plain, expected) == pytest.approx(7e-5, rel=0.3) and plain.min() >= 0
    assert "half_density" in caplog.text
    roots = {"half_density": ["(1 + cos(x - 1))/sqrt(2)", "sin(x - 1)/sqrt(2)"]}
    assert l1_error(circle(tmp_path, None, initial=roots)["density_x"][-1], expected) < 1e-9


def test_round_off_below_zero_does_not_cost_positivity(tmp_path, caplog):
    result = circle(tmp_path, "max(cos(x), 0)^8 - 1e-16", modes=17)
    assert result["density_x"].min() >= 0 and "set to zero" in caplog.text


@pytest.mark.parametrize("method", ["half-density", "galerkin"])
def test_averages(tmp_path, method):
    averages = {"cos 2x": "cos(2*x)", "moving": "t*exp(cos(x))", "x": "x"}
    result = circle(tmp_path, 1, output={"averages": averages}, solver={"method": method})
    assert result["average_cos_2x"] == pytest.approx([0, 2 * np.pi * np.tanh(0.5)], abs=1e-10)
    moving = np.pi * np.mean(np.exp(np.cos(X)) * circle_density(X, 0.5))
    assert result["average_moving"] == pytest.approx([0, moving], abs=1e-10)
    assert result["average_x"] == pytest.approx([2 * np.pi**2] * 2, rel=1e-4)


@pytest.mark.parametrize("method", ["half-density", "galerkin"])
@pytest.mark.parametrize("velocity", ["-sin(2*x)", "-2*t*sin(2*x)/0.5"])
def test_functions(tmp_path, method, velocity):
    tables = {
        "functions": {"g": "cos(x)"},
        "solver": {"method": method},
        "output": {"points": len(X)},
    }
    result = parhalf.run(make_case([velocity], 1, 161, 0.5, **tables), tmp_path)
    moved = np.cos(X) / np.sqrt(np.exp(2) * np.sin(X) ** 2 + np.cos(X) ** 2)
    assert result["function_g"] == pytest.approx(np.array([np.cos(X), moved]), abs=1e-8)


def test_the_standard_method_is_summed_to_round_off(tmp_path):
    from scipy.linalg import expm

    flow = parhalf.Flow(parhalf.Torus(33, 2 * np.pi), "-sin(2*x) + 0.2*cos(x)")
    coefficients = expm(-6 * flow.matrix("density").toarray())[:, 16]
    expected = (np.exp(1j * np.outer(X, np.arange(-16, 17))) @ coefficients).real
    tables = {"solver": {"method": "galerkin"}, "output": {"points": len(X)}}
    result = parhalf.run(make_case(["-sin(2*x) + 0.2*cos(x)"], 1, 33, 6, **tables), tmp_path)
    assert np.abs(result["density_x"][-1] - expected).max() < 1e-11 * np.abs(expected).max()
    assert "error_bound" not in result


def test_the_error_of_particles_falls_as_one_over_root_n(tmp_path):
    counts, errors = [256, 4096, 65536], []
    edges = (np.arange(65) - 0.5) * 2 * np.pi / 64
    feet = np.unwrap(np.arctan2(np.exp(1) * np.sin(edges), np.cos(edges)))
    expected = np.diff(feet + 0.5 * np.sin(feet)) / np.diff(edges)
    for count in counts:
        squares = []
        for seed in range(3):
            solver = {"method": "particles", "particles": count, "seed": seed}
            result = circle(tmp_path, "1 + 0.5*cos(x)", solver=solver, output={"points": 64})
            squares.append(np.mean((result["density_x"][-1] - expected) ** 2))
            assert result["mass"] == pytest.approx([2 * np.pi] * 2) and "modes" not in result
        assert len(set(squares)) == 3
        errors.append(np.sqrt(np.mean(squares)))
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


def test_particles_carry_a_signed_density(tmp_path):
    solver, output = {"method": "particles", "particles": 20000}, {"averages": {"c": "cos(x)"}}
    result = parhalf.run(
        make_case([1], "cos(x)*exp(cos(x))", 9, 1, solver=solver, output=output), tmp_path
    )
    first = np.pi * (special.i0(1) + special.iv(2, 1))
    assert result["average_c"] == pytest.approx([first, first * np.cos(1)], rel=0.03)


def test_characteristics_give_the_exact_solution():
    flow, x = parhalf.Flow(parhalf.Torus(3, 2 * np.pi), "-2*t*sin(2*x)"), X[::64]
    assert flow.density_at(1, x, start=0.5, end=1) == pytest.approx(
        circle_density(x, 0.75), abs=1e-9
    )
    moved = np.sin(x) / np.sqrt(np.sin(x) ** 2 + np.exp(-4) * np.cos(x) ** 2)
    assert flow.function_at("sin(x)", x, end=1) == pytest.approx(moved, abs=1e-9)


def test_characteristics_give_the_reference_marginal():
    from support import REFERENCE

    _, x, y, expected = np.loadtxt(REFERENCE / "abc.csv", delimiter=",", skiprows=1)[-256::37].T
    flow = parhalf.Flow(parhalf.Torus([3] * 3), ABC)
    values = flow.density_at(GAUSSIAN, x[:, None], y[:, None], np.arange(256) / 256, end=0.4)
    assert values.mean(axis=1) == pytest.approx(expected, abs=1e-9)
