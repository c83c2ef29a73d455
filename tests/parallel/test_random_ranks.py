"""Random combinations of all options give the same result on one rank and on two to five."""

import os
import sys

import numpy as np
import pytest
from support import ROOT, launch, long

import parhalf

CASES = int(os.environ.get("PARHALF_RANK_CASES", 6))
FIRST = int(os.environ.get("PARHALF_FIRST_SEED", 1))
ERRORS = ("error_bound", "estimate_", "aliasing_", "bound_", "clipped", "measured_error")


@pytest.mark.parametrize("ranks", [2, 3, *long(4, 5)])
def test_random_cases_do_not_depend_on_the_ranks(tmp_path, ranks):
    seeds = range(FIRST + ranks - 2, FIRST + CASES, 4)
    for count in (1, ranks):
        (folder := tmp_path / str(count)).mkdir()
        program = [sys.executable, ROOT / "tests/random_cases.py", folder, *seeds]
        launch(program, count, timeout=120 + 20 * len(seeds))
    faults = [f"seed {seed}: {name}" for seed in seeds for name in differing(tmp_path, ranks, seed)]
    assert not faults


def differing(folder, ranks, seed):
    """Round-off can tip the choice of a time step, so they agree to the steps' tolerance."""
    one, several = (parhalf.open_result(folder / str(n) / str(seed)) for n in (1, ranks))
    assert one.status == several.status == "complete" and one.names == several.names
    for name in one.names:
        size = np.abs(np.nan_to_num(one[name], posinf=0, neginf=0)).max()
        slack = 1e-2 * size + 2e-6 if name.startswith(ERRORS) else 2e-6 * size + 1e-12
        if name.startswith("estimate_") and {"effective_drift", "singular_value"} & {*one.names}:
            slack += 3e-4  # A search stops anywhere below this share of the accuracy, by round-off.
        if not np.allclose(one[name], several[name], rtol=0, atol=slack, equal_nan=True):
            gap = np.nanmax(np.abs(one[name] - several[name]))
            yield f"{name} differs by {gap:.1e} of {size:.1e}"
