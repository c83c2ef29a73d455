"""The order in which a grid's nodes are eliminated, and the factors that follow it."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import splu

from parhalf.elements.evolution import Evolution
from parhalf.elements.layout import layout_for
from parhalf.io.case.load import load_case
from parhalf.parallel.direct import Factorisation


def system_of(boundary, modes, comm):
    dim = len(modes)
    domain = {"length": [1] * dim, "boundary": boundary, "modes": modes}
    flow = {"velocity": ["sin(2*pi*y)", "3", "1"][:dim], "diffusivity": 0.1, "source": 1}
    case = load_case({"domain": domain, "flow": flow, "time": {"end": 1}}, [])
    layout = layout_for(case.problem, case.solver)
    return Evolution(layout, layout.mesh, 4, 1e-6, comm).system


@pytest.mark.parametrize("boundary", ["absorbing", "periodic"])
def test_dissection_takes_less_work_than_minimum_degree(boundary):
    system = system_of([boundary, "absorbing", "absorbing"], [49, 41, 33], MPI.COMM_SELF)
    matrix, order = system.shifted(0.0, 1.0).tocsc(), system.order
    assert sorted(order) == list(range(system.grid.size))

    def work(matrix, ordering):
        lower = splu(matrix, ordering, 0.0, options={"SymmetricMode": True}).L
        return np.sum(np.diff(lower.indptr) ** 2.0)

    assert work(matrix[order][:, order], "NATURAL") < 0.6 * work(matrix, "MMD_AT_PLUS_A")


@pytest.mark.mpi
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.quick_ranks(3)
@pytest.mark.parametrize("few", [4, 1], ids=["by the first rank", "by all"])
@pytest.mark.parametrize("modes", [[9, 9], [25, 41], [9, 25, 17]])
def test_factors_on_few_ranks_and_on_many(modes, few, monkeypatch):
    monkeypatch.setattr("parhalf.parallel.direct._FEW_RANKS", few)
    boundary = ["periodic", "absorbing", "absorbing"][: len(modes)]
    shared, alone = (system_of(boundary, modes, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    matrix = alone.shifted(0.0, 1.0).toarray()
    right = np.random.default_rng(0).standard_normal(len(matrix))
    factors = Factorisation(shared.shifted(0.0, 1.0), MPI.COMM_WORLD, shared.order)
    assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix, right), rel=1e-8)
    assert factors.solve(right, True) == pytest.approx(np.linalg.solve(matrix.T, right), rel=1e-8)
    factors.release()
