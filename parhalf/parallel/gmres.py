"""A linear system with no matrix, by PETSc's GMRES."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import Real
from parhalf.parallel.petsc import plain_comm, start_petsc

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_RESTART, _MOST = 40, 400  # Iterations.


def solved(
    operator: Callable[[Real], Real], right: Real, guess: Real, tolerance: float, comm: Intracomm
) -> tuple[Real, float]:
    """Return this rank's part of the solution, and the relative residual. Collective."""
    petsc, solution = start_petsc(), np.array(guess)
    failures: list[BaseException] = []

    def mult(_: Any, x: Any, image: Any) -> None:
        """PETSc would wrap an exception in its own, so NaN ends the solve instead."""
        try:
            image.array_w[...] = np.nan if failures else operator(x.array_r)
        except BaseException as error:
            failures.append(error)
            image.array_w[...] = np.nan

    sizes, plain = (len(right), None), plain_comm(comm)
    matrix = petsc.Mat().createPython((sizes, sizes), SimpleNamespace(mult=mult), comm=plain)
    vectors = [
        petsc.Vec().createWithArray(x, sizes, comm=plain) for x in (np.array(right), solution)
    ]
    ksp = petsc.KSP().create(plain)
    try:
        matrix.setUp()
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(_RESTART)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(tolerance, 0.0, max_it=_MOST)
        ksp.solve(*vectors)
        residual = ksp.getResidualNorm() / (vectors[0].norm() or 1.0)
    finally:
        for item in (ksp, matrix, *vectors):
            item.destroy()
    if failures:
        raise failures[0]
    return solution, float(residual)
