"""Sums over Sobol points whose integrand jumps, so that all groups may agree on a wrong value."""

import math

import hard_problems
import numpy as np
from support import attempt

from parhalf.report.quality import meets_goal


def test_a_start_that_is_cut_off(tmp_path):
    case = {
        "domain": {"origin": -8, "length": 16, "boundary": "open"},
        "flow": {"velocity": ["0.5*x"]},
        "time": {"end": 1},
        "solver": {"method": "characteristics", "accuracy": 1e-4},
        "output": {"marginals": [], "averages": {"f": "x"}},
    }
    for n, cut in enumerate(np.random.default_rng(1).uniform(-1, 0, 24).tolist()):
        initial = {"density": f"exp(-x^2/2)*(x > {cut})"}
        result = attempt(case | {"initial": initial}, tmp_path / str(n))
        error = result["average_f"][-1] - math.exp((1 - cut**2) / 2)
        assert meets_goal(result) and abs(error) < 3 * result["estimate_average_f"][-1], cut


def test_the_steps_error_counts_though_no_trial_point_crosses_the_jump(tmp_path):
    """A far tail behind a thin layer. The mean over seeds shows a bias that one run hides."""
    problem, errors = hard_problems.drawn(17180), []
    for seed in range(3, 8):
        problem.case["solver"]["seed"] = seed
        result = attempt(problem.case, tmp_path / str(seed))
        errors.append(result["average_f"][-1] / problem.answers["average_f"][0] - 1)
    assert abs(np.mean(errors)) < 0.25 * problem.accuracy
