"""A rank's slab of a system, against the assembled matrix of the whole."""

import numpy as np
import pytest
from mpi4py import MPI

from parhalf.elements.evolution import Evolution
from parhalf.elements.layout import layout_for
from parhalf.elements.slabs import Slab, part_of
from parhalf.elements.stepping import noise_on
from parhalf.io.case.load import load_case


@pytest.mark.mpi
@pytest.mark.ranks(2, 3)
@pytest.mark.quick_ranks(3)
@pytest.mark.parametrize("modes", [9, 17, 41], ids=["one element", "two", "more than ranks"])
@pytest.mark.parametrize("ends", ["periodic", [{"density": "1 + t*y"}, "outflow"]])
def test_slopes_by_slabs(ends, modes):
    flow = {"velocity": ["1 + t*y", "sin(2*pi*x)"], "diffusivity": 0.1, "source": "y*t"}
    case = load_case(
        {
            "domain": {"length": [1, 1], "boundary": [ends, "absorbing"], "modes": [modes, 17]},
            "flow": flow,
            "time": {"end": 1},
        },
        [],
    )
    layout = layout_for(case.problem, case.solver)
    shared, alone = (
        Evolution(layout, layout.mesh, 6, 1e-6, comm).system
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    part, y = part_of(shared), noise_on(shared)
    assert isinstance(part, Slab)
    exact = alone.matrix(0.3) @ y
    exact[: alone.grid.size] /= alone.masses
    found = part.gathered(part.slope(0.3, part.of(y)))
    assert found == pytest.approx(exact, abs=1e-12 * np.abs(exact).max())
    assert part.norm(part.of(y)) == pytest.approx(np.linalg.norm(y[: alone.grid.size]))
