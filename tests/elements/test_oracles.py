"""Random Fokker-Planck problems meet their accuracy, and know their error."""

import math

import noisy_oracles
import numpy as np
import pytest
from support import long

import parhalf
from parhalf.elements.form import Form
from parhalf.elements.layout import layout_for
from parhalf.elements.mesh import Grid
from parhalf.io.case.load import load_case
from parhalf.report.quality import meets_goal


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7, 9, *long(2, 6, 8, *range(10, 60))])
def test_a_random_problem(tmp_path, seed):
    problem = noisy_oracles.drawn(seed)
    result = parhalf.run(problem.case, tmp_path)
    assert meets_goal(result)
    for name, (error, estimate) in noisy_oracles.all_errors(problem, result).items():
        assert error <= problem.accuracy, name
        assert error <= max(3 * estimate, problem.accuracy / 100), name
    error, bound = noisy_oracles.l1_error(problem, result)
    assert not error > bound


def test_a_source_whose_only_way_out_is_a_rare_escape(tmp_path):
    """The flux at x is x, so the mass is the integral of x (exp(30 x) - 1) / 30."""
    case = {"domain": {"boundary": [["wall", "absorbing"]]}, "time": {"end": math.inf}}
    case |= {"flow": {"velocity": [-30], "diffusivity": 1, "source": 1}}
    result = parhalf.run(case | {"solver": {"accuracy": 1e-6}}, tmp_path)
    mass = ((29 * math.exp(30) + 1) / 900 - 0.5) / 30
    assert meets_goal(result) and result["mass"][-1] == pytest.approx(mass, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 3, 10, 76])
def test_the_compiled_action_is_that_of_the_matrix(seed):
    case = load_case(noisy_oracles.drawn(seed).case, [])
    layout = layout_for(case.problem, case.solver)
    grid, time = Grid(layout.mesh, 5), layout.times[-1]
    density = np.random.default_rng(seed).normal(size=grid.size)
    for slab in (slice(None), slice(1, 2), slice(0)):
        form = Form(grid, layout.coefficients, slab, layout.times)
        exact = form.matrix(time) @ density
        assert form.apply(density, time)[0] == pytest.approx(exact, abs=1e-13 * abs(exact).max())
