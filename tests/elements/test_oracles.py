"""Random Fokker-Planck problems meet their accuracy, and know their error."""

import noisy_oracles
import pytest
from support import long

import parhalf
from parhalf.outputs.quality import meets_tolerance


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7, 9, *long(2, 6, 8, *range(10, 60))])
def test_a_random_problem(tmp_path, seed):
    problem = noisy_oracles.drawn(seed)
    result = parhalf.run(problem.case, tmp_path)
    assert meets_tolerance(result)
    for name, (error, estimate) in noisy_oracles.all_errors(problem, result).items():
        assert error <= problem.accuracy, name
        assert error <= max(3 * estimate, problem.accuracy / 100), name
    error, bound = noisy_oracles.l1_error(problem, result)
    assert not error > bound


def test_an_escape_that_is_too_rare_for_floating_point_is_not_passed_off(tmp_path):
    """Its rate is 3e-12, and the source's limit is the inverse of that."""
    assert not meets_tolerance(parhalf.run(noisy_oracles.drawn(95).case, tmp_path))
