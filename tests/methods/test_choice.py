"""Where the run chooses its method, modes get only the formulas that they can hold."""

import logging

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parhalf
from parhalf.errors import InputError
from parhalf.io.case.load import load_case
from parhalf.methods.auto import choose
from parhalf.methods.method import Job
from parhalf.methods.spectral import cost

SMOOTH = ["cos(t)*sin(pi*y)", "sin(pi*x)"]
SPIN = ["cos(lat)", 0]


def box(velocity, density="exp(cos(pi*x))", boundary="periodic", end=0.5, **flow):
    return {
        "domain": {"origin": -1, "length": 2, "boundary": boundary},
        "flow": {"velocity": velocity, "diffusivity": 0.1} | flow,
        "initial": {"density": density},
        "time": {"end": end},
    }


def sphere(velocity, density="exp(x)"):
    return box(velocity, density) | {"domain": {"shape": "sphere"}}


@pytest.mark.parametrize(
    ("case", "key"),
    [
        (box(SMOOTH), ""),
        (box(SMOOTH, "2 + sin(30*pi*x)*sin(30*pi*y)"), ""),
        (sphere(["cos(lat)*(1 + z*cos(t))", "x*cos(lat)"]), ""),
        (box(["(t > 0.2)*sign(x - 0.3)", 0], boundary="wall"), "flow.velocity[0]"),
        (box([0, "cos(t)*abs(x)"], boundary="wall"), "flow.velocity[1]"),
        (box(["cos(t)*tanh(3e3*x)", 0], boundary="wall"), "flow.velocity[0]"),
        (box(["cos(t)/(x + 1)", 0], boundary="wall"), "flow.velocity[0]"),
        (box(["-sign(x)", "-y", "-z"], boundary="wall"), "flow.velocity[0]"),
        (box(SMOOTH, decay="3*(abs(x) < 0.3)"), "flow.decay"),
        (box(["t*tanh(50*sin(pi*y))", 0], "exp(-1e3*(x^2 + y^2))"), "flow.velocity[0]"),
        (box(SMOOTH, "exp(x)"), "initial.density"),
        (box(SMOOTH, "exp(-1e7*(x^2 + y^2))"), "initial.density"),
        (sphere(["cos(lat)*sign(lat)", 0]), "flow.velocity[0]"),
        (sphere(SPIN, "1 + cos(lon)"), "initial.density"),
        (sphere(SPIN, "exp(-(distance(10, 10)/1e-3)^2)"), "the start"),
    ],
)
def test_a_rough_or_narrow_formula_goes_to_elements(case, key):
    case = load_case(case, [])
    plan = choose(Job(case.problem, case.solver, case.request, None))
    assert plan.method.name == ("elements" if key else "modes")
    assert plan.reason.startswith(key)


def test_dry_friction_that_sets_in_later_gives_a_laplace_density(tmp_path):
    """It is refused by modes, with a remedy that works."""
    case = box(["-sign(x)*(t > 0.1)", "cos(t)"], 1, ["wall", "periodic"], 3, diffusivity=0.5)
    case |= {"output": {"marginals": ["x"]}}
    rough = {"flow.velocity": ["-sign(x)", "cos(t)"], "solver.tail": 1e-3}
    with pytest.raises(InputError, match=r"solver\.method=auto --set solver\.accuracy=0\.001"):
        parhalf.run(case, tmp_path, settings=rough)
    result = parhalf.run(
        case, tmp_path, settings={"solver.method": "auto", "solver.accuracy": 1e-3}
    )
    exact = 4 * np.exp(-2 * np.abs(result["x"])) / (1 - np.exp(-2))
    assert result["density_x"][-1] == pytest.approx(exact, abs=1e-3 * exact.max())


def test_a_narrow_start_in_an_unsteady_flow_spreads_as_a_gaussian(tmp_path):
    case = box(["cos(t)", 0], "exp(-1e6*(x^2 + y^2))*1e6/pi", end=0.1)
    result = parhalf.run(case, tmp_path)
    width = 1e-6 + 4 * 0.1 * 0.1
    squares = np.add.outer((result["x"] - np.sin(0.1)) ** 2, result["y"] ** 2)
    exact = np.exp(-squares / width) / (np.pi * width)
    assert np.abs(result["density_xy"][-1] - exact).max() < 1e-3 * exact.max()


@pytest.mark.mpi
def test_a_kink_that_turns_up_in_flight_changes_the_method(comm, folder, caplog, monkeypatch):
    """On a line, the flux of a steady flow is the same all along a trajectory."""

    def speed(x):
        return 1 + 0.2 * np.abs(np.sin(np.pi * x))

    caplog.set_level(logging.INFO, "parhalf")
    monkeypatch.setattr(cost, "_NARROW", 0.0)  # Or the kink would be found before the run.
    case = box(["1 + 0.2*(t > 0.2)*abs(sin(pi*x))"], 1, diffusivity=0)
    result = parhalf.run(case, folder)
    back = solve_ivp(lambda _, x: speed(x), (0.5, 0.2), result["x"], rtol=1e-8, atol=1e-8)
    exact = speed(back.y[:, -1]) / speed(result["x"])
    assert comm.rank or "turns out too rough" in caplog.text
    assert result["density_x"][-1] == pytest.approx(exact, abs=1e-3 * exact.max())
