"""A jump that the flow meets from both sides: it is told at once, and each remedy works."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import qmc
from support import attempt

import parhalf
from parhalf.io.case.load import load_case
from parhalf.report import advice
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.stepping import REVIEW
from parhalf.trajectories.velocity import for_trajectories

RELAY = {
    "domain": {"origin": -2, "length": 4, "boundary": "open"},
    "flow": {"velocity": ["y", "-sign(x + y)"]},
    "initial": {"density": "exp(-20*((x - 0.5)^2 + y^2))"},
    "time": {"end": 1},
    "solver": {"accuracy": 0.03},
    "output": {"times": [1], "marginals": ["x"], "points": 17},
}


@pytest.mark.parametrize("many", [False, True], ids=["by NumPy", "by a kernel"])
def test_a_point_that_slides_is_given_up_early_and_its_neighbour_is_not(many):
    problem = load_case(RELAY, []).problem
    engine = Engine(problem, for_trajectories(problem))
    moved = engine.move(np.array([[2.5, 3.9], [2.0, 3.0]]), 0, 1, Effort(2e-8, many))
    assert moved.lost.tolist() == [True, False]
    assert moved.points[:, 1] == pytest.approx([4.4, 2.0], abs=1e-6)
    assert engine.evaluations < 16 * 7 * 2 * REVIEW  # Each lane of a batch counts.


@pytest.mark.parametrize(("jump", "span"), [("0", (0, 1e3)), ("(x > 9)", (1e3, 0))])
def test_a_burst_of_short_steps_is_no_stall(jump, span):
    """A point leaves a vortex, after 3,000 radians within a hundredth of the span."""
    spin = "3e3*exp(-z^2)*2/sqrt(pi)"
    velocity = [f"-y*{spin} + {jump}", f"x*{spin}", 1]
    problem = load_case(RELAY, [("flow.velocity", velocity), ("time.end", 1e3)]).problem
    engine = Engine(problem, for_trajectories(problem))
    x, y, _ = engine.move(np.array([[3.0], [2.0], [2.0]]), *span, Effort(1e-11)).points[:, 0] - 2
    assert complex(x, y) == pytest.approx(np.exp(3j * (span[1] - span[0])), abs=1e-5)


def test_points_that_miss_the_mass_on_a_jump_say_so(tmp_path):
    """These steps are loose enough to chatter along it, so that they lose nothing."""
    settings = {"solver.accuracy": 0.3, "output.sampling": "points", "output.points": 5}
    settings |= {"flow.velocity": [0, "-sign(y)"], "time.end": 0.1, "output.times": [0.1]}
    settings |= {"solver.method": "characteristics"}
    result = attempt(RELAY, tmp_path, settings=settings)
    assert result["lost"][-1] == pytest.approx(0.473, abs=0.02)  # Within 0.1 of the jump.
    assert result["estimate_density_x"][-1] > 0.45
    assert "stuck to a jump" in advice.warnings(result)[0]


def test_a_smooth_step_makes_a_sheet_that_is_written_as_cells(tmp_path, caplog):
    def slope(_, point):
        x, y = point.reshape(2, -1)
        return np.concatenate([y, -np.tanh(100 * (x + y))])

    settings = {"flow.velocity": ["y", "-tanh(100*(x + y))"], "solver.accuracy": 0.01}
    result = parhalf.run(RELAY, tmp_path, settings=settings | {"output.points": 33})
    count = 1 << 14
    start = qmc.MultivariateNormalQMC([0.5, 0], np.eye(2) / 40, seed=0).random(count).T
    x = solve_ivp(slope, (0, 1), start.ravel(), t_eval=[1], rtol=1e-5).y[:count, 0]
    exact = np.histogram(x, np.linspace(-2.0625, 2.0625, 34))[0] / count / 0.125 * np.pi / 20
    assert result.attributes["method"] == "characteristics" and "too thin" in caplog.text
    assert result["density_x"][-1] == pytest.approx(exact, abs=0.01 * exact.max())


def test_noisy_particles_under_dry_friction_are_not_lost(tmp_path):
    """They start from the stationary density, which is Laplace's."""
    case = {
        "domain": {"origin": -4, "length": 8, "boundary": "wall"},
        "flow": {"velocity": ["-sign(x)"], "diffusivity": 0.3},
        "initial": {"density": "exp(-abs(x)/0.3)"},
        "time": {"end": 0.1},
        "solver": {"method": "particles", "particles": 500},
        "output": {"times": [0.1], "averages": {"size": "abs(x)"}},
    }
    result = parhalf.run(case, tmp_path)
    assert not result["lost"].any()
    assert result["average_size"][-1] == pytest.approx(0.3 * 0.6, rel=0.15)
